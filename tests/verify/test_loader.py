"""The real openFPGALoader knows every flag and name that `fesh flash` gives it."""

import re
import shutil
import subprocess

import pytest

from gateware_amaranth.boards.saturn import Saturn
from gateware_amaranth.boards.ulx3s import Ulx3s
from labscript_fesh.cli import flash, main
from tests.cli.programs import calls, install, posix_only
from tests.verify.simulated import run

LOADER = shutil.which("openFPGALoader")
pytestmark = [
    pytest.mark.slow,
    posix_only,
    pytest.mark.skipif(not LOADER, reason="needs openFPGALoader, which make installs"),
]


def accepts(arguments):
    # With --Version it parses the whole line and stops, so no attached board is ever touched.
    done = subprocess.run([LOADER, "--Version", *arguments], capture_output=True, text=True)
    return done.returncode == 0 and done.stdout.startswith("openFPGALoader")


@pytest.mark.parametrize("board", [Ulx3s, Saturn])
@pytest.mark.parametrize("options", [[], ["--permanent", "--unprotect", "--serial", "K1"]])
def test_every_flag_is_accepted(tmp_path, monkeypatch, board, options):
    install(tmp_path, "recorder")
    monkeypatch.setenv("OPENFPGALOADER", str(tmp_path / "recorder"))
    monkeypatch.setattr(flash, "board_ports", lambda number: [])
    (tmp_path / "fesh.bit").write_bytes(b"bits")
    flash.write_manifest(tmp_path, "a board", board.loader)
    assert main(["flash", str(tmp_path), "--yes", "--cable", "digilent_hs2", *options]) == 0
    (_, *arguments) = calls(tmp_path)[0].split()
    assert accepts(arguments)
    for flag in (word for word in arguments if word.startswith("--")):
        assert not accepts([f"--x{word[2:]}" if word == flag else word for word in arguments])


def test_it_knows_the_boards():
    assert Ulx3s.loader[1] in run(LOADER, "--list-boards").split()
    assert re.search(rf"\b{Saturn.device}\b", run(LOADER, "--list-fpga"))
