"""A servo's coils, as the running BLACS knows them."""

from dataclasses import fields
from typing import Any

import labscript_utils.h5_lock  # noqa: F401

# isort: split
import h5py

from ..coil.gains import Gains
from ..coil.settings import table_properties
from ..errors import FeshError
from ..program import CoilSettings
from ..shot_file import CoilDescription, read_coils

_SETTINGS = {field.name for field in fields(CoilSettings)}


def connections(table: Any, servo: str) -> dict[int, Any]:
    """Each coil's row of BLACS's connection table, by channel."""
    rows = table.find_by_name(servo).child_list.values()
    return dict(sorted((int(row.parent_port.removeprefix("ch")), row) for row in rows))


def running_coils(table: Any, servo: str) -> tuple[dict[int, CoilDescription], bool]:
    """The coils, and whether the table's file still agrees with them.

    BLACS keeps the table that it started with, and accepts only shots that match it. So the
    limits come from there. The gains and corrections are not in it, and come from the file.
    """
    try:
        with h5py.File(table.filepath, "r") as file:
            on_disk = read_coils(file, servo)
    except (OSError, FeshError):
        on_disk = {}
    rows = connections(table, servo)
    coils, agrees = {}, on_disk.keys() == rows.keys()
    for channel, row in rows.items():
        settings = CoilSettings.from_dict(
            {k: v for k, v in row.properties.items() if k in _SETTINGS}
        )
        coil = on_disk.get(channel)
        if coil is None or coil.name != row.name:
            coil, agrees = CoilDescription(row.name, settings, Gains(), None), False
        elif table_properties(coil.settings) != table_properties(settings):
            coil, agrees = coil._replace(settings=settings), False
        coils[channel] = coil
    return coils, agrees
