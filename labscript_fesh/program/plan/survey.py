"""Reads a track for the planner: what each row asks for, and where the coil cannot follow."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface.records import Drive

from ...coil.power_stage import Array
from ..track import Track
from ..written.instructions import SLEW_ROUNDING
from ..written.script import Script
from . import constants as c
from .pace import Pace, pace_of

Flags = NDArray[np.bool_]
Rows = NDArray[np.intp]


class Target(NamedTuple):
    """One row of a `Survey`, as plain numbers."""

    #: 0 for a wait.
    samples: int
    goal: float
    slope: float
    steered: bool
    step_begins: bool
    pace: Pace | None


class Survey:
    """Each array has an entry for each row of the track."""

    def __init__(self, script: Script, track: Track, start: float) -> None:
        """`start` is the current before the first row."""
        settings = script.settings
        self.track, self.first, self.settings = track, track.first, settings
        self.paces = [pace_of(it, settings) for it in script.whole_schedules or script.schedules]
        self.negligible = c.NEGLIGIBLE_CODES * settings.amps_per_code
        closed, single = track.drive == Drive.CURRENT, track.count == 1

        #: The amperes that the row asks for or that its gate voltage holds, and those before it.
        self.goal = self._goals()
        self.goal_before = before(self.goal, start)
        codes = np.rint(self.goal / settings.amps_per_code)
        #: The set-point is 0 A, or as near as the rounding of a ramp's end may leave it.
        self.idle = closed & (codes <= c.NEGLIGIBLE_CODES)
        # The current falls fastest to a plain 0 A if it is left alone. It cannot be left for only a
        # part of the way, since the set-point would then have to jump back up to it.
        left_alone = self.idle & ~single & (settings.max_slew is None)
        left_alone &= ~self._cut_short(left_alone & np.append((closed & ~self.idle)[1:], False))
        #: A plan can steer the row. One that is off or in open loop has no set-point.
        self.steered = closed & ~left_alone
        self.after_open_loop = closed & before(track.drive == Drive.GATE, False)

        # A later piece of the shot does not begin at a trigger.
        opens_shot = script.grid.sample(script.sources[track.source[0]].start) == 0
        at_trigger = before(track.count == 0, bool(opens_shot))
        #: The row follows so brief an off that the readings may still show a current.
        self.resumes = closed & before(self._cut_short(track.drive == Drive.OFF), False)
        #: The controller plays only some part of the row's first sample, by chance.
        self.partly_played = at_trigger | self.after_open_loop | self.resumes

        change = self.goal - self.goal_before
        changes = codes != before(codes, round(start / settings.amps_per_code))
        large = np.abs(change) > self.negligible
        #: The change, as a fraction of the most that is played as written.
        self.effort = np.zeros(len(track))
        too_fast = np.zeros(len(track), bool)
        for rows, pace in self.by_pace(change != 0):
            speed = np.abs(change[rows])
            self.effort[rows] = speed / pace.followed(self.goal[rows], change[rows] > 0)
            too_fast[rows] = (self.effort[rows] > 1) & large[rows]
            too_fast[rows] |= speed > pace.slew * SLEW_ROUNDING

        abrupt = _abrupt(self.first, np.abs(change), changes, settings.sample_rate)
        constant = np.array([each.start == each.end for each in script.sources])[track.source]
        abrupt |= constant & (track.source != before(track.source, track.source[0]))
        abrupt |= self.partly_played & (self.effort > c.ABRUPT_START)
        #: The row is a step, or part of one. Any other change is its `slope`.
        self.step = (abrupt & large) | self.after_open_loop
        self.step_begins = self.step & ~before(self.step & single, False)
        self.slope, self.too_fast = np.where(self.step, 0.0, change), too_fast & ~self.step
        self.effort[self.step] = 0.0
        #: The row is a sample of a ramp, or the first sample after one.
        self.ramping = self.steered & changes & ~self.step
        #: No ramp leads into the row.
        self.from_rest = ~before(self.ramping & single, False)

    def by_pace(self, chosen: Flags) -> Iterator[tuple[Rows, Pace]]:
        """The chosen rows that have a model, for each schedule in turn."""
        for index, pace in enumerate(self.paces):
            rows = np.flatnonzero(chosen & (self.track.schedule == index))
            if pace is not None and len(rows):
                yield rows, pace

    def modelled(self) -> Flags:
        return np.array([pace is not None for pace in self.paces])[self.track.schedule]

    def target(self, row: int) -> Target:
        return Target(
            self.track.count.item(row),
            self.goal.item(row),
            self.slope.item(row),
            self.steered.item(row),
            self.step_begins.item(row),
            self.paces[self.track.schedule.item(row)],
        )

    def _cut_short(self, falls: Flags) -> Flags:
        """Those of these rows that end before the readings have fallen to nothing."""
        off = falls & (self.track.count > 0) & (self.goal_before > 0)
        for rows, pace in self.by_pace(off):
            falling = pace.stage.fall_time(self.goal_before[rows]) * self.settings.sample_rate
            off[rows] = self.track.count[rows] < falling + pace.lead + 1
        return off & self.modelled()

    def _goals(self) -> Array:
        goals = np.where(self.track.drive == Drive.CURRENT, self.track.value, 0.0)
        for rows, pace in self.by_pace(self.track.drive == Drive.GATE):
            goals[rows] = pace.stage.steady_current(self.track.value[rows])
        return np.clip(goals, 0, self.settings.full_scale)


def before(column: NDArray[Any], first: float) -> NDArray[Any]:
    """Each row's entry from the row before it."""
    return np.concatenate([[first], column[:-1]])


def _abrupt(first: NDArray[np.int64], size: Array, changes: Flags, sample_rate: float) -> Flags:
    """The changes that are steps, however they were written."""
    abrupt, rows = np.zeros(len(size), bool), np.flatnonzero(changes)
    if len(rows):
        abrupt[rows] = _sudden(first[rows], sample_rate) | _edges(first[rows], size[rows])
    return abrupt


def _sudden(samples: NDArray[np.int64], sample_rate: float) -> Flags:
    """Of changes at these samples, those in a run that is over at once."""
    # One equal pair does not end a run, since a wave's crest may fall between two samples.
    starts = np.flatnonzero(np.append(True, np.diff(samples) > 2))
    stops = np.append(starts[1:], len(samples))
    longest = max(c.SUDDEN_TIME * sample_rate, c.SUDDEN_SAMPLES)
    return np.repeat(samples[stops - 1] - samples[starts] < longest, stops - starts)


def _edges(samples: NDArray[np.int64], size: Array) -> Flags:
    """Of changes at these samples, those that stand out from their neighbours."""
    neighbour = np.zeros(len(size))
    for apart in range(1, c.EDGE_NEIGHBOURS + 1):
        near = samples[apart:] - samples[:-apart] <= 2 * apart
        neighbour[apart:] = np.maximum(neighbour[apart:], size[:-apart] * near)
        neighbour[:-apart] = np.maximum(neighbour[:-apart], size[apart:] * near)
    return size > c.EDGE_RATIO * neighbour
