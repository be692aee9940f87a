"""Finds how slowly the steps to each current must go, and how long they then take to settle."""

import heapq
import math
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from gateware_amaranth.interface.law import MOVE
from gateware_amaranth.interface.records import Drive

from ...coil.gains import GainSchedule, with_caution
from ...coil.power_stage import Array
from ...coil.settings import CoilSettings
from ...program.plan.lone_step import lone_step
from ...program.plan.pace import Pace, pace_of
from ...program.plan.step_time import samples_from_rest
from ...program.track import Track
from ..response import significant
from .dynamics import Commands, Replica, run
from .replica import steady_gate, wiring_of

#: The goals that are tried, as shares of the highest current. They crowd towards the top, where
#: the supply has least to spare.
_GOALS = np.array(
    [0.003, 0.012, 0.04, *np.arange(0.1, 0.71, 0.1), *np.arange(0.75, 0.91, 0.03)]
    + [*np.linspace(0.92, 1, 6)]
)
#: The sizes of the steps to each goal, up and down, in the same shares. The first is small enough
#: to be linear. Each goal is also reached from off, from next to nothing, and from the top.
_SIZES, _NEXT_TO_NOTHING = (0.002, 0.03, 0.12, 0.4), 0.003
#: What users are promised, as shares of a step: its overshoot, and how near counts as settled.
_OVERSHOOT = _SETTLED = 0.01
#: Above this share of the highest current, the least overshoot costs tens of milliseconds. There
#: the promise is that share of the step, or that of the highest current if it is more.
_HIGH, _HIGH_OVERSHOOT, _HIGH_OF_TOP = 0.79, 0.02, 1e-3
#: A speed is lowered by this factor at a time, until it is at the least.
_SLOWER, _LEAST_SPEED = 0.8, 0.04
#: In the time that a slowing costs, a small step counts this many times as much as a large one.
_SMALL_STEPS = 4
#: If no speeds are slow enough, the fastest that overshoot within this factor of the least will do.
_NEARLY_LEAST = 1.1
#: After it has landed, a step is watched for these seconds, within which a slow supply recovers, or
#: for that many of the loop's slowest time constants.
_LEAST_WATCH, _WATCHED_LAGS = 0.025, 6
#: A step's time is lengthened by this share of the trust that is lacking. A supply in its current
#: limit recovers more slowly than any replica.
_TIME_MARGIN = 0.3
#: Seconds: a bench whose every step settles this soon after its landing is on time.
_ON_TIME = 1e-4
#: `step` adds a sample anyway, and the true current is most of one ahead of its readings.
_SPARE_SAMPLES = 1
_PAUSE, _CLOSING = MOVE.pack(pause=1), MOVE.largest("closing")


class Fractions(NamedTuple):
    """Of the full speeds, as a `Caution` has them for one goal."""

    travel: float
    landing: float

    def times(self, factor: float) -> "Fractions":
        return Fractions(*(min(max(speed * factor, _LEAST_SPEED), 1.0) for speed in self))


class Outcome(NamedTuple):
    #: Over what is promised.
    overshoot: float
    #: Seconds from the plan's landing until the current stays settled.
    settling: float


class Findings(NamedTuple):
    schedule: GainSchedule
    #: The goals that were tried with it, and the worst `Outcome.overshoot` of the steps to each.
    goals: Array
    overshoots: Array


def find_caution(
    schedule: GainSchedule,
    replicas: list[Replica],
    settings: CoilSettings,
    top: float,
    trust: float,
) -> Findings:
    """`top` is the highest current that was measured.

    A trial may use the share `trust` of what is promised. The rest is for what no replica knows.
    """
    trials = _Trials(schedule, replicas, settings, top, trust)
    rows, goals = schedule.current, top * _GOALS
    found = [Fractions(1.0, 1.0)]
    for goal in goals:
        # Neighbouring goals need much the same, so each search starts just above the last result.
        found.append(trials.safe_speeds(goal, found[-1].times(_SLOWER**-2)))
    travel, landing = (-_envelope(rows, goals, -column) for column in np.transpose(found[1:]))

    used = map(Fractions, np.interp(goals, rows, travel), np.interp(goals, rows, landing))
    overshoots, settlings = np.transpose(list(map(trials.worst, goals, used)))
    if settlings.max() < _ON_TIME:
        settlings[:] = 0.0
    caution = [significant(it, 3) for it in (travel, landing, _envelope(rows, goals, settlings))]
    return Findings(with_caution(schedule, caution), goals, overshoots)


def _envelope(rows: Array, goals: Array, values: Array) -> Array:
    """For each row. A line between two rows is then nowhere under the goals' values beside it."""
    beside = np.pad(rows, 1, "edge")
    firsts = np.maximum(np.searchsorted(goals, beside[:-2], side="right") - 1, 0)
    lasts = np.searchsorted(goals, beside[2:])
    return np.array(
        [values[first : last + 1].max() for first, last in zip(firsts, lasts, strict=True)]
    )


