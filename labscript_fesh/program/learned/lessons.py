"""What has been learned of a coil, and the correction that this gives for any move."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...coil.eddy import EddyCurrents
from ...coil.gains import GainSchedule, caution_of, with_caution
from ...coil.power_stage import Array
from ...coil.settings import CoilSettings
from .moves import MOVE_ROW, MoveRow, MoveTable, checksum, levels

#: The settings that change how a move is played.
_WIRING = (
    "amps_per_volt",
    "polarity",
    "gate_limits",
    "dac_range",
    "sample_rate",
    "adc_spi_rate",
    "dac_spi_rate",
    "feed_forward",
    "planning",
    "max_slew",
)
#: Fractions by which two moves of one kind may differ in their shape, and in their plan's speed.
_SAME_SHAPE = _SAME_SPEED = 0.02
#: A move is *near* a lesson, or a mix of lessons, within these fractions of its level, and of its
#: size, duration and wake. A correction that was reused 10 % away has overshot.
_NEAR_LEVEL, _NEAR_SIZE, _NEAR_DURATION, _NEAR_WAKE = 0.02, 0.05, 0.02, 0.1
#: Lessons are mixed only from this far away: fractions of the level, and a ratio of durations.
_MIXED_LEVEL, _MIXED_DURATION = 0.3, 2.0
#: The fraction of `near` within which two moves are the same.
_SAME = 0.1
#: The most lessons in a mix. It bounds the time for a file with a long scan in it.
_MOST_MIXED = 32
#: A correction is at most these fractions of its move's size, and of the current at that time.
MOST_OF_SIZE, _MOST_OF_CURRENT = 0.25, 0.5
#: The fraction of its speed below which no plan is slowed.
LEAST_SPEED = 0.1
#: Samples in which a correction fades, where a hold goes on for longer than was learned.
_FADE = 64


class Errors(NamedTuple):
    """The most amperes by which a move missed its plan: at any time, and once it had arrived."""

    moving: float
    settled: float


@dataclass(eq=False)
class Lesson:
    move: MoveRow
    #: See `moves.arrival`.
    arrival: float
    #: Amperes to add to the set-point, in each sample from the move's first.
    correction: Array
    #: The best correction that has been played, and the errors that it left.
    proven: Array
    errors: Errors
    #: Those of the first round.
    first_errors: Errors
    shots: int = 0
    #: The fraction of a round's finding that is believed. A round that is taken back halves it.
    trust: float = 1.0


class Coupling(NamedTuple):
    """What another coil of the board induces in this one."""

    name: str
    channel: int
    #: The weights of `coupling.responses`. Their sum but for the last is about M / L.
    terms: tuple[float, ...]
    rounds: int


@dataclass(eq=False)
class Learned:
    """One coil's part of a file."""

    name: str
    channel: int
    #: See `setup_of`.
    setup: dict[str, str]
    simulated: bool
    #: The schedule's rows, and for each the fraction to which moves to that current are slowed.
    currents: list[float]
    speeds: list[float]
    lessons: list[Lesson] = field(default_factory=list)
    couplings: list[Coupling] = field(default_factory=list)
    #: Checksums of the records that it has learned from, so that none counts twice.
    seen: list[int] = field(default_factory=list)

    def slowed(self, schedule: GainSchedule) -> GainSchedule:
        if min(self.speeds) == 1:
            return schedule
        travel, landing, settling = caution_of(schedule)
        slower = np.maximum(np.array([travel, landing]) * self.speeds, LEAST_SPEED)
        return with_caution(schedule, [*slower, settling])

    def speed(self, move: MoveRow) -> float:
        return float(np.interp(levels(move), self.currents, self.speeds).min())

    def table(self) -> MoveTable:
        return np.array([lesson.move for lesson in self.lessons], MOVE_ROW)


def setup_of(
    settings: CoilSettings, schedule: GainSchedule, eddy_currents: EddyCurrents | None
) -> dict[str, str]:
    """All that a lesson holds only for, by the names of `CoilCurrent`'s arguments."""
    tables = {"gains": schedule, "eddy_currents": eddy_currents}
    setup = {name: f"{checksum(it and it.to_dict()):08x}" for name, it in tables.items()}
    return setup | {name: str(getattr(settings, name)) for name in _WIRING}


