"""What lies around a coil in the loop: the law, the ADC's filter, and the delays."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gateware_amaranth.interface.converters import ADC_CLOCK_HZ

from .gains import Gains, GainSchedule, as_schedule
from .settings import CoilSettings

#: Seconds, each taken as a pure delay: the DAC's settling, and the amplifier on the ADC's board.
DAC_SETTLING, FRONT_END_DELAY = 1e-6, 3.5e-6
#: The ADC's filter is a mean over one sample, and this many more over this many of its cycles.
SINC_STAGES, SINC_CYCLES = 4, 32
#: Seconds by which that filter delays a reading, beyond the half sample of its long mean.
FILTER_DELAY = (SINC_STAGES * (SINC_CYCLES - 1) - 1) / 2 / ADC_CLOCK_HZ
#: Seconds from the current to its reading, and from a DAC write to it, beyond half a sample.
SENSOR_DELAY = FRONT_END_DELAY + FILTER_DELAY
CHAIN_DELAY = DAC_SETTLING + FRONT_END_DELAY + FILTER_DELAY


def loop_delay(latency: float, period: float) -> float:
    """Seconds from a sample to the middle of the readings that its DAC write changes."""
    return latency + CHAIN_DELAY + period


def adc_filter(frequency: ArrayLike, sample_rate: float) -> NDArray[np.float64]:
    """The gain of the ADC's filter, without its delay."""
    hertz = np.asarray(frequency, float)
    cycle = np.sinc(hertz / ADC_CLOCK_HZ)
    short = np.sinc(hertz * SINC_CYCLES / ADC_CLOCK_HZ) / cycle
    return short**SINC_STAGES * np.sinc(hertz / sample_rate) / cycle


def inverse_response(
    schedule: GainSchedule, settings: CoilSettings, currents: ArrayLike, frequency: ArrayLike
) -> NDArray[np.complex128]:
    """Gate volts for an ampere, with a row for each current, from the feed-forward's columns.

    Those are volts for an ampere, and volts for an ampere a second. The second also make up for
    the loop's delay, which is no part of the coil.
    """
    assert schedule.gate is not None
    at = np.asarray(currents, float)[:, None]
    steady = np.interp(at, schedule.current, np.gradient(schedule.gate, schedule.current))
    slope = 0.0 if schedule.slope is None else np.interp(at, schedule.current, schedule.slope)
    lag = np.maximum(slope - steady * loop_delay(settings.latency, settings.sample_period), 0)
    return steady + lag * 2j * np.pi * np.asarray(frequency)


class Law(NamedTuple):
    """The paper's Eq. 2 and a second integrator: the gains at one current, `ki2` in 1/s**2."""

    kp: float
    ki: float
    kd: float
    ki2: float

    @classmethod
    def of(cls, gains: Gains | GainSchedule, current: float) -> "Law":
        schedule = as_schedule(gains)
        pid, ki2 = schedule.at(current), schedule.ki2
        second = 0.0 if ki2 is None else float(np.interp(current, schedule.current, ki2))
        return cls(pid.kp, pid.ki, pid.kd, second)

    def times(self, factor: float) -> "Law":
        return Law(*(factor * gain for gain in self))

    def response(self, frequency: ArrayLike, period: float) -> NDArray[np.complex128]:
        """Gate volts for a volt of error, at frequencies above 0."""
        change = 1 - np.exp(-2j * np.pi * np.asarray(frequency) * period)
        pid = self.kp + self.ki * period * (1 / change - 0.5) + self.kd / period * change
        # The second integrator's sum reaches the first one sample later.
        return pid + self.ki2 * period**2 * (1 - change) / change**2
