import os
import re
import stat
import subprocess
import sys
from pathlib import Path

import h5py
import lyse
import numpy as np
import pytest
import runmanager
from matplotlib.image import imread

from labscript_fesh.cli import main
from labscript_fesh.driver import Controller
from labscript_fesh.simulate.report import ErrorReport
from tests.script.shots import EXAMPLES

TABLE = """\
from labscript import *
from labscript_utils.unitconversions import *
from tests.script.shots import *
card = DummyIntermediateDevice('card', DummyPseudoclock('clock').clockline)
servo = FeshbachServo('servo', card, 'do0', com_port='COM7')
CoilCurrent('coil', servo, 'ch0', (0, 200), gains=(GAINS := EXAMPLES / 'gains.csv'), **options)
start()
"""
PULSE = "coil.minjerk_ramp(0, 0.1, 0, 100)\nstop(0.2)\n"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "résultats 1" / "shot.h5"


def simulate(script, out, *arguments):
    return main(["simulate", str(script), "--out", str(out), *map(str, arguments)])


def written(folder, body, **options):
    (folder / "shot.py").write_text(f"options = {options}\n{TABLE}{body}", encoding="utf-8")
    return folder / "shot.py"


def trace(out, name):
    return lyse.Run(str(out), no_write=True).get_trace(name)


def test_the_papers_shot_from_a_shell_with_no_labscript_profile(tmp_path, out):
    home = tmp_path / "home"
    home.mkdir()
    environment = os.environ | {"HOME": str(home), "USERPROFILE": str(home), "LOGNAME": os.sep}
    command = [sys.executable, "-m", "labscript_fesh", "simulate", EXAMPLES / "paper_shot.py"]
    done = subprocess.run([*command, "--out", out], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "simulated" in done.stdout
    assert not (home / "labscript-suite").exists()
    assert list(out.parent.iterdir()) == [out] and out.stat().st_size < 1e6
    t, current = trace(out, "coil")
    assert current[(t > 0.2) & (t < 1)].mean() == pytest.approx(337.5, rel=5e-6)
    assert lyse.data(str(out))["run time"] is not None


def test_the_association_sweep_follows_its_globals(tmp_path, out):
    file = str(tmp_path / "globals.h5")
    runmanager.new_globals_file(file)
    runmanager.new_group(file, "sweep")
    for name, value in {"sweep_rate": "125 * 2", "final_field": "500"}.items():
        runmanager.new_global(file, "sweep", name)
        runmanager.set_value(file, "sweep", name, value)
    script = EXAMPLES / "molecule_association.py"
    assert simulate(script, out, "--globals", file, "--global", "final_field=544") == 0
    t, current = trace(out, "sweep")
    field = np.interp([0.158, 0.172, 0.195], t, 0.5 + 1.6172 * current)
    assert field == pytest.approx([550, 547, 544], abs=0.1)
    assert lyse.data(str(out))["sweep_rate"] == 250


def test_the_line_trigger_example(out):
    assert simulate(EXAMPLES / "line_trigger.py", out, "--port", "virtual://coil?wait=0.017") == 0
    assert 0.5 + 1.6172 * trace(out, "probe")[1].mean() == pytest.approx(546, abs=0.005)
    with h5py.File(out, "r") as file:
        assert file["data/servo"].attrs["wait_lengths"] == pytest.approx([0.017], abs=2e-4)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"polarity": -1, "amps_per_volt": 100, "dac_range": (-10, 10)},
        {"sample_rate": 125000, "interlock": True},
    ],
)
def test_a_real_port_becomes_a_rig_with_the_labs_wiring(tmp_path, out, options):
    assert simulate(written(tmp_path, PULSE, **options), out) == 0
    t, current = trace(out, "coil")
    assert np.interp(0.19, t, current) == pytest.approx(100, abs=0.01)
    t, gate = trace(out, "coil_gate")
    assert np.interp(0.19, t, gate) == pytest.approx(4, abs=0.5)


@pytest.mark.parametrize(
    "fault, words",
    [
        ("shorted_mosfet@0.05", "over-current: "),
        ("missed_trigger", "missed"),
        ("unplug@0.1", "link"),
    ],
)
def test_a_failed_shot_exits_non_zero_and_is_still_saved(tmp_path, out, capsys, fault, words):
    assert simulate(written(tmp_path, PULSE), out, "--port", f"virtual://coil?fault={fault}") == 1
    with h5py.File(out, "r") as file:
        error = file["data/servo"].attrs["error"]
    assert words in error and error in capsys.readouterr().err
    assert (len(trace(out, "coil")[0]) > 1000) == (fault != "missed_trigger")


