"""`learned=` in a shot script."""

from os import PathLike
from pathlib import Path
from typing import Any

from labscript import compiler

from ..coil.gains import as_schedule
from ..errors import InputError
from ..program.learned.file import load_learned, part_for
from ..program.learned.lessons import Learned, setup_of
from ..shot_file import CoilDescription
from .caller import load_named

#: By a file's path, the scan that last used it, and what the file had in it at that scan's start.
_IN_USE: dict[str, tuple[object, list[Learned]]] = {}


def learned_for(coil: CoilDescription, connection: str, path: Any) -> Learned | None:
    if path is None:
        return None
    if not isinstance(path, str | PathLike):
        raise InputError(f"learned={path!r}: give the path of a file from `fesh learn`")
    # lyse may improve the file while runmanager is still compiling the rest of a scan.
    scan, found = _scan(), str(load_named(str, path))
    if scan is None or _IN_USE.get(found, (None,))[0] != scan:
        _IN_USE[found] = scan, load_named(load_learned, path)
    setup = setup_of(coil.settings, as_schedule(coil.gains), coil.eddy_currents)
    learned = part_for(_IN_USE[found][1], path, setup, coil.name)
    if connection != f"ch{learned.channel}":
        raise InputError(
            f"{path} was learned with this coil on 'ch{learned.channel}', not {connection!r}: "
            "leave out learned=, run the shots again, and learn from them into a new file"
        )
    return learned


def _scan() -> object:
    """What runmanager has marked the shots of this scan with, or None for a shot by itself."""
    if not Path(compiler.hdf5_filename).is_file():
        return None
    # labscript has imported it by now, with its locks.
    import h5py

    with h5py.File(compiler.hdf5_filename, "r") as file:
        marks = file.attrs.get("sequence_id"), file.attrs.get("sequence_index")
        return marks if file.attrs.get("n_runs", 1) > 1 else None
