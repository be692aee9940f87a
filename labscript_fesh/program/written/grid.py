"""The times of the loop's samples, in ticks."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...coil.settings import CoilSettings
from .instructions import TICKS_PER_SECOND


def period_ticks(settings: CoilSettings) -> int:
    return round(settings.sample_period * TICKS_PER_SECOND)


class Grid:
    """Samples are numbered through the whole shot, with waits taken out."""

    def __init__(self, triggers: Sequence[int], stop: int, settings: CoilSettings) -> None:
        self.triggers, self.stop = np.array(triggers, np.int64), stop
        self.period = period_ticks(settings)
        # Every section has a sample, so that the sequencer never meets two waits at once. The
        # last one runs up to the stop or just past it, so that it reaches the final value.
        counts = [(wait - start - 1) // self.period for start, wait in pairwise(triggers)]
        counts.append(-((triggers[-1] - stop) // self.period))
        #: The number of each section's first sample, and then the total.
        self.firsts = np.cumsum([0, *np.maximum(counts, 1)], dtype=np.int64)
        self.total = int(self.firsts[-1])

    def section(self, ticks: ArrayLike) -> NDArray[np.intp]:
        return np.maximum(np.searchsorted(self.triggers, ticks, side="right") - 1, 0)

    def sample(self, ticks: ArrayLike) -> NDArray[np.int64]:
        """The first sample at or after each time. None before a wait counts as after it."""
        ticks = np.asarray(ticks, np.int64)
        section = self.section(ticks)
        index = np.maximum((ticks - self.triggers[section] - 1) // self.period, 0)
        return np.minimum(self.firsts[section] + index, self.firsts[section + 1])

    def ticks(self, samples: int | NDArray[np.int64]) -> NDArray[np.int64]:
        """The time of each sample."""
        section = np.searchsorted(self.firsts[:-1], samples, side="right") - 1
        return self.triggers[section] + (samples - self.firsts[section] + 1) * self.period


def union(starts: ArrayLike, stops: ArrayLike) -> NDArray[np.int64]:
    """Intervals in any order, as disjoint ones in order: a row for each."""
    order = np.argsort(starts, kind="stable")
    if not len(order):
        return np.empty((0, 2), np.int64)
    starts = np.asarray(starts, np.int64)[order]
    stops = np.maximum.accumulate(np.asarray(stops, np.int64)[order])
    apart = starts[1:] > stops[:-1]
    return np.column_stack([starts[np.append(True, apart)], stops[np.append(apart, True)]])


def inside(intervals: NDArray[np.int64], points: ArrayLike) -> NDArray[np.bool_]:
    """Whether each point is in one of the disjoint intervals, which leave out their stops."""
    return np.searchsorted(intervals.ravel(), points, side="right") % 2 == 1
