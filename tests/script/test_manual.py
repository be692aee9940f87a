"""The manual's pages on scripting and file formats say what the code does."""

import json
import re
import shutil
from dataclasses import fields

import h5py
import pytest

from labscript_fesh import GainSchedule
from labscript_fesh.calibration import FieldCalibration
from labscript_fesh.cli import main
from labscript_fesh.coil.eddy import EddyCurrents
from labscript_fesh.coil.mains import Mains
from labscript_fesh.program import CoilSettings
from tests.manual import code_blocks
from tests.script.shots import EXAMPLES


def page(name):
    return (EXAMPLES.parent / "docs" / f"{name}.md").read_text(encoding="utf-8")


def blocks(name, language):
    return code_blocks(page(name), language)


def test_the_scripting_page_is_one_shot_whose_file_the_formats_page_describes(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    for name in ("gains.csv", "field.csv"):
        shutil.copy(EXAMPLES / name, tmp_path)
    (tmp_path / "shot.py").write_text("\n".join(blocks("scripting", "python")), encoding="utf-8")
    assert main(["simulate", "shot.py", "--out", "shot.h5"]) == 0

    (reader,) = blocks("file-formats", "python")
    exec(reader, names := {})
    assert 0.5 + 1.6172 * names["trace"]["values"].mean() == pytest.approx(542, abs=0.01)
    with h5py.File("shot.h5", "r") as file:
        device, wait = file["devices/servo"], file["data/servo/waits/0"]
        stored = {*file["data/servo"].attrs, *device, *json.loads(device.attrs["coil"])}
        stored |= {*wait.attrs, *wait.dtype.names}
    assert stored <= set(re.findall(r"`(\w+)`", page("file-formats")))


def test_the_switches_page_is_one_shot(tmp_path):
    shutil.copy(EXAMPLES / "gains.csv", tmp_path)
    (tmp_path / "shot.py").write_text("\n".join(blocks("switches", "python")), encoding="utf-8")
    assert main(["simulate", str(tmp_path / "shot.py"), "--out", str(tmp_path / "shot.h5")]) == 0


def test_every_setting_is_documented():
    documented = set(re.findall(r"`(\w+)", page("scripting") + page("safety")))
    assert {field.name for field in fields(CoilSettings)} <= documented


def test_the_sample_tables_load(tmp_path):
    names = "gains", "coefficients", "points", "mains", "eddy"
    paths = [tmp_path / f"{name}.csv" for name in names]
    for path, text in zip(paths, blocks("file-formats", "text"), strict=True):
        path.write_text(text)
    assert GainSchedule.load(paths[0]).slope.tolist() == [1e-5, 4e-6]
    assert Mains.load(paths[3]).amplitude == pytest.approx([1.5e-3, 0.9e-3])
    assert EddyCurrents.load(paths[4]).time_constant == pytest.approx([2e-3, 20e-3])
    for path in paths[1:3]:
        assert FieldCalibration.load(path).gauss(337.5) == pytest.approx(546.305)
