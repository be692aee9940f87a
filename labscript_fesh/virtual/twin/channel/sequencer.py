"""The sequencer."""

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface import records
from gateware_amaranth.interface.converters import ADC_MAX
from gateware_amaranth.interface.faults import Fault
from gateware_amaranth.interface.records import HEADER, ROWS, X_BITS, Drive, Kind
from gateware_amaranth.interface.samples import MAX_AVERAGE

from ..registers import Record, core, record_of, wrap

#: `averages` counts the AVERAGE records, each of which begins a new block.
SEQUENCER = record_of(
    "drive value sloped trim record waiting section average averages",  # The outputs.
    "move use_rows first_row row_count use_gains kp ki kd",  # The program's choice of gains.
    "address end kind count degree payload x pending",
)
#: What `next_value` finds, if not a fault.
VALUE, END = 0, -1
_DRY, _INVALID = int(Fault.PROGRAM_DRY), int(Fault.PROGRAM_INVALID)
_COUNT, _DEGREE, _DRIVE, _RECORD, _KIND = (HEADER.place(field.name) for field in HEADER)
_AVERAGE_MASK = (1 << MAX_AVERAGE.bit_length()) - 1
_FIRST_ROW, _ROW_COUNT = (ROWS.place(field.name) for field in ROWS)


@core
def _field(word: int, place: tuple[int, int]) -> int:
    return word >> place[0] & place[1]


@core
def _narrowed(value: int) -> int:
    return min(max(value, 0), ADC_MAX)


@core
def restart(r: Record, first: int, stop: int) -> None:
    r.address, r.end, r.kind, r.count = first, stop, 0, 0
    r.pending, r.waiting, r.use_rows, r.use_gains = 0, 0, 0, 0
    r.move, r.average, r.section, r.value, r.trim = 0, 0, 0, 0, 0


@core
def trigger(r: Record) -> None:
    """It is kept until a WAIT record uses it."""
    r.pending = 1


@core
def _load(r: Record, memory: NDArray[np.uint32]) -> int:
    """Reads the next record's header, and all its words but a RAW's."""
    if r.address >= r.end:
        return _DRY
    word = int(memory[r.address])
    r.kind, r.count, r.degree = _field(word, _KIND), _field(word, _COUNT), _field(word, _DEGREE)
    r.drive, r.record = _field(word, _DRIVE), _field(word, _RECORD)
    if not Kind.HOLD <= r.kind <= Kind.AVERAGE or r.drive > Drive.GATE:
        return _INVALID
    if (r.kind <= Kind.RAW or r.kind == Kind.TRACK) and r.count == 0:
        return _INVALID
    if r.kind == Kind.END:
        return END

    size = 1
    if r.kind == Kind.POLYNOMIAL:
        if not 1 <= r.degree <= records.MAX_DEGREE:
            return _INVALID
        size, r.x = r.degree + 2, -(1 << (X_BITS - 1))
    elif r.kind == Kind.RAW or r.kind == Kind.TRACK:
        size = 0
    elif r.kind == Kind.GAINS:
        size = 3
    at = r.payload = r.address + 1
    r.address = at + size
    if r.address > r.end:
        return _DRY

    if r.kind == Kind.GAINS:
        r.kp, r.ki, r.kd = memory[at], memory[at + 1], memory[at + 2]
        r.use_gains, r.count = 1, 0
    elif r.kind == Kind.SCHEDULE:
        rows = int(memory[at])
        r.first_row, r.row_count = _field(rows, _FIRST_ROW), _field(rows, _ROW_COUNT)
        r.use_rows, r.use_gains, r.count = 1, 0, 0
    elif r.kind == Kind.MOVE:
        r.move, r.count = memory[at], 0
    elif r.kind == Kind.AVERAGE:
        r.average, r.averages, r.count = memory[at] & _AVERAGE_MASK, r.averages + 1, 0
    elif r.kind == Kind.HOLD or r.kind == Kind.WAIT:
        r.value = _narrowed(wrap(int(memory[at]), 32))
    return VALUE


@core
def next_value(r: Record, memory: NDArray[np.uint32]) -> int:
    r.trim = 0
    while True:
        if r.kind == Kind.WAIT:
            r.waiting, r.pending = not r.pending, 0
            if r.waiting:
                r.sloped = 0
                return VALUE
            r.section ^= 1
        elif r.count:
            break
        found = _load(r, memory)
        if found != VALUE:
            return found

    r.count -= 1
    r.sloped = r.kind == Kind.POLYNOMIAL or r.kind == Kind.RAW
    if r.kind == Kind.RAW or r.kind == Kind.TRACK:
        at, r.address = r.address, r.address + 2 - r.sloped
        if r.address > r.end:
            return _DRY
        r.value = _narrowed(wrap(int(memory[at]), 32))
        if r.kind == Kind.TRACK:
            r.trim = wrap(int(memory[at + 1]), records.TRIM_BITS)
    elif r.kind == Kind.POLYNOMIAL:
        total = wrap(int(memory[r.payload + 1]), 32)
        for at in range(r.payload + 2, r.address):
            total = wrap((total * r.x >> (X_BITS - 1)) + int(memory[at]), 32)
        r.value = _narrowed(total >> records.COEFFICIENT_FRACTION)
        r.x = wrap(r.x + int(memory[r.payload]), X_BITS)
    return VALUE
