"""From Engage in the real runmanager, through the real BLACS, to the real lyse's dataframe."""

import os
import shutil

import numpy as np
import pytest

from labscript_fesh.sandbox.demo import examples_folder
from tests.blacs.lab import PATIENCE, Lab

pytestmark = pytest.mark.slow

FIELDS = [544.0, 545.0, 546.0]


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with Lab() as lab, pytest.MonkeyPatch.context() as patch:
        lab.scripts = scripts = tmp_path_factory.mktemp("scripts")
        shutil.copytree(examples_folder(), scripts, dirs_exist_ok=True)
        # As a lab's userlib is, so that the shots can import their connection table.
        patch.setenv("PYTHONPATH", str(scripts), prepend=os.pathsep)
        routines = set((scripts / "lyse").glob("*.py"))
        single_shot = scripts / "lyse/single_shot.py"
        lab.compile({lab.profile.connection_table: scripts / "connection_table.py"})
        lab.set_globals({"final_field": 545.0, "hold_time": 0.3})
        lab.start_blacs(send_to_lyse=True)
        lab.start_lyse([single_shot], sorted(routines - {single_shot}))
        lab.start_runmanager(scripts / "molecule_association.py", scripts / "shots")
        lab.wait_for_blacs()
        lab.wait_for_lyse()
        lab.runmanager = lab.wait_for_runmanager()
        yield lab


def engage(lab, script, count, **values):
    """The new shots' rows of lyse's dataframe, once they have been analysed."""
    before = len(lab.dataframe())
    lab.runmanager.set_labscript_file(str(lab.scripts / script))
    lab.runmanager.set_globals(values)
    lab.wait_for(lambda: lab.runmanager.n_shots() == count, "runmanager to expand the scan")
    lab.runmanager.engage()

    # Not by asking for the dataframe: BLACS gives lyse only a second to take each shot.
    def analysed():
        output = lab.do("lyse_output", application="lyse")
        assert "Traceback" not in output, output
        return lab.do("lyse_shots_done", application="lyse") == before + count

    lab.wait_for(analysed, "lyse to analyse the shots", PATIENCE)
    return lab.dataframe()[before:]


def test_a_three_shot_scan_reaches_the_dataframe(lab):
    rows = engage(lab, "molecule_association.py", 3, final_field=FIELDS)
    assert list(rows["final_field"]) == FIELDS
    assert rows["single_shot", "coil_ok"].all() and rows["single_shot", "coil_simulated"].all()
    # The longest hold is at the final field.
    np.testing.assert_allclose(rows["single_shot", "coil_mean_gauss"], FIELDS, rtol=0, atol=2e-3)


def test_every_example_routine_runs_in_lyse(lab):
    rows = engage(lab, "paper_shot.py", 3, final_field=FIELDS)
    np.testing.assert_allclose(rows["single_shot", "coil_mean"], 337.5, rtol=5e-6)

    def finished():
        output = lab.do("lyse_output", application="lyse")
        return "3 shots at 337.500" in output and output

    output = lab.wait_for(finished, "the stability routine", PATIENCE)
    assert "A rms; lines:" in output
    assert "The shots have no 'rf_frequency'" in output
    assert "Traceback" not in output

    def routines():
        return lab.do("lyse_routines", application="lyse")

    expected = {path.name: (True, False) for path in (examples_folder() / "lyse").glob("*.py")}
    lab.wait_for(lambda: routines() == expected, "every routine to end with no error")
