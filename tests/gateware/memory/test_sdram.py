"""The SDRAM controller against the pin-level model."""

from types import SimpleNamespace

import pytest
from amaranth import ClockDomain, Module
from amaranth.lib import io
from amaranth.sim import Simulator

from gateware_amaranth.boards.pads import SDRAM_PIN_LATENCY, connect_sdram
from gateware_amaranth.interface.registers import MEMORY_WORDS, Board
from gateware_amaranth.memory import sdram
from gateware_amaranth.memory.sdram import SdramMemory
from tests.gateware.memory.sdram_chip import NOP, Chip
from tests.gateware.memory.traffic import exercise

pytestmark = pytest.mark.slow


def wire_directly(m, memory, chip):
    pins = [getattr(memory.chip, name) for name in NOP]

    async def wires(ctx):
        while True:
            ctx.set(memory.chip.dq_i, chip.edge(**dict(zip(NOP, map(ctx.get, pins), strict=True))))
            await ctx.tick()

    return wires


def wire_through_pads(m, memory, chip):
    """The chip's clock is inverted, and its data are good only around our falling edge."""
    names = {"cke": "clk_en", "ba": "ba", "a": "a", "dqm": "dqm"}
    names |= {f"{name}_n": name for name in ("cs", "ras", "cas", "we")}
    ports = SimpleNamespace(dq=io.SimulationPort("io", 16))
    for pin, name in names.items():
        width = len(getattr(memory.chip, pin))
        setattr(ports, name, io.SimulationPort("o", width, invert=pin.endswith("_n")))
    connect_sdram(m, memory.chip, ports)
    pins = {pin: getattr(ports, name).o for pin, name in names.items()}
    pins |= {"dq_o": ports.dq.o, "dq_oe": ports.dq.oe.all()}

    async def wires(ctx):
        while True:
            await ctx.tick()
            await ctx.delay(3e-9)
            dq = chip.edge(**{name: ctx.get(pin) for name, pin in pins.items()})
            ctx.set(ports.dq.i, dq)
            await ctx.delay(16e-9)
            ctx.set(ports.dq.i, dq ^ 0xFFFF)

    return wires


def simulate(bench, *, wire=wire_directly, period_ns=20.0, pin_latency=0):
    m = Module()
    m.domains.sync = domain = ClockDomain()
    m.submodules.memory = memory = SdramMemory(pin_latency=pin_latency)
    chip = Chip(period_ns)
    wires = wire(m, memory, chip)

    async def testbench(ctx):
        await bench(ctx, SimpleNamespace(memory=memory, chip=chip, reset=domain.rst))

    simulator = Simulator(m)
    simulator.add_clock(20e-9)
    simulator.add_testbench(testbench)
    simulator.add_testbench(wires, background=True)
    simulator.run()
    return chip.violation


async def brief_traffic(ctx, rig):
    await exercise(ctx, rig.memory, 100, seed=1, longest_gap=3)


def test_it_has_the_size_that_the_compiler_counts_on():
    assert SdramMemory.words == MEMORY_WORDS[Board.ULX3S] == 4 * 8192 * 512 // 2


def test_traffic_of_every_density_keeps_its_data_and_every_rule():
    async def bench(ctx, rig):
        await exercise(ctx, rig.memory, 500, seed=2, longest_gap=12)
        await ctx.tick().repeat(1200)
        cycles = await exercise(ctx, rig.memory, 700, seed=3, longest_gap=0)
        # The worst cases wait for the access before, and then for a refresh.
        assert max(cycles["write"]) == 7 + 7
        assert max(cycles["read"]) == 7 + 7 + 7

    # With the clock 1 % fast: no limit is met only just.
    assert simulate(bench, period_ns=19.8) == ""


def test_it_works_through_the_boards_pads():
    assert simulate(brief_traffic, wire=wire_through_pads, pin_latency=SDRAM_PIN_LATENCY) == ""


def test_reading_a_cycle_late_is_noticed():
    with pytest.raises(AssertionError, match="wrong data"):
        simulate(brief_traffic, pin_latency=1)


def test_refreshing_too_seldom_is_noticed(monkeypatch):
    monkeypatch.setattr(sdram, "_TICK", 389)
    assert "refresh" in simulate(brief_traffic)


def test_a_reset_in_the_middle_of_a_read_starts_it_afresh():
    async def bench(ctx, rig):
        request = rig.memory.port.request
        ctx.set(request.valid, 1)
        await ctx.tick().until(request.ready)
        ctx.set(request.valid, 0)
        await ctx.tick().repeat(2)
        ctx.set(rig.reset, 1)
        await ctx.tick()
        ctx.set(rig.reset, 0)
        rig.chip.restart()
        await brief_traffic(ctx, rig)

    assert simulate(bench) == ""
