"""Seeded scripts of steps, ramps, waits and switchings, judged by the coil's true current."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from gateware_amaranth.interface.records import Drive
from labscript_fesh.errors import InputError
from labscript_fesh.program.written.instructions import FromPresent
from tests.bench import Bench, minimum_jerk
from tests.program.shots import PERIOD, STEP, TUNED, compiled, played, timeline

#: The slowest move of these scripts has landed by then.
MEMORY = 0.012
HIGHEST = 250.0


def random_shot(seed, held_share=0.2, **options):
    """A timeline, its stop, its waits, its switch's changes, and the calls as text."""
    rng, calls, waits, switchings = np.random.default_rng(seed), [], [], []
    level = float(rng.uniform(5, 50)) if rng.random() < held_share else 0.0
    line, t = timeline(TUNED, default_value=level, **options), float(rng.choice([0, 1e-3]))
    calls.append(f"default_value={level:.4f}")
    for _ in range(8):
        near = np.clip(level + rng.normal() * 10 ** rng.uniform(-1, 1), 1, HIGHEST)
        final = float(rng.choice([near, near, rng.uniform(1, HIGHEST), rng.uniform(1, HIGHEST), 0]))
        kind = rng.choice(["step"] * 3 + ["ramp", "minjerk", "sine", "off", "wait", "switch"])
        duration = float(10 ** rng.uniform(-4.3, -2))
        calls.append(f"{kind} t={t:.7f} duration={duration:.7f} {level:.4f}->{final:.4f}")
        if kind == "step":
            line.current(t, 0, final)
        elif kind == "ramp":
            slope = (final - level) / duration
            line.current(t, duration, FromPresent(lambda a, b=slope: lambda s: a + b * s))
        elif kind == "minjerk":
            line.current(t, duration, minimum_jerk(level, final, duration))
        elif kind == "sine" and level > 5:
            size, rate = 10 ** rng.uniform(-1.5, 0), 2 * np.pi * rng.integers(1, 3) / duration
            line.current(t, duration, lambda s, a=level, b=size, w=rate: a + b * np.sin(w * s))
            calls[-1] += f" amplitude={size:.4f} hertz={rate / 2 / np.pi:.0f}"
        elif kind == "off":
            line.off(t)
        elif kind == "wait" and t:
            waits.append(t)
            line.wait(t)
        elif kind == "switch":
            switchings += [(t, False), (t + duration, True)]
        level = {"step": final, "ramp": final, "minjerk": final, "off": 0.0}.get(kind, level)
        t += duration * (kind not in ("step", "off", "wait"))
        t += float(rng.choice([10 ** rng.uniform(-4.5, -2.5), 0.015]))
    line.series_switch([(0, True), *switchings])
    return SimpleNamespace(line=line, stop=t + 0.015, waits=waits, switch=switchings, calls=calls)


def true_current(shot, program):
    """The script's times outside the waits, and the true current at each."""
    starts = np.array([0, *shot.waits])
    sections = np.searchsorted(starts, [t for t, _ in shot.switch], side="right") - 1
    pairs = zip(sections.tolist(), shot.switch, strict=True)
    with Bench(wait=1e-4, adc_ppm=137) as bench:
        bench.rig.switch_at(0, [(index, t - starts[index], closed) for index, (t, closed) in pairs])
        bench.rig.watch()
        assert bench.shot(program, timeout=1).error is None, shot.calls
        truth = bench.rig.truth(0)
    t = starts[truth.section] + truth.t
    keep = t < np.append(starts[1:], shot.stop)[truth.section]
    return t[keep], truth.current[keep]


def excursion(seed):
    """How far the current leaves what the script has lately asked for, over what is allowed."""
    shot = random_shot(seed)
    program, _ = compiled(shot.line, shot.stop)
    t, current = true_current(shot, program)
    asked, size = shot.line.scripted(t), round(MEMORY / PERIOD) | 1
    padded = np.concatenate([np.full(size, program.start_current), asked, asked[-1:], asked[-1:]])
    high, low = (
        bound(padded, size, origin=size // 2)[size + 2 :]
        for bound in (maximum_filter1d, minimum_filter1d)
    )
    excess = np.maximum(current - high, low - current)
    share = excess / np.maximum(0.01 * (high - low), np.where(high > low, 0.1, 0.03))
    return share.max(), t[share.argmax()], excess[share.argmax()]


@pytest.mark.parametrize("seed", range(20))
def test_the_current_stays_within_what_the_script_has_lately_asked_for(seed):
    assert excursion(seed)[0] <= 1, random_shot(seed).calls


@pytest.mark.parametrize("seed", range(12))
def test_what_is_played_keeps_max_slew_and_the_limits(seed):
    slew = 10 ** np.random.default_rng(seed).uniform(3.5, 5)
    shot = random_shot(seed, max_slew=slew, limits=(0, HIGHEST + 1))
    program, _ = compiled(shot.line, shot.stop)
    sections = played(program)
    amps = np.concatenate([[program.start_current], *(each.amps for each in sections)])
    on = np.concatenate([each.drive == Drive.CURRENT for each in sections])
    # After `off`, the plan takes the current up again from where it has fallen to.
    steered = on & np.append(True, on[:-1])
    assert np.abs(np.diff(amps))[steered].max() <= slew * PERIOD + 2 * STEP
    assert 0 <= amps.min() and amps.max() <= HIGHEST + 1


LIMITS = {
    "max_on_time": lambda seconds: seconds,
    "coil_budget": lambda seconds: (0, 1000 * seconds),
    "mosfet_budget": lambda seconds: (0, 1000 * seconds),
}


@pytest.mark.parametrize("keyword", LIMITS)
@pytest.mark.parametrize("seed", range(4))
def test_the_tightest_limit_that_compiles_does_not_trip(seed, keyword):
    def attempt(size):
        bench = {"supply_voltage": 12.5, "coil_resistance": 0.032, "continuous_current": 50}
        shot = random_shot(seed, 0, **bench, **{keyword: LIMITS[keyword](size)})
        return shot, compiled(shot.line, shot.stop)[0]

    low, high = 1e-4, 1.0
    for _ in range(12):
        try:
            attempt(middle := np.sqrt(low * high))
            high = middle
        except InputError:
            low = middle
    assert 1e-4 < low and high < 1
    # The compiler cannot know how long the waits take. Here that is under 1 ms.
    true_current(*attempt(high + 1e-3))
