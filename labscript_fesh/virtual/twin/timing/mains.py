"""The lock to the mains. Between edges its phase is a straight line, so no cycle is stepped."""

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface import mains
from gateware_amaranth.interface.mains import ERROR_BITS, PHASE_BITS, WINDOW_BITS

from ..registers import Record, core, record_of, wrap

#: All zeros is the state after a reset, but for `next`. Times are absolute clock cycles.
MAINS_LOCK = record_of(
    "phase locked fast period edge_at",  # The outputs. `edge_at` is the latest strobe's.
    "next base base_at frequency measured_at confirmed_at edges strayed",
)
_TURN_MASK = (1 << PHASE_BITS) - 1


def restart(r: Record, rises: NDArray[np.int64], now: int) -> None:
    """After a reset it has seen none of the earlier edges."""
    r["next"] = np.searchsorted(rises, now)


@core
def _phase(r: Record, cycle: int) -> int:
    return (r.base + r.frequency * ((cycle - r.base_at) & _TURN_MASK)) & _TURN_MASK


@core
def _coast(r: Record, cycle: int) -> None:
    if r.locked and cycle >= r.confirmed_at + mains.COAST_CYCLES:
        r.locked = r.edges = 0


@core
def _interval(r: Record, cycle: int) -> int:
    since = cycle - r.measured_at
    return since if r.measured_at and since < 1 << mains.SILENT_BITS else 0


@core
def _take_edge(r: Record, rise: int) -> None:
    measured_at, now = rise + mains.FILTER_CYCLES, rise + mains.EDGE_DELAY
    error = wrap(_phase(r, rise) >> (PHASE_BITS - ERROR_BITS), ERROR_BITS)
    r.period = _interval(r, measured_at)
    r.measured_at, r.edge_at = measured_at, now
    _coast(r, now - 1)
    if r.edges and wrap(error, WINDOW_BITS) == error:
        gear = 0
        for count in mains.GEAR_EDGES:
            gear += r.edges >= count
        r.base, r.base_at = _phase(r, now) - (error << (PHASE_BITS - ERROR_BITS - gear)), now
        r.frequency -= ((error >> (mains.FREQUENCY_SHIFT + 2 * gear - 1)) + 1) >> 1
        if r.edges != 1:
            r.locked, r.confirmed_at = 1, now
        r.edges, r.strayed = min(r.edges + 1, mains.GEAR_EDGES[-1]), 0
        return
    if r.strayed and mains.SHORTEST_PERIOD <= r.period < mains.LONGEST_PERIOD:
        r.frequency = (1 << PHASE_BITS) // r.period
        r.base, r.base_at, r.edges = r.frequency << mains.FILTER_BITS, now, 1
    r.strayed = 1


@core
def follow(r: Record, rises: NDArray[np.int64], cycle: int) -> None:
    """Brings the outputs to what they show in `cycle`, which must not go back.

    `rises` has the cycles in which the input is first high, in order, from index `r.next`. Each
    level must last longer than the input's filter.
    """
    while r.next < len(rises) and rises[r.next] + mains.EDGE_DELAY <= cycle:
        _take_edge(r, rises[r.next])
        r.next += 1
    _coast(r, cycle)
    if r.next < len(rises) and rises[r.next] + mains.FILTER_CYCLES < cycle:
        r.period = _interval(r, rises[r.next] + mains.FILTER_CYCLES)
    elif cycle - r.measured_at > 1 << mains.SILENT_BITS:
        r.period = 0
    r.phase = _phase(r, cycle) >> (PHASE_BITS - 16)
    r.fast = r.frequency >= mains.FAST_FREQUENCY
