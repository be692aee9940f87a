"""What a coil and its loop can do, in amperes and samples."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ...coil.gains import GainSchedule, model_of
from ...coil.loop import loop_delay
from ...coil.power_stage import Array, PowerStage
from ...coil.settings import CoilSettings
from . import constants as c

#: Entries in each table by current. A path reads lists, which is far faster than asking the model.
_ENTRIES = 1024


class Pace:
    def __init__(
        self, stage: PowerStage, settings: CoilSettings, rows: Array, kp: Array, ki: Array
    ) -> None:
        """`rows`, `kp` and `ki` are the schedule's currents and gains."""
        period = settings.sample_period
        self.stage, self.amps_per_code = stage, settings.amps_per_code
        #: Samples from a gate voltage until the readings, on average, show it.
        self.delay = loop_delay(settings.latency, period) / period
        #: Whole samples by which the gate must run ahead of the set-point.
        self.lead = math.ceil(self.delay + 0.5)
        #: The most amperes in a sample that `max_slew` allows.
        self.slew = (settings.max_slew or math.inf) * period

        typical = np.linspace(*c.LOOP_RATE_RANGE, 9) * min(rows[-1], stage.ceiling)
        rates = np.interp(typical, rows, ki) * stage.holding(typical)[0] / settings.amps_per_volt
        loop_rate = max(float(np.median(rates)), c.LEAST_LOOP_RATE)
        #: The fraction of the way to its goal that a landing covers in a sample.
        self.landing = min(c.LANDING_RATE * loop_rate * period, c.MOST_LANDING)
        #: The fraction of itself by which a small current may grow in a sample.
        self.growth = min(c.GROWTH_RATE * loop_rate * period, c.MOST_GROWTH)

        self._currents = np.linspace(0, settings.full_scale, _ENTRIES + 1)
        #: A current times this is its index in `rises` and `falls`.
        self.entries_per_amp = _ENTRIES / settings.full_scale
        rises = stage.fastest_rise(self._currents, settings.gate_limits[1]) * period
        self._rises = np.maximum(rises, c.LEAST_RISE * rises[0] + settings.amps_per_code)
        self._falls = stage.fastest_fall(self._currents) * period
        #: Amperes in one sample, with the gate fully open and with it shut.
        self.rises: list[float] = self._rises.tolist()
        self.falls: list[float] = self._falls.tolist()
        self._rise_samples = _samples_from_zero(self._currents, self._rises)
        self._fall_samples = _samples_from_zero(self._currents, self._falls)
        self._upper = settings.limits[1]

        # The law's zero cancels the coil's lag, so a wrong gate voltage dies away with that lag.
        lag = np.interp(self._currents, rows, kp / np.maximum(ki, c.LEAST_LOOP_RATE * kp + 1e-9))
        self._slowest: list[float] = (np.maximum(lag, 1 / loop_rate) / period).tolist()

    def followed(self, current: Array, rising: NDArray[np.bool_]) -> Array:
        """The most amperes in a sample at which a ramp through `current` is played as written."""
        rise = c.FOLLOWED_RISE * np.interp(current, self._currents, self._rises)
        return np.where(
            rising, rise, c.FOLLOWED_FALL * np.interp(current, self._currents, self._falls)
        )

    def fastest(self, level: float, goal: float) -> float:
        """The most amperes in a sample on arriving at `goal` from `level`."""
        return (self.rises if goal > level else self.falls)[int(goal * self.entries_per_amp)]

    def longness(self, level: float, goal: float) -> float:
        """From 0 for a step that is over before feedback can act, to 1 for a long one."""
        samples = abs(goal - level) / self.fastest(level, goal)
        return min(samples * self.landing / c.LONG_STEP, 1.0) ** 2

    def slowest(self, current: float) -> float:
        """Samples: the time constant with which the loop mends a wrong gate voltage."""
        return self._slowest[int(current * self.entries_per_amp)]

    def coast(self, level: float, goal: float, samples: float) -> float:
        """Where a current has got to if nothing steers it, so that it goes as fast as it can."""
        table, sign = (self._rise_samples, 1) if goal > level else (self._fall_samples, -1)
        start, end = np.interp([level, goal], self._currents, table).tolist()
        if samples >= abs(end - start):
            return goal
        return float(np.interp(start + sign * samples, table, self._currents))

    def shortest_move(self, level: float, goal: float) -> float:
        """Samples that the coil and `max_slew` need at the least."""
        table = self._rise_samples if goal > level else self._fall_samples
        start, end = np.interp([level, goal], self._currents, table).tolist()
        return max(abs(end - start), abs(goal - level) / self.slew)

    def longest_move(self, goal: float) -> float:
        """Samples within which a move to `goal` has landed, from wherever it starts."""
        entry = min(int(goal * self.entries_per_amp) + 1, _ENTRIES)
        rise = self._rise_samples[entry] / c.RISE_FRACTION
        fall = self._fall_samples[-1] / c.FALL_FRACTION
        travel = max(rise, fall) / c.BRIEF_FRACTION + self._upper / self.slew
        foot = -math.log(c.SEED_OF_GOAL * c.SEED_OF_RISE) / math.log1p(self.growth)
        return float(self.lead + foot + travel - math.log(c.AIM_BEYOND) / self.landing + 1)


def pace_of(schedule: GainSchedule, settings: CoilSettings) -> Pace | None:
    """None for a schedule with no model."""
    if (stage := model_of(schedule)) is None:
        return None
    gains = np.concatenate([schedule.current, schedule.kp, schedule.ki])
    return _cached_pace(stage, settings, gains.tobytes())


@lru_cache(maxsize=16)
def _cached_pace(stage: PowerStage, settings: CoilSettings, gains: bytes) -> Pace:
    return Pace(stage, settings, *np.frombuffer(gains).reshape(3, -1))


def _samples_from_zero(currents: Array, per_sample: Array) -> Array:
    return np.append(0.0, np.cumsum(np.diff(currents) * 2 / (per_sample[:-1] + per_sample[1:])))
