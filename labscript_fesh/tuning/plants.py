"""The plant at any current, and the plants that it may turn into."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import PchipInterpolator

from ..coil.power_stage import Array, PowerStage
from .chain import Chain
from .departure import between
from .fitting import PlantFit

#: The shares by which the supply's voltage and the coil's resistance may be off, by default.
TOLERANCE = (0.05, 0.1)
#: Which of those two are off, and which way: +1 leaves the MOSFETs more voltage.
_CORNERS = ((1, 1), (1, 0), (0, 1), (-1, 0), (0, -1), (-1, -1))
#: A model foresees drift only if its gains are within this share of nine in ten of the sweeps.
_TRUSTED = 0.1
#: Without such a model, the supply's ceiling is taken as this multiple of the highest current.
#: That is about right wherever the ceiling is near enough for the tolerance to matter.
_USUAL_CEILING = 1.15
#: A resonance moves with the current and the temperature, so allow for this factor either way.
_DETUNING = 1.15
#: Data that stand above their fit by this factor have a resonance that the fit lacks.
_UNFITTED_PEAK = 1.5
#: A drifted plant that needs more gate volts than the DAC has cannot hold its current at all.
_HIGHEST_GATE = 10.0


class PlantCurve:
    """The plant at any current: smooth between the fits, and constant outside them."""

    def __init__(self, fits: list[PlantFit], chain: Chain) -> None:
        self.currents = np.array([each.current for each in fits])
        self._fits, self._delay = fits, chain.delay
        # These are the gains but for a factor. The delay keeps a plant with no lag off log(0).
        self.terms = np.array(
            [
                [-math.log(p.g0), math.log((1 / p.w1 + chain.delay) / p.g0), p.w2**-2 / p.g0]
                for p in fits
            ]
        )
        self.axis = self._axis(self.currents)
        self.smooth = PchipInterpolator(self.axis, self.terms) if len(fits) > 1 else None

    def _axis(self, current: ArrayLike) -> Array:
        """Logarithmic, as MOSFETs follow powers of the current."""
        return np.log(np.asarray(current) + 1e-4 * self.currents[-1] + 1e-12)

    def at(self, current: float) -> PlantFit:
        index = int(np.searchsorted(self.currents, current).clip(max=len(self._fits) - 1))
        if self.smooth is None or index == 0 or current >= self.currents[index]:
            return self._fits[index]
        log_integral, log_lag, inertia = self.smooth(self._axis(current))
        g0 = math.exp(-log_integral)
        lag = max(math.exp(log_lag) * g0 - self._delay, 1e-12)
        w2 = (inertia * g0) ** -0.5 if inertia > 0 else math.inf
        share = float(np.interp(self._axis(current), self.axis[index - 1 : index + 1], [0, 1]))
        departure = between(self._fits[index - 1].departure, self._fits[index].departure, share)
        return PlantFit(current, g0, 1 / lag, w2, departure=departure)


class Drift:
    """What a supply or a resistance that is off makes of a plant.

    Only the voltage that is left for the MOSFETs matters much. A model that matches the sweeps says
    how. Failing that, the sweeps say it themselves: the same voltage is left at another current.
    """

    def __init__(
        self,
        fits: list[PlantFit],
        chain: Chain,
        stage: PowerStage | None,
        tolerance: tuple[float, float],
    ) -> None:
        self.tolerance, self.plants = tolerance, PlantCurve(fits, chain)
        self._stage = stage if stage and _matches(stage, fits, chain) else None

    def variants(self, plant: PlantFit) -> list[PlantFit]:
        if not any(self.tolerance):
            return []
        changes = [(up * self.tolerance[0], -down * self.tolerance[1]) for up, down in _CORNERS]
        if self._stage is None:
            shares = [1 + resistance - _USUAL_CEILING * supply for supply, resistance in changes]
            return [self.plants.at(max(share, 0) * plant.current) for share in shares]
        gain, lag = self._stage.holding(plant.current)
        found = []
        for supply, resistance in changes:
            other = self._stage.drifted(1 + supply, 1 + resistance)
            if other.gate(plant.current) < _HIGHEST_GATE:
                other_gain, other_lag = other.holding(plant.current)
                g0, w1 = float(plant.g0 * other_gain / gain), float(plant.w1 * lag / other_lag)
                found.append(replace(plant, g0=g0, w1=w1, w2=plant.w2 * math.sqrt(w1 / plant.w1)))
        return found


def _matches(stage: PowerStage, fits: list[PlantFit], chain: Chain) -> bool:
    """Whether it has the measured gain at low frequencies, and at those where the lag rules."""
    currents, g0, w1 = np.transpose([(p.current, p.g0, p.w1) for p in fits])
    gain, lag = stage.holding(currents)
    slow = gain / (g0 * chain.amps_per_volt)
    fast = slow * (1 / w1 + chain.delay) / (lag + chain.delay)
    return bool(np.quantile(np.abs(np.log([slow, fast])).max(axis=0), 0.9) < _TRUSTED)


def detuned(plant: PlantFit) -> list[PlantFit]:
    """The plant with its resonance a little lower and higher, if it has one."""
    # Two poles have a peak once their quality factor, w1 / w2, passes the root of a half.
    fitted = plant.w2 < math.inf and plant.w1 > plant.w2 * math.sqrt(0.5)
    beyond = plant.departure
    if not (fitted or (beyond and beyond.logarithm.real.max() > math.log(_UNFITTED_PEAK))):
        return []
    return [
        replace(
            plant,
            w1=plant.w1 * factor,
            w2=plant.w2 * factor,
            departure=beyond and replace(beyond, frequency=beyond.frequency * factor),
        )
        for factor in (_DETUNING, 1 / _DETUNING)
    ]
