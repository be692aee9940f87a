import json
import subprocess
import sys
from types import SimpleNamespace

import pytest

from gateware_amaranth.boards.saturn import Saturn
from gateware_amaranth.boards.ulx3s import Ulx3s
from labscript_fesh.cli import flash, loaders, main
from labscript_fesh.driver import Controller
from labscript_fesh.selftest import live
from tests.bench import SCHEDULE, Bench, settings
from tests.cli.programs import Keyboard, calls, install, posix_only

pytestmark = posix_only


@pytest.fixture(autouse=True)
def usb(monkeypatch):
    """The only ports that can be found, so that no real one is ever opened."""
    ports = []
    monkeypatch.setattr(live.list_ports, "comports", lambda: ports)

    def plug_in(device, product="ULX3S FPGA 12K v3.1.7", number="K00042"):
        port = {"device": device, "product": product, "description": "", "serial_number": number}
        ports.append(SimpleNamespace(**port))

    return plug_in


@pytest.fixture
def tools(tmp_path, monkeypatch):
    """The only place where a loader can be found, so that no real board is ever touched."""
    folder = tmp_path / "tools"
    install(folder, "openFPGALoader")
    monkeypatch.setenv("PATH", str(folder))
    monkeypatch.delenv("OPENFPGALOADER", raising=False)
    monkeypatch.delenv("FUJPROG", raising=False)
    monkeypatch.setattr(loaders.sysconfig, "get_path", lambda name: str(folder))
    return folder


@pytest.fixture
def build(tmp_path, monkeypatch, tools):
    monkeypatch.chdir(tmp_path)
    folder = tmp_path / flash.DEFAULT_FOLDER
    folder.mkdir()
    (folder / "fesh.bit").write_bytes(b"bits")
    flash.write_manifest(folder, "ULX3S", Ulx3s.loader)
    return folder


def refusal(capsys, *arguments):
    assert main(["flash", *arguments]) == 1
    return capsys.readouterr().err


def test_with_no_arguments_it_loads_the_default_build(build, capsys):
    assert main(["flash"]) == 0
    assert calls(build) == ["openFPGALoader --board ulx3s --write-sram fesh.bit"]
    assert "supply off" in capsys.readouterr().out


def test_it_takes_a_bitstreams_path_and_writes_the_flash_chip(build):
    moved = build.rename(build.with_name("mein Büro; $x"))
    assert main(["flash", str(moved / "fesh.bit"), "--permanent", "--serial", "K00042"]) == 0
    assert calls(moved) == [
        "openFPGALoader --board ulx3s --ftdi-serial=K00042 --write-flash --verify fesh.bit"
    ]


def test_a_protected_flash_chip_is_unprotected_only_when_asked(build, tools, capsys):
    install(tools, "openFPGALoader", "sys.exit('--unprotect-flash' not in sys.argv)")
    assert "add --unprotect" in refusal(capsys, "--permanent")
    assert "add --permanent" in refusal(capsys, "--unprotect")
    assert main(["flash", "--permanent", "--unprotect"]) == 0


@pytest.mark.parametrize(
    ("typed", "arguments", "loads"),
    [("y\n", [], True), ("\n", [], False), ("no\n", [], False), ("", [], False)]
    + [("", ["--yes"], True)],
)
def test_at_a_terminal_it_asks_first(build, monkeypatch, capsys, typed, arguments, loads):
    monkeypatch.setattr(sys, "stdin", Keyboard(typed))
    assert (main(["flash", *arguments]) == 0) == bool(calls(build)) == loads
    assert ("[y/N]" in capsys.readouterr().out) == (not arguments)


@pytest.fixture
def bench(monkeypatch):
    """A controller at 1 Mbaud on the port COM7. Nothing answers at any other rate or port."""
    with Bench(coils=2) as bench:

        def open_port(name, baud_rate):
            assert name == "COM7"
            port = type(bench.port)(bench.port.port, timeout=0.06, rig=bench.rig)
            if baud_rate != 1_000_000:
                port.write = len
            return port

        monkeypatch.setattr(live, "open_port", open_port)
        yield bench


@pytest.mark.parametrize("arguments", [[], ["--serial", "K00042"], ["--port", "COM7"]])
def test_a_live_controller_is_not_reloaded(build, bench, usb, capsys, arguments):
    usb("COM3", product="A laser", number="L1")
    usb("COM7")
    bench.coils[1].configure(settings(heartbeat_timeout=60), SCHEDULE)
    bench.coils[1].set_current(20)
    assert "is live: ch1 (manual)" in refusal(capsys, "--yes", *arguments)
    assert calls(build) == [] and bench.coils[1].status().current == pytest.approx(20, abs=0.1)
    bench.off()
    assert main(["flash", *arguments]) == 0
    assert "COM7 is idle" in capsys.readouterr().out


