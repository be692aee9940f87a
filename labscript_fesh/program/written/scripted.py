"""What a compiled script wrote for any time, before it was corrected or planned."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gateware_amaranth.interface.records import Drive

from ..track import Track
from .instructions import TICKS_PER_SECOND
from .sample import sample
from .script import Script, silent


class Scripted:
    def __init__(self, script: Script) -> None:
        self._script = replace(script, warn=silent)
        #: A shot of one piece is kept. A longer one is sampled again, to bound the memory.
        self._whole: Track | None = None

    def keep(self, pieces: Iterator[Track]) -> Iterator[Track]:
        """Passes the sampled pieces on."""
        for index, track in enumerate(pieces):
            self._whole = None if index else track
            yield track

    def pieces(self, signed: bool = False) -> Iterator[Track]:
        """With `signed`, a negative set-point keeps its value, though its drive is off."""
        signed &= self._script.settings.limits[0] < 0
        if self._whole is None or signed:
            return sample(self._script, signed)
        return iter([self._whole])

    def at(self, times: ArrayLike, signed: bool = False) -> NDArray[np.float64]:
        """The amperes for the sample nearest to each time: NaN in open loop, and 0 when off."""
        grid = self._script.grid
        ticks = np.rint(np.asarray(times, float) * TICKS_PER_SECOND).astype(np.int64)
        last = grid.firsts[grid.section(ticks) + 1] - 1
        earliest = grid.triggers[grid.section(ticks)]
        samples = np.minimum(grid.sample(np.maximum(ticks - grid.period // 2, earliest)), last)
        current, done = np.zeros(samples.shape), 0
        for track in self.pieces(signed):
            stops = done + np.cumsum(track.count)
            here = (done <= samples) & (samples < stops[-1])
            rows = np.searchsorted(stops, samples[here], side="right")
            current[here] = np.where(track.drive[rows] == Drive.GATE, np.nan, track.value[rows])
            done = stops[-1]
        return current
