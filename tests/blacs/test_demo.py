"""`fesh demo` as a user runs it, and what it must leave alone."""

import os
import subprocess
import sys
import time

import lyse
import matplotlib.image
import psutil
import pytest

from labscript_fesh import FeshError
from labscript_fesh.sandbox.confine import is_alive
from labscript_fesh.sandbox.processes import Processes
from tests.blacs.lab import PATIENCE

LABSCRIPT_PORTS = {7339, 7340, 7341, 42517, 42519, 42521, 42523}


class User:
    """Runs a command in an empty home folder, and notes its processes and their sockets."""

    def __init__(self, folder):
        self.home, self.temp = folder / "home", folder / "temp é"
        self.log = folder / "log.txt"
        self.family, self.sockets = set(), set()
        for each in (self.home, self.temp):
            each.mkdir()

    def start(self, *arguments):
        caches = {"MPLCONFIGDIR": matplotlib.get_cachedir()}
        home = {"LOGNAME": os.sep, "HOME": str(self.home), "USERPROFILE": str(self.home)}
        with self.log.open("w") as log:
            self.process = subprocess.Popen(
                [sys.executable, *arguments],
                env=os.environ | caches | home | {"TMPDIR": str(self.temp)},
                cwd=self.home,
                stdout=log,
                stderr=log,
            )
        self.family.add(psutil.Process(self.process.pid))

    def watch(self, until=lambda: False):
        while self.process.poll() is None and not until():
            try:
                self.family.update(psutil.Process(self.process.pid).children(recursive=True))
                for process in filter(is_alive, self.family):
                    self.sockets.update(process.net_connections("tcp"))
            except psutil.Error:
                pass
            time.sleep(0.3)

    def check_nothing_is_left(self):
        assert not [process.cmdline() for process in self.family if is_alive(process)]
        assert not (self.home / "labscript-suite").exists()
        assert not list(self.temp.glob("fesh-*"))
        ends = {end for each in self.sockets for end in (each.laddr, each.raddr) if end}
        assert {end.ip.removeprefix("::ffff:") for end in ends} == {"127.0.0.1"}
        servers = {each.laddr for each in self.sockets if each.status == psutil.CONN_LISTEN}
        assert not {end.port for end in servers} & LABSCRIPT_PORTS


@pytest.fixture
def user(tmp_path):
    user = User(tmp_path)
    yield user
    for process in filter(is_alive, user.family):
        process.kill()


def test_the_demo(user):
    user.start("-m", "labscript_fesh", "demo", "--out", "my résultats")
    user.watch()
    assert user.process.returncode == 0, user.log.read_text()
    assert "Traceback" not in user.log.read_text() and "Warning" not in user.log.read_text()
    # The command, the compiler, BLACS and its three workers.
    assert len(user.family) >= 5
    user.check_nothing_is_left()

    out = user.home / "my résultats"
    assert sorted(path.name for path in out.iterdir()) == ["paper_shot.h5", "paper_shot.png"]
    run = lyse.Run(str(out / "paper_shot.h5"), no_write=True)
    t, amps = run.get_trace("coil")
    assert amps[(t > 0.2) & (t < 1)].mean() == pytest.approx(337.5, rel=5e-6)
    assert run.get_result("single_shot", "coil_mean") == pytest.approx(337.5, rel=5e-6)
    assert matplotlib.image.imread(out / "paper_shot.png").std() > 0.05


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot ask a process to end")
@pytest.mark.slow
def test_the_demo_with_its_windows_ends_when_asked(user):
    user.start("-m", "labscript_fesh", "demo", "--gui")
    user.watch(until=lambda: "Press Engage" in user.log.read_text())
    assert user.process.poll() is None, user.log.read_text()
    modules = {" ".join(process.cmdline()[1:]) for process in filter(is_alive, user.family)}
    assert {"-m runmanager", "-m blacs", "-m lyse"} <= modules
    user.process.terminate()
    assert user.process.wait(PATIENCE) == 0
    user.check_nothing_is_left()
    assert (user.home / "demo/paper_shot.png").exists()


def test_programs_do_not_outlive_an_owner_that_is_killed(user):
    user.start(
        "-c",
        "from labscript_fesh.sandbox import processes, profile; import time;"
        "owner = processes.Processes(profile.throwaway_profile().logs);"
        "owner.start('sleeper', ['-c', 'import time; time.sleep(600)']); time.sleep(600)",
    )
    user.watch(until=lambda: len(user.family) > 1)
    user.process.kill()
    user.process.wait()
    deadline = time.monotonic() + PATIENCE
    while any(map(is_alive, user.family)):
        assert time.monotonic() < deadline
        time.sleep(0.1)


def test_a_program_that_dies_is_reported_with_its_last_words(tmp_path):
    with Processes(tmp_path) as processes:
        processes.start("BLACS", ["-c", "raise ImportError('libGL.so.1')"])
        with pytest.raises(FeshError, match="(?s)BLACS exited while waiting for it.*libGL"):
            processes.wait_for(lambda: False, "it")
