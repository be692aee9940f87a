"""From simulated atoms to the two files and a corrected shot, as the manual tells it."""

import re
import subprocess
import sys

import numpy as np
import pytest

from labscript_fesh import analysis
from labscript_fesh.coil.eddy import EddyCurrents
from labscript_fesh.coil.mains import Mains
from tests.manual import ROOT


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    folder = tmp_path_factory.mktemp("field")
    command = [sys.executable, ROOT / "examples" / "field_correction.py", folder]
    command[1:1] = ["-X", "utf8"]
    return folder, subprocess.run(command, check=True, capture_output=True).stdout.decode()


@pytest.mark.slow
def test_the_example_finds_the_rigs_fields_and_cancels_them(example):
    folder, said = example
    turns = np.linspace(0, 1, 200)
    found, true = (Mains.load(folder / name).at(turns) for name in ("mains.csv", "true_mains.csv"))
    assert np.std(found - true) < np.std(true) / 8
    terms = EddyCurrents.load(folder / "eddy_currents.csv")
    assert terms.fraction == pytest.approx([0.05, 0.01], rel=0.15)
    assert terms.time_constant == pytest.approx([2e-3, 20e-3], rel=0.25)
    assert max(map(float, re.findall(r"reduced χ² (\S+)", said))) < 3
    before, after = map(float, re.findall(r"up to (\S+) mG", said))
    assert after < before / 10
    assert analysis.load_shot(folder / "mains_after.h5", "hold").mains is not None
