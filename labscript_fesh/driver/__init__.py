"""The controller over a serial port, for BLACS or for a notebook."""

from gateware_amaranth.interface.faults import Fault, State
from gateware_amaranth.interface.records import Drive

from ..errors import DeviceError, LinkError
from ..record.result import Result, ShotError
from .coil import Coil
from .controller import Controller
from .status import Identity, Status

__all__ = [
    "Coil",
    "Controller",
    "DeviceError",
    "Drive",
    "Fault",
    "Identity",
    "LinkError",
    "Result",
    "ShotError",
    "State",
    "Status",
]
