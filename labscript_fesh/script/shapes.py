"""labscript's own ramps, taken as functions instead of being expanded into clock ticks."""

from collections.abc import Callable
from typing import Any

import numpy as np
from labscript import AnalogQuantity, LabscriptError

from ..errors import InputError
from ..program.written.instructions import Function


class _Probe(AnalogQuantity):
    """An output that belongs to no device, and only keeps the instruction that it is given."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.instruction: Any = None

    def add_instruction(self, time: float, instruction: Any, units: None = None) -> None:
        self.instruction = instruction

    def minjerk_ramp(
        self, t: float, duration: float, initial: float, final: float, **options: Any
    ) -> float:
        return self.customramp(t, duration, _minimum_jerk, initial, final, **options)


def _minimum_jerk(t: Any, duration: float, initial: float, final: float) -> Any:
    s = t / duration
    return initial + (final - initial) * s * s * s * (10 + s * (6 * s - 15))


def labscript_shape(
    method: str, output: str, subject: Any, t: float, duration: float, arguments: dict[str, Any]
) -> tuple[float, float | Function | None]:
    """What an `AnalogOut` method returns, and its waveform: None if it is truncated to nothing.

    `output` and `subject` name the output and the instruction in messages.
    """
    probe = _Probe(output)
    try:
        with np.errstate(divide="raise", invalid="raise", over="raise"):
            length = getattr(probe, method)(t, duration, samplerate=1, **arguments)
    except LabscriptError as error:
        raise InputError(f"{subject}: {error}") from None
    except ArithmeticError:
        raise InputError(
            f"{subject} has no finite form: an exponential needs its initial and final values on "
            "one side of its asymptote (zero=), and a time constant that is not 0"
        ) from None
    found = probe.instruction
    return float(length), found["function"] if isinstance(found, dict) else found


def fixed_arguments(function: Callable[..., Any], longest: float, args: Any, kwargs: Any) -> Any:
    """A `customramp` function as one of time and duration alone."""
    # Rounding to labscript's time step must not take an interpolant past its last point.
    return lambda t, duration: function(np.minimum(t, longest), duration, *args, **kwargs)
