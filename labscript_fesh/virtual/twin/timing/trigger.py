"""The trigger input."""

from ...wires import TRIGGER_CYCLES
from ..registers import Record, core

#: The glitch filter makes the trigger this many cycles slower than DRDY.
_FILTER_CYCLES = 5


@core
def edge_between(board: Record, falling: int, first: int, stop: int) -> int:
    """The cycle of the latest edge from `first` up to `stop`, or -1."""
    lag = _FILTER_CYCLES + falling * TRIGGER_CYCLES
    for pulse in (board.trigger_at, board.earlier_trigger_at):
        if first <= pulse + lag < stop:
            return int(pulse + lag)
    return -1