def differences(learned: dict[str, str], present: dict[str, str]) -> str:
    """In words, or ''."""
    tables = {"gains": "another gain schedule", "eddy_currents": "other eddy_currents"}
    return " and ".join(
        tables.get(name, f"{name}={learned.get(name)}, not {value}")
        for name, value in present.items()
        if learned.get(name) != value
    )


def same_speed(speed: float | Array, move: MoveRow) -> NDArray[np.bool_]:
    return np.asarray(np.abs(speed - move["speed"]) <= _SAME_SPEED)


def same_move(table: MoveTable, move: MoveRow) -> int | None:
    """Its row in the table."""
    rows, offsets = _alike(table, move)
    distance = np.abs(offsets).max(axis=1)
    return int(rows[distance.argmin()]) if (distance <= _SAME).any() else None


def mix(table: MoveTable, move: MoveRow) -> list[tuple[int, float]]:
    """Rows of the table and their weights, whose mean is the move. Empty if none is near it."""
    rows, offsets = _alike(table, move)
    if not len(rows):
        return []
    squares = (offsets**2).sum(axis=1)
    if np.abs(offsets[squares.argmin()]).max() <= _SAME:
        return [(int(rows[squares.argmin()]), 1.0)]
    # Not at the top: it takes longer to import than most shots take to compile.
    from scipy.optimize import nnls

    nearest = np.argsort(squares)[:_MOST_MIXED]
    rows, offsets, squares = rows[nearest], offsets[nearest], squares[nearest]
    # Of the mixes that sum to 1 and come nearest, the last row picks that of the closest lessons.
    system = np.vstack([np.full(len(rows), 1e4), offsets.T, 0.01 * squares / squares.min()])
    weights = nnls(system, np.append(1e4, np.zeros(len(system) - 1)))[0]
    weights /= weights.sum()
    if np.abs(weights @ offsets).max() > 1:
        return []
    return [(int(row), float(it)) for row, it in zip(rows, weights, strict=True) if it > 1e-3]


def _alike(table: MoveTable, move: MoveRow) -> tuple[NDArray[np.intp], Array]:
    """The rows that may be mixed for a move, and how far each is from it, in units of `near`."""
    level = levels(move).max(initial=move["start"])
    alike = (table["gains"] == move["gains"]) & (table["at_trigger"] == move["at_trigger"])
    alike &= (table["start"] == 0) == (move["start"] == 0)
    alike &= table["duration"] <= _MIXED_DURATION * move["duration"]
    alike &= table["duration"] * _MIXED_DURATION >= move["duration"]
    for name in ("start", "size"):
        alike &= np.abs(table[name] - move[name]) <= _MIXED_LEVEL * level
    rows = np.flatnonzero(alike & same_speed(table["speed"], move))
    rows = rows[np.abs(table["shape"][rows] - move["shape"]).max(axis=1) <= _SAME_SHAPE]
    near = {
        "start": _NEAR_LEVEL * level,
        "size": min(_NEAR_SIZE * move["size"], _NEAR_LEVEL * level),
        "duration": _NEAR_DURATION * max(move["duration"], 1),
        "wake": _NEAR_WAKE * max(move["size"], abs(move["wake"])),
    }
    return rows, np.column_stack([(table[it][rows] - move[it]) / near[it] for it in near])


def correction(
    parts: Sequence[tuple[Lesson, float]], move: MoveRow, arrival: float, samples: int
) -> Array:
    """The weighted lessons for the first so many samples of a move, all arriving when it does."""
    time, total = np.arange(samples) + move["lag"], np.zeros(samples)
    weights = np.array([weight for _, weight in parts])
    scale = move["size"] / (weights @ [lesson.move["size"] for lesson, _ in parts])
    for lesson, weight in parts:
        own = time + (lesson.arrival - arrival) * np.clip(time / arrival, 0, 1) - lesson.move["lag"]
        if length := len(lesson.correction):
            known = np.append(np.arange(length), length + _FADE)
            total += weight * np.interp(own, known, np.append(lesson.correction, 0))
    return np.asarray(scale * total)


def bounded(amps: Array, move: MoveRow, path: Array) -> Array:
    most = np.minimum(MOST_OF_SIZE * move["size"], _MOST_OF_CURRENT * path)
    return np.clip(amps, -most, most)
