"""Finds out whether a controller is driving a coil, whichever protocol its gateware speaks."""

import errno
import re
from contextlib import closing

import serial
from serial.tools import list_ports

from gateware_amaranth.interface.frames import BAUD_RATES, Op
from gateware_amaranth.interface.registers import IDENTITY, MAGIC

from ..driver.link.port import open_port
from ..driver.link.requests import Link, NoAnswer, Request
from ..errors import DeviceError, LinkError

_BOARDS = re.compile("ULX3S|Saturn", re.IGNORECASE)


def board_ports(serial_number: str | None) -> list[str]:
    """Only ports that say what they are: our frames could upset a lab's other instruments."""
    ports = list_ports.comports()
    if serial_number:
        # Windows adds the letter of the FTDI's channel.
        numbers = [serial_number + channel for channel in ("", "A", "B")]
        return [port.device for port in ports if port.serial_number in numbers]
    return [port.device for port in ports if _BOARDS.search(f"{port.product} {port.description}")]


def live_channels(link: Link) -> list[str]:
    """Such as "ch1 (armed)". IDENTIFY and its reply's state are the same in every protocol."""
    words = link.call(Request(Op.IDENTIFY)).words
    if len(words) < IDENTITY.index("channels") + 1 or words[0] != MAGIC:
        raise NoAnswer(f"the device on {link.name} is no controller")
    states = [
        link.call(Request(Op.IDENTIFY, channel=channel)).summary.state
        for channel in range(words[IDENTITY.index("channels")])
    ]
    return [f"ch{n} ({state.name.lower()})" for n, state in enumerate(states) if state]


def refuse_if_live(name: str, must_open: bool) -> str:
    """Raises unless loading the FPGA is safe as far as can be told, and says how far that is."""
    for baud_rate in reversed(BAUD_RATES):
        try:
            port = open_port(name, baud_rate)
        except LinkError as error:
            if _in_use(error.__context__):
                raise DeviceError(
                    f"another program has {name} open, and may be driving a coil: close BLACS, "
                    "or whatever else uses it"
                ) from None
            if must_open:
                raise
            return f"{name} cannot be opened to ask whether a coil is on."
        with closing(port):
            try:
                live = live_channels(Link(port, name))
            except NoAnswer:
                continue
        if live:
            raise DeviceError(
                f"the controller on {name} is live: {', '.join(live)}. Loading would cut its "
                "current, or leave it unguarded if CLR is not wired: turn the coil off first"
            )
        return f"The controller on {name} is idle."
    return f"No controller answers on {name}, which is as it should be for a new board."


def _in_use(error: BaseException | None) -> bool:
    if not isinstance(error, serial.SerialException):
        return False
    # Windows refuses a second user as if permission were lacking, and pyserial keeps only its text.
    return error.errno in (errno.EAGAIN, errno.EBUSY) or "PermissionError" in str(error)
