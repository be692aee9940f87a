"""The twin's registers are numpy records, which numba and Python both read."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numba import njit

#: One record, or an array of them. Its fields come from a dtype, which no type checker can see.
Record: TypeAlias = Any

#: For the functions that make up one loop step. They allocate nothing, so need no reference counts.
#: Inlining them all makes the twin a fifth faster.
core: Any = njit(error_model="numpy", _nrt=False, forceinline=True)  # type: ignore[call-overload]


def record_of(*groups: str, **cores: np.dtype[np.void]) -> np.dtype[np.void]:
    """An integer for each name in `groups`, and a record for each core inside this one."""
    integers = [(name, np.dtype(np.int64)) for group in groups for name in group.split()]
    return np.dtype([*integers, *cores.items()])


def gathered(records: Record, paths: Mapping[str, str]) -> Record:
    """A view of some registers as one flat record. A path is such as "pacer.sequencer.waiting"."""
    offsets = []
    for path in paths.values():
        kind, offset = records.dtype, 0
        for name in path.split("."):
            kind, within = kind.fields[name]
            offset += within
        offsets.append(offset)
    layout = {"names": list(paths), "formats": [np.int64] * len(paths), "offsets": offsets}
    return records.view(layout | {"itemsize": records.itemsize})


def store(record: Record, values: Mapping[str, int]) -> None:
    for name, value in values.items():
        record[name] = value


@njit(inline="always")
def wrap(value: int, bits: int) -> int:
    """`value` as a signed number of that width."""
    half = 1 << (bits - 1)
    return ((value + half) & (2 * half - 1)) - half


@njit(inline="always")
def magnitude(value: int) -> int:
    """As `gateware_amaranth.arithmetic.magnitude`."""
    return ~value if value < 0 else value