@pytest.mark.parametrize(
    "body, words",
    [
        ("coil.constant(0.1, 201)", "shot.py, line 9: coil: the constant at t = 0.1 s"),
        ("stop(hold)", "'hold' is not defined. If it is a runmanager global, give --global"),
        ("stop(", "SyntaxError"),
        ("raise SystemExit(0)", "exits before its end"),
        ("", "never calls stop()"),
    ],
)
def test_a_compile_error_is_one_line_and_keeps_the_last_file(tmp_path, out, capsys, body, words):
    assert simulate(written(tmp_path, "stop(0.01)"), out) == 0
    before = out.read_bytes()
    assert simulate(written(tmp_path, body), out) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line
    assert out.read_bytes() == before and list(out.parent.iterdir()) == [out]


def test_bad_arguments(tmp_path, out, capsys):
    script, measured = written(tmp_path, PULSE), tmp_path / "measured.h5"
    h5py.File(measured, "w").close()
    for arguments, words in [
        ((script, out, "--port", "COM7"), "is not the virtual rig"),
        ((script, out, "--global", "3"), "NAME=VALUE"),
        ((script, out, "--globals", script), "cannot read runmanager globals"),
        ((tmp_path / "none.py", out), "there is no file"),
        ((script, measured), "did not make it"),
        ((script, script), "did not make it"),
        ((script, out, "--plot", script), "ends in .png"),
    ]:
        assert simulate(*arguments) == 1
        assert words in capsys.readouterr().err
    assert not out.exists()


def figures(text, subject):
    """The numbers in the report's line about `subject`."""
    (line,) = [line for line in text.splitlines() if subject in line]
    return [float(number) for number in re.findall(r"[-+]?\d[\d.]*(?:e-?\d+)?", line)]


def test_the_report_gives_the_error_and_the_overshoot_that_the_saved_trace_has(
    tmp_path, out, capsys
):
    body = "coil.ramp(0, 0.02, 0, 50)\ncoil.constant(0.03, 110)\nstop(0.05)\n"
    picture = tmp_path / "new folder" / "shot.png"
    assert simulate(written(tmp_path, body, planning=False), out, "--plot", picture) == 0
    t, current = trace(out, "coil")
    report = capsys.readouterr().out
    assert figures(report, "largest error") == pytest.approx([-60, 0.03], rel=3e-3)
    overshoot = current.max() - 110
    assert overshoot > 5
    expected = [overshoot, t[current.argmax()], overshoot / 0.6, 60]
    assert figures(report, "overshoot") == pytest.approx(expected, rel=5e-3)
    assert np.ptp(imread(picture)[..., :3], axis=2).max() > 0.5


def test_a_report_on_currents_with_known_faults():
    t = np.arange(400) * 1e-3
    asked = np.repeat([10.0, 300, 200, 100], [100, 2, 198, 100])
    # It is still on its way up to 300 A when 200 A is asked for, and that is no overshoot.
    current = np.interp(t, [0.099, 0.11, 0.299, 0.305, 0.311], [10, 200, 200, 97, 100])
    report = ErrorReport.of(t, current, asked, t < 0.39)
    assert [each.overshoot for each in report.landings] == pytest.approx([0, 0, 3], abs=1e-9)
    assert report.landings[-1].overshoot_time == pytest.approx(0.305)
    assert report.landings[1].settling_time == pytest.approx(0.008)
    assert report.worst == 100
    assert "the hold at t = 0.10000 s ends before the current has settled" in report.lines()
    assert ErrorReport.of(t, current, asked, t < 0).lines() == []


@pytest.mark.parametrize(
    "body, start, final",
    [
        ("coil.minjerk_ramp(0.01, 0.06, 0, 337)\ncoil.ramp(0.1, 100e-6, 337, 330)", 337, 330),
        ("coil.sine_ramp(0.1, 0.5e-3, 0, 100)", 0, 100),
        ("coil.constant(0.02, 200)\ncoil.step(0.1, 50)", 200, 50),
    ],
)
def test_what_the_coil_cannot_follow_lands_late_but_does_not_overshoot(
    tmp_path, out, body, start, final
):
    script = written(tmp_path, f"{body}\ncoil.acquire('coil', 0, 0.119)\nstop(0.12)")
    script.write_text(script.read_text().replace("(0, 200)", "(0, 350)"))
    assert simulate(script, out, "--port", "virtual://coil?noise=0.1") == 0
    t, current = trace(out, "coil")
    assert ((current[t > 0.1] - final) / (final - start)).max() < 0.01
    assert current[t > 0.11] == pytest.approx(final, abs=0.02)


