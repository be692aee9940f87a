"""Checks on the arrays and windows that users pass in."""

import math
import warnings
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError

Array = NDArray[np.float64]
#: (start, end) in seconds of the script's time.
Window = tuple[float, float]
#: Samples more than this many periods apart have a gap between them.
GAP = 1.5


class AnalysisWarning(UserWarning):
    """The result stands, but some data was missing or left out."""


def warn(text: str) -> None:
    """From a public function, so that the warning names the line that called it."""
    warnings.warn(text, AnalysisWarning, stacklevel=3)


def finite(name: str, values: ArrayLike) -> Array:
    try:
        # numpy would drop an imaginary part, and count dates in whatever unit they are stored.
        if values is None or np.asarray(values).dtype.kind in "cmM":
            raise TypeError
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} is not an array of numbers: give plain real ones") from None
    if bad := np.count_nonzero(~np.isfinite(array) | np.ma.getmask(values)):
        raise InputError(
            f"{name} has {bad} values that are NaN, infinite or masked: leave them out"
        )
    return array


def positive(name: str, value: object) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name}={value!r}: give a finite number above 0")
    return float(value)


def columns(**named: ArrayLike) -> list[Array]:
    """Finite one-dimensional arrays of one length."""
    arrays = [finite(name, values) for name, values in named.items()]
    if any(array.ndim != 1 or array.shape != arrays[0].shape for array in arrays):
        shapes = ", ".join(f"{name} {a.shape}" for name, a in zip(named, arrays, strict=True))
        raise InputError(f"the shapes are {shapes}: give lists of numbers, all of one length")
    return arrays


def checked_window(window: Window) -> Window:
    edges = finite("the window", window)
    if edges.shape != (2,) or edges[0] >= edges[1]:
        raise InputError(f"window={window!r}: give (start, end) in seconds, the start first")
    return float(edges[0]), float(edges[1])


def outside_error(window: Window, first: float, last: float) -> InputError:
    return InputError(
        f"the window from {window[0]:g} to {window[1]:g} s is not inside the trace, which runs "
        f"from {first:g} to {last:g} s: move the window, or record more with acquire()"
    )


def gap_error(window: Window, near: float) -> InputError:
    return InputError(
        f"the window from {window[0]:g} to {window[1]:g} s has a gap in the record near "
        f"{near:g} s: choose a window inside one recorded stretch"
    )


def sample_period(t: Array) -> float:
    if len(t) < 2:
        raise InputError(f"the trace has {len(t)} samples: it needs at least 2")
    steps = np.diff(t)
    if steps.min() <= 0:
        raise InputError("the times do not rise from each sample to the next: sort them")
    return float(np.median(steps))


def samples_in(t: Array, window: Window | None) -> slice:
    """The window's samples, or all of them. They must be there, with no gap."""
    reach = GAP * sample_period(t)
    start, end = window = (t[0], t[-1]) if window is None else checked_window(window)
    if start < t[0] - reach or end > t[-1] + reach:
        raise outside_error(window, t[0], t[-1])
    inside = slice(int(t.searchsorted(start)), int(t.searchsorted(end, "right")))
    edges = np.concatenate([[start], t[inside], [end]])
    if (gaps := np.diff(edges) > reach).any():
        raise gap_error(window, edges[gaps.argmax()])
    if inside.stop - inside.start < 2:
        raise InputError(f"the window from {start:g} to {end:g} s has under 2 samples: widen it")
    return inside
