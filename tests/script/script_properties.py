"""What must hold for any script, judged by the coil's true current."""

import time
from typing import NamedTuple

import numpy as np
from labscript import LabscriptError

from tests.bench import Bench
from tests.coils import schedule
from tests.safety.judge import NOTHING
from tests.script.random_scripts import random_script, write
from tests.script.shots import STEP, Played

PERIOD = 32e-6
#: Seconds of processor time, which is hundreds of times what a script takes. It finds a loop that
#: has no bound, and says nothing of speed.
_BOUNDED = 20


class Flowed(NamedTuple):
    """The true current, at the script's times outside the waits."""

    t: np.ndarray
    current: np.ndarray
    result: object

    def at(self, t):
        return np.interp(t, self.t, self.current)


def broken(seed, folder):
    """The properties that this seed's script breaks, or None if it is refused."""
    script = random_script(seed)
    schedule(script.bench)  # Measuring and tuning the coil is no part of compiling.
    begun = time.process_time()
    try:
        written = write(script, folder / f"{seed}.h5")
    except LabscriptError as refusal:
        # The scripts are sound, but for a bridge that turns too soon, or open loop with max_slew.
        rightly = "bridge" in str(refusal) or "not known in open loop" in str(refusal)
        return None if rightly else [f"refused: {refusal}"]
    found = ["compiling took too long"] * (time.process_time() - begun > _BOUNDED)
    flowed = run(script, written, seed)
    # With no feed-forward, a brief pulse can be over before the gate has opened. It is then missed.
    unfed = not script.options.get("feed_forward", True)
    if flowed.result.error or (flowed.result.missed and not unfed):
        return [f"the shot was not good: {flowed.result.error or flowed.result.missed}"]
    found += _late_steps(script, written, flowed)
    found += [
        f"{flowed.at(t):.3g} A flows as the bridge changes at {t:.6f} s"
        for t in written.flips
        if abs(flowed.at(t)) > NOTHING
    ]
    shift = PERIOD * int(np.random.default_rng(seed).integers(1, 50_000))
    return found + _changed_by_shift(
        written, write(script, folder / f"{seed}+.h5", 0.002 + shift), shift
    )


def run(script, written, seed):
    program = written.lab.program()
    starts, closing = np.array(program.section_starts), program.settings.switching_time
    switchings = sorted((t + closing * closes, closes) for t, closes in written.switchings)
    depth = np.cumsum([-1 if closes else 1 for _, closes in switchings])
    sections = np.searchsorted(starts, [t for t, _ in switchings], side="right") - 1
    changes = zip(sections.tolist(), switchings, depth.tolist(), strict=True)
    options = {"wait": 1e-3, "adc_ppm": 137, "seed": seed, "noise": 0, "line": 50}
    with Bench(plant=script.bench.file(), **options) as bench:
        bench.rig.switch_at(0, [(n, t - starts[n], not opened) for n, (t, _), opened in changes])
        if program.mains is not None:
            bench.rig.run(0.5)  # The board must lock to the line first.
        bench.rig.watch()
        result, truth = bench.shot(program, timeout=1), bench.rig.truth(0)
    t = starts[truth.section] + truth.t
    keep = t < np.append(starts[1:], written.stop)[truth.section]
    return Flowed(t[keep], truth.current[keep], result)


def _late_steps(script, written, flowed):
    """Each is within 1 % when it said, unless the compiler has said that it will not be."""
    eddy = script.options.get("eddy_currents")
    seen = eddy.seen(flowed.t, flowed.current, held=False) if eddy else flowed.current
    # The compiler says when a wait comes so soon that the field is then off for a while.
    early = any("before the eddy currents have died away" in each for each in written.warnings)
    waits = np.array(written.lab.program().section_starts[1:] if early else ())
    for t, seconds, goal in written.steps:
        if any((waits < t) & (t < waits + 3 * (eddy.time_constant[0] if eddy else 0))):
            continue
        # At 0 A nothing can cancel the eddy currents of earlier moves.
        field = seen if goal else flowed.current
        if any(f"step at t = {round(t, 10):.12g} s" in each for each in written.warnings):
            continue
        # The step is measured against all that the coil was doing as it began.
        lately = field[(flowed.t > t - 0.005) & (flowed.t < t + seconds)]
        allowed = max(0.01 * np.abs(lately - goal).max(initial=0), 3e-4 * script.bench.limit)
        # The next call may come at once, and the gate may begin on it a sample early.
        last = field[: np.searchsorted(flowed.t, t + seconds)][-3:]
        then = last[np.abs(last - goal).argmin()]
        if abs(then - goal) > allowed:
            yield f"the step at {t:.6f} s is at {then:.5g} A of {goal:.5g} A after {seconds:.6f} s"


def _changed_by_shift(written, moved, shift):
    if len(written.warnings) != len(moved.warnings):
        return [f"a shift changes the warnings: {written.warnings}, {moved.warnings}"]
    times = [[seconds for _, seconds, _ in each.steps] for each in (written, moved)]
    if not np.allclose(*times, rtol=0, atol=1e-7):
        return [f"a shift changes what step returns: {times}"]
    first, second = Played(written.lab.program()), Played(moved.lab.program())
    count = np.count_nonzero(first.t > 0.002 - PERIOD)
    if len(second.t) - len(first.t) != round(shift / PERIOD):
        return ["a shift changes the shot's length"]
    apart = np.abs(first.amps[-count:] - second.amps[-count:])
    # The encoder may round each of the two by one step.
    if apart.max() > 2.5 * STEP or (first.drive[-count:] != second.drive[-count:]).any():
        t = first.t[-count:][apart.argmax()]
        return [f"a shift changes the set-point by {apart.max():.3g} A at {t:.6f} s"]
    return []
