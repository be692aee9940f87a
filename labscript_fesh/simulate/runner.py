"""Compiles a shot script in this process, as runmanager's compiler does."""

import runpy
import sys
from collections.abc import Mapping
from contextlib import chdir
from datetime import datetime
from pathlib import Path
from typing import Any

import labscript
import runmanager

from ..errors import InputError


def compile_script(
    script: Path, shot: Path, shot_globals: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Write the shot file `shot`, and give its devices by name. The script's errors pass on."""
    script, shot, values = script.resolve(), shot.resolve(), dict(shot_globals or {})
    now = datetime.now()
    sequence = {
        "script_basename": script.stem,
        "sequence_date": now.strftime("%Y-%m-%d"),
        "sequence_index": 0,
        "sequence_id": f"{now:%Y%m%dT%H%M%S}_{script.stem}",
    }
    group = {name: (repr(value), "", "") for name, value in values.items()}
    runmanager.make_single_run_file(str(shot), {"globals": group}, values, sequence, 0, 1)
    path, modules = sys.path.copy(), set(sys.modules)
    sys.path.insert(0, str(script.parent))
    try:
        with chdir(script.parent):
            labscript.labscript_init(str(shot), labscript_file=str(script))
            runpy.run_path(str(script), run_name="__main__")
        if not labscript.compiler.shot_properties:
            raise InputError(f"{script.name} never calls stop(), so there is no shot")
        return {device.name: device for device in labscript.compiler.inventory}
    finally:
        labscript.labscript_cleanup()
        sys.path[:] = path
        # A connection table that makes its devices on import must run again for the next shot.
        for name in sys.modules.keys() - modules:
            top = script.parent / name.partition(".")[0]
            if top.is_dir() or top.with_suffix(".py").is_file():
                del sys.modules[name]


def first_shot_globals(globals_file: Path) -> dict[str, Any]:
    """The globals of every group in a runmanager file, at the first point of any scan."""
    try:
        sequence = runmanager.get_globals(runmanager.get_all_groups(str(globals_file)))
        evaluated, _, _ = runmanager.evaluate_globals(sequence)
        return dict(runmanager.expand_globals(sequence, evaluated)[0])
    except Exception as error:  # runmanager raises plain Exceptions.
        raise InputError(f"cannot read runmanager globals from {globals_file}: {error}") from None