def test_a_step_returns_the_time_after_which_it_has_settled(tmp_path, out):
    body = "t = 0.01 + coil.step(0.01, 150)\ncoil.acquire('after', t, t + 0.005)\nstop(0.03)"
    assert simulate(written(tmp_path, body), out) == 0
    t, current = trace(out, "after")
    assert 0.011 < t[0] < 0.015 and current == pytest.approx(150, rel=1e-3)


def test_the_file_is_closed_while_the_rig_runs_at_its_own_pace(tmp_path, out, monkeypatch):
    finish, seen = Controller.finish_each, []

    def watched(controller, **options):
        files = h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE)
        seen.append([each for each in files if os.fsencode(out.parent) in each.name])
        seen.append(controller._link.port.rig.options.pace)
        return finish(controller, **options)

    monkeypatch.setattr(Controller, "finish_each", watched)
    script = written(tmp_path, "stop(0.01)")
    assert simulate(script, out) == simulate(script, out, "--port", "virtual://coil?pace=fast") == 0
    assert seen == [[], "stepped", [], "fast"]


def test_a_console_that_cannot_print_the_files_name(tmp_path, monkeypatch):
    with (tmp_path / "console").open("w", encoding="cp1252") as console:
        monkeypatch.setattr(sys, "stdout", console)
        assert simulate(written(tmp_path, "stop(0.01)"), tmp_path / "線圈" / "shot.h5") == 0
    assert "\\u7dda" in (tmp_path / "console").read_text("cp1252")


def test_files_are_made_in_their_own_folder_with_its_permissions(tmp_path, out, monkeypatch):
    moved, replace = [], os.replace
    monkeypatch.setattr(os, "replace", lambda *paths: moved.append(paths) or replace(*paths))
    picture = out.with_suffix(".png")
    assert simulate(written(tmp_path, "stop(0.01)"), out, "--plot", picture) == 0
    ours = [(Path(a).parent, Path(b)) for a, b in moved if Path(b).parent == out.parent]
    assert ours == [(out.parent, out), (out.parent, picture)]
    (plain := out.with_name("plain")).touch()
    assert {stat.S_IMODE(path.stat().st_mode) for path in (out, picture)} == {
        stat.S_IMODE(plain.stat().st_mode)
    }


def test_the_two_coil_example(out, capsys):
    assert simulate(EXAMPLES / "two_coils.py", out) == 0
    assert np.interp(0.06, *trace(out, "quadrupole")) == pytest.approx(120, abs=0.1)
    assert 0.5 + 1.6172 * np.interp(0.16, *trace(out, "feshbach")) == pytest.approx(546, abs=0.1)
    report = capsys.readouterr().out
    assert "servo, feshbach: " in report and "servo, quadrupole: " in report


def test_the_rig_gets_enough_coils_each_with_its_own_wiring(tmp_path, out):
    script = written(tmp_path, f"third.minjerk_ramp(0, 0.05, 0, 30)\n{PULSE}")
    third = "CoilCurrent('third', servo, 'ch2', (0, 40), gains=GAINS, amps_per_volt=120)"
    script.write_text(script.read_text().replace("start()", f"{third}\nstart()"))
    assert simulate(script, out) == 0
    for name, amps in (("coil", 100), ("third", 30)):
        assert np.interp(0.19, *trace(out, name)) == pytest.approx(amps, abs=0.05)
    assert np.interp(0.19, *trace(out, "third_gate")) == pytest.approx(3.55, abs=0.2)


def test_the_series_switch_opens_the_rigs_circuit_and_the_current_comes_back_gently(tmp_path, out):
    body = "coil.ramp(0, 0.02, 0, 100)\nigbt.go_low(0.04 + 8e-6)\nigbt.go_high(0.11)\nstop(0.13)"
    script = written(tmp_path, f"coil.acquire('coil', 0, 0.13)\n{body}")
    igbt = "options['series_switch'] = DigitalOut('igbt', card, 'do1', default_value=1)\n"
    script.write_text(script.read_text().replace("servo = ", f"{igbt}servo = "))
    assert simulate(script, out) == 0
    t, current = trace(out, "coil")
    assert np.abs(current[(t > 0.042) & (t < 0.11)]).max() < 0.05
    assert current.max() < 101 and current[t > 0.115] == pytest.approx(100, abs=0.1)
    # The circuit, not the gate, starts the fall: the gate is not off until the next sample.
    gate = trace(out, "coil_gate")[1]
    assert current[np.flatnonzero((t > 0.04) & (gate < 1))[0]] < 99.5


