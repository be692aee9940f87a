"""A channel's state, which every reply carries."""

from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple, TypeVar, cast

from gateware_amaranth.interface.faults import Fault, State
from gateware_amaranth.interface.frames import SUMMARY
from gateware_amaranth.interface.records import Drive

_Kind = TypeVar("_Kind", bound=IntEnum)


class Summary(NamedTuple):
    """The fields of `SUMMARY`, which says what each means. The defaults hold after a reset."""

    state: State = State.IDLE
    fault: Fault = Fault.NONE
    drive: Drive = Drive.OFF
    ticket: int = 0
    configured: bool = False
    waiting: bool = False
    recording: bool = False
    overrun: bool = False
    validation_alive: bool = False
    interlock_closed: bool = False
    use_validation: bool = False
    retuning: bool = False
    line_locked: bool = False

    def __str__(self) -> str:
        """For the log."""
        return " ".join(
            name if value is True else f"{name}={getattr(value, 'name', value)}"
            for name, value in self._asdict().items()
            if value is not False
        )


# Cached, since the word seldom changes from one reply to the next.
@lru_cache(maxsize=256)
def read_summary(word: int) -> Summary:
    fields = SUMMARY.unpack(word)
    return Summary(
        _member(State, fields.pop("state")),
        _member(Fault, fields.pop("fault")),
        _member(Drive, fields.pop("drive")),
        fields.pop("ticket"),
        **{name: bool(bit) for name, bit in fields.items()},
    )


def _member(kind: type[_Kind], number: int) -> _Kind:
    """Another protocol's number stays as it is, so that `identify` can say what is wrong."""
    return kind(number) if number in list(kind) else cast(_Kind, number)
