"""What a channel adds to its set-point to cancel the field of the mains."""

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface import mains
from gateware_amaranth.interface.mains import CARRIED_BITS, FADE_BITS, MAINS_HEADER, TERM, TERMS
from gateware_amaranth.interface.records import Drive

from ..registers import Record, core, record_of, wrap

#: All zeros is the state after a reset. The first two are the outputs.
CORRECTION = record_of("offset lost strength row_carry carry")

_SINE = np.array(mains.SINE)
_HEADER_MASKS = tuple(MAINS_HEADER.largest(field.name) for field in MAINS_HEADER)
_FLOOR, _ROW_SCALE, _SCALE = map(MAINS_HEADER.index, ("floor", "row_scale", "scale"))
_AMPLITUDE, _PHASE, _HARMONIC = map(TERM.place, ("amplitude", "phase", "harmonic"))
_CARRY_MASK = (1 << CARRIED_BITS) - 1


@core
def _header(table: NDArray[np.uint32], bank: int, word: int) -> int:
    return int(table[(bank + mains.HEADER_ROW) * TERMS + word]) & _HEADER_MASKS[word]


@core
def _part(word: int, place: tuple[int, int]) -> int:
    return word >> place[0] & place[1]


@core
def correct(
    r: Record,
    table: NDArray[np.uint32],
    line: Record,
    enable: int,
    limit: int,
    drive: int,
    setpoint: int,
) -> None:
    """Finds the offset for the next step's demand. `line` is the lock, at this step's DRDY."""
    if not enable:
        r.strength = 0
    else:
        r.strength = 1 << FADE_BITS if line.locked else max(r.strength - 1, 0)
    bank = line.fast * mains.BANK_ROWS
    if not enable or drive != Drive.CURRENT or setpoint < _header(table, bank, _FLOOR):
        r.offset = r.lost = r.row_carry = r.carry = 0
        return

    place = (setpoint >> mains.SETPOINT_SHIFT) * _header(table, bank, _ROW_SCALE)
    place = (place >> (mains.ROW_SHIFT - CARRIED_BITS)) + r.row_carry
    r.row_carry = place & _CARRY_MASK
    row = bank + (place >> CARRIED_BITS) % mains.BANK_ROWS
    total = 0
    for column in range(TERMS):
        word = int(table[row * TERMS + column])
        angle = (_part(word, _HARMONIC) * line.phase + (_part(word, _PHASE) << 4)) & 0xFFFF
        sine = _SINE[angle >> (16 - mains.SINE_BITS)]
        total += sine * _part(word, _AMPLITUDE) >> mains.SINE_SHIFT

    gain = r.strength * _header(table, bank, _SCALE) >> FADE_BITS
    offset = (wrap(total, 18) * gain >> (mains.SCALE_SHIFT - CARRIED_BITS)) + r.carry
    r.carry = offset & _CARRY_MASK
    r.offset = wrap(min(offset >> CARRIED_BITS, limit - setpoint), 18)
    r.lost = not line.locked
