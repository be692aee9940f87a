"""The thermal budgets of the coil and the MOSFETs."""

from typing import Any

from amaranth import Module, Mux, Signal, signed
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from ..interface import registers
from ..interface.registers import CONFIG, HEAT_BITS, STATUS


class Heat(wiring.Component):
    """Two leaky buckets, filled from the measured current; `interface.registers` has the law.

    They run in every state, so heat carries over from shot to shot. The two take turns in one
    adder, and the outputs are ready for the next sample.
    """

    def __init__(self) -> None:
        super().__init__(
            {
                "config": In(CONFIG.signature),
                "start": In(1),
                "current": In(15),
                "coil_hot": Out(1),
                "mosfet_hot": Out(1),
                "coil_scorched": Out(1),
                "mosfet_scorched": Out(1),
                "coil_heat": Out(STATUS.layout["coil_heat"].shape),
                "mosfet_heat": Out(STATUS.layout["mosfet_heat"].shape),
            }
        )

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        config, current = self.config, self.current
        stage, mosfets = Signal(4), Signal()
        m.d.sync += stage.eq(stage << 1 | self.start | (stage[-1] & ~mosfets))

        drop = Signal.like(config.full_current)  # Across the MOSFETs, over the resistance.
        headroom = config.full_current - current
        net = Signal(signed(len(config.coil_cooling) + 1))
        heat, other = Signal(signed(HEAT_BITS + 2)), Signal(HEAT_BITS + 1)
        budget = Signal.like(config.coil_budget)
        with m.If(stage[0]):
            m.d.sync += budget.eq(Mux(mosfets, config.mosfet_budget, config.coil_budget))
            m.d.sync += drop.eq(Mux(headroom[-1], 0, headroom))
            power = current * Mux(mosfets, drop, current) >> registers.HEAT_POWER_SHIFT
            m.d.sync += net.eq(power - Mux(mosfets, config.mosfet_cooling, config.coil_cooling))
        with m.If(stage[1] & other[HEAT_BITS] & ~net[-1]):
            m.d.sync += net.eq(0)
        with m.If(stage[2]):
            m.d.sync += [heat.eq(other + net), other.eq(Mux(heat[-1], 0, heat))]
        with m.If(stage[3]):
            excess = Signal(signed(len(heat) - registers.HEAT_BUDGET_SHIFT + 1))
            m.d.comb += excess.eq(budget - (heat >> registers.HEAT_BUDGET_SHIFT))
            hot, scorched = excess[-1], (excess + (budget >> registers.HEAT_GRACE_SHIFT))[-1]
            m.d.sync += mosfets.eq(~mosfets)
            held = Mux(heat[-1], 0, heat >> registers.HEAT_BUDGET_SHIFT)
            with m.If(mosfets):
                m.d.sync += self.mosfet_heat.eq(held)
                m.d.sync += [self.mosfet_hot.eq(hot), self.mosfet_scorched.eq(scorched)]
            with m.Else():
                m.d.sync += self.coil_heat.eq(held)
                m.d.sync += [self.coil_hot.eq(hot), self.coil_scorched.eq(scorched)]
        return m
