"""Imports run one way."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

from tests.generated_docs import table
from tests.manual import ROOT

#: From the top down. A part may import its own layer and any below.
LAYERS = [
    {"cli": "The `fesh` command", "__main__": None, "__init__": None},
    {
        "labscript_devices": "`FeshbachServo` and `CoilCurrent`",
        "blacs_tabs": None,
        "blacs_workers": None,
        "runviewer_parsers": None,
        "register_classes": None,
        "unit_conversions": None,
        "script": "What runs inside a shot script, such as the waveform methods",
        "simulate": "`fesh simulate`",
        "blacs_parts": "What the BLACS tab and worker are made of",
        "sandbox": "A throw-away labscript profile, and the demo in it",
    },
    {
        "tuning": "Measure, fit and design",
        "learning": "From recorded shots to corrections",
        "selftest": "Checks a newly built controller",
        "analysis": "What lyse routines import",
        "virtual": "The plants, the twin and the compiled gateware",
    },
    {"shot_file": "Tables and traces in HDF5"},
    {"driver": "`Controller`: the protocol over pyserial"},
    {"record": "Words from the board to traces; needs no port"},
    {"program": "Waveforms, gains and limits to tables, and back"},
    {"coil": "What is known of a coil: settings, gains, power stage, eddy currents and mains"},
    {"calibration": "Gauss to amperes", "tables": "The one reader of users' CSV files"},
    {"errors": "`FeshError`", "files": None, "outline": None, "__version__": None},
]
DEPTH = {part: depth for depth, layer in enumerate(LAYERS) for part in layer}
SUITE = {"labscript", "labscript_utils", "labscript_profile", "blacs", "runmanager", "lyse"}
SUITE |= {"runviewer", "qtutils", "pyqtgraph"}


def layers_table():
    rows = [
        (n, f"`{p}`", job) for n, layer in enumerate(LAYERS, 1) for p, job in layer.items() if job
    ]
    return table(["Layer", "Part", "Job"], rows)


def imports(path):
    package = path.relative_to(ROOT).parts
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (tuple(alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: -node.level] if node.level else ()
            base += tuple(node.module.split(".")) if node.module else ()
            yield from ((*base, alias.name) for alias in node.names)


def breaches(part, name):
    if name[0] == "labscript_fesh":
        return DEPTH[name[1]] < DEPTH[part]
    if name[0] == "gateware_amaranth":
        return name[1:2] != ("interface",) and part not in ("cli", "virtual")
    return (
        (name[0] in SUITE and DEPTH[part] > 1)
        or name[0] in ("PyQt5", "PyQt6", "PySide6", "tests", "benchmarks")
        or (name[0] == "numba" and part not in ("virtual", "tuning"))
    )


def test_the_package_imports_downwards():
    sources = list((ROOT / "labscript_fesh").rglob("*.py"))
    part = {path: Path(path.relative_to(ROOT).parts[1]).stem for path in sources}
    assert len(sources) > 50
    assert [(p, name) for p in sources for name in imports(p) if breaches(part[p], name)] == []


def test_only_the_tab_imports_qt():
    """The worker may run on a computer that has no screen."""
    parts = ROOT / "labscript_fesh" / "blacs_parts"
    worker = [*parts.glob("*.py"), *parts.glob("worker/*.py"), parts.with_name("blacs_workers.py")]
    assert len(worker) > 5
    for path in worker:
        for name in imports(path):
            assert name[0] not in ("qtutils", "pyqtgraph"), path
            assert not {"tab", "blacs_tabs", "qtwidgets"} & set(name), path


def test_the_gateware_stands_alone_and_its_interface_more_so():
    for path in (ROOT / "gateware_amaranth").rglob("*.py"):
        for name in imports(path):
            assert name[0] != "labscript_fesh", path
            if path.parent.name == "interface" and name[0] == "gateware_amaranth":
                assert name[1] == "interface", path


@pytest.mark.parametrize(
    ("module", "heavy"),
    [
        ("labscript_fesh", {"numpy", "amaranth"}),
        ("labscript_fesh.driver", {"labscript", "PyQt5", "numba", "scipy", "h5py"}),
        ("labscript_fesh.blacs_parts.worker.session", {"blacs", "qtutils", "PyQt5", "PySide6"}),
        ("labscript_fesh.analysis", {"lyse", "PyQt5", "numba"}),
    ],
)
def test_importing_loads_no_more_than_it_needs(module, heavy):
    code = f"import sys, {module}; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert module in loaded.split()
    assert not heavy & set(loaded.split())