def test_a_port_that_another_program_holds_is_not_reloaded(build, usb, capsys):
    command = [sys.executable, "-m", "labscript_fesh", "serve", "virtual://coil"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            port = server.stdout.readline().strip()
            usb(port)
            with Controller(port):
                assert "close BLACS" in refusal(capsys, "--yes")
            assert calls(build) == [] and main(["flash"]) == 0
        finally:
            server.kill()


def test_a_port_that_was_named_must_open(build, usb, capsys, tmp_path):
    assert "cannot open" in refusal(capsys, "--port", str(tmp_path / "absent"))
    usb(str(tmp_path / "absent"))
    assert main(["flash"]) == 0 and "cannot be opened" in capsys.readouterr().out


def test_a_saturn_needs_a_cable(build, capsys):
    flash.write_manifest(build, "Saturn", Saturn.loader)
    assert "--cable" in refusal(capsys)
    assert main(["flash", "--cable", "digilent_hs2"]) == 0
    assert calls(build) == [
        "openFPGALoader --fpga-part xc6slx45csg324 --cable=digilent_hs2 --write-sram fesh.bit"
    ]


def test_without_the_loader_it_says_how_to_get_it(build, tools, capsys, monkeypatch):
    elsewhere = (tools / "openFPGALoader").rename(tools / "loader")
    message = refusal(capsys)
    assert "Windows" in message and "apt install openfpgaloader" in message
    monkeypatch.setenv("OPENFPGALOADER", "nowhere")
    assert "OPENFPGALOADER is nowhere" in refusal(capsys)
    monkeypatch.setenv("OPENFPGALOADER", str(elsewhere))
    assert main(["flash"]) == 0


@pytest.fixture
def windows(monkeypatch):
    monkeypatch.setattr(loaders, "sys", SimpleNamespace(platform="win32"))


def test_on_windows_a_ulx3s_is_asked_on_its_port_and_loaded_by_fujprog(
    build, tools, bench, windows, capsys
):
    install(tools, "fujprog")
    assert main(["flash", "--port", "COM7"]) == 0
    assert main(["flash", "--port", "COM7", "--permanent", "--serial", "K00042"]) == 0
    assert calls(build) == ["fujprog -j sram fesh.bit", "fujprog -j flash -S K00042 fesh.bit"]
    printed = capsys.readouterr().out
    assert "COM7 is idle" in printed and "read back" not in printed


@pytest.mark.parametrize("arguments", [["--permanent", "--unprotect"], ["--cable", "ft2232"]])
def test_what_fujprog_cannot_do_goes_to_openfpgaloader(build, tools, windows, arguments):
    install(tools, "fujprog")
    assert main(["flash", *arguments]) == 0
    assert calls(build)[0].startswith("openFPGALoader")


def test_either_loader_serves_if_it_is_the_only_one_or_is_named(build, tools, monkeypatch):
    install(tools, "fujprog")
    main(["flash"])
    with monkeypatch.context() as patch:
        patch.setenv("FUJPROG", "fujprog")
        main(["flash"])
    (tools / "openFPGALoader").unlink()
    main(["flash"])
    assert [call.split()[0] for call in calls(build)] == ["openFPGALoader", "fujprog", "fujprog"]


def test_on_windows_with_no_loader_it_asks_for_fujprog(build, tools, windows, capsys):
    assert main(["flash"]) == 0
    (tools / "openFPGALoader").unlink()
    assert "github.com/kost/fujprog" in refusal(capsys)


def test_the_loaders_failure_is_ours(build, tools, capsys):
    install(tools, "openFPGALoader", "sys.exit(3)")
    assert "exit code 3" in refusal(capsys)


@pytest.mark.parametrize(
    ("name", "content", "complaint"),
    [
        ("fesh.bit", None, "no fesh-build/fesh.bit yet"),
        (flash.MANIFEST, None, "run fesh build"),
        (flash.MANIFEST, "{", "damaged"),
        (flash.MANIFEST, "[]", "damaged"),
        (flash.MANIFEST, json.dumps({"format": 2}), "newer"),
    ],
)
def test_an_unusable_build_is_not_loaded(build, capsys, name, content, complaint):
    (build / name).unlink()
    if content:
        (build / name).write_text(content)
    assert complaint in refusal(capsys)
    assert calls(build) == []
