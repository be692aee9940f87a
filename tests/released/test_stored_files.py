"""Files from released versions must open and run for ever. Add samples; never change them."""

import shutil
from pathlib import Path

import h5py
import lyse
import numpy as np
import pytest
from labscript_utils.connections import ConnectionTable

from labscript_fesh import Gains, GainSchedule, shot_file
from labscript_fesh.analysis import load_shot
from labscript_fesh.calibration import FieldCalibration
from labscript_fesh.driver import Controller
from labscript_fesh.errors import InputError
from labscript_fesh.simulate.runner import compile_script


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(Path(__file__).with_name("format1"), tmp_path / "format1")


def test_the_gain_schedule_and_the_calibration_open(stored):
    schedule = GainSchedule.load(stored / "gains.csv")
    assert schedule.at(40) == Gains(1.5, 12500, 1e-6)
    assert (schedule.gate[2], schedule.slope[2]) == (3.3, 3e-6)
    assert FieldCalibration.load(stored / "field.csv") == FieldCalibration(1.6, 0.5)


@pytest.mark.parametrize("name, kind", [("gains", GainSchedule), ("field", FieldCalibration)])
def test_the_same_tables_from_a_far_newer_version_are_refused(stored, name, kind):
    path = stored / f"{name}.csv"
    path.write_text(path.read_text().replace("format 1", "format 1000"))
    with pytest.raises(InputError, match="newer labscript-fesh"):
        kind.load(path)


def test_the_shots_results_open(stored):
    t, current = lyse.Run(str(stored / "shot.h5")).get_trace("coil")
    assert np.interp(0.058, t, current) == pytest.approx(60, abs=0.01)
    shot = load_shot(stored / "shot.h5")
    assert shot.ok and shot.simulated and shot.calibration == FieldCalibration(1.6, 0.5)


def test_the_shot_runs_again(stored):
    """It has a record of every kind."""
    with h5py.File(stored / "shot.h5", "r+") as file, Controller("virtual://coil") as controller:
        file.move("data", "before")
        result = controller.run(shot_file.read_program(file, "servo"))
        shot_file.save_result(file, "servo", result)
        for name, tolerance in {"coil_setpoint": 0, "coil": 0.5, "coil_gate": 0.05}.items():
            before, now = file[f"before/traces/{name}"], file[f"data/traces/{name}"]
            np.testing.assert_allclose(now["t"], before["t"], rtol=1e-12)
            np.testing.assert_allclose(now["values"], before["values"], atol=tolerance)


def test_its_script_still_compiles_to_a_connection_table_that_accepts_it(stored):
    with h5py.File(stored / "shot.h5", "r") as file:
        (stored / "shot.py").write_bytes(file["script"][()])
    compile_script(stored / "shot.py", stored / "new.h5")
    new, old = (ConnectionTable(str(stored / name)) for name in ("new.h5", "shot.h5"))
    accepted, differences = new.compare_to(old)
    assert accepted, differences
