"""All that a script asks of one coil, as the compiler takes it. Times are in ticks."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...coil.eddy import EddyCurrents
from ...coil.settings import CoilSettings
from .instructions import TICKS_PER_SECOND, Instruction


class Grid:
    """The samples' times. Samples are numbered through the whole shot, with waits taken out."""

    def __init__(self, triggers: Sequence[int], stop: int, settings: CoilSettings) -> None:
        self.triggers = np.array(triggers, np.int64)
        self.period = round(settings.sample_period * TICKS_PER_SECOND)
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


class GainChange(NamedTuple):
    ticks: int
    #: The index of the schedule that it selects, or None for fixed gains.
    schedule: int | None
    words: list[int]


class Line(NamedTuple):
    """One of the lab's own digital outputs."""

    name: str
    starts_high: bool
    #: The times at which it changes, in order.
    edges: list[int]

    @property
    def ends_high(self) -> bool:
        return self.starts_high != (len(self.edges) % 2 == 1)

    def since(self, ticks: int) -> "Line":
        """The line as if it had made its changes up to this time before the shot."""
        later = [edge for edge in self.edges if edge > ticks]
        return Line(self.name, self.ends_high != (len(later) % 2 == 1), later)


@dataclass(frozen=True, eq=False)
class Script:
    grid: Grid
    #: In order and free of overlaps. The first is at the first trigger.
    instructions: Sequence[Instruction]
    gain_changes: Sequence[GainChange]
    #: The start, the end and the decimation of each acquisition.
    windows: Sequence[tuple[int, int, int]]
    series_switches: Sequence[Line]
    bridges: Sequence[Line]
    #: Amperes at the first trigger.
    start_current: float
    zero_is_off: bool
    eddy_currents: EddyCurrents | None
    #: The most that the mains correction adds to the set-point, in amperes.
    mains_peak: float

    def gain_samples(self) -> list[tuple[int, GainChange]]:
        """Each change of gains in order, with the first sample that it applies to."""
        changes = sorted(self.gain_changes, key=lambda change: change.ticks)
        ticks = [change.ticks for change in changes]
        # A change just before a wait comes a sample early, so that it applies during the wait.
        last = self.grid.firsts[self.grid.section(ticks) + 1] - 1
        return list(zip(np.minimum(self.grid.sample(ticks), last).tolist(), changes, strict=True))
