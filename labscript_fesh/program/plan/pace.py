"""What a coil and its loop can do, in amperes and samples."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...coil.gains import Caution, GainSchedule, caution_of, model_of
from ...coil.loop import loop_delay
from ...coil.power_stage import Array, PowerStage
from ...coil.settings import CoilSettings
from . import constants as c

#: Entries in each table by current. A path reads lists, which is far faster than asking the model.
_ENTRIES = 1024


class Speeds(NamedTuple):
    """How fast a move to one goal may be."""

    #: The fraction of `RISE_FRACTION` and `FALL_FRACTION` that the bench has been found to bear.
    travel: float
    #: The fraction of the way to its goal that a landing covers in a sample.
    landing: float
    #: The fraction of itself by which a small current may grow in a sample.
    growth: float


class Pace:
    def __init__(
        self,
        stage: PowerStage,
        settings: CoilSettings,
        rows: Array,
        kp: Array,
        ki: Array,
        caution: Caution,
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
        # Per second: the integral gain, times the coil's gain for slow signals.
        rates = np.interp(typical, rows, ki) * stage.holding(typical)[0] / settings.amps_per_volt
        loop_rate = max(float(np.median(rates)), c.LEAST_LOOP_RATE)
        self._landing = min(c.LANDING_RATE * loop_rate * period, c.MOST_LANDING)
        self._growth = min(c.GROWTH_RATE * loop_rate * period, c.MOST_GROWTH)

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
        self._caution = Caution(*(np.interp(self._currents, rows, each) for each in caution))
        self._travel_cautions: list[float] = self._caution.travel.tolist()
        self._landing_cautions: list[float] = self._caution.landing.tolist()
        self._period = period

        # The law's zero cancels the coil's lag, so a wrong gate voltage dies away with that lag.
        lag = np.interp(self._currents, rows, kp / np.maximum(ki, c.LEAST_LOOP_RATE * kp + 1e-9))
        self._slowest: list[float] = (np.maximum(lag, 1 / loop_rate) / period).tolist()

    def speeds(self, goal: float) -> Speeds:
        entry = int(goal * self.entries_per_amp)
        slowed = self._landing_cautions[entry]
        return Speeds(self._travel_cautions[entry], slowed * self._landing, slowed * self._growth)

    def settling(self, goal: float) -> float:
        """Seconds from a step's landing until the bench has settled."""
        return self._caution.settling.item(int(goal * self.entries_per_amp))

    def followed(self, current: Array, rising: NDArray[np.bool_]) -> Array:
        """The most amperes in a sample at which a ramp through `current` is played as written."""
        rise = c.FOLLOWED_RISE * np.interp(current, self._currents, self._rises)
        fall = c.FOLLOWED_FALL * np.interp(current, self._currents, self._falls)
        return np.where(rising, rise, fall) * np.interp(
            current, self._currents, self._caution.travel
        )

    def fastest(self, level: float, goal: float) -> float:
        """The most amperes in a sample on arriving at `goal` from `level`."""
        entry = int(goal * self.entries_per_amp)
        return (self.rises if goal > level else self.falls)[entry] * self._travel_cautions[entry]

    def longness(self, level: float, goal: float) -> float:
        """From 0 for a step that is over before feedback can act, to 1 for a long one."""
        samples = abs(goal - level) / self.fastest(level, goal)
        return min(samples * self.speeds(goal).landing / c.LONG_STEP, 1.0) ** 2

    def closing(self, level: float, goal: float) -> float:
        """The amperes in a sample, towards the set-point, above which the integrator is held."""
        longness = self.longness(level, goal)
        fraction = c.CLOSING_BRIEF + (c.CLOSING_LONG - c.CLOSING_BRIEF) * longness
        return fraction * self.fastest(level, goal)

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
        """Samples within which a move to `goal` or less has settled, from wherever it starts."""
        entry = min(int(goal * self.entries_per_amp) + 1, _ENTRIES)
        rise = self._rise_samples[entry] / c.RISE_FRACTION
        fall = self._fall_samples[-1] / c.FALL_FRACTION
        travels, landings, settlings = (column[: entry + 1] for column in self._caution)
        travel = max(rise, fall) / c.BRIEF_FRACTION / travels.min() + self._upper / self.slew
        growth, landing = landings.min() * self._growth, landings.min() * self._landing
        foot = -math.log(c.SEED_OF_GOAL * c.SEED_OF_RISE) / math.log1p(growth)
        tail = -math.log(c.AIM_BEYOND) / landing + settlings.max() / self._period
        return float(self.lead + foot + travel + tail + 1)


def pace_of(schedule: GainSchedule, settings: CoilSettings) -> Pace | None:
    """None for a schedule with no model."""
    if (stage := model_of(schedule)) is None:
        return None
    columns = np.concatenate([schedule.current, schedule.kp, schedule.ki, *caution_of(schedule)])
    return _cached_pace(stage, settings, columns.tobytes())


@lru_cache(maxsize=16)
def _cached_pace(stage: PowerStage, settings: CoilSettings, columns: bytes) -> Pace:
    rows, kp, ki, *caution = np.frombuffer(columns).reshape(3 + len(Caution._fields), -1)
    return Pace(stage, settings, rows, kp, ki, Caution(*caution))


def _samples_from_zero(currents: Array, per_sample: Array) -> Array:
    return np.append(0.0, np.cumsum(np.diff(currents) * 2 / (per_sample[:-1] + per_sample[1:])))
