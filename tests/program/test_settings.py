import math

import numpy as np
import pytest

from labscript_fesh.coil.settings import table_properties
from labscript_fesh.errors import InputError
from labscript_fesh.program import CoilSettings
from labscript_fesh.program.wire.config import config_registers


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"limits": None}, r"give two finite numbers, such as \(0, 350\)"),
        ({"limits": (0, math.nan)}, "two finite numbers"),
        ({"limits": (350, 0)}, r"\(lowest, highest\)"),
        ({"limits": (0, 380)}, "beyond the ADC's range, which ends at 375 A"),
        ({"over_current": 340}, "above the upper limit"),
        ({"over_current": 375}, "inside the ADC's range"),
        ({"gate_limits": (-1, 10)}, "inside dac_range"),
        ({"dac_range": (0, 5)}, "jumper"),
        ({"polarity": 0}, "give 1, or -1"),
        ({"interlock": "no"}, "give True or False"),
        ({"max_on_time": -1}, "above 0"),
        ({"sample_rate": 500000}, r"31250 \(OSR 512\)"),
        ({"adc_spi_rate": 30e6}, "give 1000000 to 25000000 Hz"),
        ({"sample_rate": 125000, "dac_spi_rate": 2e6}, "give 3333334 to"),
        ({"coil_budget": (100, 5000)}, "needs coil_resistance"),
        ({"tracking_time": 100}, "more than the controller can count"),
        ({"continuous_current": 351}, "above the upper limit"),
        ({"switching_time": -1}, "0 or more"),
        ({"planning": "no"}, "give True or False"),
        ({"max_ontime": 5}, "did you mean 'max_on_time'"),
    ],
)
def test_mistakes_name_the_setting_and_the_cure(changes, message):
    with pytest.raises(InputError, match=message):
        config_registers(CoilSettings.from_dict({"limits": (0, 350)} | changes))


@pytest.mark.parametrize(("upper", "trip"), [(350, 357), (374, 374.5)])
def test_over_current_is_two_percent_above_the_limit_but_inside_the_adcs_range(upper, trip):
    assert CoilSettings(limits=(0, upper)).over_current == pytest.approx(trip)


def test_numpy_values_become_plain_and_survive_a_round_trip():
    made = CoilSettings(limits=np.array([0, 350]), amps_per_volt=np.float32(150))
    assert repr(made.limits) == "(0.0, 350.0)"
    assert CoilSettings.from_dict(made.to_dict()) == made


def test_the_spi_clock_is_never_faster_than_asked():
    made = CoilSettings(limits=(0, 350), adc_spi_rate=12e6, dac_spi_rate=12.5e6)
    assert (made.adc_divider, made.dac_divider) == (5, 4)


def test_only_new_safety_settings_enter_the_connection_table_and_not_at_their_defaults():
    def table(**changes):
        return table_properties(CoilSettings(limits=(0, 350), **changes))

    assert not {"planning", "switching_time", "continuous_current"} & table().keys()
    assert table(planning=False) == table()
    for given in ({"continuous_current": 25}, {"switching_time": 0.01}):
        assert table(**given) == table() | given


@pytest.mark.parametrize("rate", [7812.5, 31250, 125000])
@pytest.mark.parametrize("seconds", [0.01, 10, 3600])
def test_the_gateware_cuts_within_a_tenth_of_a_second_of_max_on_time(rate, seconds):
    config = config_registers(CoilSettings(limits=(0, 350), max_on_time=seconds, sample_rate=rate))
    assert seconds <= config["on_samples"] / rate
    assert 0.09 < (config["on_samples"] + config["on_grace"]) / rate - seconds < 0.1
