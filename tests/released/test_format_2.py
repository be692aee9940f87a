"""Files of the second release must open and run for ever. Add samples; never change them."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from labscript_utils.connections import ConnectionTable

from labscript_fesh import GainSchedule, shot_file
from labscript_fesh.analysis import load_shot
from labscript_fesh.coil.eddy import EddyCurrents
from labscript_fesh.coil.gains import model_of
from labscript_fesh.coil.mains import Mains
from labscript_fesh.driver import Controller
from labscript_fesh.simulate.runner import compile_script
from labscript_fesh.tuning import Response, tune
from labscript_fesh.virtual.plant import make_plant

MAINS, EDDY = Mains([1, 3], [2e-3, 1e-3], [30, 170]), EddyCurrents([0.05, 0.01], [2e-3, 2e-2])


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).with_name("format2"), tmp_path / "format2"))


def test_the_tables_and_the_plant_open(stored):
    schedule = GainSchedule.load("gains.csv")
    assert len(schedule) == 20 and schedule.ki2.min() > 0
    for each in (schedule, tune(Response.load("response.csv"), 1000, tolerance=0).schedule):
        assert model_of(each).inductance == pytest.approx(100e-6, rel=0.02)
    assert Mains.load("mains.csv") == MAINS and EddyCurrents.load("eddy_currents.csv") == EDDY
    plants = [make_plant("coil", 32e-6, file="plant.toml", channel=n).values for n in (0, 1)]
    assert [(each["threshold"], each["gate_resistance"]) for each in plants] == [
        (3, 10),
        (3.05, 10),
    ]


def test_the_shots_results_open(stored):
    bias, mot = (load_shot("shot.h5", label) for label in ("step", "overview"))
    assert bias.ok and (bias.coil, mot.coil) == ("bias", "mot")
    assert bias.eddy_currents == EDDY and bias.mains.phasors == pytest.approx(MAINS.phasors)
    assert bias.line_frequency == pytest.approx(50, rel=1e-4) and len(bias.field) == len(bias.t)
    assert mot.current[[0, -1]] == pytest.approx([10, 15], abs=0.01)


def test_the_shot_runs_again(stored):
    url = "virtual://coil?coils=2&line=50&plant=plant.toml&pace=stepped"
    with h5py.File("shot.h5", "r+") as file, Controller(url) as controller:
        file.move("data", "before")
        saver = shot_file.Saver(file, "servo")
        saver.save(file, controller.run(saver.programs))
        for name in ("step", "overview"):
            before, now = file[f"before/traces/{name}"], file[f"data/traces/{name}"]
            np.testing.assert_allclose(now["t"], before["t"], atol=1e-7)
            np.testing.assert_allclose(now["values"], before["values"], atol=0.05)


def test_its_script_still_compiles_to_a_connection_table_that_accepts_it(stored):
    with h5py.File("shot.h5", "r") as file:
        Path("shot.py").write_bytes(file["script"][()])
    compile_script(Path("shot.py").resolve(), Path("new.h5").resolve())
    accepted, differences = ConnectionTable("new.h5").compare_to(ConnectionTable("shot.h5"))
    assert accepted, differences
