"""One call of `require`, in the form in which a shot's record is judged against it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Requirement:
    """The current must stay near the script from `start_time` to `end_time`.

    The record has the controller's set-point, which is the script after planning and corrections.
    The arrays lead back from there to the script. Each row holds from its time until the next.
    """

    start_time: float
    end_time: float
    #: As the script gave it, for messages.
    within: float
    unit: str
    #: The samples that are averaged into each point that is judged.
    decimation: int
    #: Times of the program's samples. The window's first and last are always among them.
    times: Array
    #: Amperes by which the plan itself is above the script, as when a step has yet to land.
    #: The deliberate corrections are not in it.
    plan_error: Array
    #: `within` in amperes. With a unit that is not linear, it depends on the current.
    tolerance: Array
    #: `plan_error` during each of the shot's waits that lies in the window, by its number.
    waits: dict[int, float]

    def __str__(self) -> str:
        return (
            f"required within {self.within:g} {self.unit} from t = {self.start_time:.6g} to "
            f"{self.end_time:.6g} s"
        )

    def mean_plan_error(self, t: Array, spans: Array, period: float) -> Array | float:
        """Over `spans` seconds about each time. A sample stands for the `period` about it."""
        if not self.plan_error.any():
            return 0.0
        # Only the rows that these times touch, so that a long window's work stays linear.
        first, last = np.searchsorted(self.times, [t[0] - spans[0], t[-1] + spans[-1] + period])
        rows = slice(max(first - 1, 0), last + 1)
        edges = np.append(self.times[rows] - period / 2, self.times[rows][-1] + spans[-1] + period)
        edges[0] = min(edges[0], t[0] - spans[0])
        areas = np.append(0, np.cumsum(self.plan_error[rows] * np.diff(edges)))
        return (
            np.interp(t + spans / 2, edges, areas) - np.interp(t - spans / 2, edges, areas)
        ) / spans

    def tolerance_at(self, t: Array) -> Array:
        if self.tolerance.min() == self.tolerance.max():
            return np.broadcast_to(self.tolerance[0], t.shape)
        return self.tolerance[np.maximum(np.searchsorted(self.times, t, "right") - 1, 0)]
