"""Programs keep the board's time, whatever the ADC's clock does."""

import numpy as np
import pytest

from gateware_amaranth.interface.faults import Fault
from labscript_fesh.program import Timeline
from tests.bench import SCHEDULE, Bench, both_engines, settings

SLOPE = 2000.0


def ramp(length=0.015, **options):
    line = Timeline(settings(planning=False, ramp_down_rate=3e4), SCHEDULE)
    line.current(0, length, lambda t: SLOPE * t)
    return line.compile(length, **options)


@both_engines
@pytest.mark.parametrize(
    ("adc_ppm", "fpga_ppm", "reference"), [(9000, 0, None), (-9000, 0, None), (7000, -1500, 10e6)]
)
def test_a_ramp_keeps_its_slope_from_each_sample_to_the_next(engine, adc_ppm, fpga_ppm, reference):
    with Bench(engine, adc_ppm=adc_ppm, fpga_ppm=fpga_ppm) as bench:
        bench._channel.record_setpoint = True
        result = bench.shot(ramp(reference_clock=reference))
    result.check()
    played, period = result.validation[result.t < 0.0149], 32e-6 / (1 + adc_ppm * 1e-6)
    late = (played - played[0]) / SLOPE - np.arange(len(played)) * period
    # The reference counts in steps of 100 ns. Counting samples would be 60 to 130 us out.
    assert len(played) > 450 and np.abs(late).max() < 0.2e-6


@both_engines
def test_losing_the_reference_ramps_down(engine):
    with Bench(engine, fault="no_reference@0.005") as bench:
        result = bench.shot(ramp(reference_clock=10e6))
        assert result.fault is Fault.REFERENCE
        assert result.fault_time == pytest.approx(0.005, abs=2e-4)
        assert bench.rig.plant.take_peak() < 11 and bench.rig.plant.output < 0.01


@both_engines
def test_a_falling_trigger_is_the_end_of_the_rigs_pulse(engine):
    times = []
    for edge in ("rising", "falling"):
        with Bench(engine) as bench:
            times.append(bench.shot(ramp(0.001, trigger_edge_type=edge)).t[0])
    assert times[0] - times[1] == pytest.approx(200e-9)
