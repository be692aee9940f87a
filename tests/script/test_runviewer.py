import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from labscript import start, wait
from labscript_utils.connections import ConnectionTable

from labscript_fesh import Gains, GainSchedule
from labscript_fesh.labscript_devices import CoilCurrent
from labscript_fesh.runviewer_parsers import FeshbachServoParser
from labscript_fesh.simulate.runner import compile_script
from tests.script.shots import EXAMPLES

REAL_CARDS = """\
from labscript import *
from labscript_devices.NI_DAQmx.models import NI_PCIe_6363
from labscript_devices.PrawnBlaster.labscript_devices import PrawnBlaster
from labscript_fesh import Gains
from labscript_fesh.labscript_devices import *
clock = PrawnBlaster('clock', num_pseudoclocks=2)
card = NI_PCIe_6363('card', clock.clocklines[0], clock_terminal='PFI0')
DigitalOut('spare', card, 'port0/line1')
servo = FeshbachServo('servo', card, 'port0/line0', com_port='COM7')
CoilCurrent('coil', servo, 'ch0', (0, 350), gains=Gains(1, 1000), field_calibration=2)
start()
coil.ramp(0.01, 0.1, 0, 200)
coil.constant(0.15 + wait('line', 0.15), 50)
stop(0.3)
"""


def drawn(lab, clock=None):
    """A function that reads a trace at a time, as runviewer's steps show it."""
    traces = {}
    device = ConnectionTable(str(lab.path)).find_by_name("servo")
    parser = FeshbachServoParser(str(lab.path), device)
    assert parser.get_traces(lambda name, trace, *_: traces.update({name: trace}), clock) == {}
    assert all((np.diff(trace[0]) >= 0).all() for trace in traces.values())
    return lambda name, t: traces[name][1][np.searchsorted(traces[name][0], t, "right") - 1]


def test_setpoint_gate_field_and_gains(lab):
    coil = lab.start(gains=GainSchedule([0, 100], [1, 3], 1000, 0), field_calibration=(2, 1))
    coil.gate.constant(0.01, 3)
    coil.ramp(0.02, 0.1, 0, 100)
    coil.set_gains(0.13, Gains(7, 50, 1e-4))
    coil.set_gains(0.14, GainSchedule([50, 150], [10, 20], 0, 0))
    coil.off(0.15)
    lab.stop(0.2)
    at = drawn(lab)
    expected = {
        "coil": {0.005: 0, 0.015: np.nan, 0.07: 50, 0.125: 100, 0.18: 0},
        "coil.gate": {0.005: 0, 0.015: 3, 0.07: np.nan, 0.18: 0},
        "coil.field": {0.125: 201},
        "coil.kp": {0.07: 2, 0.125: 3, 0.135: 7, 0.145: 15},
        "coil.ki": {0.07: 1000, 0.135: 50, 0.145: 0},
        "coil.kd": {0.07: 0, 0.135: 1e-4},
    }
    for name, values in expected.items():
        assert {t: at(name, t) for t in values} == pytest.approx(values, rel=1e-3, nan_ok=True)


def test_the_first_instruction_after_a_wait_follows_its_trigger(lab, coil):
    coil.ramp(0, 0.1, 0, 10)
    wait("line", 0.1)
    coil.constant(0.1, 20)
    coil.constant(0.11, 30)
    lab.stop(0.2)
    # This master clock draws the wait as 50 ms long.
    at = drawn(lab, (np.array([0, 1e-6, 0.15, 0.150001]), np.array([1, 0, 1, 0])))
    assert [at("coil", t) for t in (0.149, 0.1501, 0.1599, 0.1601)] == pytest.approx(
        [10, 20, 20, 30], abs=1e-4
    )


def test_each_coil_shows_its_planned_path_from_its_default_value(lab):
    first = lab.coil(default_value=25)
    second = CoilCurrent("second", first.parent_device, "ch3", (0, 99), gains=Gains(1, 100))
    start()
    settling = first.step(0.01, 200)
    second.ramp(0, 0.02, 0, 40)
    lab.stop(0.03)
    at = drawn(lab)
    assert [at("coil", t) for t in (0, 0.0099, 0.01 + settling)] == pytest.approx(
        [25, 25, 200], rel=1e-3
    )
    # 12.5 V across 100 uH can add no more than 125 A in a millisecond.
    assert 30 < at("coil", 0.011) < 150
    assert at("second", 0.01) == pytest.approx(20, abs=0.07)


def test_with_eddy_currents_the_current_overshoots_and_the_field_does_not(lab, tmp_path):
    (tmp_path / "eddy.csv").write_text("fraction,time_constant\n0.1,0.01\n")
    coil = lab.start(eddy_currents=tmp_path / "eddy.csv", field_calibration=2, default_value=100)
    coil.ramp(0.01, 0.001, 100, 110)
    coil.off(0.2)
    lab.stop(0.3)
    at = drawn(lab)
    assert at("coil", 0.013) == pytest.approx(110 + 10 / 9 * np.exp(-2.5 / 9), abs=0.02)
    assert [at("coil.field", t) for t in (0.005, 0.013, 0.05)] == pytest.approx(
        [200, 220, 220], abs=0.02
    )
    assert at("coil.field", 0.21) == pytest.approx(22 / np.e, rel=0.15)


def test_the_real_runviewer_draws_the_example_shots(tmp_path):
    # A time in each shot, and the field then.
    examples = {
        "paper_shot": (0.5, 546.305),
        "molecule_association": (0.18, 545),
        "line_trigger": (0.18, 546),
    }
    shots = [tmp_path / f"{name}.h5" for name in examples]
    for shot in shots:
        compile_script(EXAMPLES / f"{shot.stem}.py", shot)
    # And one on the clock and card that many labs have, through their own parsers.
    on_a_clock_line = REAL_CARDS.replace("card, 'port0/line0',", "clock_line=clock.clocklines[1],")
    on_a_clock_line = on_a_clock_line.replace("DigitalOut(", "# DigitalOut(")
    for name, script in (("real_cards", REAL_CARDS), ("clock_line", on_a_clock_line)):
        examples[name] = (0.2, 100)
        (tmp_path / f"{name}.py").write_text(script)
        shots.append(tmp_path / f"{name}.h5")
        compile_script(tmp_path / f"{name}.py", shots[-1])
    driver = Path(__file__).with_name("drive_runviewer.py")
    command = [sys.executable, driver, tmp_path / "window.png", "coil,coil.field,coil.ki", *shots]
    subprocess.run(command, check=True, timeout=120)
    with np.load(tmp_path / "window.npz") as plots:
        assert len(plots) == 15
        for name, (t, field) in examples.items():
            assert np.interp(t, *plots[f"{name} coil.field"]) == pytest.approx(field, abs=1e-3)
