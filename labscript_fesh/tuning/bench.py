"""Short pulses of current, run through the driver within a duty cycle."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..coil.gains import Gains, GainSchedule
from ..driver import Controller, Result, ShotError
from ..errors import FeshError
from ..program import CoilSettings, Timeline
from ..program.timeline import calls_of
from .trips import cause_of_trip, missed_current

Waveform = Callable[[NDArray[np.float64]], NDArray[np.float64]]

#: The peak slope of a minimum-jerk ramp, over its mean slope.
PEAK_SLOPE = 1.875
#: The least time that `Controller.pause` lets pass.
_PAUSE = 0.01
#: Seconds: about the longest pulse for a coil with a lag of a few ms, and that for the slowest.
USUAL_PULSE, _LONGEST_PULSE = 0.25, 3.5
#: A pulse's ramps take no longer than this many straight ones at `max_slew` over the whole range.
_RAMPS = 20


class MeasurementError(FeshError):
    """The measurement stopped, and the coil is off."""


def smooth_step(x: NDArray[np.float64]) -> NDArray[np.float64]:
    """From 0 to 1 with minimum jerk as `x` goes from 0 to 1."""
    x = np.clip(x, 0, 1)
    return x**3 * (10 - 15 * x + 6 * x**2)


def longest_pulse(settings: CoilSettings) -> float:
    """Seconds that no pulse passes. The controller is given this as its `max_on_time`."""
    ramps = _RAMPS * settings.limits[1] / settings.max_slew if settings.max_slew else 0.0
    return min(settings.max_on_time, _LONGEST_PULSE + ramps)


def most_watts(settings: CoilSettings) -> float | None:
    """What the supply can put into the MOSFETs at the worst current; None if that is unknown."""
    volts, ohms, amps = settings.supply_voltage, settings.coil_resistance, settings.limits[1]
    if volts is None:
        return None
    if ohms is None:
        return volts * amps
    amps = min(amps, volts / ohms / 2)
    return amps * (volts - ohms * amps)


class Pulse:
    """A timeline that is written from start to end. `time` is its length so far."""

    def __init__(self, settings: CoilSettings, gains: Gains | GainSchedule) -> None:
        self.timeline, self.time = Timeline(settings, gains), 0.0
        calls_of(self.timeline).test_signal = True
        self._setpoint = 0.0

    def gate(self, duration: float, waveform: float | Waveform) -> None:
        self.timeline.gate(self.time, duration, waveform, name="measuring pulse")
        self.time += duration

    def current(self, duration: float, waveform: Waveform) -> None:
        self.timeline.current(self.time, duration, waveform, name="measuring pulse")
        self._setpoint = float(waveform(np.array([duration]))[0])
        self.time += duration

    def ramp(self, duration: float, start: float, end: float) -> None:
        if duration:
            self.gate(duration, lambda t: start + (end - start) * smooth_step(t / duration))

    def slide(self, duration: float, start: float, end: float) -> None:
        """A straight ramp of the gate."""
        self.gate(duration, lambda t: start + (end - start) * t / duration)

    def descend(self, duration: float) -> None:
        """A smooth ramp of the set-point, from where it is to nothing."""
        start = self._setpoint
        self.current(duration, lambda t: start * (1 - smooth_step(t / duration)))


class Bench:
    """Keeps count of the on-time, and lets the coil rest before each pulse."""

    def __init__(self, controller: Controller, settings: CoilSettings, duty_cycle: float) -> None:
        self.controller, self._duty_cycle = controller, duty_cycle
        # Feed-forward would hide the loop, whose response is what is measured.
        self.settings = replace(
            settings,
            feed_forward=False,
            planning=False,
            hold_after_shot=False,
            max_on_time=longest_pulse(settings),
        )
        #: The most amperes that any pulse has read.
        self._peak = 0.0
        self.on_time = self._rest = 0.0

    def pulse(self, gains: GainSchedule | None = None) -> Pulse:
        """In open loop, or under `gains` with their feed-forward."""
        if gains is None:
            return Pulse(self.settings, Gains())
        return Pulse(replace(self.settings, feed_forward=True), gains)

    def run(self, pulse: Pulse) -> Result:
        settings = self.settings
        if pulse.time + 2 * settings.sample_period > settings.max_on_time:
            raise MeasurementError(
                f"this coil needs a pulse of {pulse.time:.3g} s, and max_on_time is "
                f"{settings.max_on_time:g} s: raise it"
            )
        pulse.timeline.off(pulse.time)
        # The compiler's warnings are for scripts: a test signal is meant to be too fast to follow.
        stop = pulse.time + 4 * settings.sample_period
        program = pulse.timeline.compile(stop, warn=lambda warning: None)
        while self._rest > 0:
            self.controller.pause()
            self._rest -= _PAUSE
        self.on_time += pulse.time
        self._rest += pulse.time * (1 / self._duty_cycle - 1)
        try:
            result = self.controller.run(program)
        except ShotError as error:
            cause = missed_current(error.result, settings) or cause_of_trip(
                error.result, self._peak
            )
            raise MeasurementError(cause or str(error)) from error
        if cause := missed_current(result, settings):
            raise MeasurementError(cause)
        self._peak = float(result.current.max(initial=self._peak))
        return result
