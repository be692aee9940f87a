"""The figures in docs/field.md: the field at the atoms on the virtual rig. Takes a few minutes."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

import numpy as np

from labscript_fesh import GainSchedule
from labscript_fesh.analysis import fit_eddy_currents, fit_mains
from labscript_fesh.coil.eddy import EddyCurrents
from labscript_fesh.coil.mains import Mains
from labscript_fesh.driver import Controller
from labscript_fesh.driver.link.port import READ_TIMEOUT
from labscript_fesh.program import CoilSettings, Timeline
from labscript_fesh.virtual.protocol_virtual import Serial

ROOT = Path(__file__).parents[1]
REAL_MAINS = ROOT.parent / "shared" / "data" / "mains_cycles.txt"
GAUSS_PER_AMP = 1.6172
MAINS = Mains([1, 2, 3, 5], [1.5e-3, 1e-3, 0.9e-3, 0.6e-3], [30, -100, 170, 65])
EDDY = EddyCurrents([0.05, 0.01], [2e-3, 20e-3])
SETTINGS = CoilSettings(limits=(0, 350), max_on_time=1000)
#: Its threshold is 0.3 V low, and its supply and resistance are 5 % high.
OTHER_COIL = "threshold = 2.7\nsupply = 13.125\nresistance = 0.0336\n"
#: Each change as (from, to, its duration), and the delay from which the field must be right.
CHANGES = {
    "ramp of 5 ms, 200 to 210 A": (200.0, 210.0, 5e-3, 1e-3),
    "ramp of 20 ms, 300 to 200 A": (300.0, 200.0, 20e-3, 1e-3),
    "step, 200 to 210 A": (200.0, 210.0, 0.0, 2.5e-3),
    "step, 300 to 290 A": (300.0, 290.0, 0.0, 2.5e-3),
}
HOLD_FROM, CHANGE_AT, AFTER = 0.3, 0.5, 0.1
SEEDS = 20


def ramp(line: Timeline, t: float, duration: float, initial: float, final: float) -> None:
    def minimum_jerk(time: np.ndarray) -> np.ndarray:
        x = time / duration
        return initial + (final - initial) * x**3 * (10 - 15 * x + 6 * x**2)

    line.current(t, duration, minimum_jerk) if duration else line.step(t, final)


def shot(line: Timeline, stop: float, /, **options: Any) -> tuple[Any, Any]:
    """The true current, and the rig."""
    url = "virtual://coil?" + urlencode({"pace": "stepped", "noise": 0.1} | options)
    port = Serial(url, timeout=READ_TIMEOUT)
    port.rig.watch()
    line.acquire(stop - 1e-3, stop)
    with Controller(port) as controller:
        controller.upload(line.compile(stop, warn=lambda _: None))
        controller.arm()
        controller.finish(timeout=1).check()
    return port.rig.truth(), port.rig


def mains_left(
    gains: GainSchedule, correction: Mains, amps: float, seconds: int, **options: Any
) -> np.ndarray:
    """How many times less the mains-locked field is, in every 2 s of a hold."""
    line = Timeline(SETTINGS, gains, mains=correction.converted("A", GAUSS_PER_AMP))
    ramp(line, 0.01, 0.1, 0, amps)
    truth, rig = shot(line, HOLD_FROM + seconds, line_jitter=20e-6, **options)
    turns, ratios = rig.ambient.line.turns(truth.time), []
    field = (truth.current - amps) * GAUSS_PER_AMP + MAINS.at(turns)
    for start in HOLD_FROM + np.arange(0, seconds, 2):
        rows = slice(*truth.t.searchsorted([start, start + 2]))
        waves = np.exp(2j * np.pi * np.outer(np.arange(1, 16), turns[rows]))
        weights = np.hanning(waves.shape[1])
        locked = 2 * np.abs(waves @ (weights * (field[rows] - field[rows].mean()))) / weights.sum()
        ratios.append(np.linalg.norm(MAINS.amplitude) / np.linalg.norm(locked))
    return np.array(ratios)


def changed(
    gains: GainSchedule, correction: EddyCurrents | None, change: tuple[float, ...], **options: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The delay after the change, the current as a field, and the field's error, in gauss."""
    initial, final, duration, _ = change
    line = Timeline(SETTINGS, gains, eddy_currents=correction)
    ramp(line, 0.01, 0.1, 0, initial)
    ramp(line, CHANGE_AT, duration, initial, final)
    truth, _ = shot(line, CHANGE_AT + duration + AFTER + 0.002, **options)
    error = EDDY.seen(truth.time, truth.current, held=False) - final
    return truth.t - CHANGE_AT - duration, truth.current * GAUSS_PER_AMP, error * GAUSS_PER_AMP


