"""A builder for each kind of record, for programs that the compiler would not write.

Builders return lists of words, so a program is their sum:
`hold(Drive.CURRENT, 1000, 5) + wait(Drive.CURRENT, 1000) + end()`.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from gateware_amaranth.interface.records import Drive, Kind
from labscript_fesh.program.wire.records import end, gains, schedule, words_of

__all__ = [
    "average",
    "end",
    "gains",
    "hold",
    "move",
    "polynomial",
    "raw",
    "schedule",
    "track",
    "wait",
]


def hold(drive: Drive, value: int, count: int, record: bool = True) -> list[int]:
    return words_of(Kind.HOLD, [value], drive=drive, count=count, record=record)


def polynomial(
    drive: Drive, step: int, coefficients: Sequence[int], count: int, record: bool = True
) -> list[int]:
    """`coefficients` has the highest power first."""
    fields = {"drive": drive, "count": count, "degree": len(coefficients) - 1, "record": record}
    return words_of(Kind.POLYNOMIAL, [step, *coefficients], **fields)


def raw(drive: Drive, values: ArrayLike, record: bool = True) -> list[int]:
    return words_of(Kind.RAW, values, drive=drive, count=np.size(values), record=record)


def track(values: ArrayLike, trims: ArrayLike, record: bool = True) -> list[int]:
    """Set-points, each with DAC steps that replace the feed-forward for its slope."""
    pairs = np.column_stack(np.broadcast_arrays(values, trims))
    return words_of(Kind.TRACK, pairs.ravel(), drive=Drive.CURRENT, count=len(pairs), record=record)


def move(word: int) -> list[int]:
    """`word` is a packed `interface.law.MOVE`."""
    return words_of(Kind.MOVE, [word])


def average(samples: int) -> list[int]:
    return words_of(Kind.AVERAGE, [samples])


def wait(drive: Drive, value: int, record: bool = True) -> list[int]:
    return words_of(Kind.WAIT, [value], drive=drive, record=record)
