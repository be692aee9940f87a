"""Program records: the one parser, bit-exact to the gateware, and builders for the simplest.

`encode` writes the ones that have samples, many at a time.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gateware_amaranth.interface.records import (
    COEFFICIENT_FRACTION,
    HEADER,
    MAX_DEGREE,
    ROWS,
    X_BITS,
    Drive,
    Kind,
)
from gateware_amaranth.interface.words import WORD_MASK

from ...coil.settings import CoilSettings
from ...errors import InputError

X_ONE = 1 << (X_BITS - 1)
_SEGMENTS = (Kind.HOLD, Kind.POLYNOMIAL, Kind.RAW, Kind.TRACK)
_KINDS = {int(kind): kind for kind in Kind}
_DRIVES = {int(drive): drive for drive in Drive}


def words_of(kind: Kind, payload: ArrayLike, **fields: int) -> list[int]:
    return [HEADER.pack(kind=kind, **fields), *(np.asarray(payload, np.int64) & WORD_MASK).tolist()]


def gains(kp: int, ki: int, kd: int) -> list[int]:
    """The arguments are the codes of `gain_table.gain_codes`."""
    return words_of(Kind.GAINS, [kp, ki, kd])


def schedule(first: int, count: int) -> list[int]:
    return words_of(Kind.SCHEDULE, [ROWS.pack(first=first, count=count)])


def end(drive: Drive = Drive.OFF) -> list[int]:
    """Any drive but OFF holds the last value."""
    return words_of(Kind.END, [], drive=drive)


def polynomial_values(step: Any, coefficients: Sequence[Any], n: Any) -> NDArray[np.int64]:
    """Samples `n` of a polynomial, before saturation. The arguments broadcast."""
    x = ((np.asarray(n, np.int64) * step) & (2 * X_ONE - 1)) - X_ONE
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = (((total * x) >> (X_BITS - 1)) + coefficient).astype(np.int32).astype(np.int64)
    return total >> COEFFICIENT_FRACTION


def value_range(drive: Drive, settings: CoilSettings) -> tuple[int, int]:
    """The codes at which the gateware saturates a value."""
    if drive == Drive.GATE:
        return settings.gate_limit_codes
    return 0, settings.setpoint_max_code if drive == Drive.CURRENT else 0


class ProgramRecord(NamedTuple):
    kind: Kind
    drive: Drive
    #: The samples that it takes; 0 for a record that is no segment.
    samples: int
    recorded: bool
    #: The words after the header.
    payload: NDArray[np.uint32]

    def values(self, settings: CoilSettings) -> NDArray[np.int32]:
        """A segment's values after saturation. A HOLD or a WAIT gives its one value once."""
        values: NDArray[Any] = self.payload.view(np.int32)
        if self.kind == Kind.POLYNOMIAL:
            step, *coefficients = values.tolist()
            values = polynomial_values(step, coefficients, np.arange(self.samples))
        elif self.kind == Kind.TRACK:
            values = values[::2]
        return np.clip(values, *value_range(self.drive, settings)).astype(np.int32)


def parse(words: ArrayLike) -> Iterator[ProgramRecord]:
    """Each record, up to and including END."""
    words = np.ascontiguousarray(words, np.uint32)
    at = 0
    while at < len(words):
        header = HEADER.unpack(int(words[at]))
        kind, drive = _KINDS.get(header["kind"]), _DRIVES.get(header["drive"])
        samples = header["count"] if kind in _SEGMENTS else 0
        if (
            kind is None
            or drive is None
            or (kind in _SEGMENTS and not samples)
            or (kind == Kind.POLYNOMIAL and not 1 <= header["degree"] <= MAX_DEGREE)
        ):
            raise InputError(f"the program has an invalid record at word {at}: compile it again")
        sizes = {
            Kind.POLYNOMIAL: header["degree"] + 2,
            Kind.RAW: samples,
            Kind.TRACK: 2 * samples,
            Kind.GAINS: 3,
        }
        first, at = at + 1, at + 1 + sizes.get(kind, int(kind != Kind.END))
        if at > len(words):
            break
        yield ProgramRecord(kind, drive, samples, bool(header["record"]), words[first:at])
        if kind == Kind.END:
            return
    raise InputError("the program stops before its END record: compile it again")
