"""The devices among the rest of labscript: tables, triggers, waits and units."""

import os
from importlib import import_module
from importlib.util import find_spec

import h5py
import labscript
import numpy as np
import pytest
from labscript import LabscriptError, wait
from labscript_utils.connections import ConnectionTable
from labscript_utils.unitconversions import get_unit_conversion_class

from labscript_fesh import Gains, GainSchedule, shot_file
from labscript_fesh.labscript_devices import FeshbachServo
from labscript_fesh.simulate.runner import compile_script
from labscript_fesh.unit_conversions import CoilUnits
from tests.script.shots import STEP, Lab


def pulses():
    """When the servo's trigger line rises, by labscript's own instructions for it."""
    line = labscript.compiler.inventory[-1].parent_device.trigger_device
    return sorted(round(t, 9) for t, level in line.instructions.items() if level)


def test_an_unused_servo_and_one_with_no_coil_compile_and_run(lab):
    lab.servo("bare", "port0/line1")
    lab.start()
    assert not lab.stop(0.1).drive.any()
    assert lab.program("bare") is None
    assert lab.run().error is None


def test_two_servos_on_one_trigger_line_save_into_one_file(lab):
    first = lab.coil()
    line = first.parent_device.trigger_device
    second = lab.coil("second", FeshbachServo("other", line, "trigger", com_port="virtual://coil"))
    labscript.start()
    first.minjerk_ramp(0, 0.1, 0, 100)
    second.minjerk_ramp(0, 0.1, 0, 50)
    wait("both", 0.15)
    lab.stop(0.2)
    assert [lab.run(servo=name).error for name in ("servo", "other")] == [None, None]
    with lab.open() as file:
        peaks = [file[f"data/traces/{name}"]["values"].max() for name in ("coil", "second")]
    assert peaks == pytest.approx([100, 50], abs=0.1)


def test_a_remote_worker(lab):
    home = import_module("labscript.remote") if find_spec("labscript.remote") else labscript
    lab.start(servo=lab.servo(worker=home.RemoteBLACS("far", "localhost")))
    lab.stop(1)
    assert ConnectionTable(str(lab.path)).find_by_name("servo").properties["worker"] == "far"


@pytest.mark.parametrize(
    "change, accepted",
    [({"gains": Gains(2, 50)}, True), ({"limits": (0, 300)}, False), ({"polarity": -1}, False)],
)
def test_new_gains_block_no_old_shot_but_new_wiring_does(lab, tmp_path, change, accepted):
    lab.start(max_on_time=np.inf)
    lab.stop(1)
    labscript.labscript_cleanup()
    later = Lab(tmp_path / "later.h5")
    later.start(max_on_time=np.inf, **change)
    later.stop(1)
    same, _ = ConnectionTable(str(later.path)).compare_to(ConnectionTable(str(lab.path)))
    assert same == accepted


def test_waits_10_ms_apart_at_awkward_float_times_are_all_kept(lab, coil):
    t = coil.minjerk_ramp(0, 0.1, 0, 50) + 0.2
    times = []
    for k in range(12):
        times.append(round(t, 9))
        t += wait(f"wait {k}", t)
        t += coil.ramp(t, 0.01, None, 51 + k)
    played = lab.stop(t + 0.01)
    assert played.program.section_starts == pytest.approx([0, *times], abs=1e-9)
    assert [s.wait_value * STEP for s in played.sections[:-1]] == pytest.approx(
        range(50, 62), abs=STEP
    )
    assert pulses() == pytest.approx([0, *times], abs=25e-9)
    result = lab.run("virtual://coil?wait=0.003")
    assert result.error is None
    assert [wait.length for wait in result.waits] == pytest.approx([0.003] * 12, abs=2e-4)


def test_a_wait_right_after_the_start_and_two_in_a_row(lab):
    coil = lab.coil()
    t = labscript.start()
    for label in "abc":
        t += wait(label, t) + 1e-6
    coil.minjerk_ramp(t, 0.05, 0, 20)
    lab.stop(0.1)
    result = lab.run()
    assert result.error is None and len(result.waits) == 3


