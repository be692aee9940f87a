"""A shot's moves, described so that each can be known again in another shot.

A *move* is an instruction that changes the set-point, with the settling that follows it.
"""

import json
import zlib
from collections.abc import Iterator
from dataclasses import asdict

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface.records import Drive

from ...coil.gains import Gains, model_of
from ...coil.power_stage import Array
from ..plan.constants import NEGLIGIBLE_CODES
from ..track import Track
from ..written.instructions import TICKS_PER_SECOND
from ..written.script import Script

#: Fractions of a ramp's duration at which its shape is read. They are uneven, so that no two
#: frequencies look alike.
_PROBES = np.sort(np.arange(1, 16) * (5**0.5 - 1) / 2 % 1)
#: Seconds after its end for which a move is corrected. A supply's own loop may take this long.
SETTLING = 0.04
#: The most that a shot file describes, and that are learned for one coil. It bounds both files.
MOST_MOVES = 1000
#: Samples. A shorter ramp counts as a step.
_SHORTEST_RAMP = 5
#: Seconds: about the time constant with which a move's error dies away.
_WAKE_TIME = 2e-3
#: The fraction of a step that is left when it counts as having arrived.
_ARRIVED = 0.05

MOVE_ROW = np.dtype(
    [
        ("time", "<f8"),  # seconds, in the script
        ("first", "<i8"),  # its samples in the shot
        ("stop", "<i8"),
        ("lag", "<f8"),  # samples from a ramp's start to its first sample, less one
        ("duration", "<f8"),  # samples, and 0 for a step
        ("start", "<f8"),  # amperes before it
        ("size", "<f8"),  # the most amperes that it goes from there
        ("wake", "<f8"),  # amperes: what is left of the move before it
        ("speed", "<f8"),  # the fraction to which learning has slowed its plan
        ("gains", "<u4"),  # a checksum of those from `set_gains`, or 0
        ("at_trigger", "u1"),
        ("shape", "<f4", len(_PROBES) + 1),  # in units of `size`; the last is its final value
    ]
)
#: One row of a table of `MOVE_ROW`, and such a table.
MoveRow = np.void
MoveTable = NDArray[np.void]


def levels(move: MoveRow) -> Array:
    """Amperes along a move. The last is its final value."""
    return np.asarray(move["start"] + move["size"] * move["shape"].astype(float))


def arrival(move: MoveRow, path: Array) -> float:
    """Samples until a ramp ends, or until a step's planned `path` has all but arrived."""
    if move["duration"]:
        return float(move["duration"])
    covered = np.maximum.accumulate((path - move["start"]) * move["shape"][-1] / move["size"])
    index = int(np.searchsorted(covered, 1 - _ARRIVED))
    if index in (0, len(path)):
        return float(max(index, 1))
    return index - 1 + float(np.interp(1 - _ARRIVED, covered[index - 1 : index + 1], [0, 1]))


def checksum(description: object) -> int:
    return zlib.crc32(json.dumps(description).encode())


def can_learn(script: Script) -> NDArray[np.bool_]:
    """For each schedule. Learning counts on a current that follows its set-point closely."""
    fed = [model_of(it) is not None and it.gate is not None for it in script.schedules]
    return np.array(fed) & script.settings.feed_forward & script.settings.planning


