"""Plays the program on the board's time, whatever the ADC's own clock does."""

from typing import Any

from amaranth import Module, Mux, Signal, signed
from amaranth.lib import stream, wiring
from amaranth.lib.wiring import In, Out, connect, flipped

from ..arithmetic import below
from ..interface.records import PACE_BITS, PACE_GUARD_BITS, Drive
from ..interface.registers import CONFIG
from ..ports import CHOICE, JOB, SAMPLE, TRIM, VALUE
from .sequencer import Found, Sequencer


class Pacer(wiring.Component):
    """Each job takes none, one or two samples from the sequencer, and interpolates in 14 cycles.

    `interface.records` has the rule. Repeating or skipping a whole sample would be simpler, but on
    a ramp it would leave a mark in the current. Reset this core to start a program. `wired` says
    that this step's sample has an edge of the trigger input.
    """

    def __init__(self) -> None:
        super().__init__(
            {
                "config": In(CONFIG.signature),
                "sample": In(SAMPLE),
                "words": In(stream.Signature(32)),
                "wired": In(1),
                "job": In(JOB),
                "choice": Out(CHOICE),
                "drive": Out(Drive),
                "value": Out(VALUE),
                "trim": Out(TRIM),
            }
        )
        self.sequencer = Sequencer()

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        m.submodules.sequencer = sequencer = self.sequencer
        connect(m, flipped(self.words), sequencer.words)
        period = self.config.period
        # By how many cycles the sequencer's newest sample leads the next step.
        ahead, started, section = Signal(signed(15)), Signal(), Signal()
        joined, both_trimmed = Signal(), Signal()
        lines = [
            _Line(m, sequencer.value, self.value),
            _Line(m, sequencer.trim.steps, self.trim.steps),
        ]
        rest, left = Signal.like(period), Signal(range(PACE_BITS + 1))
        m.d.sync += self.job.done.eq(0)
        head_start, fetched, fresh = self._head_start(m), Signal(), Signal()
        connect(m, sequencer.choice, flipped(self.choice))
        m.d.comb += self.choice.move.fresh.eq(sequencer.choice.move.fresh | fresh)

        with m.FSM():
            with m.State("idle"), m.If(self.job.start):
                timed = started & ~sequencer.waiting
                m.d.sync += ahead.eq(Mux(timed, ahead - self.sample.elapsed, -1))
                m.d.sync += [fetched.eq(0), fresh.eq(0)]
                m.next = "choose"
            with m.State("choose"):
                with m.If(ahead[-1]):
                    m.d.comb += sequencer.job.start.eq(1)
                    m.d.sync += [line.remember() for line in lines]
                    m.d.sync += [fetched.eq(1), fresh.eq(fetched & self.choice.move.fresh)]
                    m.next = "fetch"
                with m.Else():
                    m.d.sync += [line.begin() for line in lines]
                    m.d.sync += [rest.eq(Mux(joined, ahead, 0)), left.eq(PACE_BITS)]
                    m.next = "blend"
            with m.State("fetch"), m.If(sequencer.job.done):
                begins = ~started | (sequencer.section != section)
                m.d.sync += [started.eq(1), section.eq(sequencer.section)]
                m.d.sync += ahead.eq(Mux(begins, -head_start, ahead + period))
                with m.If(sequencer.waiting):
                    m.d.sync += ahead.eq(0)
                m.next = "choose"
                with m.If(sequencer.found == Found.VALUE):
                    drive, sloped = sequencer.header.drive, sequencer.trim.sloped
                    m.d.sync += [self.drive.eq(drive), joined.eq(drive == self.drive)]
                    m.d.sync += [
                        self.trim.sloped.eq(sloped),
                        both_trimmed.eq(~self.trim.sloped & ~sloped),
                    ]
                with m.Else():
                    # The last sample may not have been reached, and a hold needs it exactly.
                    m.d.sync += [ahead.eq(0), joined.eq(0)]
            with m.State("blend"):
                # A long division of `ahead` by the period, whose bits each take off a share.
                over = (rest << 1) - period
                m.d.sync += [rest.eq(Mux(over[-1], rest << 1, over)), left.eq(left - 1)]
                lines[0].step(m, ~over[-1])
                lines[1].step(m, ~over[-1] & both_trimmed)
                with m.If(left == 1):
                    m.d.sync += self.job.done.eq(1)
                    m.next = "idle"
        return m

    def _head_start(self, m: Module) -> Signal:
        """Cycles from the trigger's edge to this step's DRDY, by which a section is under way."""
        sample, period = self.sample, self.config.period
        since, head_start = Signal.like(sample.elapsed), Signal.like(period)
        m.d.sync += since.eq(Mux(self.wired, sample.clock - sample.trigger_clock, 0))
        m.d.sync += head_start.eq(Mux(below(since, period), since, period))
        return head_start


class _Line:
    """Goes back from the newest value towards the one before it."""

    def __init__(self, m: Module, newest: Signal, out: Signal) -> None:
        self._newest, self._before = newest, Signal.like(newest)
        self._total = Signal(signed(len(newest) + PACE_GUARD_BITS))
        self._share = Signal.like(self._total)
        m.d.comb += out.eq(self._total >> PACE_GUARD_BITS)

    def remember(self) -> Any:
        return self._before.eq(self._newest)

    def begin(self) -> list[Any]:
        half = 1 << (PACE_GUARD_BITS - 1)
        return [
            self._total.eq(self._newest << PACE_GUARD_BITS | half),
            self._share.eq((self._before - self._newest) << (PACE_GUARD_BITS - 1)),
        ]

    def step(self, m: Module, bit: Any) -> None:
        m.d.sync += self._share.eq(self._share >> 1)
        with m.If(bit):
            m.d.sync += self._total.eq(self._total + self._share)
