"""What a servo keeps in a shot file; docs/file-formats.md has the layout. Not a public interface.

Every function takes an open `h5py.File`. None imports h5py, which labscript must import first.
"""

from .device import (
    CoilDescription,
    Compiled,
    Window,
    read_coil,
    read_coils,
    read_moves,
    read_program,
    read_programs,
    read_shot,
    servo_names,
    write_device,
)
from .results import Saver, save_result, save_results, trace_names, whole_record_label

__all__ = [
    "CoilDescription",
    "Compiled",
    "Saver",
    "Window",
    "read_coil",
    "read_coils",
    "read_moves",
    "read_program",
    "read_programs",
    "read_shot",
    "save_result",
    "save_results",
    "servo_names",
    "trace_names",
    "whole_record_label",
    "write_device",
]
