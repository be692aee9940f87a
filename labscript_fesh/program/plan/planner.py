"""Replaces what a coil cannot follow by the fastest path that it can (docs/steps.md).

`plan_survey` finds those places, `plan_path` makes the set-point there, and `plan_gate` the gate
voltages for it. Feedback is then left with only the model's errors.
"""

from bisect import bisect_left
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface.law import MOVE

from ...coil.gains import GainSchedule
from ...coil.settings import CoilSettings
from ..track import Track
from ..written.script import Script
from .gate import feed_forward
from .path import Follower, Pace, pace_of
from .survey import Changes

#: The integrator is held while the current closes on the set-point at this share of its fastest,
#: in a brief step and in a long one. After a long one, a lower share would slow the last amperes.
_CLOSING = 0.14, 0.3
#: It is not held at the foot of a rise, where it has to learn how far the threshold has drifted.
#: The foot ends after this many samples' fastest rise, or at this share of the goal if sooner.
_FOOT_SAMPLES, _FOOT_SHARE = 4, 1 / 8
#: A real coil may land later than the plan, so the hold lasts this many times the move's length
#: more. The second integrator would take what error is left for a drift, so it waits for as many
#: of the loop's slowest time constants.
_HOLD_AFTER, _PAUSE_AFTER = 2, 10
_PAUSE, _FRESH = MOVE.pack(pause=1), MOVE.pack(fresh=1)
_FOR_EVER = 1 << 40


def settling_time(
    schedule: GainSchedule, settings: CoilSettings, initial: float, final: float
) -> float:
    """Seconds from a step's instruction until its plan has landed; 0 with no plan."""
    pace = pace_of(schedule, settings)
    initial, final = (min(max(amps, 0.0), settings.full_scale) for amps in (initial, final))
    if pace is None or initial == final:
        return 0.0
    follower, path = Follower(initial), []  # type: Follower, list[float]
    follower.expect(pace, final)
    follower.follow(pace, final, 0.0, _FOR_EVER, path)
    # The instruction may fall just after a sample.
    return (len(path) + 1) * settings.sample_period


def plan(script: Script, track: Track, start: float) -> Track:
    """`start` is the current before the first row. What needs no planning is left as it is."""
    paces = [pace_of(schedule, script.settings) for schedule in script.schedules]
    changes = Changes(track, script, start, paces)
    known = np.array([pace is not None for pace in paces])[track.schedule]
    fed = [script.settings.feed_forward and each.gate is not None for each in script.schedules]
    trouble, helped = changes.jump | changes.too_fast, known & np.array(fed)[track.schedule]
    lively, restarts = changes.lively() & helped, changes.restarts() & helped
    if not (trouble & ~changes.free | lively | restarts).any():
        return track
    moves = _Moves(track, script, changes, paces, fed)
    moves.unplanned(np.flatnonzero(changes.jump & ~known & ~changes.free))
    moves.walk(np.flatnonzero(trouble & known).tolist(), start)
    return moves.applied(np.flatnonzero(lively), np.flatnonzero(restarts), start)


@dataclass
class _Columns:
    """Stretches of samples, and a MOVE word for each."""

    first: list[int] = field(default_factory=list)
    count: list[int] = field(default_factory=list)
    word: list[int] = field(default_factory=list)

    def add(self, first: int, count: int, word: int) -> None:
        self.first.append(first)
        self.count.append(count)
        self.word.append(word)

    def samples(self) -> NDArray[np.int64]:
        count = np.array(self.count, np.int64)
        return np.repeat(self.first - np.cumsum(count) + count, count).astype(np.int64) + np.arange(
            count.sum()
        )


