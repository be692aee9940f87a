"""A coil's static curve while it is being measured."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.interpolate import PchipInterpolator

from ..coil.power_stage import Array
from ..coil.settings import CoilSettings
from .bench import PEAK_SLOPE, smooth_step

#: A response has settled after this many time constants.
SETTLING = 7.0
#: Seconds that a ramp to the upper limit takes at least, and that any ramp does.
_FULL_RAMP, _SHORTEST_RAMP = 0.01, 0.002


@dataclass
class Curve:
    """Rising gate volts, with the amperes that each holds and the time constant there."""

    settings: CoilSettings
    #: The highest gate voltage at which nothing flows.
    threshold: float
    gates: list[float] = field(default_factory=list)
    currents: list[float] = field(default_factory=list)
    lags: list[float] = field(default_factory=list)
    #: The most A/s by which the current has been seen to rise.
    fastest_rise: float = 0.0

    def add(self, gate: float, current: float, lag: float) -> None:
        self.gates.append(gate)
        self.currents.append(current)
        self.lags.append(lag)

    def saw(self, readings: Array) -> None:
        steepest = float(np.diff(readings).max()) / self.settings.sample_period
        self.fastest_rise = max(self.fastest_rise, steepest)

    def row_under(self, current: float) -> int:
        """The last row with no more than this current, or else the first."""
        return max(int(np.searchsorted(self.currents, current, side="right")) - 1, 0)

    def gate_for(self, current: float) -> float:
        inside = np.clip(current, self.currents[0], self.currents[-1])
        return float(PchipInterpolator(self.currents, self.gates)(inside))

    def current_at(self, gate: float) -> float:
        return float(np.interp(gate, self.gates, self.currents))

    def slope_at(self, gate: float) -> float:
        """Amperes for a gate volt."""
        return float(np.interp(gate, self.gates, np.gradient(self.currents, self.gates)))

    def lag_at(self, gate: float) -> float:
        return float(np.interp(gate, self.gates, self.lags))

    def steepest_up_to(self, gate: float) -> float:
        return max(self.slope_at(min(each, gate)) for each in self.gates)

    def plain_ramp_time(self, gate: float) -> float:
        """Like `ramp_time`, but blind to the curve's slope, which creep exaggerates."""
        share = self.current_at(gate) / self.settings.limits[1]
        return max(PEAK_SLOPE * _FULL_RAMP * share, 3 * self.lag_at(gate), _SHORTEST_RAMP)

    def ramp_time(self, gate: float) -> float:
        """For a smooth ramp between the threshold and `gate`, gentle on the clamp diodes."""
        if len(self.gates) < 2:
            return 0.0
        x = np.linspace(0, 1, 101)
        path = np.interp(
            self.threshold + (gate - self.threshold) * smooth_step(x), self.gates, self.currents
        )
        slew = min(self.settings.max_slew or math.inf, self.settings.limits[1] / _FULL_RAMP)
        # The margin is for the curve's bends between its points.
        steepest = 1.2 * float(np.gradient(path, x).max())
        return max(steepest / slew, 3 * self.lag_at(gate), _SHORTEST_RAMP)
