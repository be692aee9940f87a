"""examples/whole_cycle.py, over and over in the real BLACS, judged by the true current."""

import shutil

import numpy as np
import pytest

from labscript_fesh.sandbox.demo import examples_folder
from labscript_fesh.simulate.runner import compile_script
from tests.blacs.lab import Lab, saved_status, trace
from tests.blacs.served import ServedRig

pytestmark = pytest.mark.slow

SHOTS = 20
#: When the script opens and closes its IGBT, which takes 0.2 ms to close.
IGBT = [(0, 0.08, False), (0, 0.0832, True), (0, 0.1648, False), (0, 0.168, True)]


def test_twenty_cycles_with_no_trip_and_no_dip_between_them(tmp_path):
    folder = shutil.copytree(examples_folder(), tmp_path / "examples")
    script = folder / "whole_cycle.py"
    with Lab() as lab, ServedRig("virtual://coil?heat=1") as served:
        text = script.read_text("utf-8").replace("virtual://coil", served.name)
        # The ten seconds of the default would outlast the test. A busy machine must not trip it.
        text = text.replace("bridge=", "max_on_time=0.2, heartbeat_timeout=100, bridge=")
        script.write_text(text, "utf-8")
        compile_script(script, lab.profile.connection_table)
        shots = [
            shutil.copy(lab.profile.connection_table, tmp_path / f"{n}.h5") for n in range(SHOTS)
        ]
        lab.start_blacs()
        lab.wait_for_blacs()
        served.rig.switch_at(0, IGBT)
        lab.run(shots[0])
        served.forget()
        for shot in shots[1:]:
            lab.run(shot)
        times, amps = served.history()

    # The current leaves the MOT's once in each shot, from its compression until its return.
    away = times[np.abs(amps - 25) > 0.5]
    starts = np.flatnonzero(np.append(True, np.diff(away) > 0.05))
    assert len(starts) == SHOTS - 1
    assert (away[np.append(starts[1:], len(away)) - 1] - away[starts]).max() < 0.125
    for shot in shots:
        current = trace(shot, "coil")
        assert not saved_status(shot, "servo")["error"]
        assert np.abs(current["values"][current["t"] < 0.05] - 25).max() < 0.05
        assert 339.7 < current["values"].max() < 339.9
