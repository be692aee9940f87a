"""Measuring, and the paper's ramp, on the virtual rig. benchmarks/tuning.py uses these too."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from labscript_fesh import Gains, GainSchedule
from labscript_fesh.driver import Controller, Result
from labscript_fesh.program import CoilSettings, Timeline
from labscript_fesh.tuning import Measurement, Response, tune

SETTINGS = CoilSettings(limits=(0, 350))
EXAMPLE_PLANT = Path(__file__).parents[2] / "examples" / "plant.toml"
SMALL_COIL = "supply = 9\nresistance = 0.02\ninductance = 30e-6\nthreshold = 2.2\n"
RAMP_TIME, RAMP_CURRENT, END = 0.1, 180.0, 0.15


def measure(url: str, settings: CoilSettings = SETTINGS, **options: object) -> Measurement:
    with Controller(url) as controller:
        measurement = Measurement(controller, settings, duty_cycle=1, **options)
        measurement.run()
    return measurement


def bandwidths(url: str, gains: GainSchedule, currents: Sequence[float]) -> np.ndarray:
    """The closed loop's measured -3 dB point at each current."""
    sweeps = measure(url, gains=gains, currents=currents).response.sweeps
    return np.array([sweep.bandwidth() for sweep in sweeps])


def ramp(url: str, gains: Gains | GainSchedule, feed_forward: bool) -> Result:
    """The paper's comparison: a minimum-jerk ramp to 180 A in 100 ms, then a hold."""

    def minimum_jerk(t: np.ndarray) -> np.ndarray:
        x = t / RAMP_TIME
        return RAMP_CURRENT * x**3 * (10 - 15 * x + 6 * x**2)

    timeline = Timeline(replace(SETTINGS, feed_forward=feed_forward), gains)
    timeline.current(0, RAMP_TIME, minimum_jerk)
    with Controller(url) as controller:
        return controller.run(timeline.compile(END))


def peak_error(result: Result) -> float:
    """Over the script's time; the record goes on through the controller's own ramp-down."""
    return float(np.abs(result.current - result.setpoint)[result.t < END].max())


def ringing(result: Result) -> float:
    """The rms of the error's part that is faster than 2 ms, from 30 ms to the ramp's end."""
    error = result.current - result.setpoint
    fast = error - np.convolve(error, np.full(63, 1 / 63), "same")
    return float(fast[(result.t > 0.03) & (result.t < RAMP_TIME)].std())


def comparison(url: str, response: Response) -> dict[str, Result]:
    paper = tune(response, 2000, method="paper").schedule
    sampled = tune(response, 2000, tolerance=0).schedule
    return {
        "Eq. 6, fixed at 180 A": ramp(url, paper.at(RAMP_CURRENT), False),
        "Eq. 6, scheduled": ramp(url, paper, False),
        "Eq. 6, scheduled, feed-forward": ramp(url, paper, True),
        "Default, scheduled": ramp(url, sampled, False),
        "Default, scheduled, feed-forward": ramp(url, sampled, True),
    }
