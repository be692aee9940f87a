"""What a program plays, worked out only where it is asked for. A long hold takes no memory."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface.records import PACE_BITS, PACE_GUARD_BITS, Drive, Kind

from ...coil.settings import CoilSettings
from ...errors import InputError
from ..program import Program
from .records import ProgramRecord, parse, polynomial_values, value_range

#: Seconds: half of the 0.1 ns to which labscript rounds its times.
_SAME_TIME = 0.5e-10


@dataclass(frozen=True, eq=False)
class Section:
    """The samples from one trigger to the next wait, or to the end.

    Sample `n`, from 0, stands for the time `start + (n + 1) * sample_period`, since the gateware
    takes a sample to react to a trigger. The loop's steps fall between the samples, wherever the
    ADC's clock puts them, and each has the drive and the flags of the sample that follows it.
    """

    settings: CoilSettings
    #: The script's time at the trigger.
    start: float
    #: The records that take samples, and the samples to a block of sums in each, or 0.
    segments: list[ProgramRecord]
    averages: list[int]
    #: Each GAINS or SCHEDULE record, with the first sample that it applies to.
    gain_changes: list[tuple[int, ProgramRecord]]
    #: Of the WAIT that ends it; None in the last section.
    wait_drive: Drive | None
    wait_value: int | None

    @cached_property
    def edges(self) -> NDArray[np.int64]:
        """The first sample of each segment, and then the length."""
        return np.cumsum([0, *(segment.samples for segment in self.segments)])

    @property
    def length(self) -> int:
        return int(self.edges[-1])

    def at(self, n: NDArray[np.int64]) -> tuple[NDArray[np.uint8], NDArray[np.int32]]:
        """The drives and the codes of samples `n`, which must not fall.

        Past the end come the wait's, or else the last sample's.
        """
        drive, value = np.zeros(len(n), np.uint8), np.zeros(len(n), np.int32)
        if self.wait_drive is None:
            n = np.minimum(n, self.length - 1)
        cuts = np.searchsorted(n, self.edges)
        for index in np.flatnonzero(np.diff(cuts)).tolist():
            segment, rows = self.segments[index], slice(cuts[index], cuts[index + 1])
            drive[rows] = segment.drive
            value[rows] = segment_values(segment, n[rows] - self.edges[index], self.settings)
        drive[cuts[-1] :], value[cuts[-1] :] = self.wait_drive or 0, self.wait_value or 0
        return drive, value

    def between(self, position: NDArray[np.float64]) -> tuple[NDArray[np.uint8], NDArray[np.int32]]:
        """As `at`, for loop steps that fall between the program's samples."""
        period = self.settings.period_cycles
        later, ahead = np.divmod(-np.rint(position * period).astype(np.int64), period)
        drive, value = self.at(-later)
        if ahead.any():
            drive_before, before = self.at(np.maximum(-later - 1, 0))
            rows = np.flatnonzero((before != value) & (drive_before == drive))
            value[rows] = _paced(before[rows], value[rows], (ahead[rows] << PACE_BITS) // period)
        return drive, value

    def corners(self) -> NDArray[np.int64]:
        """The samples at which anything may change, and the last."""
        spans = zip(self.segments, self.edges.tolist(), strict=False)
        parts = [np.arange(1 if s.kind == Kind.HOLD else s.samples) + first for s, first in spans]
        return np.unique(np.concatenate([*parts, self.edges[1:][-1:] - 1]))


class Playback:
    """A program, with a section for each trigger.

    It leaves out any learned corrections, which serve only to keep the current on this path,
    unless it is asked for them.
    """

    def __init__(self, program: Program, corrected: bool = False) -> None:
        self.sections: list[Section] = []
        starts, settings = iter(program.section_starts), program.settings
        segments: list[ProgramRecord] = []
        averages: list[int] = []
        changes: list[tuple[int, ProgramRecord]] = []
        average = at = 0
        for record in parse(program.words if corrected or program.path is None else program.path):
            if record.samples:
                segments.append(record)
                averages.append(average)
                at += record.samples
            elif record.kind == Kind.AVERAGE:
                average = int(record.payload[0])
            elif record.kind in (Kind.GAINS, Kind.SCHEDULE):
                changes.append((at, record))
            elif record.kind in (Kind.WAIT, Kind.END):
                waits = record.kind == Kind.WAIT
                wait = (record.drive, int(record.values(settings)[0])) if waits else (None, None)
                start = next(starts, np.nan)
                self.sections.append(Section(settings, start, segments, averages, changes, *wait))
                segments, averages, changes, at = [], [], [], 0
        if len(self.sections) != len(program.section_starts):
            raise InputError(
                f"the program has {len(self.sections)} sections but {len(program.section_starts)} "
                "trigger times: compile it again"
            )

    @property
    def recorded_rows(self) -> int:
        """About how many samples and blocks the record will have, leaving out the waits."""
        return sum(
            segment.samples // (average or 1)
            for section in self.sections
            for segment, average in zip(section.segments, section.averages, strict=True)
            if segment.recorded
        )


def _paced(
    before: NDArray[np.int32], newest: NDArray[np.int32], fraction: NDArray[np.int64]
) -> NDArray[np.int32]:
    """Back from `newest` towards `before`, by a fraction of PACE_BITS, as the pacer rounds it."""
    total = (newest << PACE_GUARD_BITS) + (1 << (PACE_GUARD_BITS - 1))
    whole, bits = (before - newest) << PACE_GUARD_BITS, fraction.astype(np.int32)
    for place in range(1, PACE_BITS + 1):
        total += (whole >> place) * (bits >> (PACE_BITS - place) & 1)
    return total >> PACE_GUARD_BITS


def segment_values(segment: ProgramRecord, n: NDArray[np.int64], settings: CoilSettings) -> Any:
    """Samples `n` of one record, after saturation. A HOLD gives its one value."""
    words = segment.payload.view(np.int32)
    values: Any
    if segment.kind == Kind.POLYNOMIAL:
        step, *coefficients = words.tolist()
        values = polynomial_values(step, coefficients, n)
    else:
        values = words[0 if segment.kind == Kind.HOLD else n * (len(words) // segment.samples)]
    lowest, highest = value_range(segment.drive, settings)
    return np.minimum(np.maximum(values, lowest), highest)


def window_rows(program: Program, t: NDArray[np.float64], start: float, end: float) -> slice:
    """The rows of a trace that were recorded for the samples from `start` up to `end`.

    They are as many in every shot, wherever the ADC's clock puts the loop's steps. So the first
    may be less than a period before `start`.
    """
    edges, period = np.array([start, end]), program.settings.sample_period
    triggers = np.array(program.section_starts)
    trigger = triggers[np.maximum(np.searchsorted(triggers, edges + _SAME_TIME) - 1, 0)]
    samples_before = np.maximum(np.floor((edges - trigger - _SAME_TIME) / period), 0)
    return slice(*np.searchsorted(t, trigger + samples_before * period + _SAME_TIME).tolist())


def first_segment(program: Program) -> ProgramRecord | None:
    return next((record for record in parse(program.words) if record.samples), None)
