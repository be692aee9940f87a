"""Four coils on the real top level, against the twin."""

import numpy as np
import pytest

from gateware_amaranth.interface.faults import Fault
from labscript_fesh import GainSchedule
from labscript_fesh.program import Timeline
from labscript_fesh.program.timeline import compile_together
from tests.bench import SCHEDULE, Bench, assert_same_traces, minimum_jerk, settings

pytestmark = pytest.mark.slow

AMPS = (30, 45, 20, 60)


def programs(rate=31250):
    lines = {}
    for channel, amps in enumerate(AMPS):
        gains = SCHEDULE.to_dict()
        gains["ki"] = np.multiply(gains["ki"], 1 + channel / 10)
        made = settings(ramp_down_rate=4e4, sample_rate=rate, adc_spi_rate=(10e6, 5e6)[channel % 2])
        line = lines[channel] = Timeline(made, GainSchedule(**gains))
        line.current(1e-4 * channel, 0.003, minimum_jerk(0, amps, 0.003))
        line.wait(0.006)
        line.current(0.0065, 0.002, lambda t, amps=amps: amps + np.sin(9000 * t) / 10)
        if channel == 2:
            line.acquire(0.001, 0.009, decimation=8)
    return compile_together(lines, 0.009, reference_clock=10e6)


def both(rate=31250, **options):
    found = []
    for engine in ("twin", "gateware"):
        with Bench(engine, coils=4, wait=0.001, sample_rate=rate, **options) as bench:
            bench.rig.watch()
            found.append(bench.shot(programs(rate)))
            bench.rig.run(0.001)
            assert max(plant.output for plant in bench.rig.plants) < 0.01
    for channel in range(4):
        assert_same_traces(found[0][channel], found[1][channel])
        assert found[0][channel].error == found[1][channel].error
    return found[1], bench.rig


@pytest.mark.parametrize("rate", [31250, 125000])
def test_four_coils_with_clocks_of_their_own(rate):
    results, rig = both(rate, adc_ppm="200,-200,5000,-7000", fpga_ppm=100)
    for channel, amps in enumerate(AMPS):
        results[channel].check()
        truth = rig.truth(channel)
        held = (truth.section == 0) & (truth.t > 0.0055)
        assert truth.current[held].mean() == pytest.approx(amps, abs=0.02)


def test_a_trip_on_one_coil_ramps_the_others_down():
    results, _ = both(fault="open_sense_resistor@0.004", fault_channel=2)
    assert [results[n].fault for n in (0, 1, 3)] == [Fault.OTHER_COIL] * 3
    assert results[2].fault is Fault.FEEDBACK_CLIPPED
    # From the history: its own window was averaged.
    assert np.diff(results[2].t).max() < 33e-6
    for channel in (0, 1, 3):
        result = results[channel]
        assert result.fault_time == pytest.approx(results[2].fault_time, abs=70e-6)
        assert np.diff(result.setpoint).min() == pytest.approx(-4e4 * 32e-6, rel=1e-3)
