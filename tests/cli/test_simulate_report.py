"""What `fesh simulate` says of misses and of heat."""

import math
import re
from dataclasses import replace

import pytest

from labscript_fesh import GainSchedule
from labscript_fesh.coil.gains import model_columns, model_of
from tests.bench import plant_file
from tests.cli.test_simulate import simulate, written
from tests.script.shots import EXAMPLES

HOLD = "coil.minjerk_ramp(0, 0.02, 0, 150)\ncoil.off(0.12)\n"
#: The default coil's copper, which is its whole resistance less that of open MOSFETs.
OHMS = 0.032 - 1 / (2 * 3 * 70**2 / 400 * 7)


@pytest.fixture
def report(tmp_path, capsys):
    def run(body, port=None, edit=("", ""), code=0, **options):
        script = written(tmp_path, body, **options)
        script.write_text(script.read_text().replace(*edit))
        assert simulate(script, tmp_path / "shot.h5", *(["--port", port] if port else [])) == code
        return "".join(capsys.readouterr())

    return run


def numbers(text, pattern):
    found = re.search(pattern.replace("#", r"([-+]?\d[\d.,]*)"), text)
    return [float(each.replace(",", "")) for each in found.groups()]


def test_a_missed_shot_exits_with_1(report):
    body = f"{HOLD}coil.require(0.1, 0.12, WITHIN, 'mA')\nstop(0.13)"
    (met,) = numbers(report(body, edit=("WITHIN", "50")), "0.12 s: met, within # mA")
    text = report(body, edit=("WITHIN", f"{0.9 * met}"), code=1)
    assert numbers(text, "missed: required within .* # mA (?:low|high)") == [met]
    assert "missed: the current never" in report(
        f"{HOLD}stop(0.13)", "virtual://coil?supply=4.7", edit=("0.12", "0.05"), code=1
    )


def test_a_ramp_is_set_against_the_script_at_the_samples_own_times(report):
    text = report("coil.ramp(0, 0.04, 0, 160)\ncoil.acquire('a', 0.02, 0.03)\nstop(0.04)")
    # Half a sample of this ramp is 64 mA.
    assert abs(numbers(text, "script: # A")[0]) < 0.015


@pytest.mark.parametrize("with_class", [False, True])
def test_a_current_that_cannot_reverse_is_warned_of_and_reported(report, with_class):
    edit = "(0, 200)", "(-200, 200)" + ", BidirectionalCoilDriver" * with_class
    body = "coil.ramp(0, 0.02, 0, 20, units='A')\ncoil.ramp(0.03, 0.02, 20, -30, units='A')\n"
    text = report(f"{body}stop(0.06)", edit=edit)
    assert "script goes down to -30 A" in report(
        "coil.constant(0, -30, 'A')\nstop(0.01)", edit=edit
    )
    assert "reach far below zero" in text and "goes down to -30 A" in text
    assert numbers(text, "script: # A") == pytest.approx([30], abs=0.01)


@pytest.mark.parametrize(("supply", "henries"), [(12.5, 100e-6), (24, 300e-6)])
def test_the_heat_of_a_hold_and_of_its_cut(report, tmp_path, supply, henries):
    port = f"virtual://coil?plant={plant_file(tmp_path, supply=supply, inductance=henries)}"
    text = report(f"{HOLD}coil.acquire('start', 0, 0.001)\nstop(0.13)", port)
    joules, watts = numbers(text, "V: # J, and at most # W")
    assert watts == pytest.approx(150 * (supply - 150 * OHMS), rel=0.02)
    # A minimum-jerk ramp's mean is 1/2, and its mean square 181/462.
    ramp = 0.02 * (150 * supply / 2 - 150**2 * OHMS * 181 / 462) - henries * 150**2 / 2
    assert joules == pytest.approx(15 * (supply - 150 * OHMS) + ramp, rel=0.015)
    # The current decays exponentially towards -back, through 52 V and 1/6 ohm.
    ohms = OHMS + 1 / 6
    back = (52 - supply) / ohms
    charge = henries / ohms * (150 - back * math.log(1 + 150 / back))
    squares = (henries * 150**2 / 2 - (52 - supply) * charge) / ohms
    cut = numbers(text, "cut of # A at t = # s puts # J")
    assert cut == pytest.approx([150, 0.12, 52 * charge + squares / 6], rel=0.03)


def test_the_suggested_budget_fits_the_shot_and_no_much_longer_one(report):
    text = report(f"{HOLD}stop(0.13)", "virtual://coil?supply=12.5")
    options = eval(f"dict({re.search('s fits (.*)', text)[1]})")
    assert "no budget" not in report(f"{HOLD}stop(0.13)", **options)
    assert "mosfet_budget" in report(f"{HOLD}stop(0.3)", edit=("0.12", "0.2"), code=1, **options)


def test_a_trip_is_a_cut_too(report):
    text = report(
        f"{HOLD}stop(0.13)", "virtual://coil?supply=12.5&fault=feedback_stopped@0.05", code=1
    )
    assert numbers(text, "cut of # A at t = # s") == pytest.approx([150, 0.05], rel=0.03)
    assert numbers(text, "at most # W")[0] < 1300


def test_a_long_hold_has_all_its_heat(report, monkeypatch):
    monkeypatch.setattr("labscript_fesh.simulate.stand_in._LONG_HOLD", 0.1)
    body = "coil.constant(0, 100)\ncoil.acquire('a', 0, 0.01)\ncoil.off(3)\nstop(3.01)"
    text = report(body, "virtual://coil?supply=12.5")
    assert numbers(text, "V: # J") == pytest.approx([300 * (12.5 - 100 * OHMS)], rel=0.01)
    assert numbers(text, "cut of # A") == pytest.approx([100], rel=0.03)


def test_no_watts_come_from_volts_that_were_never_measured(report, tmp_path):
    tuned = GainSchedule.load(EXAMPLES / "gains.csv")
    columns = {name: values for name, values in tuned.to_dict().items() if "supply" not in name}
    model = model_of(tuned)
    guessed = replace(model, supply=2 * model.supply, resistance=2 * model.resistance)
    GainSchedule(**columns | model_columns(guessed)).save(tmp_path / "guessed.csv")
    GainSchedule(**columns | model_columns(model), supply_voltage=12.5).save(tmp_path / "known.csv")

    def text(schedule, **options):
        return report(
            f"{HOLD}stop(0.13)", edit=("EXAMPLES / 'gains.csv'", repr(schedule)), **options
        )

    assert "no watts are given" in text("guessed.csv") and " W" not in text("guessed.csv")
    for known in (text("known.csv"), text("guessed.csv", supply_voltage=12.5)):
        assert numbers(known, "at most # W") == pytest.approx([150 * (12.5 - 150 * OHMS)], rel=0.03)


@pytest.mark.slow
def test_the_heat_on_ngspice(report):
    port = f"virtual://spice?netlist={EXAMPLES / 'benches' / 'plain.cir'}"
    body = f"{HOLD}coil.require(0.03, 0.04, 0.5)\nstop(0.13)"
    text = report(body, port, supply_voltage=12.5, coil_resistance=0.03)
    assert numbers(text, "at most # W") == pytest.approx([1200], rel=0.03) and ": met" in text
    assert numbers(text, "puts # J") == pytest.approx([1.3], rel=0.2)
