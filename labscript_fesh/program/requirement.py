"""One call of `require`, in the form in which a shot's record is judged against it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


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
    times: NDArray[np.float64]
    #: Amperes by which the plan itself is above the script, as when a step has yet to land.
    #: The deliberate corrections are not in it.
    plan_error: NDArray[np.float64]
    #: `within` in amperes. With a unit that is not linear, it depends on the current.
    tolerance: NDArray[np.float64]
    #: `plan_error` during each of the shot's waits that lies in the window, by its number.
    waits: dict[int, float]
