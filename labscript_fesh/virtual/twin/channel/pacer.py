"""Plays the program on the board's time."""

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface.law import MOVE
from gateware_amaranth.interface.records import PACE_BITS, PACE_GUARD_BITS

from ..registers import Record, core, record_of
from . import sequencer

PACER = record_of(
    "drive value sloped trim move",  # The outputs.
    "ahead started joined both_trimmed value_before trim_before",
    sequencer=sequencer.SEQUENCER,
)
_FRESH = MOVE.pack(fresh=1)


@core
def restart(r: Record, first: int, stop: int) -> None:
    """For the program between those addresses."""
    r.started, r.drive, r.sloped = 0, 0, 0
    sequencer.restart(r.sequencer, first, stop)


@core
def _line(before: int, newest: int, ahead: int, period: int) -> int:
    total = (newest << PACE_GUARD_BITS) + (1 << (PACE_GUARD_BITS - 1))
    share = (before - newest) << (PACE_GUARD_BITS - 1)
    if share:
        for _ in range(PACE_BITS):
            ahead <<= 1
            if ahead >= period:
                ahead, total = ahead - period, total + share
            share >>= 1
    return total >> PACE_GUARD_BITS


@core
def next_value(
    r: Record, period: int, sample: Record, memory: NDArray[np.uint32], wired: int
) -> int:
    """As `sequencer.next_value`. `wired` says that `sample` has an edge of the trigger input."""
    newest, found, fresh = r.sequencer, sequencer.VALUE, 0
    head_start = min(sample.clock - sample.trigger_clock, period) if wired else 0
    r.ahead = r.ahead - sample.elapsed if r.started and not newest.waiting else -1
    while r.ahead < 0:
        r.value_before, r.trim_before, section = newest.value, newest.trim, newest.section
        found = sequencer.next_value(newest, memory)
        fresh |= newest.move & _FRESH
        begins = not r.started or newest.section != section
        r.started, r.ahead = 1, -head_start if begins else r.ahead + period
        if found == sequencer.VALUE:
            r.joined, r.drive = newest.drive == r.drive, newest.drive
            r.both_trimmed, r.sloped = not (r.sloped or newest.sloped), newest.sloped
        if found != sequencer.VALUE or newest.waiting:
            r.ahead = 0
    r.value, r.trim, r.move = newest.value, newest.trim, newest.move | fresh
    if r.ahead and r.joined:
        r.value = _line(r.value_before, newest.value, r.ahead, period)
        if r.both_trimmed:
            r.trim = _line(r.trim_before, newest.trim, r.ahead, period)
    return found
