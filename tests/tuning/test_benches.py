"""What `fesh measure` makes of benches that are not our model, with ngspice as the plant."""

import re
from pathlib import Path

import pytest

from labscript_fesh.driver import Controller
from labscript_fesh.program import CoilSettings
from labscript_fesh.tuning import Measurement, MeasurementError, tune

pytestmark = pytest.mark.slow

BENCHES = Path(__file__).parents[2] / "examples" / "benches"


@pytest.fixture
def measure(tmp_path):
    def measure(name, changes=(), limit=350, **options):
        """`changes` are pairs of a pattern in the netlist, and what takes its place."""
        text = (BENCHES / f"{name}.cir").read_text()
        for pattern, replacement in changes:
            text, count = re.subn(pattern, replacement, text, flags=re.MULTILINE)
            assert count
        (tmp_path / "bench.cir").write_text(text)
        settings = CoilSettings(limits=(0, limit), supply_voltage=12.5)
        with Controller(f"virtual://spice?netlist={tmp_path / 'bench.cir'}") as controller:
            job = Measurement(controller, settings, duty_cycle=1, **options)
            try:
                job.run()
            finally:
                assert not controller.status().fault
        return job

    return measure


def test_an_oscillation_is_named_and_the_damper_that_is_advised_cures_it(measure):
    with pytest.raises(MeasurementError, match="oscillates by itself") as refusal:
        measure("oscillating")
    ohms, microfarads = re.search(r"about (\S+) ohms with (\S+) uF", str(refusal.value)).groups()
    damper = f"Rdamper plus x {ohms}\nCdamper x drain {microfarads}u\n.end"
    assert measure("oscillating", [(r"^\.end$", damper)], currents=[100]).response.sweeps


@pytest.mark.parametrize("kilohertz", [11.5, 20])
def test_an_oscillation_has_its_true_frequency_even_past_half_the_sample_rate(measure, kilohertz):
    # A tone of a known frequency on the reading, whose phase starts when the gate opens.
    tone = (
        "Bclock 0 clock I=V(dac0)>1 ? 1 : -V(clock)*1e5\nCclock clock 0 1\n"
        f"Bsense sense0 0 V=I(Vcoil0)/150*(1+0.1*sin(6.2832e3*{kilohertz}*V(clock)))"
    )
    with pytest.raises(MeasurementError, match=rf"by itself at {kilohertz:g} kHz, with"):
        measure("plain", [(r"^Hsense0.*", tone)])


@pytest.mark.parametrize(
    ("changes", "sensor"),
    [
        ([], "feedback"),
        ([(r"^Hvalidation0.*", "")], "feedback"),
        ([("sense0 0 Vlead", "sense0 0 Vcoil0"), ("n0 0 Vcoil0", "n0 0 Vlead")], "validation"),
    ],
    ids=["by the other sensor", "by itself", "the validation"],
)
def test_a_sensor_outside_the_freewheel_loop(measure, changes, sensor):
    with pytest.raises(MeasurementError, match=f"the {sensor} sensor is outside the freewheel"):
        measure("sensor_outside_freewheel", changes)


@pytest.mark.parametrize(("farads", "hertz"), [(0.001, 10_000), (0.1, 200), (1, 200)])
def test_a_supply_in_its_current_limit(measure, farads, hertz):
    with pytest.raises(MeasurementError, match=r"in its current limit at 19[89]"):
        measure("current_limit", [("farads=0.1", f"farads={farads}"), (r"\*200}", f"*{hertz}}}")])


def test_a_sagging_supply_gets_a_note(measure):
    (note,) = measure("slow_supply", currents=[100]).notes
    assert "the supply sags" in note


@pytest.mark.parametrize("name", ["freewheel", "damper", "tight_shorted_turn"])
def test_a_sound_bench_gets_no_diagnosis(measure, name):
    assert not measure(name, currents=[100]).notes


@pytest.mark.parametrize("name", ["tight_shorted_turn", "gate_1k"])
def test_the_loop_has_the_bandwidth_that_was_predicted(measure, name):
    tuning = tune(measure(name, currents=[10, 340]).response, 500, tolerance=0)
    currents = [each.current for each in tuning.fits]
    closed = measure(name, gains=tuning.schedule, currents=currents).response
    predicted = [each.bandwidth for each in tuning.margins]
    assert [sweep.bandwidth() for sweep in closed.sweeps] == pytest.approx(predicted, rel=0.05)
