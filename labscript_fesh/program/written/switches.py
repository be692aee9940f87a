"""The lab's own switches, and the times at which those in series leave the circuit open."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface.records import Drive

from ...coil.settings import CoilSettings
from ...errors import InputError
from ..track import Track
from .grid import Grid, inside, union
from .instructions import Instruction, to_ticks

#: Ticks: further away than any time in a shot.
EVER = 1 << 61


class Switch(NamedTuple):
    """One of the lab's own digital outputs, which drives a series switch or a bridge."""

    name: str
    starts_high: bool
    #: The times at which it changes, in order.
    edges: list[int]

    @property
    def ends_high(self) -> bool:
        return self.starts_high != (len(self.edges) % 2 == 1)

    def since(self, ticks: int) -> "Switch":
        """The line as if it had made its changes up to this time before the shot."""
        later = self.edges[bisect_right(self.edges, ticks) :]
        return Switch(self.name, self.ends_high != (len(later) % 2 == 1), later)


def switch_of(name: str, changes: Iterable[tuple[float, bool]]) -> Switch:
    """From (time, level) pairs in order. The first gives the level before the shot."""
    levels = [(to_ticks(f"the time of a change of {name}", t), bool(high)) for t, high in changes]
    if not levels or any(a[0] > b[0] for a, b in pairwise(levels)):
        raise InputError(f"give the levels of {name} in order, from the one before the shot")
    return Switch(name, levels[0][1], [b[0] for a, b in pairwise(levels) if a[1] != b[1]])


def closed_between_shots(lines: Sequence[Switch], start: int) -> bool:
    """After a shot, a line keeps its last level until the next shot starts."""
    return all(line.ends_high and line.since(start).starts_high for line in lines)


class OpenCircuit(NamedTuple):
    """The intervals in which a series switch is open, or still closing."""

    ticks: NDArray[np.int64]
    samples: NDArray[np.int64]
    #: What messages call the end of each interval, and the `Track.source` of the first of those.
    closings: list[Instruction]
    first_source: int

    def before(self, ticks: Sequence[int]) -> NDArray[np.bool_]:
        return inside(self.ticks, np.array(ticks) - 1)

    def applied(self, track: Track, done: int) -> Track:
        """A piece that starts at the sample `done`, turned off while the circuit is open."""
        if not len(self.samples):
            return track
        track = track.split(self.samples.ravel() - done)
        first = done + track.first
        off = inside(self.samples, first)
        # The rise to a hold is the switch's doing, not that of the ramp which once led there.
        closing = np.minimum(np.searchsorted(self.samples[:, 1], first), len(self.samples) - 1)
        rises = (self.samples[closing, 1] == first) & (track.count > 1)
        return track.changed(
            drive=np.where(off, Drive.OFF, track.drive).astype(np.uint8),
            value=np.where(off, 0.0, track.value),
            source=np.where(rises, self.first_source + closing, track.source).astype(np.int32),
        )


def open_intervals(
    lines: Sequence[Switch], start: int, settings: CoilSettings, held: bool
) -> NDArray[np.int64]:
    """A row for each time that the circuit opens: its ticks, and those at which it has closed.

    `held` says that a current flows at the `start` of the shot, so that the circuit is closed then.
    """
    delay, intervals = to_ticks("switching_time", settings.switching_time), []
    for line in lines:
        line = line.since(start) if held else line
        if not line.starts_high:
            edges = [-EVER, *line.edges]
        else:
            edges = line.edges if line.ends_high else [-EVER, start, *line.edges]
        for opens, closes in zip(edges[::2], [*edges[1::2], EVER], strict=False):
            intervals.append((opens, closes + delay))
    return union(*np.array(intervals, np.int64).reshape(-1, 2).T)


def open_circuit(
    opened: NDArray[np.int64], name: str, grid: Grid, settings: CoilSettings, first_source: int
) -> OpenCircuit:
    """From `open_intervals`. `name` is what messages call the switches."""
    times = (opened[:, 1] - to_ticks("switching_time", settings.switching_time)).tolist()
    closings = [Instruction(t, t, Drive.OFF, 0.0, f"closing of {name}") for t in times]
    return OpenCircuit(opened, grid.sample(opened), closings, first_source)
