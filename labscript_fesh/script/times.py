"""Times that differ only by rounding are one time."""

from bisect import bisect_left
from typing import Any

import numpy as np

_COARSE = (np.dtype(np.float32), np.dtype(np.float16))


def precision(*given: Any) -> float:
    """The fraction by which a time may be off, if it was worked out from these numbers."""
    worst = 0.0
    for value in given:
        kind = getattr(value, "dtype", None)
        if kind is not None and kind in _COARSE:
            worst = max(worst, float(np.finfo(kind).eps))
    return worst


class Times:
    """The times that a script has named.

    labscript rounds to its clock's `resolution`, and adds in the script's own number type. So for
    an `AnalogOut`, a ramp may end "at" the next instruction although the exact sum lies past it.
    """

    def __init__(self, resolution: float) -> None:
        self._resolution = resolution
        self._times, self._slacks = [0.0], [0.0]

    def snap(self, t: float, rounding: float = 0.0) -> float:
        """The known time that `t` stands for, or else `t`, which is known from now on."""
        times, slack = self._times, rounding * abs(t)
        after = bisect_left(times, t)
        nearest = after
        if after == len(times) or (after and t - times[after - 1] < times[after] - t):
            nearest -= 1
        if abs(times[nearest] - t) < self._resolution + max(slack, self._slacks[nearest]):
            self._slacks[nearest] = max(slack, self._slacks[nearest])
            return times[nearest]
        times.insert(after, t)
        self._slacks.insert(after, slack)
        return t
