"""A script's instructions, in time order and free of overlaps.

Times become whole ticks once, on entry, so that no later comparison depends on rounding.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gateware_amaranth.interface.records import Drive

from ...errors import InputError

#: labscript rounds its times to 0.1 ns.
TICKS_PER_SECOND = 10**10
#: A ramp may seem this many times as steep as it is, since its times are rounded to a tick.
SLEW_ROUNDING = 1 + 1e-5
#: Seconds. A later time would not fit in ticks, and was meant in another unit.
_LONGEST = 1e8

Function = Callable[[NDArray[np.float64]], ArrayLike]


def number(name: str, value: Any, of: object = None) -> float:
    """Any real number, of whatever type. An array of one element counts as one.

    An error says whose it is with `of`, which becomes text only then.
    """
    if type(value) is float and math.isfinite(value):
        return value
    try:
        single = value.item() if isinstance(value, np.ndarray) else value
        result = math.nan if isinstance(single, np.complexfloating) else float(single)
    except (TypeError, ValueError, OverflowError):
        result = math.nan
    if not math.isfinite(result):
        raise InputError(f"{_named(name, of)} is {value!r}: give a finite number")
    return result


def to_ticks(name: str, seconds: Any, of: object = None) -> int:
    seconds = number(name, seconds, of)
    if abs(seconds) > _LONGEST:
        raise InputError(f"{_named(name, of)} is {seconds:g}, which is years: give it in seconds")
    return round(round(seconds, 10) * TICKS_PER_SECOND)


def _named(name: str, of: object) -> str:
    return name if of is None else f"{name} of {of}"


def time_text(ticks: int) -> str:
    return f"t = {ticks / TICKS_PER_SECOND:.12g} s"


class FromPresent(NamedTuple):
    """A waveform that `make` builds from the value that the output has when it starts."""

    make: Callable[[float], float | Function]


@dataclass(slots=True)
class Instruction:
    """A ramp, or a step if `end` is `start`. Its last value holds until the next instruction."""

    start: int
    end: int
    drive: Drive
    waveform: float | Function | FromPresent
    #: What errors call it, and where the script gave it.
    name: str
    origin: str = ""
    #: The latest time at which the function is called. An interpolant may refuse a later one.
    reach: float = 0.0
    #: The script gave it while warnings were suppressed.
    quiet: bool = False

    def __str__(self) -> str:
        where = f" ({self.origin})" if self.origin else ""
        return f"the {self.name} at {time_text(self.start)}{where}"

    @property
    def unit(self) -> str:
        return "V" if self.drive == Drive.GATE else "A"

    def after(self, elapsed: NDArray[np.float64]) -> Any:
        """The waveform, in amperes or volts, at these times since its start, or one number."""
        if not callable(self.waveform):
            return self.waveform
        try:
            values = np.asarray(self.waveform(elapsed))
            if values.dtype != float:
                values = values.astype(
                    float, casting="unsafe" if values.dtype == object else "same_kind"
                )
            return values if values.shape == elapsed.shape else np.full(elapsed.shape, values)
        except Exception as error:
            raise InputError(
                f"the function of {self} failed with {type(error).__name__}: {error}. It must "
                "take an array of times from 0 to the duration, and give a real number for each"
            ) from error

    def values(self, ticks: NDArray[np.int64]) -> NDArray[np.float64]:
        elapsed = np.clip((ticks - self.start) / TICKS_PER_SECOND, 0, self.reach)
        with np.errstate(all="ignore"):
            return np.full(len(ticks), self.after(elapsed))

    def value(self, ticks: int) -> float:
        if isinstance(self.waveform, float):
            return self.waveform
        return float(self.values(np.array([ticks]))[0])


def instruction(
    drive: Drive, t: Any, duration: Any, waveform: Any, name: str, origin: str
) -> Instruction:
    """From a call's arguments, which it checks."""
    start = to_ticks(f"the time of the {name}", t)
    each = Instruction(start, start, drive, waveform, name, origin)
    duration = number("the duration", duration, each)
    each.end = to_ticks("the end", number("t", t) + duration, each)
    if each.end < start:
        raise InputError(f"{each} has a negative duration, {duration:g} s: give 0 or more")
    each.reach = max(min(duration, (each.end - start) / TICKS_PER_SECOND), 0.0)
    if not callable(waveform) and not isinstance(waveform, FromPresent):
        each.waveform = number("the value", waveform, each)
    return each


def in_order(instructions: Iterable[Instruction], warn: Callable[[str], None]) -> list[Instruction]:
    """Sorted by time. `instructions` is in the order of the script's calls.

    As in labscript, a later call replaces a step at the same time. Other overlaps are refused.
    """
    calls = sorted(enumerate(instructions), key=lambda call: (call[1].start, call[1].end))
    ordered: list[Instruction] = []
    last_call = -1
    for call, this in calls:
        last = ordered[-1] if ordered else None
        if last is None:
            pass
        elif this.start < last.end:
            raise InputError(
                f"{this} overlaps {last}, which lasts until {time_text(last.end)}: move one of "
                "them, or shorten the earlier one"
            )
        elif this.start == last.start:
            _check_same_time(last, this, last_call > call, warn)
        ordered.append(this)
        last_call = call
    return ordered


def _check_same_time(
    step: Instruction, other: Instruction, step_called_later: bool, warn: Callable[[str], None]
) -> None:
    clash = {step.drive, other.drive} == {Drive.CURRENT, Drive.GATE}
    if not clash and isinstance(other.waveform, FromPresent):
        return
    if not clash and step_called_later:
        # labscript would drop the ramp, so keeping it is right only where the two agree.
        clash = isinstance(step.waveform, FromPresent) or not math.isclose(
            step.value(step.start), other.value(step.start), rel_tol=1e-9, abs_tol=1e-9
        )
    if clash:
        raise InputError(f"{step} overlaps {other}: remove one of them, or move it")
    differs = (step.drive, step.waveform) != (other.drive, other.waveform)
    if other.end == other.start and differs and not other.quiet:
        warn(f"{other} replaces {step}")


def check_inside(instructions: Sequence[Instruction], triggers: Sequence[int], stop: int) -> None:
    """Each instruction must lie between one trigger and the next, or the stop."""
    following = np.searchsorted(triggers, [each.start for each in instructions], side="right")
    for each, index in zip(instructions, following.tolist(), strict=True):
        if index == 0:
            raise InputError(
                f"{each} comes before the first trigger, at {time_text(triggers[0])}: move it later"
            )
        if index < len(triggers) and each.end > triggers[index]:
            raise InputError(
                f"{each} lasts until {time_text(each.end)}, across the wait at "
                f"{time_text(triggers[index])}: end it before the wait, or split it in two"
            )
        if each.end > stop:
            verb = "comes" if each.start == each.end else f"ends at {time_text(each.end)},"
            raise InputError(
                f"{each} {verb} after the shot stops at {time_text(stop)}: stop the shot later"
            )
