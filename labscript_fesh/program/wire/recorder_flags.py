"""Which rows of a track are recorded, and where the averaging changes."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface.records import Drive

from ..check.true_current import UNKNOWN_DECAY, decay_times
from ..track import Track
from ..written.grid import inside, union
from ..written.levels import OFF
from ..written.script import Script
from .windows import MAX_RECORDED_ROWS, recording

#: The default record goes on for this many times the coil's decay after it is turned off.
_DECAYS = 2


class RecorderFlags:
    """The windows or, if there are none, the time that the coil is on and its decay after that."""

    def __init__(self, script: Script) -> None:
        self._grid, self._script, self._by_default = script.grid, script, not script.windows
        times = np.array(sorted([*script.windows, *script.required]), np.int64).reshape(-1, 3)
        # The default record has every sample, and then so has a window that is added to it.
        decimations = np.where(self._by_default, 1, times[:, 2])
        windows = np.column_stack([self._grid.sample(times[:, :2]), decimations]).tolist()
        stretches = recording(list(map(tuple, windows)), [], script.settings)
        if self._by_default and self._grid.total > MAX_RECORDED_ROWS:
            # This refuses too long a record before any time is spent on its samples.
            recording([], _written_on(script), script.settings)
        self._stretches = np.array(stretches, np.int64).reshape(-1, 3)
        self._spanned = inside(union(times[:, 0], times[:, 1]), self._grid.triggers)
        self._average = 0

    def edges(self, track: Track, done: int) -> NDArray[np.int64]:
        """The samples at which the record changes. Give it each piece in turn, before `flags`."""
        if self._by_default:
            on = track.drive != Drive.OFF
            first, live = done + track.first[on], track[on]
            decay = np.maximum(decay_times(live, self._script), UNKNOWN_DECAY)
            tail = np.ceil(_DECAYS * decay * self._script.settings.sample_rate)
            stop = first + live.count + tail.astype(np.int64)
            ahead = self._stretches[self._stretches[:, 1] >= done]
            spans = union(np.append(ahead[:, 0], first), np.append(ahead[:, 1], stop))
            self._stretches = np.column_stack([spans, np.zeros(len(spans), np.int64)])
        return self._stretches[:, :2].ravel()

    def flags(
        self, track: Track, done: int
    ) -> tuple[NDArray[np.bool_], NDArray[np.intp], NDArray[np.int64]]:
        """Whether each row is recorded, the rows that need an AVERAGE record, and its value."""
        first, (waits,) = done + track.first, np.nonzero(track.count == 0)
        record = inside(self._stretches[:, :2], first)
        record[waits] = self._spanned[np.searchsorted(self._grid.firsts, first[waits])]
        if self._by_default:
            record[waits] |= track.drive[waits] != Drive.OFF
        starts, _, blocks = self._stretches.T
        if not blocks.any():
            return record, waits[:0], blocks[:0]
        stretch = np.maximum(np.searchsorted(starts, first, side="right") - 1, 0)
        average = blocks[stretch] * record
        # A block must not straddle the start of a stretch, or either end of a wait.
        begins = starts[stretch] == first
        begins[waits] = begins[waits + 1] = True
        changes = np.diff(average, prepend=self._average) != 0
        (rows,) = np.nonzero(changes | (begins & (average > 0)))
        self._average = int(average[-1])
        return record, rows, average[rows]


def _written_on(script: Script) -> Iterator[tuple[int, int]]:
    """The samples of each instruction that leaves the coil on."""
    limits, level = script.limits, OFF
    firsts = script.grid.sample([each.start for each in script.instructions]).tolist()
    stops = [*firsts[1:], script.grid.total]
    for each, first, stop in zip(script.instructions, firsts, stops, strict=True):
        if (level := limits.final(each, level)) != OFF:
            yield first, stop
