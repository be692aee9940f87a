"""The line that turns every DAC off when the gateware stops."""

from typing import Any

from amaranth import Module
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out


class DacClr(wiring.Component):
    """Holds `pin` high against the pull-down at each DAC's CLR, but not in a reset.

    It takes a clock edge to rise, so an FPGA that has no clock never raises it. The self-test has
    it let go, by a channel's bit in `testing`, to see the DAC turn off.
    """

    def __init__(self, channels: int) -> None:
        super().__init__({"testing": In(channels), "pin": Out(1)})

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        m.d.sync += self.pin.eq(~self.testing.any())
        return m
