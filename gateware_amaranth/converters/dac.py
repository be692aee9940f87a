"""The AD5791 writer."""

from typing import Any

from amaranth import Cat, Const, Module, Mux, Signal
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from .. import pins
from ..interface.converters import DAC_BITS, OFF_CODE, SPI_FRAME_BITS
from .spi_timer import SpiTimer

DAC_REGISTER = 1 << DAC_BITS
_CLEAR_CODE_REGISTER = 3 << DAC_BITS
_RESET = 0x400004
_CONTROL_CLAMPED = 0x20001E
_CONTROL_RELEASED = 0x200012
_LINCOMP_20_V = 0b1100 << 6
START_UP_FRAMES = 5
_GUARD_CYCLES = 3  # 60 ns between SYNC and the nearest clock edge.
_GAP_CYCLES = 5  # With the idle cycle, 120 ns of SYNC high.
_RESET_CYCLES = 63  # The data sheet's time for a reset is unconfirmed, so it gets ten times that.


class DacWriter(wiring.Component):
    """Sends `code` in SPI mode 2, in the cycle after `write` or as soon as the wire is free.

    After a reset, and on `restart`, it first brings the DAC to the off code with its output
    clamped: the DAC may hold any voltage from before, or may only now have been powered. The
    off code also becomes the code that the DAC takes by itself when its CLR falls.
    """

    def __init__(self) -> None:
        super().__init__(
            {
                "pins": Out(pins.DAC),
                "divider": In(6),
                "bipolar": In(1),
                "restart": In(1),
                "code": In(DAC_BITS),
                "write": In(1),
            }
        )
        self.start_up = Signal(range(START_UP_FRAMES + 1))
        self.pending = Signal()
        self.frame = Signal(SPI_FRAME_BITS)
        self.bits_left = Signal(range(SPI_FRAME_BITS))

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        self.timer = timer = SpiTimer(m, self.divider)
        lincomp = Mux(self.bipolar, _LINCOMP_20_V, 0)
        start_up = [
            _RESET,
            _CONTROL_CLAMPED | lincomp,
            _CLEAR_CODE_REGISTER | OFF_CODE,
            DAC_REGISTER | OFF_CODE,
            _CONTROL_RELEASED | lincomp,
        ]
        m.d.comb += self.pins.sdin.eq(self.frame[-1])
        with m.If(self.write):
            m.d.sync += self.pending.eq(1)

        with m.FSM() as self.fsm:
            with m.State("idle"):
                starting = self.start_up < START_UP_FRAMES
                with m.If(starting | self.write | self.pending):
                    m.d.sync += [self.pins.sync.eq(0), timer.wait(_GUARD_CYCLES)]
                    m.d.sync += self.bits_left.eq(SPI_FRAME_BITS - 1)
                    m.next = "high"
                    with m.Switch(self.start_up):
                        for index, frame in enumerate(start_up):
                            with m.Case(index):
                                m.d.sync += [self.frame.eq(frame), self.start_up.eq(index + 1)]
                        with m.Default():
                            m.d.sync += self.frame.eq(Cat(self.code, Const(1, 4)))
                            m.d.sync += self.pending.eq(0)
            with m.State("high"), m.If(timer.done):
                m.d.sync += [self.pins.sclk.eq(0), timer.short_half()]
                m.next = "low"
            with m.State("low"), m.If(timer.done):
                m.d.sync += [self.pins.sclk.eq(1), self.frame.eq(self.frame << 1)]
                with m.If(self.bits_left == 0):
                    m.d.sync += timer.wait(_GUARD_CYCLES)
                    m.next = "hold"
                with m.Else():
                    m.d.sync += [timer.long_half(), self.bits_left.eq(self.bits_left - 1)]
                    m.next = "high"
            with m.State("hold"), m.If(timer.done):
                rest = Mux(self.start_up <= 1, _RESET_CYCLES, _GAP_CYCLES)
                m.d.sync += [self.pins.sync.eq(1), timer.wait(rest)]
                m.next = "gap"
            with m.State("gap"), m.If(timer.done):
                m.next = "idle"

        with m.If(self.restart):
            m.d.sync += self.start_up.eq(0)
        return m
