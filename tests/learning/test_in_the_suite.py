"""Scan, learn and scan, through the real runmanager, BLACS and lyse, on a warm coil."""

import os
import shutil

import numpy as np
import pytest

from labscript_fesh.analysis import load_shot
from labscript_fesh.sandbox.demo import examples_folder
from tests.blacs.lab import PATIENCE, Lab
from tests.blacs.test_scan import engage

pytestmark = pytest.mark.slow


@pytest.fixture
def lab(tmp_path, monkeypatch):
    scripts = shutil.copytree(examples_folder(), tmp_path / "scripts")
    table = scripts / "connection_table.py"
    table.write_text(table.read_text("utf-8").replace("//coil", "//coil?heat=1"), "utf-8")
    with Lab() as lab:
        lab.scripts = scripts
        monkeypatch.setenv("PYTHONPATH", str(scripts), prepend=os.pathsep)
        lab.compile({lab.profile.connection_table: table})
        lab.set_globals({"final_current": 150.0, "learned_file": None})
        lab.start_blacs(send_to_lyse=True)
        lab.start_lyse([scripts / "lyse/single_shot.py"], [scripts / "lyse/learn.py"])
        lab.start_runmanager(scripts / "quench_scan.py", scripts / "shots")
        lab.wait_for_blacs()
        lab.wait_for_lyse()
        lab.runmanager = lab.wait_for_runmanager()
        yield lab


def errors(rows):
    """The rms from 1 to 3 ms after each quench, on the ADC that is outside the loop."""
    shots = [load_shot(path, "quench") for path in rows["filepath"]]
    return np.array([np.sqrt(np.mean((it.validation - it.setpoint)[31:94] ** 2)) for it in shots])


def test_a_scan_learns_from_the_scan_before_it(lab):
    before = errors(engage(lab, "quench_scan.py", 2, final_current=[130.0, 150.0]))

    def learned():
        output = lab.do("lyse_output", application="lyse")
        return "Saved" in output.partition("step from 200 to 150 A")[2]

    lab.wait_for(learned, "the learning routine", PATIENCE)
    (file,) = lab.scripts.rglob("coils.learned")
    scan = {"final_current": [140.0, 150.0], "learned_file": str(file)}
    after = errors(engage(lab, "quench_scan.py", 2, **scan))
    assert before.min() > 0.05 and after.max() < before.min() / 5, (before, after)
