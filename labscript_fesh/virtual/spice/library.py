"""Finds ngspice's shared library."""

import ctypes.util
import os
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

from ...errors import FeshError

#: The environment variable that names the library, as PySpice's users know it.
VARIABLE = "NGSPICE_LIBRARY_PATH"
HOW_TO_INSTALL = (
    "Install it with `conda install -c conda-forge ngspice-lib`, `sudo apt install libngspice0` "
    "or `brew install libngspice`; on Windows, you can also unpack ngspice's DLL package as "
    f"C:\\Spice64_dll. If it is elsewhere, set {VARIABLE} to the library's file"
)
_NAMES = {
    "win32": ("ngspice.dll", "libngspice-0.dll"),
    "darwin": ("libngspice.0.dylib", "libngspice.dylib"),
    "linux": ("libngspice.so.0", "libngspice.so"),
}
_USUAL_FOLDERS = {
    "win32": ("C:/Spice64_dll/dll-vs", "C:/Spice64_dll/dll-mingw", "C:/Spice64/bin"),
    "darwin": ("/opt/homebrew/lib", "/usr/local/lib", "/opt/local/lib"),
    "linux": ("/usr/local/lib",),
}


def find_library() -> str:
    """A path, or a name that the system's loader knows."""
    if named := os.environ.get(VARIABLE):
        if not Path(named).is_file():
            raise FeshError(f"{VARIABLE} is {named}, which is no file: name ngspice's library")
        return str(Path(named).resolve())
    system = sys.platform if sys.platform in _NAMES else "linux"
    for folder in _folders(system):
        for name in _NAMES[system]:
            if (folder / name).is_file():
                return str(folder / name)
    if found := ctypes.util.find_library("ngspice"):
        return found
    raise FeshError(f"virtual://spice needs ngspice's shared library. {HOW_TO_INSTALL}")


def _folders(system: str) -> Iterator[Path]:
    """Those of this Python's environment come first, since conda installs it there."""
    for prefix in filter(None, (sys.prefix, sys.base_prefix, os.environ.get("CONDA_PREFIX"))):
        yield Path(prefix, "Library/bin" if system == "win32" else "lib")
    if program := shutil.which("ngspice"):
        yield Path(program).parent
    yield from map(Path, _USUAL_FOLDERS[system])
