"""Opens a serial port, or anything else that pyserial has a URL for."""

import contextlib
from typing import Any

import serial
from serial.tools import list_ports
from serial.urlhandler import protocol_socket

from ...errors import FeshError, InputError, LinkError

#: Longer than the controller's patience and an FTDI's latency together, so that a read ends by
#: time-out only when something was lost.
READ_TIMEOUT = 0.06
_WRITE_TIMEOUT = 2.0
_BUFFER_BYTES = 1 << 17

# pyserial imports the rig only when a virtual:// URL is opened.
if "labscript_fesh.virtual" not in serial.protocol_handler_packages:
    serial.protocol_handler_packages.append("labscript_fesh.virtual")


def open_port(port: str, baud_rate: int) -> Any:
    if not isinstance(port, str) or not port.strip():
        raise InputError(f"{port!r} is no port: give a name such as 'COM7', or 'virtual://coil'")
    name = port.replace("\ufeff", "").strip()
    try:
        opened = serial.serial_for_url(
            name, baud_rate, timeout=READ_TIMEOUT, write_timeout=_WRITE_TIMEOUT, exclusive=True
        )
    except FeshError:
        raise
    except (OSError, ValueError) as error:
        found = ", ".join(sorted(info.device for info in list_ports.comports())) or "none"
        raise LinkError(
            f"cannot open {name}: check its name and cable, and close any other program that has "
            f"it open. Serial ports here: {found}. ({error})"
        ) from None
    # Windows has only 4 kB unless asked. Linux can shorten an FTDI's latency to 1 ms.
    with contextlib.suppress(AttributeError, OSError, ValueError, NotImplementedError):
        opened.set_buffer_size(rx_size=_BUFFER_BYTES, tx_size=_BUFFER_BYTES)
    with contextlib.suppress(AttributeError, OSError, ValueError, NotImplementedError):
        opened.set_low_latency_mode(True)
    return opened


def read_available(port: Any) -> bytes:
    """Waits for one byte, then takes all that is there. Empty after a time-out."""
    first = port.read(1)
    if not first or not isinstance(port, protocol_socket.Serial):
        return bytes(first and first + port.read(port.in_waiting))
    # A socket's `in_waiting` says only whether there is anything.
    port.timeout = 0
    try:
        return bytes(first + port.read(_BUFFER_BYTES))
    finally:
        port.timeout = READ_TIMEOUT
