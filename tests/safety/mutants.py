"""`make mutants`: breaks the product in one place at a time, and expects a test to notice.

`python -m tests.safety.mutants WORD ...` runs those whose name or file has one of the words. All
of it happens in a copy of the tree.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest

from tests.manual import ROOT
from tests.program import breaks as compiler
from tests.safety import breaks as safety

MUTANTS = safety.MUTANTS + compiler.MUTANTS
_TREE = ("gateware_amaranth", "labscript_fesh", "examples", "tests")
_ENVIRONMENT = {
    # A mutant can have its original's size and second, and so pass for its cached bytecode.
    "PYTHONDONTWRITEBYTECODE": "1",
    # A broken twin runs for less time than numba would take to optimise it.
    "NUMBA_OPT": "0",
}
#: A mutant that cannot even run proves nothing about its test.
_CANNOT_RUN = ("NameError", "SyntaxError", "TypeError", "AttributeError", "TypingError")


def _pytest(tree, tests):
    environment = os.environ | _ENVIRONMENT | {"PYTHONPATH": str(tree)}
    command = [sys.executable, "-m", "pytest", "-xq", "--tb=line", "--disable-warnings", *tests]
    return subprocess.run(command, cwd=tree, env=environment, capture_output=True, text=True)


def _verdict(tree, mutant):
    path = tree / mutant.file
    original, times = path.read_text("utf-8"), path.stat()
    path.write_text(original.replace(mutant.old, mutant.new), "utf-8")
    try:
        run = _pytest(tree, [mutant.test])
    finally:
        path.write_text(original, "utf-8")
        os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))
    broken = any(name in run.stdout for name in _CANNOT_RUN)
    if broken or run.returncode not in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED):
        return "INVALID"
    return "caught" if run.returncode else "SURVIVED"


def main(words):
    chosen = [m for m in MUTANTS if not words or any(w in f"{m.name} {m.file}" for w in words)]
    if stale := [m for m in chosen if (ROOT / m.file).read_text("utf-8").count(m.old) != 1]:
        print("These no longer fit the source, so mend them in tests/safety/breaks.py:")
        print(*(f"  {m.name} ({m.file})" for m in stale), sep="\n")
        return 1
    with tempfile.TemporaryDirectory() as folder:
        tree = Path(folder)
        for name in _TREE:
            # The compiled engines come along as copies, even where they are links.
            shutil.copytree(ROOT / name, tree / name)
        shutil.copy(ROOT / "pyproject.toml", tree)
        if (sound := _pytest(tree, sorted({m.test for m in chosen}))).returncode:
            print(f"The tests fail with nothing broken:\n{sound.stdout}{sound.stderr}")
            return 1
        caught = 0
        for mutant in chosen:
            begun, verdict = time.monotonic(), _verdict(tree, mutant)
            caught += verdict == "caught"
            seconds = time.monotonic() - begun
            print(f"{verdict:<9}{seconds:4.0f} s  {mutant.name}  ({mutant.file})", flush=True)
    print(f"{caught} of {len(chosen)} mutants were caught.")
    return int(not chosen or caught < len(chosen))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
