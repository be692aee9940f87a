"""Walks from each place that the coil cannot follow, until the set-point is the script's again."""

from bisect import bisect_left
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .follower import Follower
from .pace import Pace
from .survey import Survey, Target


class Leg(NamedTuple):
    """A part of a move. Each step within the move begins a new one."""

    #: The index of its first sample in the move's path.
    offset: int
    level: float
    goal: float
    pace: Pace


class Move(NamedTuple):
    """An unbroken run of planned samples."""

    #: The rows of the track that it replaces, wholly or in part.
    rows: range
    #: The number of its first sample in the track, and the set-point of each of its samples.
    first: int
    path: list[float]
    legs: list[Leg]
    #: False if something that cannot be steered cut it short.
    arrived: bool

    @property
    def stop(self) -> int:
        return self.first + len(self.path)


@dataclass
class Walk:
    moves: list[Move] = field(default_factory=list)
    #: By the row of a wait, the amperes that it holds, if a move had not landed by then.
    waits: dict[int, float] = field(default_factory=dict)

    def samples(self) -> NDArray[np.int64]:
        """The number of every planned sample."""
        lengths = np.array([len(move.path) for move in self.moves], np.int64)
        firsts = np.array([move.first for move in self.moves], np.int64)
        return np.repeat(firsts - (np.cumsum(lengths) - lengths), lengths) + np.arange(
            lengths.sum()
        )

    def path(self) -> NDArray[np.float64]:
        """The set-point of every planned sample."""
        return np.fromiter(chain.from_iterable(move.path for move in self.moves), float)


def walk(survey: Survey) -> Walk:
    trouble = np.flatnonzero((survey.step | survey.too_fast) & survey.modelled()).tolist()
    found, row = Walk(), 0
    while (index := bisect_left(trouble, row)) < len(trouble):
        row = _catch_up(survey, trouble[index], found)
    return found


def _catch_up(survey: Survey, row: int, found: Walk) -> int:
    """Follows the current from `row` until it is at its goal, and gives the row after that."""
    level, arrived = survey.goal_before.item(row), False
    while not arrived and row < len(survey.track):
        target = survey.target(row)
        if target.pace is None:
            break
        if not target.steered:
            # A wait is taken to be long.
            level = target.pace.coast(level, target.goal, target.samples or np.inf)
            arrived = level == target.goal
        elif not target.samples:
            # The controller can only hold a value in a wait, so the move goes on after it.
            arrived = abs(target.goal - level) <= survey.negligible
            if not arrived:
                found.waits[row] = level
        else:
            found.moves.append(move := _steer(survey, row, target, level))
            row, level, arrived = move.rows[-1], move.path[-1], move.arrived
        row += 1
    return row


def _steer(survey: Survey, first_row: int, target: Target, level: float) -> Move:
    """One move, from `level` amperes. `target` is that of its first row."""
    follower, legs, row, arrived = Follower(level), list[Leg](), first_row, False
    while (pace := target.pace) is not None and target.steered and target.samples:
        if target.step_begins or (not legs and survey.from_rest[row]):
            follower.begin_step(pace, target.goal, survey.partly_played.item(row))
        if not legs or survey.step[row]:
            legs.append(Leg(len(follower.path), follower.level, target.goal, pace))
        arrived = follower.follow(pace, target.goal, target.slope, target.samples)
        row += 1
        if arrived or row == len(survey.track):
            break
        target = survey.target(row)
    return Move(range(first_row, row), survey.first.item(first_row), follower.path, legs, arrived)
