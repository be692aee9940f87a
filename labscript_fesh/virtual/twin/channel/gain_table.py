"""The gain schedules, looked up by set-point and interpolated."""

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface import records
from gateware_amaranth.interface.faults import State
from gateware_amaranth.interface.law import ROW_START
from gateware_amaranth.interface.records import GAIN_ROW, GAIN_ROWS, Drive
from gateware_amaranth.interface.words import WORD_MASK

from ..registers import Record, core, record_of

GAIN_TABLE = record_of("kp ki kd ki2 gate slope blind move rebase last_first_row stale")
_WIDTH = len(GAIN_ROW)
_START, _RECIPROCAL, _KP, _KI, _KD, _GATE, _SLOPE, _KI2 = map(
    GAIN_ROW.index, ("start", "reciprocal", "kp", "ki", "kd", "gate", "slope", "ki2")
)
_START_MASK, _GATE_MASK = ROW_START.largest("start"), GAIN_ROW.largest("gate")
_BLIND_SHIFT = ROW_START.place("blind")[0]


@core
def _cell(table: NDArray[np.uint32], row: int, column: int) -> int:
    return int(table[row % GAIN_ROWS * _WIDTH + column])


@core
def _blend(table: NDArray[np.uint32], row: int, column: int, fraction: int) -> int:
    base = _cell(table, row, column)
    rise = _cell(table, row + 1, column) - base
    return (base + (rise * fraction >> records.BLEND_BITS)) & WORD_MASK


@core
def look_up(
    r: Record,
    config: Record,
    table: NDArray[np.uint32],
    supervisor: Record,
    paced: Record,
    asked: Record,
) -> None:
    """Finds the law for the next step."""
    if supervisor.retuning:
        r.slope, r.rebase, r.stale = 0, 0, 1
        return
    running, choice = supervisor.state == State.RUNNING, paced.sequencer
    first, count = 0, config.default_rows
    if running and choice.use_rows:
        first, count = choice.first_row, choice.row_count
    r.rebase = first != r.last_first_row or r.stale != 0
    r.last_first_row, r.stale, r.move = first, 0, paced.move if running else 0

    offset, probe = 0, GAIN_ROWS // 2
    while probe:
        if offset | probe < count:
            if _cell(table, first + (offset | probe), _START) & _START_MASK <= asked.value:
                offset |= probe
        probe >>= 1
    row = first + offset
    r.blind = _cell(table, row, _START) >> _BLIND_SHIFT
    past = max(asked.value - (_cell(table, row, _START) & _START_MASK), 0)
    fraction = past * _cell(table, row, _RECIPROCAL)
    fraction >>= records.RECIPROCAL_FRACTION - records.BLEND_BITS
    fraction &= (1 << records.BLEND_BITS) - 1

    if running and choice.use_gains:
        r.kp, r.ki, r.kd, r.ki2 = choice.kp, choice.ki, choice.kd, 0
    else:
        r.kp = _blend(table, row, _KP, fraction)
        r.ki = _blend(table, row, _KI, fraction)
        r.kd = _blend(table, row, _KD, fraction)
        r.ki2 = _blend(table, row, _KI2, fraction)
    r.gate = _blend(table, row, _GATE, fraction) & _GATE_MASK
    if running and not paced.sloped and asked.drive == Drive.CURRENT:
        r.slope = paced.trim
    else:
        slope = _blend(table, row, _SLOPE, fraction) * asked.change >> records.SLOPE_FRACTION
        r.slope = min(max(slope, -records.SLOPE_LIMIT - 1), records.SLOPE_LIMIT)
