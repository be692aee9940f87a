"""Steps, holds and sines on a coil, judged by the plant's true current."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from labscript_fesh import GainSchedule
from labscript_fesh.driver import Controller
from labscript_fesh.program import Timeline
from labscript_fesh.virtual.plant import make_plant, step
from labscript_fesh.virtual.protocol_virtual import Serial
from tests.coils import DEFAULT, Coil

Array = np.ndarray
#: Seconds for which each level is held.
HOLD = 0.04


def true_current(
    url: str, timeline: Timeline, stop: float, warn: Callable[[str], None] = print
) -> tuple[Array, Array]:
    """The script's time, and the plant's own current then. A trip raises `ShotError`."""
    port = Serial(url + "&pace=stepped")
    port.rig.watch()
    timeline.acquire(0, 0.001)
    with Controller(port) as controller:
        controller.run(timeline.compile(stop, warn=warn))
        truth = port.rig.truth()
    return truth.t, truth.current


def some_steps(top: float, count: int, seed: int = 0) -> list[tuple[float, float]]:
    """From off, large and small, up and down. A start of 0 is off."""
    random = np.random.default_rng(seed)
    steps = [(0.0, top), (0.0, 1.0), (top, top - 2.5), (top - 2.5, top), (top, 1.0), (top - 1, top)]
    while len(steps) < count:
        start, kind = random.uniform(1, top), len(steps) % 4
        if kind == 0:
            steps.append((0.0, math.exp(random.uniform(0, math.log(top)))))
        elif kind == 1:
            steps.append((start, random.uniform(1, top)))
        else:
            end = start + (-1) ** kind * math.exp(random.uniform(math.log(0.5), math.log(30)))
            if 1 <= end <= top:
                steps.append((start, end))
    return steps[:count]


@cache
def physical_limit(coil: Coil) -> Callable[[float, float], float]:
    """T for a step: the plant's own time with the gate fully open, or shut."""
    period, curves = 2e-6, []
    plant = make_plant("coil", period, noise=0, file=coil.file())
    for code, done in ((2**20 - 1, lambda amps: amps > coil.top), (0, lambda amps: amps < 0.01)):
        curve = [plant.output]
        while not done(curve[-1]):
            step(plant.parameters, plant.state, code, 0.0)
            curve.append(plant.output)
        curves.append(np.array(curve))

    def limit(start: float, end: float) -> float:
        curve, sign = (curves[0], 1) if end > start else (curves[1], -1)
        times = np.interp([sign * start, sign * end], sign * curve, np.arange(len(curve)))
        return float(times[1] - times[0]) * period

    return limit


class Outcomes(NamedTuple):
    """For each step, in amperes, and in seconds from its instruction."""

    start: Array
    end: Array
    overshoot: Array
    #: Until it stays within 1 % of the step, and within 100 ppm or 10 mA.
    coarse: Array
    fine: Array
    #: The range of the current in the last quarter of the hold.
    ripple: Array

    @property
    def size(self) -> Array:
        return np.abs(self.end - self.start)

    def allowed(self, coil: Coil) -> Array:
        """1.5 T + 1 ms rising, and 2.5 T + 1 ms falling."""
        limits = list(map(physical_limit(coil), self.start, self.end))
        return np.where(self.end > self.start, 1.5, 2.5) * limits + 1e-3


def run_steps(
    coil: Coil,
    gains: GainSchedule,
    steps: Sequence[tuple[float, float]],
    options: str = "noise=0",
    hold: float = HOLD,
    **settings: Any,
) -> Outcomes:
    """The supply's noise of some 5 mA is 1 % of a small step, so by default there is none."""
    timeline = Timeline(coil.settings(**settings), gains)
    # The steps fall anywhere between two samples.
    times = hold * (1.1 + 2.1 * np.arange(len(steps))) + 7e-6 * (np.arange(len(steps)) % 5)
    for t, (start, end) in zip(times, steps, strict=True):
        if start:
            timeline.current(t - hold, 0, start)
        timeline.current(t, 0, end)
        timeline.off(t + hold)
    t, current = true_current(coil.url(options), timeline, times[-1] + 1.1 * hold, lambda _: None)
    rows = []
    for at, (start, end) in zip(times, steps, strict=True):
        inside = slice(*np.searchsorted(t, [at, at + 0.99 * hold]))
        error, since = current[inside] - end, t[inside] - at
        bands = 0.01 * abs(end - start), max(1e-4 * end, 0.01)
        last = [
            min(np.flatnonzero(np.abs(error) > b).max(initial=-1) + 1, len(since) - 1)
            for b in bands
        ]
        overshoot = max((error * np.sign(end - start)).max(), 0)
        rows.append((start, end, overshoot, *since[last], np.ptp(error[since > 0.75 * hold])))
    return Outcomes(*np.transpose(rows))


def minimum_jerk(final: float, duration: float = 0.1) -> Callable[[Array], Array]:
    return lambda t: final * (x := t / duration) ** 3 * (10 - 15 * x + 6 * x**2)


def hold_error(url: str, gains: GainSchedule, amps: float, hold: float = 0.9) -> float:
    """The worst share by which 1 ms means differ from `amps`, from 20 ms after a 100 ms ramp."""
    timeline = Timeline(DEFAULT.settings(), gains)
    timeline.current(0, 0.1, minimum_jerk(amps))
    t, current = true_current(url, timeline, 0.1 + hold)
    held = current[(t > 0.12) & (t < 0.1 + hold)]
    return float(np.abs(np.convolve(held / amps - 1, np.full(31, 1 / 31), "valid")).max())


def sine_gain(
    coil: Coil, gains: GainSchedule, amps: float, frequency: float, **settings: Any
) -> float:
    """The true amplitude of a 0.1 A sine, over 0.1 A."""
    timeline = Timeline(coil.settings(**settings), gains)
    timeline.current(0, 0, amps)
    timeline.current(0.05, 0.1, lambda t: amps + 0.1 * np.sin(math.tau * frequency * t))
    t, current = true_current(coil.url(), timeline, 0.16)
    inside = (t > 0.07) & (t < 0.15)
    phase = math.tau * frequency * t[inside]
    terms = np.column_stack([np.sin(phase), np.cos(phase), np.ones_like(phase)])
    return float(np.hypot(*np.linalg.lstsq(terms, current[inside])[0][:2]) / 0.1)
