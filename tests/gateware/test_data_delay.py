"""ADC data that come late, as through a long cable or an isolator."""

import numpy as np
import pytest

from gateware_amaranth.interface.faults import Fault
from labscript_fesh import FeshError
from tests.bench import Bench, assert_same_traces, both_engines, plant_file, pulse


def true_hold(engine, spi_rate, delay, **options):
    program = pulse(amps=20, rise=0.002, hold=0.006, adc_spi_rate=spi_rate)
    with Bench(engine, adc_delay=delay, **options) as bench:
        bench.rig.watch()
        result = bench.shot(program)
        result.check()
        truth, delays = bench.rig.truth(), bench.status().data_delays
    assert truth.current.max() < 20.5
    assert np.interp(0.0082, truth.t, truth.current) == pytest.approx(20, abs=0.1)
    assert delays == pytest.approx((delay, delay), abs=41e-9)
    return result


@pytest.mark.parametrize("divider", [*range(2, 11), 13, 17, 21, 25, 50])
def test_every_rate_and_delay_on_the_twin(divider):
    for cycles in range(divider % 3, 21, 3):
        true_hold("twin", 50e6 / divider, cycles * 20e-9)


@pytest.mark.parametrize(
    ("spi_rate", "delay"),
    [(10e6, 40e-9), (10e6, 105e-9), (10e6, 400e-9), (25e6, 400e-9), (16.7e6, 230e-9), (1e6, 4e-7)],
)
@pytest.mark.slow
def test_the_gateware_reads_late_data_as_the_twin_does(spi_rate, delay):
    assert_same_traces(*(true_hold(engine, spi_rate, delay) for engine in ("twin", "gateware")))


@both_engines
@pytest.mark.parametrize("offset", [0, 0.05])
def test_with_no_noise_to_show_the_delay_before_the_shot(engine, offset, tmp_path):
    true_hold(engine, 10e6, 130e-9, noise=0, plant=plant_file(tmp_path, sensor_offset=offset))


@both_engines
def test_a_delay_past_all_reach_drives_nothing(engine):
    with Bench(engine, adc_delay=600e-9) as bench:
        try:
            message = bench.shot(pulse()).error
        except FeshError as error:
            message = str(error)
        assert "cable" in message
        assert bench.rig.plant.take_peak() < 0.01


def test_a_delay_that_grows_under_current_cuts_it():
    with Bench() as bench:
        bench.rig.run(0.01)
        bench.upload(pulse(hold=0.05))
        bench.arm()
        bench.rig.run(0.03)
        bench.rig.wiring.board["adc_delay"] = 7
        result = bench.finish(1)
        assert result.fault is Fault.ADC_TIMING
        assert bench.rig.plant.take_peak() < 80
