"""A Feshbach coil's current under a labscript shot script."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .coil.gains import Gains, GainSchedule
    from .errors import FeshError

__version__ = "0.2.0"
__all__ = ["FeshError", "GainSchedule", "Gains"]

_HOMES = {"FeshError": ".errors", "Gains": ".coil.gains", "GainSchedule": ".coil.gains"}


def __getattr__(name: str) -> Any:
    # BLACS imports this package to look for devices, so numpy and Amaranth load on first use.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)
