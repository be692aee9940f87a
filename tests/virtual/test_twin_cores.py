"""Each of the twin's cores writes only its own record, which it takes as `r`."""

import ast
from pathlib import Path

import pytest

from labscript_fesh.virtual import twin

FOLDER = Path(twin.__file__).parent
#: The engine is the link, and keeps its state in attributes.
CORES = [path for path in sorted(FOLDER.rglob("*.py")) if path.name != "engine.py"]


@pytest.mark.parametrize("path", CORES, ids=lambda path: str(path.relative_to(FOLDER)))
def test_a_core_writes_no_register_but_its_own(path):
    nodes = ast.walk(ast.parse(path.read_text("utf-8")))
    stores = (n for n in nodes if isinstance(n, ast.Attribute) and isinstance(n.ctx, ast.Store))
    # `wires` are the pins.
    assert {ast.unparse(store.value) for store in stores} <= {"r", "wires"}
