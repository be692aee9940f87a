"""ngspice's rig in the programs that take a port."""

from urllib.parse import quote

import numpy as np
import pytest

from labscript_fesh.cli import main
from labscript_fesh.driver import Controller
from tests.bench import Bench, assert_same_traces, pulse
from tests.blacs import lab
from tests.cli.test_serve import served
from tests.tuning.benches import FOLDER

pytestmark = pytest.mark.slow

URL = f"virtual://spice?netlist={quote(str(FOLDER / 'plain.cir'))}"


def held_current(shot):
    trace = lab.trace(shot, "s_coil")
    return np.interp(0.1, trace["t"], trace["values"])


def test_fesh_serve():
    with served(URL, "--socket") as (port, _), Controller(port) as controller:
        controller.upload(pulse())
        controller.arm()
        result = controller.finish(30)
    with Bench(port=f"{URL}&pace=stepped") as bench:
        assert_same_traces(result, bench.shot(pulse()))


def test_fesh_simulate(tmp_path):
    lab.make_shot(tmp_path / "shot.h5", {"s": {"port": "COM7"}}, lab.pulse("s_coil", hold=0.05))
    out = tmp_path / "out.h5"
    assert main(["simulate", str(tmp_path / "shot.py"), "--port", URL, "--out", str(out)]) == 0
    assert held_current(out) == pytest.approx(100, abs=0.01)


def test_blacs(tmp_path):
    servos = {"s": {"port": URL}}
    with lab.Lab() as suite:
        lab.make_shot(suite.profile.connection_table, servos)
        suite.start_blacs()
        suite.wait_for_blacs()
        suite.see("s", state="Off")
        shot = lab.make_shot(tmp_path / "shot.h5", servos, lab.pulse("s_coil", hold=0.05))
        suite.run(shot)
        assert held_current(shot) == pytest.approx(100, abs=0.01)
        suite.set_current("s", 20)
