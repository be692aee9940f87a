"""What the interlocks remember of the feedback's past; `interface.registers` has both rules."""

from amaranth import Module, Signal, Value, signed

from ..arithmetic import below, magnitude
from ..interface.registers import ALIVE_SHIFT, RINGING_DECAY_SHIFT, RINGING_LOSS_SHIFT


def ringing_allowance(
    m: Module, stage: Signal, negative: Value, size: Value, decay_samples: Value
) -> Signal:
    """How far backwards the current may ring, given the forward current of the steps before.

    `stage` has a strobe for each cycle of the interlocks, and `size` is valid after the first.
    """
    forward, allowance, waited = Signal(len(size)), Signal(len(size)), Signal(len(decay_samples))
    with m.If(stage[0]):
        m.d.sync += allowance.eq(forward - (forward >> RINGING_LOSS_SHIFT))
    with m.If(stage[1]):
        m.d.sync += waited.eq(0)
        with m.If(~negative & ~below(size, forward)):
            m.d.sync += forward.eq(size)
        with m.Elif(below(waited, decay_samples)):
            m.d.sync += waited.eq(waited + 1)
        with m.Else():
            m.d.sync += forward.eq(forward - (forward >> RINGING_DECAY_SHIFT))
    return allowance


def stays_unanswered(
    m: Module, stage: Signal, reading: Value, starved: Value, samples: Value
) -> Value:
    """Whether this step is `starved`, after `samples` others in which `reading` has not moved.

    They need not be in a row, or in one shot. `starved` is read at the second strobe of `stage`.
    """
    count, first = Signal(len(samples)), Signal(signed(len(reading)))
    change, counts, full = Signal(len(reading)), Signal(), Signal()
    with m.If(stage[0]):
        m.d.sync += change.eq(magnitude(reading - first))
    moved = change[ALIVE_SHIFT:].any()
    with m.If(stage[1]):
        m.d.sync += [counts.eq(starved & ~moved), full.eq(~below(count, samples))]
    with m.If(stage[2]):
        # A trip starts the count anew, so that a mended sensor gets its whole time.
        with m.If(moved | (counts & full)):
            m.d.sync += [count.eq(0), first.eq(reading)]
        with m.Elif(counts):
            m.d.sync += count.eq(count + 1)
    return counts & full
