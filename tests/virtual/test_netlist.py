"""Netlists are read, and the library is found, without ngspice."""

import sys
from pathlib import Path

import pytest

from labscript_fesh import FeshError
from labscript_fesh.virtual.rig import Rig
from labscript_fesh.virtual.spice import library
from labscript_fesh.virtual.spice.netlist import read_netlist


def read(folder, text, **others):
    for name, content in others.items():
        (folder / name).write_text(content, encoding="utf-8")
    (folder / "bench.cir").write_text(text, encoding="utf-8")
    return read_netlist(folder / "bench.cir")


def test_only_the_circuit_is_kept(tmp_path):
    text = """My `bench`
    * a comment, with a `quote`
    *########
    R1 a b ; ohms
    * in between
    + 1k $ more
    L1 b 0 100µ // coil
    ;# echo a comment too
    .TRAN 1u 1m
    .model D1 D(IS=1p)
    .end
    """
    assert read(tmp_path, text) == ["R1 a b 1k", "L1 b 0 100u", ".model D1 D(IS=1p)"]


def test_includes_are_found_from_the_file_that_names_them(tmp_path):
    (tmp_path / "my parts").mkdir()
    corners = ".lib slow\nR2 a 0 2\n.endl\n.lib fast\nR3 a 0 3\n.inc more\n.endl fast\n"
    files = {"my parts/corners": corners, "my parts/more": "R4 a 0 4", "whole": "R5 a 0 5\n.end"}
    text = 'title\n.LIB "my parts\\corners" FAST\n.lib whole\nR6 a 0 6'
    assert read(tmp_path, text, **files) == ["R3 a 0 3", "R4 a 0 4", "R5 a 0 5", "R6 a 0 6"]


@pytest.mark.parametrize("included", [False, True])
@pytest.mark.parametrize(
    "lines",
    [
        ".control\necho hello\n.endc",
        " \t.CONTROL\necho hello\n.endc",
        "*# echo hello",
        "*ng_script\necho hello",
        ".options temp=`echo 1`",
        ".model outside\n+ d_process(process_file='program')",
    ],
)
def test_commands_are_refused(tmp_path, lines, included):
    text = "title\n.include inner" if included else lines
    with pytest.raises(FeshError, match="inner, line .* commands" if included else "commands"):
        read(tmp_path, text, inner=lines)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (".include absent", "absent, which is no file"),
        (".include bench.cir", "from within itself"),
        (".lib bench.cir typical", "no section"),
        (".step param r 1 2 1", "line 2: '.step.*remove it"),
    ],
)
def test_a_fault_is_named(tmp_path, text, reason):
    with pytest.raises(FeshError, match=reason):
        read(tmp_path, f"title\n{text}")


@pytest.mark.parametrize(
    ("url", "cure"),
    [
        ("spice", "netlist=FILE"),
        ("coil?netlist=a.cir", "virtual://spice"),
        ("spice?netlist=absent.cir", "cannot read absent.cir"),
        ("spice?netlist=a.cir&supply=5", "change them there"),
        ("spice?netlist=a.cir&heat=1", "change them there"),
        ("spice?netlist=examples/benches/plain.cir&coils=2", "no node dac1"),
    ],
)
def test_a_url_that_cannot_work_is_refused(url, cure, monkeypatch):
    monkeypatch.chdir(Path(__file__).parents[2])
    with pytest.raises(FeshError, match=cure):
        Rig(f"virtual://{url}")


@pytest.mark.parametrize(
    ("system", "file"),
    [
        ("win32", "Library/bin/ngspice.dll"),
        ("darwin", "lib/libngspice.0.dylib"),
        ("linux", "lib/libngspice.so.0"),
    ],
)
def test_the_library_of_a_conda_environment_is_found(tmp_path, monkeypatch, system, file):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).touch()
    with monkeypatch.context() as patch:
        patch.delenv(library.VARIABLE, raising=False)
        patch.setattr(sys, "platform", system)
        patch.setattr(sys, "prefix", str(tmp_path))
        found = library.find_library()
    assert found == str(tmp_path / file)


def test_without_the_library_the_user_is_told_how_to_get_it(monkeypatch):
    monkeypatch.delenv(library.VARIABLE, raising=False)
    monkeypatch.setattr(library, "_folders", lambda system: [])
    monkeypatch.setattr("ctypes.util.find_library", lambda name: None)
    with pytest.raises(FeshError, match="conda install.*apt install libngspice0"):
        library.find_library()
