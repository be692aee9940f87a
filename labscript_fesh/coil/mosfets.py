"""A supply, a coil, and MOSFETs with clamps across them: what `fesh tune` fits for the planner."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .power_stage import Array, PowerStage

#: Stand in for no current and no voltage, at which the gate's voltage is not defined.
_TRICKLE, _LEAST_DRAIN = 1e-9, 1e-4
#: Where the steady current is tabulated: closely at both ends, where its curve bends most.
_SHARES_OF_CEILING = np.append(np.geomspace(1e-7, 0.1, 200), 1 - np.geomspace(0.89, 1e-4, 400))

UNITS = {
    "supply": "V",
    "resistance": "V/A",
    "inductance": "V s/A",
    "threshold": "V",
    "square_law": "A/V^2",
    "softness": "V",
    "modulation": "1/V",
    "clamp_voltage": "V",
    "clamp_resistance": "V/A",
}


@dataclass(frozen=True)
class CoilModel(PowerStage):
    """L dI/dt = supply - R I - drain. With v the gate's voltage over the threshold,

        I = square_law (soft(v)**2 - soft(v - drain)**2) (1 + modulation drain)

    where soft(v) is v well above `softness`, and dies away exponentially below 0.
    """

    supply: float
    resistance: float
    inductance: float
    threshold: float
    square_law: float
    softness: float
    modulation: float
    clamp_voltage: float
    clamp_resistance: float

    @property
    def ceiling(self) -> float:
        return self.supply / self.resistance

    def drain(self, current: ArrayLike, rate: ArrayLike = 0.0) -> Array:
        """The voltage that is left for the MOSFETs while the current rises at `rate` A/s."""
        taken = self.resistance * np.asarray(current) + self.inductance * np.asarray(rate)
        return np.maximum(self.supply - taken, _LEAST_DRAIN)

    def current(self, gate: ArrayLike, drain: ArrayLike) -> Array:
        over = np.asarray(gate) - self.threshold
        channel = self._soft(over) ** 2 - self._soft(over - drain) ** 2
        return self.square_law * channel * (1 + self.modulation * np.asarray(drain))

    def gate(self, current: ArrayLike, rate: ArrayLike = 0.0) -> Array:
        drain = self.drain(current, rate)
        clamped = np.maximum(drain - self.clamp_voltage, 0) / self.clamp_resistance
        channel = np.maximum(np.asarray(current) - clamped, _TRICKLE)
        squares = channel / (self.square_law * (1 + self.modulation * drain))
        # Exact where the drain has volts to spare, and elsewhere a start for Newton's method.
        root = np.sqrt(squares)
        over = root + self.softness * np.log(-np.expm1(-root / self.softness))
        over = np.where(root > drain, over + (squares / drain + drain) / 2 - root, over)
        for _ in range(3):
            source, sink = self._soft(over), self._soft(over - drain)
            found = source**2 - sink**2
            over = over - found * np.log(found / squares) / (self._rise(source) - self._rise(sink))
        return over + self.threshold

    def response(self, current: ArrayLike, gate: ArrayLike, drain: Array) -> tuple[Array, Array]:
        """For small signals: amperes for a gate volt, and the time constant."""
        over, shortening = np.asarray(gate) - self.threshold, 1 + self.modulation * drain
        source, sink = self._rise(self._soft(over)), self._rise(self._soft(over - drain))
        by_gate = self.square_law * shortening * (source - sink)
        by_drain = self.square_law * shortening * sink + self.modulation * np.divide(
            current, shortening
        )
        feedback = 1 + by_drain * self.resistance
        return by_gate / feedback, by_drain * self.inductance / feedback

    def holding(self, current: ArrayLike) -> tuple[Array, Array]:
        return self.response(current, self.gate(current), self.drain(current))

    def steady_current(self, gate: ArrayLike) -> Array:
        return np.interp(np.asarray(gate, float), *self._steady_curve, left=0.0)

    def fastest_rise(self, current: ArrayLike, highest_gate: float) -> Array:
        drains = self.supply * np.linspace(0, 1, 200) ** 2
        passed = self.current(highest_gate, drains)
        least_drain = np.interp(np.asarray(current, float), passed, drains)
        return np.maximum(self.drain(current) - least_drain, 0) / self.inductance

    def fastest_fall(self, current: ArrayLike) -> Array:
        ohms = self.resistance + self.clamp_resistance
        return (self.clamp_voltage - self.supply + ohms * np.asarray(current)) / self.inductance

    def fall_time(self, current: ArrayLike) -> Array:
        time_constant = self.inductance / (self.resistance + self.clamp_resistance)
        return time_constant * np.log(self.fastest_fall(current) / self.fastest_fall(0.0))

    def heat(self, current: ArrayLike, rate: ArrayLike = 0.0) -> Array:
        return np.asarray(current) * self.drain(current, rate)

    def drifted(self, supply: float, resistance: float) -> "CoilModel":
        return replace(self, supply=self.supply * supply, resistance=self.resistance * resistance)

    @cached_property
    def _steady_curve(self) -> tuple[Array, Array]:
        currents = self.ceiling * _SHARES_OF_CEILING
        return np.maximum.accumulate(self.gate(currents)), currents

    def _soft(self, volts: Array) -> Array:
        x = volts / self.softness
        return self.softness * (np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))))

    def _rise(self, soft: Array) -> Array:
        """The slope of soft**2, from its value."""
        return -2 * soft * np.expm1(-soft / self.softness)
