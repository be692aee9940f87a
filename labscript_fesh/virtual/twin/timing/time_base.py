"""The board's time, by its crystal or by the reference."""

from gateware_amaranth.interface.converters import REFERENCE_CYCLES

from ...wires import reference_edges
from ..registers import Record, core


@core
def between(board: Record, use_reference: int, first: int, stop: int) -> int:
    """What a channel's clock counts from one cycle at the pins up to another."""
    if not use_reference:
        return stop - first
    edges = reference_edges(board, stop - 1) - reference_edges(board, first - 1)
    return REFERENCE_CYCLES * edges
