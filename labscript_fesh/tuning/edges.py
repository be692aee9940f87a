"""How fast the current rises with the gate thrown open, and falls with it shut."""

import numpy as np

from ..coil.mosfets import Array
from .bench import Bench
from .survey import SETTLING, Survey

#: Shares of the highest current. The fall is from less, since the clamps take its energy.
_RISE_TO, _FALL_FROM = 0.95, 0.6


def measure_edges(bench: Bench, survey: Survey) -> Array:
    """Two pulses. Gives `Response.edges`.

    The gate goes no higher than for a current that has been held, so neither can pass the limit.
    """
    currents, lowest = np.array(survey.currents), bench.settings.gate_limits[0]
    edges = np.zeros((len(currents), 2))
    for column, share in enumerate((_RISE_TO, _FALL_FROM)):
        top = int(np.searchsorted(currents, share * currents[-1], side="right")) - 1
        gate = survey.gates[top]
        pulse, hold = bench.pulse(), 0.004 + SETTLING * max(survey.lags[: top + 1])
        if column == 0:
            pulse.gate(0.001, lowest)
            pulse.gate(hold + survey.ramp_time(gate), gate)
            pulse.ramp(survey.ramp_time(gate), gate, survey.threshold)
        else:
            pulse.ramp(survey.ramp_time(gate), survey.threshold, gate)
            pulse.gate(hold, gate)
            pulse.gate(hold, lowest)
        result = bench.run(pulse)
        sign = 1 if column == 0 else -1
        edge = int(np.argmax(sign * np.diff(result.gate))) + 1
        period = bench.settings.sample_period
        edges[:top, column] = passing(sign * result.current[edge:], sign * currents[:top], period)
    return edges


def passing(readings: Array, levels: Array, period: float) -> Array:
    """When rising readings first pass each level, in seconds from the first of them."""
    highest = np.maximum.accumulate(readings)
    after = np.clip(np.searchsorted(highest, levels), 1, len(highest) - 1)
    low, high = highest[after - 1], highest[after]
    share = np.clip((levels - low) / np.maximum(high - low, 1e-12), 1e-3, 1)
    return (after - 1 + share) * period