class _Trials:
    def __init__(
        self,
        schedule: GainSchedule,
        replicas: list[Replica],
        settings: CoilSettings,
        top: float,
        trust: float,
    ) -> None:
        self._schedule, self._replicas, self._settings = schedule, replicas, settings
        self._top, self._trust, self._wiring = top, trust, wiring_of(settings)
        self._outcome = cache(self._try)

    def safe_speeds(self, goal: float, speeds: Fractions) -> Fractions:
        """Those that all the steps to `goal` bear, from the ones given downwards."""
        allowed = self._trust
        for start in self._starts(goal):
            tried = {}
            for slower in self._ways_to_slow(goal, speeds):
                tried[slower] = self._outcome(start, goal, slower).overshoot
                if tried[slower] <= allowed:
                    break
            else:
                # A loop that rings by itself is not cured by creeping.
                allowed = _NEARLY_LEAST * min(tried.values())
            speeds = next(each for each, overshoot in tried.items() if overshoot <= allowed)
        return speeds

    def worst(self, goal: float, speeds: Fractions) -> Outcome:
        outcomes = [self._outcome(start, goal, speeds) for start in self._starts(goal)]
        return Outcome(*np.max(outcomes, axis=0))

    def _ways_to_slow(self, goal: float, speeds: Fractions) -> Iterator[Fractions]:
        """These speeds, and then with either or both lowered, the quickest first."""

        def samples(speeds: Fractions) -> int:
            pace, starts = self._pace(speeds), (0.0, self._top, 0.95 * goal)
            rise, fall, small = (samples_from_rest(pace, start, goal) for start in starts)
            return rise + fall + _SMALL_STEPS * small

        yield speeds
        rounds = math.ceil(math.log(_LEAST_SPEED / max(speeds), _SLOWER))
        both = [speeds.times(_SLOWER**n) for n in range(1, rounds + 1)]
        travels = (speeds._replace(travel=each.travel) for each in both)
        landings = (speeds._replace(landing=each.landing) for each in both)
        yield from heapq.merge(travels, landings, both, key=samples)

    def _pace(self, speeds: Fractions) -> Pace:
        pace = pace_of(with_caution(self._schedule, (*speeds, 0.0)), self._settings)
        assert pace is not None
        return pace

    def _starts(self, goal: float) -> list[float]:
        """The nearest first. 0 is off."""
        top, least = self._top, _NEXT_TO_NOTHING * self._top
        starts = [goal + way * size * top for size in _SIZES for way in (-1, 1)]
        inside = [start for start in (*starts, top, least) if least <= start <= top]
        return [start for start in (*inside, 0.0) if abs(start - goal) > _SIZES[0] * top / 2]

    def _try(self, start: float, goal: float, speeds: Fractions) -> Outcome:
        """The worst on any of the replicas."""
        schedule = with_caution(self._schedule, (*speeds, 0.0))
        period = self._settings.sample_period
        watched = round(
            max(_WATCHED_LAGS * self._pace(speeds).slowest(goal), _LEAST_WATCH / period)
        )
        track, landed = lone_step(schedule, self._settings, start, goal, watched)
        commands, overshoot, settled = self._commands(schedule, track), 0.0, 0
        for replica in self._replicas:
            gate = steady_gate(replica, start) if start else self._wiring.lowest_gate
            errors = (run(replica, self._wiring, commands, start, gate) - goal) / (goal - start)
            errors = np.nan_to_num(errors, nan=1.0)
            overshoot = max(overshoot, errors.max())
            settled = max(settled, np.flatnonzero(np.abs(errors) > self._trust * _SETTLED)[-1] + 1)
        late = settled * (1 + _TIME_MARGIN * (1 - self._trust)) - landed - _SPARE_SAMPLES
        return Outcome(overshoot / self._promised(start, goal), max(late, 0) * period)

    def _promised(self, start: float, goal: float) -> float:
        """The most overshoot, as a share of its step."""
        if max(start, goal) < _HIGH * self._top:
            return _OVERSHOOT
        return max(_HIGH_OVERSHOOT, _HIGH_OF_TOP * self._top / abs(goal - start))

    def _commands(self, schedule: GainSchedule, track: Track) -> Commands:
        settings, period = self._settings, self._settings.sample_period

        def column(values: Array | None, scale: float = 1 / settings.amps_per_volt) -> Array:
            assert values is not None
            return np.interp(track.value, schedule.current, values) * scale

        closing = (track.move & _CLOSING) * settings.amps_per_code
        sloped = column(schedule.slope, 1 / period) * np.diff(track.value, prepend=track.value[0])
        second = 0 * closing if schedule.ki2 is None else column(schedule.ki2) * period**2
        return Commands(
            setpoint=track.value,
            gate=column(schedule.gate, 1.0) * (track.drive == Drive.CURRENT),
            trim=np.where(np.isnan(track.trim), sloped, track.trim),
            kp=column(schedule.kp),
            ki=column(schedule.ki) * period / 2,
            kd=column(schedule.kd) / period,
            ki2=np.where(track.move & _PAUSE, 0.0, second),
            closing=np.where(closing > 0, closing, np.inf),
        )