class _Moves:
    """Walks from each place of trouble until the set-point is the script's again."""

    def __init__(
        self,
        track: Track,
        script: Script,
        changes: Changes,
        paces: list[Pace | None],
        fed: list[bool],
    ) -> None:
        self._track, self._script, self._changes = track, script, changes
        self._paces, self._fed, self._first = paces, fed, track.first
        #: The set-point of each of the `_planned` samples.
        self._path: list[float] = []
        self._planned, self._after = _Columns(), _Columns()
        #: By the number of a sample, the current at rest before it.
        self._rests: dict[int, float] = {}
        self._unkicked = np.empty(0, np.int64)
        #: What is held instead, by the row of a wait.
        self._waits: dict[int, float] = {}

    def unplanned(self, rows: NDArray[np.intp]) -> None:
        """Steps with no model are played as written, but without the slope's kick."""
        if not len(rows):
            return
        track = self._track
        self._warn(
            rows[0],
            "is a step, and its gains have no model of the coil to plan it with, so it may "
            "overshoot: run `fesh measure` and `fesh tune` again, or give planning=False to accept "
            "that",
        )
        sloped = np.array([each.slope is not None for each in self._script.schedules])
        kicked = (track.count[rows] == 1) & sloped[track.schedule[rows]]
        self._unkicked = self._first[rows[kicked & self._script.settings.feed_forward]]

    def walk(self, trouble: list[int], start: float) -> None:
        if not trouble:
            return
        track, changes = self._track, self._changes
        columns = self._first, track.count, track.schedule, changes.level, changes.slope
        flags = changes.jump, changes.free, changes.too_fast | changes.sudden
        rows = _Rows((*columns, *flags, changes.undisturbed_until()))
        row = trouble[0]
        while True:
            row = self._move(rows, row, Follower(changes.level[row - 1].item() if row else start))
            following = bisect_left(trouble, row)
            if following == len(trouble):
                return
            row = trouble[following]

    def _move(self, rows: "_Rows", row: int, follower: Follower) -> int:
        """Gives the first row after it."""
        path, began, word = self._path, len(self._path), 0
        #: For each ramp that is slowed: one of its rows, and the sample at which it should land.
        slowed: dict[int, tuple[int, int]] = {}
        resting, arrived, end, jumped = True, False, 0, False
        while not arrived and row < len(self._track):
            first, count, schedule, goal, slope, jump, free, hurried, until = rows[row]
            pace = self._paces[schedule]
            if pace is None:
                break
            if free:
                arrived = follower.coast(pace, goal, count or _FOR_EVER)
                resting, word, end = True, 0, first if not resting else end
            elif not count:
                arrived = self._wait(row, follower, goal)
                resting = True
            else:
                if resting and (self._still_before(row) or self._changes.after_open_loop[row]):
                    self._rests[first] = follower.level
                if (jump and not jumped) or (resting and self._still_before(row)):
                    follower.expect(pace, goal)
                if jump or not word:
                    word = self._hold_word(pace, follower.level, goal)
                done = len(path)
                arrived = follower.follow(pace, goal, slope, count, path)
                done = len(path) - done
                foot = self._foot(pace, goal, done)
                self._planned.add(first, foot, _PAUSE)
                self._planned.add(first + foot, done - foot, word | _PAUSE)
                resting, end = False, first + done
                if hurried or (slowed and slope):
                    source = self._track.source[row]
                    if hurried or source in slowed:
                        slowed[source] = row, first + 1
                if arrived:
                    self._trail(end, until - end, len(path) - began, pace, word)
            row, jumped = row + 1, jump and count == 1
        for ramp_row, due in slowed.values():
            self._warn_slowed(ramp_row, end - due)
        if not (arrived or resting) and row == len(self._track):
            self._warn(
                row - 1,
                f"has only reached {follower.level:.6g} A when the shot ends: stop the shot later",
            )
        return row

    def _still_before(self, row: int) -> bool:
        return not row or self._track.count[row - 1] != 1 or not self._changes.slope[row - 1]

    def _wait(self, row: int, follower: Follower, goal: float) -> bool:
        """The controller can only hold a value in a wait, so the move goes on after it."""
        follower.stop()
        if abs(goal - follower.level) > self._changes.negligible:
            self._waits[row] = follower.level
            self._warn(
                row,
                f"has only reached {follower.level:.6g} A of {goal:.6g} A at the wait after it, so "
                "the coil waits there: leave more time before the wait",
            )
        return row not in self._waits

    def _hold_word(self, pace: Pace, level: float, goal: float) -> int:
        share = _CLOSING[0] + (_CLOSING[1] - _CLOSING[0]) * pace.length(level, goal) ** 2
        codes = share * pace.fastest(level, goal) / self._script.settings.amps_per_code
        return int(min(max(codes, 64), MOVE.largest("closing")))

    def _foot(self, pace: Pace, goal: float, samples: int) -> int:
        """How many of the path's last `samples` are the foot of a rise."""
        start = len(self._path) - samples
        if goal <= self._path[start]:
            return 0
        top = min(_FOOT_SAMPLES * pace.fastest(-1, 0), _FOOT_SHARE * goal)
        return bisect_left(self._path, top, start) - start

    def _trail(self, sample: int, room: int, length: int, pace: Pace, word: int) -> None:
        paused = round(_PAUSE_AFTER * pace.slowest(self._path[-1]))
        held, paused = min(_HOLD_AFTER * length, room), min(paused, room)
        both = min(held, paused)
        self._after.add(sample, both, word | _PAUSE)
        self._after.add(sample + both, max(held, paused) - both, word if held > both else _PAUSE)

    def _warn_slowed(self, row: int, samples: int) -> None:
        instruction = self._script.sources[self._track.source[row]]
        if instruction.end > instruction.start and (
            self._changes.too_fast[row] or not self._changes.jump[row] or self._brief(row)
        ):
            late = 1e3 * samples * self._script.settings.sample_period
            lands = f"lands {late:.3g} ms late" if late > 0 else "catches up before its end"
            limit = "" if self._script.settings.max_slew is None else " within max_slew"
            self._warn(
                row,
                f"is faster than the coil can follow{limit}, so it was slowed and {lands}: "
                "lengthen it, or write a step",
            )

    def _brief(self, row: int) -> bool:
        """Whether a sudden change is its whole instruction, and not one edge of a square wave."""
        instruction = self._script.sources[self._track.source[row]]
        return instruction.reach < 8 * max(self._script.settings.sample_period, 32e-6)

    def _warn(self, row: int, text: str) -> None:
        self._script.warn_of(self._track.source[row], text)

    def applied(self, lively: NDArray[np.intp], restarts: NDArray[np.intp], start: float) -> Track:
        """The track with the moves in it, and with trims for those and for the `lively` rows."""
        track, planned, after = self._track, self._planned.samples(), self._after
        value = track.value.copy()
        value[list(self._waits)] = list(self._waits.values())
        # A lively instruction starts from rest too, unless a ramp leads into it.
        changes, helped = self._changes, self._first[lively]
        still = np.append(True, (track.count != 1) | (changes.slope == 0))[lively]
        still &= np.append(True, np.diff(helped) > 2)[: len(lively)] & ~np.isin(helped, planned)
        levels = np.append(start, changes.level)[lively[still]]
        rests = dict(zip(helped[still].tolist(), levels.tolist(), strict=True)) | self._rests

        fresh = self._first[restarts]
        single = np.concatenate([planned, helped, fresh])
        ends = np.add(after.first, after.count)
        track = track.changed(value=value).split(np.concatenate([single + 1, after.first, ends]))
        first = track.first

        def rows_of(samples: object) -> NDArray[np.intp]:
            return np.searchsorted(first, np.asarray(samples, np.int64), side="right") - 1

        value, trim, move = track.value.copy(), track.trim.copy(), track.move.copy()
        if after.first:
            stretch = np.searchsorted(after.first, first, side="right") - 1
            inside = (stretch >= 0) & (first < ends[stretch]) & (track.count > 0)
            move[inside] = np.array(after.word)[stretch[inside]]
        moving = rows_of(planned)
        value[moving] = self._path
        move[moving] = np.repeat(self._planned.word, self._planned.count)
        move[rows_of(fresh)] |= _FRESH
        trim[rows_of(self._unkicked)] = 0.0
        track = track.changed(value=value, trim=trim, move=move)

        before, chosen = np.full(len(track), np.nan), np.zeros(len(track), bool)
        before[rows_of(list(rests))] = list(rests.values())
        chosen[moving] = True
        own = chosen.copy()
        chosen[rows_of(helped)] = True
        for index, pace in enumerate(self._paces):
            rows = np.flatnonzero(chosen & (track.schedule == index))
            if pace is not None and self._fed[index] and len(rows):
                schedule, settings = self._script.schedules[index], self._script.settings
                value[rows], trim[rows] = feed_forward(
                    track, rows, before[rows], own[rows], schedule, pace, settings
                )
        return track


class _Rows:
    """The rows of parallel arrays as tuples of plain numbers, made only where they are read."""

    def __init__(self, columns: tuple[NDArray[np.generic], ...]) -> None:
        self._columns, self._start = columns, 0
        self._block: list[tuple] = []

    def __getitem__(self, row: int) -> tuple:
        if row >= self._start + len(self._block):
            parts = (column[row : row + 256].tolist() for column in self._columns)
            self._start, self._block = row, list(zip(*parts, strict=True))
        return self._block[row - self._start]
