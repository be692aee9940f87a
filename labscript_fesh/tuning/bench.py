"""Short pulses of current, run through the driver within a duty cycle."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..coil.gains import Gains, GainSchedule
from ..driver import Controller, Fault, Result, ShotError
from ..errors import FeshError
from ..program import CoilSettings, Timeline

Waveform = Callable[[NDArray[np.float64]], NDArray[np.float64]]

#: The peak slope of a minimum-jerk ramp, over its mean slope.
PEAK_SLOPE = 1.875
#: The least time that `Controller.pause` lets pass.
_PAUSE = 0.01

REVERSED = (
    "the sensor is reversed: the reading goes negative as the gate rises. Swap its leads, or set "
    "polarity=-1 (--polarity -1)"
)


class MeasurementError(FeshError):
    """The measurement stopped, and the coil is off."""


def smooth_step(x: NDArray[np.float64]) -> NDArray[np.float64]:
    """From 0 to 1 with minimum jerk as `x` goes from 0 to 1."""
    x = np.clip(x, 0, 1)
    return x**3 * (10 - 15 * x + 6 * x**2)


class Pulse:
    """A timeline that is written from start to end. `time` is its length so far."""

    def __init__(self, settings: CoilSettings, gains: Gains | GainSchedule) -> None:
        self.timeline, self.time = Timeline(settings, gains), 0.0

    def gate(self, duration: float, waveform: float | Waveform) -> None:
        self.timeline.gate(self.time, duration, waveform, name="measuring pulse")
        self.time += duration

    def current(self, duration: float, waveform: Waveform) -> None:
        self.timeline.current(self.time, duration, waveform, name="measuring pulse")
        self.time += duration

    def ramp(self, duration: float, start: float, end: float) -> None:
        if duration:
            self.gate(duration, lambda t: start + (end - start) * smooth_step(t / duration))


class Bench:
    """Keeps count of the on-time, and lets the coil rest before each pulse."""

    def __init__(
        self,
        controller: Controller,
        settings: CoilSettings,
        gains: Gains | GainSchedule,
        duty_cycle: float,
    ) -> None:
        self.controller, self._gains, self._duty_cycle = controller, gains, duty_cycle
        # Feed-forward would hide the loop, whose response is what is measured.
        self.settings = replace(settings, feed_forward=False, planning=False, hold_after_shot=False)
        self.on_time = self._rest = 0.0

    def pulse(self) -> Pulse:
        return Pulse(self.settings, self._gains)

    def run(self, pulse: Pulse) -> Result:
        settings = self.settings
        if pulse.time + 2 * settings.sample_period > settings.max_on_time:
            raise MeasurementError(
                f"this coil needs a pulse of {pulse.time:.3g} s, and max_on_time is "
                f"{settings.max_on_time:g} s: raise it"
            )
        pulse.timeline.off(pulse.time)
        program = pulse.timeline.compile(pulse.time + 4 * settings.sample_period)
        while self._rest > 0:
            self.controller.pause()
            self._rest -= _PAUSE
        self.on_time += pulse.time
        self._rest += pulse.time * (1 / self._duty_cycle - 1)
        try:
            return self.controller.run(program)
        except ShotError as error:
            backwards = error.result is not None and error.result.fault == Fault.REVERSED
            raise MeasurementError(REVERSED if backwards else str(error)) from error
