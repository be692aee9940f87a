"""Judges a shot's record against the script's calls of `require`."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..program import Program
from ..program.requirement import Requirement
from .result import Finding, Result, Samples

Array = NDArray[np.float64]

#: Rows that are judged at once. It bounds the memory that a long window takes.
_PIECE_ROWS = 1 << 16
#: Sample periods that a whole record may lack at a window's edge or at a wait, as no row is due.
_LONGEST_GAP = 3.5
#: Seconds. A row that is on a window's edge to within rounding is inside it.
_ROUNDING = 0.5e-10


class _Piece(NamedTuple):
    """Some of a window's rows."""

    samples: Samples
    rows: slice
    #: For each row: its time in the script, and the samples that it is the mean of.
    t: Array
    counts: Array
    #: The script with its corrections, which is what an ADC should read, and how nearly.
    wanted: Array
    tolerance: Array
    waiting: bool


class _Tally:
    """What one ADC read in a window, added up piece by piece."""

    def __init__(self, subject: str, decimation: int) -> None:
        self._subject, self._decimation = subject, decimation
        self._samples = self._amps = self._errors = self._squares = 0.0
        #: The worst point's error, in tolerances and in amperes, and when it came.
        self.excess, self.error, self._when = 0.0, math.nan, ""

    def add(self, piece: _Piece, amps: Array) -> None:
        error, counts = amps - piece.wanted, piece.counts
        summed = error * counts
        self._samples += counts.sum()
        self._amps += (amps * counts).sum()
        self._errors += summed.sum()
        self._squares += (summed * error).sum()

        t, tolerance = piece.t, piece.tolerance
        if self._decimation > 1:
            point = (np.cumsum(counts) - counts / 2) // self._decimation
            firsts = np.flatnonzero(np.diff(point, prepend=-1))
            # A point that is cut short counts as a whole one, or its noise could miss by itself.
            sizes = np.maximum(np.add.reduceat(counts, firsts), self._decimation)
            error = np.add.reduceat(summed, firsts) / sizes
            t, tolerance = t[firsts], tolerance[firsts]
        excess = error / tolerance
        worst = np.abs(excess).argmax()
        if abs(excess[worst]) >= abs(self.excess):
            self.excess, self.error = float(excess[worst]), float(error[worst])
            self._when = f"{'during the wait ' * piece.waiting}at t = {t[worst]:.5f} s"

    @property
    def mean(self) -> float:
        return self._amps / self._samples if self._samples else math.nan

    @property
    def rms(self) -> float:
        """Of the error about its mean."""
        if not self._samples:
            return math.nan
        return math.sqrt(
            max(self._squares / self._samples - (self._errors / self._samples) ** 2, 0)
        )

    def words(self, requirement: Requirement) -> str:
        size, side = abs(self.excess) * requirement.within, "high" if self.excess > 0 else "low"
        return f"{self._subject} {size:.3g} {requirement.unit} {side} {self._when}"


def judge(requirement: Requirement, result: Result, program: Program) -> Finding:
    period = program.settings.sample_period
    # The set-point of a row outside the window's own samples leans towards what is beside it.
    start, end = requirement.times[0] - _ROUNDING, requirement.times[-1] + _ROUNDING
    rows = slice(*np.searchsorted(result.t, [start, end]))
    samples = rows.stop - rows.start if result.counts is None else int(result.counts[rows].sum())
    decimation = max(min(requirement.decimation, samples), 1)
    feedback = _Tally("the current was", decimation)
    validation = _Tally("the validation ADC read", decimation)

    reached, gaps = start, []
    for piece in _pieces(requirement, result, rows, program):
        feedback.add(piece, piece.samples.current[piece.rows])
        if piece.samples.validation is not None:
            validation.add(piece, piece.samples.validation[piece.rows])
        if not piece.waiting:
            half = piece.counts * (period / 2)
            ends = np.append(reached, piece.t + half)
            gaps += ends[:-1][piece.t - half - ends[:-1] > _LONGEST_GAP * period][:1].tolist()
            reached = ends[-1]
    if not samples or end - reached > _LONGEST_GAP * period:
        gaps.append(reached)
    gaps += [
        program.section_starts[number + 1]
        for number in requirement.waits
        if not _is_whole(result, number, period)
    ]

    worst = max(feedback, validation, key=lambda tally: abs(tally.excess))
    reason = ""
    if abs(worst.excess) > 1:
        reason = worst.words(requirement)
    elif gaps:
        reason = f"the record has a gap at t = {min(gaps):.5f} s"
    elif result.fault_time is not None and result.fault_time <= end:
        reason = f"the coil tripped at t = {result.fault_time:.5f} s"
    return Finding(
        requirement.start_time,
        requirement.end_time,
        reason and f"{requirement}, but {reason}",
        *(feedback.error, feedback.mean, feedback.rms),
        *(validation.error, validation.mean, validation.rms),
    )


def _pieces(
    requirement: Requirement, result: Result, rows: slice, program: Program
) -> Iterator[_Piece]:
    period = program.settings.sample_period
    size = requirement.decimation * math.ceil(_PIECE_ROWS / requirement.decimation)
    for some in _cut(rows, size):
        t, counts = result.t[some], _counts(result, some)
        wanted = result.setpoint[some] - requirement.mean_plan_error(t, counts * period, period)
        yield _Piece(result, some, t, counts, wanted, requirement.tolerance_at(t), False)
    for number, wait in enumerate(result.waits):
        if number in requirement.waits:
            for some in _cut(slice(0, len(wait.t)), size):
                t = np.full(some.stop - some.start, program.section_starts[number + 1])
                wanted = wait.setpoint[some] - requirement.waits[number]
                tolerance = requirement.tolerance_at(t)
                yield _Piece(wait, some, t, _counts(wait, some), wanted, tolerance, True)


def _cut(rows: slice, size: int) -> Iterator[slice]:
    return (slice(at, min(at + size, rows.stop)) for at in range(rows.start, rows.stop, size))


def _counts(samples: Samples, rows: slice) -> Array:
    if samples.counts is None:
        return np.ones(rows.stop - rows.start)
    return samples.counts[rows].astype(float)


def _is_whole(result: Result, number: int, period: float) -> bool:
    """Whether the record has all of that wait. A percent allows for the clocks' difference."""
    if number >= len(result.waits):
        return False
    wait = result.waits[number]
    samples = len(wait.t) if wait.counts is None else int(wait.counts.sum())
    return (samples + _LONGEST_GAP) * period >= 0.99 * wait.length
