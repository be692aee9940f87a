"""What passes between the compiler's stages: a stretch of the shot as plain arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

#: A long shot passes through the stages in pieces of about this many rows, to bound its memory.
PIECE_ROWS = 1 << 20


@dataclass(frozen=True, eq=False)
class Track:
    """Parallel arrays, with one row for each run of equal samples.

    A hold is one row, however long. A ramp has a row for each sample. A stage may split rows and
    change their values, but it keeps the number of samples before each wait and in all.
    """

    #: Samples in the run. 0 marks a wait, which holds the row's drive and value until a trigger.
    count: NDArray[np.int64]
    #: A `Drive`.
    drive: NDArray[np.uint8]
    #: Amperes, volts in open loop, and 0 when off.
    value: NDArray[np.float64]
    #: The index in `Script.sources` of the instruction in force.
    source: NDArray[np.int32]
    #: The index in `Script.schedules` of the schedule in force.
    schedule: NDArray[np.uint8]
    #: Volts on the gate in place of the feed-forward for the slope, or NaN for none.
    trim: NDArray[np.float64]
    #: The word of the MOVE record in force. It is 0 outside a planned move.
    move: NDArray[np.uint32]

    @classmethod
    def of(
        cls,
        count: ArrayLike,
        drive: ArrayLike,
        value: ArrayLike,
        source: ArrayLike = 0,
        schedule: ArrayLike = 0,
        trim: ArrayLike = np.nan,
        move: ArrayLike = 0,
    ) -> "Track":
        """A single number stands for a whole column."""
        given = np.broadcast_arrays(count, drive, value, source, schedule, trim, move)
        types = (np.int64, np.uint8, float, np.int32, np.uint8, float, np.uint32)
        return cls(*(np.array(a, kind, ndmin=1) for a, kind in zip(given, types, strict=True)))

    @classmethod
    def join(cls, tracks: Sequence["Track"]) -> "Track":
        if len(tracks) == 1:
            return tracks[0]
        return cls(*map(np.concatenate, zip(*(track._columns() for track in tracks), strict=True)))

    def __len__(self) -> int:
        return len(self.count)

    def __getitem__(self, rows: slice | NDArray[Any]) -> "Track":
        return Track(*(column[rows] for column in self._columns()))

    @property
    def first(self) -> NDArray[np.int64]:
        """The number of samples before each row."""
        return np.cumsum(self.count) - self.count

    def changed(self, **columns: NDArray[Any]) -> "Track":
        return replace(self, **columns)

    def split(self, samples: ArrayLike) -> "Track":
        """The same samples, with a row starting at each of the given ones.

        To give the samples `a` to `b` a row each, split at `np.arange(a, b + 1)`.
        """
        cuts, total = np.asarray(samples, np.int64), int(self.count.sum())
        # Not np.unique, whose hashing takes far longer on cuts that are nearly in order.
        cuts = np.sort(cuts[(cuts > 0) & (cuts < total)], kind="stable")
        if not len(cuts):
            return self
        first = self.first
        rows = np.searchsorted(first, cuts, side="right") - 1
        new = (first[rows] != cuts) & (np.diff(cuts, prepend=0) > 0)
        if not new.any():
            return self
        cuts, rows = cuts[new], rows[new]
        parents = np.insert(np.arange(len(self)), rows + 1, rows)
        count = np.diff(np.insert(first, rows + 1, cuts), append=total)
        return self[parents].changed(count=count)

    def _columns(self) -> list[NDArray[Any]]:
        return [getattr(self, field.name) for field in fields(self)]
