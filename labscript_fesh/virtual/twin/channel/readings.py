"""What the interlocks remember of the feedback's past."""

from gateware_amaranth.interface.registers import (
    ALIVE_SHIFT,
    RINGING_DECAY_SHIFT,
    RINGING_LOSS_SHIFT,
)

from ..registers import Record, core, magnitude, record_of

READINGS = record_of("forward waited count first")


@core
def ringing_allowance(r: Record, reading: int, decay_samples: int) -> int:
    """How far backwards the current may ring, given the forward current of the steps before."""
    allowance = r.forward - (r.forward >> RINGING_LOSS_SHIFT)
    if reading >= r.forward:
        r.forward, r.waited = reading, 0
    elif r.waited < decay_samples:
        r.waited += 1
    else:
        r.forward, r.waited = r.forward - (r.forward >> RINGING_DECAY_SHIFT), 0
    return allowance


@core
def stays_unanswered(r: Record, reading: int, starved: bool, samples: int) -> bool:
    """Whether this step is `starved`, after `samples` others in which `reading` has not moved."""
    moved = magnitude(reading - r.first) >> ALIVE_SHIFT != 0
    trips = starved and not moved and r.count >= samples
    if moved or trips:
        r.count, r.first = 0, reading
    else:
        r.count += starved
    return trips
