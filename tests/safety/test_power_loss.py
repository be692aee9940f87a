"""The FPGA loses its power, and the DAC keeps its own."""

import pytest

from gateware_amaranth.interface.faults import State
from labscript_fesh.driver import Controller, LinkError
from labscript_fesh.virtual.protocol_virtual import Serial
from labscript_fesh.virtual.wires import Lamp
from tests.bench import SCHEDULE, TS, Bench, assert_same_traces, both_engines, pulse, settings

#: Seconds in which the clamp diodes take 50 A out of the coil, with a sample to spare.
FALL = 2e-4


@both_engines
def test_the_coil_goes_off_in_a_shot_and_the_shot_fails(engine):
    with Bench(engine, fault="power_lost@0.007") as bench:
        bench.rig.watch()
        result = bench.shot(pulse(hold=0.02))
        bench.rig.run(0.001)
        truth = bench.rig.truth()
        assert bench.rig.lamps == Lamp(0)
    assert result.error and not result.complete
    assert truth.current[(0.006 < truth.t) & (truth.t < 0.007)].min() > 49
    assert truth.current[truth.t > 0.007 + 3 * TS + FALL].max() < 0.01


@both_engines
@pytest.mark.parametrize("wired", [True, False])
def test_each_dac_whose_clr_is_wired_turns_its_coil_off(engine, wired):
    with Bench(engine, coils=4) as bench:
        bench.rig.set_fault("no_clr_wire", not wired, 2)
        for channel in (0, 2):
            bench.coils[channel].configure(settings(manual_rate=3e4), SCHEDULE)
            bench.coils[channel].set_current(50)
        bench.rig.run(0.003)
        bench.rig.set_fault("power_lost")
        bench.rig.run(FALL)
        currents = [bench.rig.plants[channel].output for channel in (0, 2)]
        assert currents == pytest.approx([0, 0 if wired else 50], abs=0.3)
        with pytest.raises(LinkError):
            bench.status()


@both_engines
@pytest.mark.parametrize("wired", [True, False])
def test_when_the_power_returns_the_coil_is_off_and_the_controller_works(engine, wired):
    with Bench(engine) as bench:
        rig = bench.rig
        rig.set_fault("no_clr_wire", not wired)
        bench.configure(settings(manual_rate=3e4), SCHEDULE)
        bench.set_current(50)
        rig.set_fault("power_lost")
    rig.run(0.001)
    rig.set_fault("power_lost", False)
    rig.run(0.002)
    assert rig.plant.output < 0.01
    with Controller(Serial("rig", timeout=0.06, rig=rig)) as controller:
        assert controller.status().state is State.IDLE
        assert controller.run(pulse()).current.max() == pytest.approx(50, abs=1)


@both_engines
def test_a_box_without_the_wire_gives_the_same_traces(engine):
    results = []
    for options in ({}, {"fault": "no_clr_wire"}):
        with Bench(engine, **options) as bench:
            results.append(bench.shot(pulse()))
    assert_same_traces(*results)
