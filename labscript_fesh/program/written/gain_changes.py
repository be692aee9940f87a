"""The gains of a shot: its default, and each call of `set_gains`."""

from bisect import bisect_right, insort
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from ...coil.gains import Gains, GainSchedule
from .grid import Grid

Law = Gains | GainSchedule


class GainChange(NamedTuple):
    ticks: int
    #: The first sample that it applies to.
    sample: int
    gains: Law
    #: The index of the schedule that it selects, or None for fixed gains.
    schedule: int | None


class GainChanges:
    def __init__(self, default: GainSchedule) -> None:
        #: Each different schedule once, from the default on.
        self.schedules = [default]
        #: (ticks, gains) in order of time, and then of the calls.
        self.timed: list[tuple[int, Law]] = []

    def add(self, ticks: int, gains: Law) -> None:
        if isinstance(gains, GainSchedule):
            if gains not in self.schedules:
                self.schedules.append(gains)
            gains = self.schedules[self.schedules.index(gains)]
        insort(self.timed, (ticks, gains), key=itemgetter(0))

    def law_at(self, ticks: int) -> Law:
        count = self._count_until(ticks)
        return self.timed[count - 1][1] if count else self.schedules[0]

    def schedule_at(self, ticks: int) -> GainSchedule:
        """Fixed gains keep the model and the feed-forward of the schedule before them."""
        earlier = (self.timed[index][1] for index in reversed(range(self._count_until(ticks))))
        return next((law for law in earlier if isinstance(law, GainSchedule)), self.schedules[0])

    def between(self, start: int, end: int) -> list[tuple[int, Law]]:
        """The changes after `start`, up to and including `end`."""
        return self.timed[self._count_until(start) : self._count_until(end)]

    def on_grid(self, grid: Grid) -> list[GainChange]:
        ticks = [at for at, _ in self.timed]
        # A change just before a wait comes a sample early, so that it applies during the wait.
        samples = np.minimum(grid.sample(ticks), grid.firsts[grid.section(ticks) + 1] - 1)
        index = {id(schedule): n for n, schedule in enumerate(self.schedules)}
        return [
            GainChange(at, sample, gains, index.get(id(gains)))
            for (at, gains), sample in zip(self.timed, samples.tolist(), strict=True)
        ]

    def _count_until(self, ticks: int) -> int:
        return bisect_right(self.timed, ticks, key=itemgetter(0))