def test_an_initial_trigger_time(lab):
    coil = lab.coil()
    coil.parent_device.set_initial_trigger_time(0.50001)
    labscript.start()
    coil.ramp(0.6, 0.1, 0, 100)
    coil.off(0.7)
    lab.stop(0.8)
    assert pulses() == [0.50001]
    result = lab.run()
    assert 0.6 <= result.t[0] < 0.6 + 32e-6
    # The set-point runs between the program's samples, so it starts with the first of them.
    on = (result.t > 0.6 + 32e-6) & (result.t < 0.7 - 32e-6)
    assert result.setpoint[on] == pytest.approx((result.t[on] - 0.6) * 1000, abs=STEP)


def test_an_instruction_before_the_initial_trigger(lab):
    coil = lab.coil()
    coil.parent_device.set_initial_trigger_time(0.5)
    labscript.start()
    coil.constant(0.4, 1)
    with pytest.raises(LabscriptError, match="before the first trigger, at t = 0.5 s"):
        lab.stop(1)


@pytest.mark.parametrize("fault", ["missed_trigger@0.05", "extra_trigger@0.05"])
def test_a_missed_or_an_extra_trigger_fails_the_shot(lab, coil, fault):
    coil.minjerk_ramp(0, 0.1, 0, 50)
    wait("line", 0.15)
    lab.stop(0.2)
    lab.run(f"virtual://coil?fault={fault}")
    with lab.open() as file:
        assert fault.partition("@")[0].replace("_", " ") in file["data/servo"].attrs["error"]


def test_a_path_is_relative_to_the_file_that_names_it_and_an_edit_is_noticed(tmp_path):
    folder = tmp_path / "Lab Müller"
    (folder / "tables").mkdir(parents=True)
    (folder / "tables" / "wiring.py").write_text(
        "from tests.script.shots import *\n"
        "card = DummyIntermediateDevice('card', DummyPseudoclock('clock').clockline)\n"
        "servo = FeshbachServo('servo', card, 'do0', com_port='COM7')\n"
        "CoilCurrent('coil', servo, 'ch0', (0, 9), gains='g.csv', field_calibration='f.csv')\n"
    )
    script = folder / "shot.py"
    script.write_text("import labscript, tables.wiring\nlabscript.start()\nlabscript.stop(1)\n")
    (folder / "tables" / "f.csv").write_text("current,field\n0,1\n10,21\n")
    for kp in (1, 2):
        GainSchedule([0, 5], kp, 100, 0).save(folder / "tables" / "g.csv")
        os.utime(folder / "tables" / "g.csv", (0, 0))
        compile_script(script, tmp_path / "shot.h5")
        with h5py.File(tmp_path / "shot.h5", "r") as file:
            coil = shot_file.read_coil(file, "servo")
        assert coil.gains == GainSchedule([0, 5], kp, 100, 0)
        assert coil.calibration.gauss(5) == pytest.approx(11)


@pytest.mark.parametrize("unit, value", [("mA", 1e5), ("G", 162), ("mG", 162e3)])
def test_units_convert_both_ways_with_the_prefix_outside_the_offset(lab, coil, unit, value):
    coil.constant(0, value, unit)
    assert lab.stop(0.01).at(0) == pytest.approx(100, abs=STEP)
    row = ConnectionTable(str(lab.path)).find_by_name("coil")
    units = get_unit_conversion_class(row.unit_conversion_class)(row.unit_conversion_params)
    assert (units.base_unit, units.derived_units) == ("A", ["mA", "G", "mG"])
    to_base, from_base = getattr(units, f"{unit}_to_base"), getattr(units, f"{unit}_from_base")
    assert from_base(100) == pytest.approx(value)
    amps = np.linspace(0, 350, 8)
    assert to_base(from_base(amps)) == pytest.approx(amps)


def test_a_labs_own_conversion_class(lab):
    class Detuning(CoilUnits):
        def __init__(self, parameters):
            self.derived_units, self.slope = ["MHz"], parameters["slope"]

        def MHz_to_base(self, megahertz):
            return np.sqrt(megahertz / self.slope)

        def MHz_from_base(self, amps):
            return self.slope * amps**2

    coil = lab.start(unit_conversion_class=Detuning, unit_conversion_parameters={"slope": 2})
    coil.constant(0, 1)
    coil.ramp(0.0, 0.064, None, 98, units="MHz")
    assert lab.stop(0.1).at(0.032 - 1e-9) == pytest.approx(5, abs=STEP)
