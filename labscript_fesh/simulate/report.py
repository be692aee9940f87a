"""How well a simulated current followed its script."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
#: A current has settled once it stays within this fraction of its change, or this many amperes.
_SETTLED_FRACTION, _SETTLED_AMPS = 0.01, 0.01


class Landing(NamedTuple):
    """How the current came to a value that the script then held."""

    start: float
    #: The size of the change that led to it, in amperes.
    change: float
    #: How far the current went past the value, or 0, and when.
    overshoot: float
    overshoot_time: float
    #: Seconds from the start of the hold until it had settled. Infinite if it never did.
    settling_time: float


@dataclass(frozen=True)
class ErrorReport:
    t: Array
    #: The current less what the script asked for. NaN where the script asked for no current.
    error: Array
    landings: list[Landing]

    @classmethod
    def of(cls, t: Array, current: Array, asked: Array, judged: NDArray[np.bool_]) -> "ErrorReport":
        error = np.where(judged, current - asked, np.nan)
        still = np.concatenate([[False], asked[1:] == asked[:-1], [False]])
        holds = np.flatnonzero(np.diff(still)).reshape(-1, 2) + [0, 1]
        landings, origin = [], 0
        for first, stop in holds.tolist():
            rows = first + np.flatnonzero(np.isfinite(error[first:stop]))
            if len(rows):
                way = asked[first] - current[origin]
                change = max(abs(way), np.nanmax(np.abs(asked[origin : first + 1] - asked[first])))
                if change > _SETTLED_AMPS:
                    landings.append(_landing(t[rows], error[rows] * np.sign(way), change))
            origin = stop - 1
        return cls(t, error, landings)

    @property
    def worst(self) -> int | None:
        """The row of the largest error."""
        return None if np.isnan(self.error).all() else int(np.nanargmax(np.abs(self.error)))

    def lines(self) -> list[str]:
        if (row := self.worst) is None:
            return []
        lines = [f"largest error against the script: {self.error[row]:+.4g} A {_at(self.t[row])}"]
        if not self.landings:
            return lines
        most = max(self.landings, key=lambda landing: landing.overshoot)
        if most.overshoot:
            lines.append(
                f"largest overshoot, with the noise: {most.overshoot:.3g} A "
                f"{_at(most.overshoot_time)}, which is {100 * most.overshoot / most.change:.2f} % "
                f"of the change of {most.change:.4g} A"
            )
        else:
            lines.append("no overshoot")
        last = max(self.landings, key=lambda landing: landing.settling_time)
        if np.isinf(last.settling_time):
            lines.append(f"the hold {_at(last.start)} ends before the current has settled")
        elif last.settling_time:
            lines.append(
                f"slowest to settle: {1e3 * last.settling_time:.3g} ms from the start of the hold "
                f"{_at(last.start)}"
            )
        return lines


def _landing(t: Array, past: Array, change: float) -> Landing:
    outside = np.flatnonzero(np.abs(past) > max(_SETTLED_FRACTION * change, _SETTLED_AMPS))
    settled = np.append(t, np.inf)[outside[-1] + 1] if len(outside) else t[0]
    return Landing(t[0], change, max(past.max(), 0), t[past.argmax()], settled - t[0])


def _at(t: float) -> str:
    return f"at t = {t:.5f} s"