class MoveFinder:
    """Reads a few samples of each instruction from the written shot, as that goes by."""

    def __init__(self, script: Script) -> None:
        self._script, grid = script, script.grid
        times = np.array([(it.start, it.end) for it in script.instructions], np.int64)
        first, last = grid.sample(times).T
        following = np.append(first[1:], grid.total)
        played = first < following
        self._ticks, self._first = times[played, 0], first[played]
        self._last = np.minimum(last, following - 1)[played]
        duration = (times[played, 1] - self._ticks) / grid.period
        self._ramps = self._last - self._first >= _SHORTEST_RAMP
        self._duration = duration * self._ramps
        self._lag = ((grid.ticks(self._first) - self._ticks) / grid.period - 1) * self._ramps

        # A probe lies between the middle two of four samples, if the ramp has room for that.
        ramp = np.flatnonzero(self._ramps)[:, None]
        places = self._first[ramp] + _PROBES * duration[ramp] - self._lag[ramp] - 1
        lowest = np.clip(places.astype(np.int64) - 1, self._first[ramp], self._last[ramp] - 4)
        self._between = places - lowest
        around = (lowest[..., None] + np.arange(4)).ravel()
        self._samples = np.concatenate([self._first - 1, self._last, around])
        self._amps = np.full(len(self._samples), script.start_current)

    def follow(self, pieces: Iterator[Track]) -> Iterator[Track]:
        """Passes the pieces on."""
        done = 0
        for track in pieces:
            stops = done + np.cumsum(track.count)
            here = (done <= self._samples) & (self._samples < stops[-1])
            rows = np.searchsorted(stops, self._samples[here], side="right")
            self._amps[here] = np.where(track.drive[rows] == Drive.GATE, np.nan, track.value[rows])
            done = stops[-1]
            yield track

    def moves(self) -> MoveTable:
        """Those that can be learned. Call it once the last piece has passed."""
        script, grid, count = self._script, self._script.grid, len(self._first)
        start, final = self._amps[:count], self._amps[count : 2 * count]
        change = self._probed(final) - start[:, None]
        size = np.abs(change).max(axis=1)
        # Open loop has a size of NaN. It is no move, but it ends the one before it.
        events = np.flatnonzero(~(size <= NEGLIGIBLE_CODES * script.settings.amps_per_code))

        moves = np.zeros(len(events), MOVE_ROW)
        first, last = self._first[events], self._last[events]
        moves["time"], moves["first"] = self._ticks[events] / TICKS_PER_SECOND, first
        moves["lag"], moves["duration"] = self._lag[events], self._duration[events]
        moves["start"], moves["size"], moves["speed"] = start[events], size[events], 1
        moves["shape"] = change[events] / size[events, None]
        section = np.searchsorted(grid.firsts, first, side="right")
        moves["at_trigger"] = first == grid.firsts[section - 1]
        moves["wake"][1:] = self._wakes(moves, last) * (np.diff(section) == 0)

        changes = np.array([it.sample for it in script.gain_changes], np.int64)
        in_force = np.searchsorted(changes, first, side="right")
        checksums, learnable = _laws(script)
        moves["gains"] = checksums[in_force]
        ends = [
            last + round(SETTLING * script.settings.sample_rate),
            np.append(first, grid.total)[1:],
            grid.firsts[section],
            np.append(changes, grid.total)[in_force],
        ]
        moves["stop"] = np.minimum.reduce(ends)
        # Nothing steers a step to 0 A.
        steered = self._ramps[events] | (final[events] > 0)
        return moves[learnable[in_force] & steered & np.isfinite(moves["size"])]

    def _probed(self, final: Array) -> Array:
        """A row of amperes for each instruction, by Lagrange's cubic through four samples."""
        amps = np.repeat(final[:, None], len(_PROBES) + 1, axis=1)
        x, around = self._between, self._amps[2 * len(final) :].reshape(-1, len(_PROBES), 4)
        a, b, c, d = np.moveaxis(around, -1, 0)
        outer = (x - 1) * (x - 2) * (d * x - a * (x - 3)) / 6
        amps[self._ramps, :-1] = outer + x * (x - 3) * (b * (x - 2) - c * (x - 1)) / 2
        return amps

    def _wakes(self, moves: MoveTable, last: NDArray[np.int64]) -> Array:
        """For each move but the first. A slow ramp leaves less behind it than a step."""
        samples, before = _WAKE_TIME * self._script.settings.sample_rate, moves[:-1]
        amps = np.nan_to_num(before["size"] * before["shape"][:, -1])
        fading = np.exp((last[:-1] - moves["first"][1:]) / samples)
        return np.asarray(amps * fading * samples / (samples + before["duration"]))


def _laws(script: Script) -> tuple[NDArray[np.uint32], NDArray[np.bool_]]:
    """For the default gains and then each change: a checksum, and whether moves can be learned."""
    checksums, schedules, known = [0], [0], {0: 0}
    for change in script.gain_changes:
        schedules.append(index := schedules[-1] if change.schedule is None else change.schedule)
        if index not in known:
            known[index] = checksum(script.schedules[index].to_dict())
        fixed = isinstance(change.gains, Gains) and asdict(change.gains)
        checksums.append(checksum([known[index], fixed]) if fixed else known[index])
    return np.array(checksums, np.uint32), can_learn(script)[schedules]
