"""The top level at its pins: latency, and tolerance of the world outside."""

import pytest
from amaranth import ClockDomain, Module
from amaranth.sim import Simulator

from gateware_amaranth.interface.registers import Board
from gateware_amaranth.memory.block import BlockMemory
from gateware_amaranth.top import Top
from labscript_fesh.driver import LinkError
from tests.bench import Bench, assert_same_traces, pulse

pytestmark = pytest.mark.slow


def both(program, **options):
    results = []
    for engine in ("twin", "gateware"):
        with Bench(engine, **options) as bench:
            results.append(bench.shot(program))
            results[-1].check()
    return *results, bench


@pytest.mark.parametrize(("spi_rate", "longest"), [(10e6, 5.4e-6), (25e6, 2.5e-6)])
def test_latency_from_drdy_to_the_end_of_the_dac_frame(spi_rate, longest):
    program = pulse(adc_spi_rate=spi_rate, dac_spi_rate=spi_rate)
    twin, gateware, bench = both(program)
    measured = bench.rig.wires["dac_at"] * 20e-9
    assert measured <= longest
    assert measured == pytest.approx(program.settings.latency, abs=1e-12)
    assert_same_traces(twin, gateware)


@pytest.mark.parametrize(("adc", "dac"), [(1e6, 1e6), (5e6, 16.7e6), (25e6, 2e6)])
def test_the_spi_rates_are_separate(adc, dac):
    twin, gateware, _ = both(pulse(adc_spi_rate=adc, dac_spi_rate=dac))
    assert_same_traces(twin, gateware)


@pytest.mark.parametrize("rate", [125000, 7812.5])
def test_the_other_sample_rates(rate):
    program = pulse(amps=20, rise=0.008, sample_rate=rate, saturation_time=1)
    twin, gateware, _ = both(program, sample_rate=rate)
    assert_same_traces(twin, gateware)


@pytest.mark.parametrize("error", [-0.02, 0.02])
def test_a_host_whose_baud_rate_is_two_percent_off(error):
    twin, gateware, bench = both(pulse(), baud_error=error)
    assert_same_traces(twin, gateware)
    assert bench.statistics.retries == bench.statistics.bad_frames == 0


def test_a_host_ten_percent_off_is_not_understood(monkeypatch):
    monkeypatch.setattr("labscript_fesh.driver.link.port.READ_TIMEOUT", 0.001)
    with pytest.raises(LinkError, match="baud rate"):
        Bench("gateware", baud_error=0.1)


@pytest.mark.parametrize("ppm", [-100, 100])
@pytest.mark.parametrize("phase", [0.0, 0.015, 0.08, 0.5, 0.985])
def test_adc_clocks_100_ppm_apart_at_any_phase(ppm, phase):
    """From 0.015 and 0.985 the two DRDYs cross during the shot."""
    program = pulse(validation=True, hold=0.004)
    with Bench("gateware", validation_ppm=ppm, validation_phase=phase) as bench:
        result = bench.shot(program)
    result.check()
    # Each validation sample is the current at one of the last two feedback samples.
    gaps = [
        abs(result.validation[2:] - result.current[lag:][: len(result.t) - 2]) for lag in (0, 1)
    ]
    assert max(map(min, *gaps)) < 0.01


def test_a_reset_makes_every_output_idle_at_once():
    m = Module()
    m.domains.sync = domain = ClockDomain()
    m.submodules.top = top = Top(BlockMemory(512), board=Board.SIMULATED)

    async def bench(ctx):
        coil = top.coils[0]
        await ctx.tick().until(~coil.dac.sync & ~coil.dac.sclk)
        ctx.set(domain.rst, 1)
        for _ in range(20):
            await ctx.posedge(domain.clk)
            await ctx.negedge(domain.clk)
            idle_high = (coil.dac.sync, coil.dac.sclk, coil.feedback.cs, top.uart.tx)
            idle_low = (coil.dac.sdin, coil.switch, top.waiting, top.leds.armed, top.leds.running)
            assert all(map(ctx.get, idle_high))
            assert not any(map(ctx.get, idle_low))

    simulator = Simulator(m)
    simulator.add_clock(20e-9)
    simulator.add_testbench(bench)
    simulator.run()