def peak(gains: GainSchedule, correction: Any, change: tuple[float, ...], **options: Any) -> float:
    delay, _, error = changed(gains, correction, change, **options)
    return float(np.abs(error[(delay >= change[-1]) & (delay <= AFTER)]).max())


def fitted_mains(gains: GainSchedule) -> Iterator[float]:
    delays = np.arange(60) / 60 / 50
    field = MAINS.at(delays * 50)
    scatter = 0.05 * np.abs(field).max()
    for seed in range(SEEDS):
        measured = np.random.default_rng(seed).normal(field, scatter)
        fit = fit_mains(delays, measured, scatter, 50, [1, 2, 3, 4, 5])
        yield mains_left(gains, fit.mains, 200, 2, line=50).min()


def fitted_eddy(gains: GainSchedule, change: tuple[float, ...]) -> Iterator[float]:
    delays = np.geomspace(change[-1], AFTER, 60)
    times, drive, error = changed(gains, None, change)
    field, recorded = np.interp(delays, times, error), (times > -0.03) & (times < AFTER + 1e-3)
    effect = np.abs(field).max()
    for seed in range(SEEDS):
        measured = np.random.default_rng(seed).normal(field, 0.05 * effect)
        # As the lyse routine does, it gives the fit the current that flowed.
        measured += change[1] * GAUSS_PER_AMP
        flowed = times[recorded], drive[recorded]
        fit = fit_eddy_currents(delays, measured, 0.05 * effect, drive=flowed)
        yield effect / peak(gains, fit.eddy_currents, change)


def spread(ratios: Any) -> str:
    ratios = np.array([*ratios])
    return f"median {np.median(ratios):.0f}, worst {ratios.min():.0f} of {len(ratios)}"


def main() -> None:
    gains = GainSchedule.load(ROOT / "examples" / "gains.csv")
    with tempfile.TemporaryDirectory() as folder:
        (plant := Path(folder, "plant.toml")).write_text(OTHER_COIL)
        coils: dict[str, Any] = {"as tuned": {}, "warm, mismatched": {"heat": 1, "plant": plant}}
        recorded = REAL_MAINS if REAL_MAINS.exists() else 50

        print("Times less mains-locked field, in every 2 s of a hold")
        for source, amps, seconds in [
            (recorded, 200, 120),
            *((each, amps, 10) for each in (recorded, 60) for amps in (20, 200, 337.5)),
        ]:
            ratios = mains_left(gains, MAINS, amps, seconds, line=source)
            print(f"  line={Path(str(source)).name}, {amps} A, {seconds} s: {spread(ratios)}")
        ratios = mains_left(gains, MAINS, 337.5, 10, line=recorded, noise=0.01)
        print(f"  337.5 A with a tenth of that noise, 10 s: {spread(ratios)}")
        for amps in (20, 200, 337.5):
            ratios = mains_left(gains, MAINS, amps, 4, line=recorded, **coils["warm, mismatched"])
            print(f"  warm, mismatched, {amps} A, 4 s: {spread(ratios)}")

        print("Times less peak error from eddy currents")
        for name, change in CHANGES.items():
            for coil, options in coils.items():
                before, after = (peak(gains, each, change, **options) for each in (None, EDDY))
                sizes = f"{before * 1e3:.0f} to {after * 1e3:.2g} mG"
                print(f"  {name}, {coil}: {before / after:.0f} ({sizes})")

    print("With files fitted to 60 points that scatter by 5 % of the largest effect")
    print(f"  mains: {spread(fitted_mains(gains))}")
    for name in list(CHANGES)[::2]:
        print(f"  eddy currents, {name}: {spread(fitted_eddy(gains, CHANGES[name]))}")
