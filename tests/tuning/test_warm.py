"""Measuring MOSFETs that warm up, judged by the plant's true current and against a cold plant."""

import functools
from typing import NamedTuple

import numpy as np
import pytest
from scipy.signal import lfilter

from labscript_fesh.coil.gains import model_of
from labscript_fesh.driver import Controller
from labscript_fesh.program import CoilSettings
from labscript_fesh.tuning import Measurement, Response, fit, tune
from labscript_fesh.virtual.protocol_virtual import Serial
from tests.coils import DEFAULT
from tests.steps import hold_error, run_steps, some_steps

#: The supply's volts, the limit, and the plant file's other keys.
PLANTS = {
    "5 V": (5, 350, "inductance = 30e-6\nresistance = 0.01"),
    "7.2 V, to its ceiling": (7.2, 350, ""),
    "12 V, 10 mH": (12, 50, "inductance = 10e-3\nresistance = 0.2"),
    "12.5 V": (12.5, 350, ""),
    "15 V, to its ceiling": (15, 350, "inductance = 400e-6\nresistance = 0.055\nthreshold = 3.8"),
    "24 V": (24, 300, "inductance = 300e-6\nresistance = 0.05"),
    "36 V": (36, 150, "inductance = 2e-3\nresistance = 0.2\nmosfets = 6\nclamp_voltage = 80"),
    "48 V": (48, 227, "resistance = 0.06\nclamp_voltage = 100"),
}


class Measured(NamedTuple):
    response: Response
    notes: list[str]
    #: The most of any pulse.
    joules: float
    amps: float
    kelvin: float


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    @functools.cache
    def measure(name, heat):
        volts, limit, keys = PLANTS[name]
        folder = tmp_path_factory.mktemp("plant")
        (folder / "p.toml").write_text(f"supply = {volts}\n{keys}")
        port = Serial(f"virtual://coil?pace=stepped&heat={heat}&plant={folder / 'p.toml'}")
        rig, pulses = port.rig, []
        rig.watch()

        class Watched(Controller):
            def run(self, program):
                result, amps = super().run(program), rig.truth().current
                watts = amps * (volts - amps * rig.plant.parameters[0]["resistance"])
                plant = rig.plant.parameters[0]
                terms = zip(plant["kelvin_per_watt"][:4], plant["cooling"], strict=False)
                each = watts / plant["mosfets"]
                kelvin = sum(lfilter([rise * k], [1, k - 1], each) for rise, k in terms).max()
                pulses.append((watts.sum() * rig.period, amps.max(), kelvin))
                return result

        with Watched(port) as controller:
            # The rig cools for 23 s after each pulse, whatever the duty cycle.
            settings = CoilSettings(limits=(0, limit), supply_voltage=volts)
            job = Measurement(controller, settings, duty_cycle=1)
            job.run().save(folder / "r.csv")
        return Measured(Response.load(folder / "r.csv"), job.notes, *np.max(pulses, axis=0))

    return measure


@pytest.mark.parametrize("name", PLANTS)
@pytest.mark.slow
def test_heat_makes_no_pulse_hotter_and_does_not_bend_the_response(measured, name):
    cold, warm = measured(name, 0), measured(name, 1)
    assert warm.joules < 1.5 * cold.joules
    assert warm.amps <= PLANTS[name][1]

    fits = fit(warm.response)
    assert not any(each.problem for each in fits)
    # Nearer the ceiling the gate depends on the copper's temperature, which does differ.
    gates, currents = cold.response.static.T
    sweeps = [s for s in warm.response.sweeps if 0.05 < s.current / currents[-1] < 0.8]
    expected = np.interp([s.current for s in sweeps], currents, gates)
    fall = 6e-3 * warm.kelvin
    assert [s.gate for s in sweeps] == pytest.approx(expected, abs=0.01 + 0.05 * fall)


@pytest.mark.parametrize("name", ["12.5 V", "48 V"])
@pytest.mark.slow
def test_a_warm_measurement_gives_the_cold_ones_schedule(measured, name):
    cold, warm = (tune(measured(name, heat).response, 2000).schedule for heat in (0, 1))
    for amps in np.linspace(0.05, 0.8, 8) * PLANTS[name][1]:
        assert warm.at(amps).kp == pytest.approx(cold.at(amps).kp, rel=0.05)
        assert warm.at(amps).ki == pytest.approx(cold.at(amps).ki, rel=0.05)
    assert model_of(warm).inductance == pytest.approx(100e-6, rel=0.03)
    assert warm.supply_voltage == model_of(warm).supply == PLANTS[name][0]


def test_the_figures_of_steps_and_holds_stand_on_a_coil_that_was_measured_warm(measured):
    gains = tune(measured("12.5 V", 1).response, 2000).schedule
    cold = run_steps(DEFAULT, gains, some_steps(DEFAULT.top, 24, seed=1))
    assert (cold.overshoot <= 0.01 * cold.size).all()
    assert (cold.coarse <= cold.allowed(DEFAULT)).all()
    assert (cold.fine <= cold.allowed(DEFAULT) + 1e-3).all()
    warm = run_steps(DEFAULT, gains, some_steps(250, 16), "heat=1&noise=0")
    assert (warm.overshoot <= np.maximum(0.01 * warm.size, 0.1)).all()
    for amps in (50, 150, 337.5):
        assert hold_error(DEFAULT.url("heat=1&noise=0"), gains, amps, hold=0.3) < 10e-6


@pytest.mark.parametrize(
    ("url", "settings"),
    [
        ("", {"max_slew": 3000}),
        ("", {"max_on_time": 0.12}),
        ("cycle=0.5", {}),
        ("sample_rate=7812.5", {"sample_rate": 7812.5}),
    ],
    ids=["max_slew", "max_on_time", "little rest", "slow ADC"],
)
@pytest.mark.slow
def test_warm_mosfets_are_measured_and_checked_with_other_settings(url, settings):
    settings = CoilSettings(limits=(0, 200), **settings)
    port = Serial(f"virtual://coil?pace=stepped&heat=1&{url}")
    with Controller(port) as controller:
        response = Measurement(controller, settings, currents=[50, 150], duty_cycle=1).run()
        gains = tune(response, 500, tolerance=0).schedule
        check = Measurement(controller, settings, gains=gains, currents=[150], duty_cycle=1)
        assert check.run().sweeps[0].bandwidth() == pytest.approx(500, rel=0.1)
    assert port.rig.plant.take_peak() <= 200


@pytest.mark.slow
def test_it_says_how_hot_the_junctions_get(measured):
    hot = measured("24 V", 1)
    (note,) = hot.notes
    assert float(note.split("about ")[1].split(" K")[0]) == pytest.approx(hot.kelvin, rel=0.15)
    assert not measured("12.5 V", 1).notes