def test_the_whole_cycle_example(out):
    assert simulate(EXAMPLES / "whole_cycle.py", out) == 0
    t, current = trace(out, "coil")
    assert current[t < 0.05] == pytest.approx(25, abs=0.05)
    assert current[-300:] == pytest.approx(25, abs=0.05)
    assert np.abs(np.interp([0.0815, 0.083], t, current)).max() < 0.05
    field = 0.5 + 1.6172 * current[(t > 0.15) & (t < 0.163)]
    assert field[[0, -1]] == pytest.approx([550, 543], abs=0.1) and field.min() > 542.85


def test_the_quench_example_crosses_the_resonance_and_does_not_overshoot(out):
    assert simulate(EXAMPLES / "quench.py", out, "--port", "virtual://coil?heat=1") == 0
    t, current = trace(out, "quench_validation")
    field = 0.5 + 1.6172 * current
    assert field[t < 0.16] == pytest.approx(548, abs=0.06)
    assert field[(t > 0.1612) & (t < 0.1635)] == pytest.approx(543, abs=0.06)
    assert 542.94 < field.min() and field.max() < 548.06


EDDY_STEP = "coil.ramp(0, 0.02, 0, 100)\ncoil.step(0.1, 110)\nstop(0.13)"


def test_the_field_shows_the_rigs_eddy_currents_and_their_cure(tmp_path, out):
    (tmp_path / "eddy.csv").write_text("fraction,time_constant (ms)\n0.05,5\n")
    rig = f"virtual://coil?noise=0&eddy_currents={tmp_path / 'eddy.csv'}"
    lags = []
    for options in ({}, {"eddy_currents": "eddy.csv"}):
        script = written(tmp_path, EDDY_STEP, field_calibration=(2, 1), **options)
        assert simulate(script, out, "--port", rig) == 0
        lags.append(221 - np.interp([0.105, 0.11], *trace(out, "coil_field")))
    # 20 G times 5 %, decaying from the middle of a step that takes about 0.5 ms.
    assert lags[0] == pytest.approx(np.exp(-np.array([4.75, 9.75]) / 5), rel=0.06)
    assert np.abs(lags[1]).max() < lags[0][0] / 30


def test_the_field_shows_the_rigs_mains_and_their_cure(tmp_path, out):
    (tmp_path / "mains.csv").write_text("harmonic,amplitude (mG),phase (deg)\n1,5,30\n3,2,0\n")
    rig = f"virtual://coil?noise=0&mains={tmp_path / 'mains.csv'}"
    body = "coil.ramp(0, 0.02, 0, 100)\nwait('w', 0.05)\ncoil.acquire('hold', 0.1, 0.2)\nstop(0.2)"
    ripples = []
    for options, port in [({}, [rig]), *[({"mains": "mains.csv"}, port) for port in ([rig], [])]]:
        script = written(tmp_path, body, field_calibration=2, **options)
        assert simulate(script, out, *(["--port", *port] if port else [])) == 0
        t, field = trace(out, "hold_field")
        ripples.append(2 * abs(np.mean((field - 200) * np.exp(2j * np.pi * 50 * t))))
    assert ripples[0] == pytest.approx(5e-3, rel=0.01)
    assert ripples[1] < 5e-3 / 30 and ripples[2] < 5e-3 / 3


def test_a_real_port_becomes_the_coil_that_its_gains_were_tuned_for(tmp_path, out):
    script = written(tmp_path, "coil.constant(0.01, 150)\nstop(0.03)")
    script.write_text(script.read_text().replace("gains.csv", "gains_7v2.csv"))
    gates = []
    for port in ([], ["--port", "virtual://coil?supply=7.2"], ["--port", "virtual://coil"]):
        assert simulate(script, out, *port) == 0
        gates.append(np.interp(0.029, *trace(out, "coil_gate")))
    assert gates[0] == pytest.approx(gates[1], abs=0.01) and abs(gates[0] - gates[2]) > 0.1
