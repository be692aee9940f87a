"""Checks what a connection table says of a `FeshbachServo` and of its connections."""

from collections.abc import Mapping
from numbers import Real

from ..errors import InputError
from ..program.timeline import board_named

#: The only frequency that the controller takes as a reference.
REFERENCE_HZ = 10e6
_BAUD_RATES = (1_000_000, 2_000_000, 3_000_000)
_CONNECTIONS = ("ch0", "ch1", "ch2", "ch3")


def check_servo(com_port: object, baud_rate: object, board: str, reference_clock: object) -> None:
    if not isinstance(com_port, str) or not com_port.strip():
        raise InputError(f"com_port={com_port!r}: give a port such as 'COM7', or 'virtual://coil'")
    if baud_rate not in _BAUD_RATES:
        raise InputError(
            f"baud_rate={baud_rate!r}: give the rate that the gateware was built for, one of "
            f"{', '.join(map(str, _BAUD_RATES))}"
        )
    board_named(board)
    if reference_clock is not None and not (
        isinstance(reference_clock, Real) and reference_clock == REFERENCE_HZ
    ):
        raise InputError(
            f"reference_clock={reference_clock!r}: give 10e6, the only frequency that the "
            "controller takes, or None to use its own crystal"
        )


def check_connection(coil: str, connection: str, taken: Mapping[str, str]) -> None:
    """`taken` has the name of the coil on each connection so far."""
    free = [each for each in _CONNECTIONS if each not in taken]
    if connection not in free:
        cure = f"choose from {', '.join(map(repr, free))}" if free else "add another servo"
        owner = f", which {taken[connection]} has" if connection in _CONNECTIONS else ""
        raise InputError(f"cannot connect {coil} to {connection!r}{owner}: {cure}")
