"""What a measured response has beyond its two-pole fit, such as eddy currents or a resonance."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.interpolate import CubicSpline

from ..coil.power_stage import Array

#: A point counts as far as it stands out of this many of its standard errors.
_SIGNIFICANT = 4.0
#: No point counts as more exact than this share, so that the margins do not follow ripples.
_ERROR_FLOOR = 0.005
#: The parts into which the step from one tone to the next is divided.
_BETWEEN = 8


@dataclass(frozen=True, eq=False)
class Departure:
    """ln(measured / fitted) at rising frequencies: straight between them, and flat outside."""

    frequency: Array
    logarithm: NDArray[np.complex128]

    @classmethod
    def of(cls, frequency: Array, ratio: ArrayLike, errors: Array | None) -> "Departure | None":
        """None if noise explains it. Without `errors`, the noise is judged by the scatter."""
        logarithm = _logarithm(ratio)
        if errors is None:
            errors = np.full(len(frequency), np.median(np.abs(np.diff(logarithm, 2))) / 3)
        noise = _SIGNIFICANT * np.hypot(errors, _ERROR_FLOOR)
        kept = 1 - (noise / np.maximum(np.abs(logarithm), noise)) ** 2
        return cls(frequency, kept * logarithm) if kept.any() else None

    def filled_in(self, poles: Callable[[Array], NDArray[np.complex128]]) -> "Departure":
        """With points between the measured ones. `poles` is the fit's denominator by frequency.

        A resonance may peak between two tones. The inverse of a response is smooth even there.
        """
        steps = np.arange(len(self.frequency))
        fine = np.interp(np.arange(0, steps[-1] + 1e-9, 1 / _BETWEEN), steps, self.frequency)
        inverse = CubicSpline(self.frequency, poles(self.frequency) * np.exp(-self.logarithm))
        return Departure(fine, _logarithm(poles(fine) / inverse(fine)))

    def at(self, frequency: ArrayLike) -> NDArray[np.complex128]:
        return np.interp(np.log(frequency), np.log(self.frequency), self.logarithm)


def _logarithm(ratio: ArrayLike) -> NDArray[np.complex128]:
    return np.log(np.abs(ratio)) + 1j * np.unwrap(np.angle(np.asarray(ratio)))


def between(low: Departure | None, high: Departure | None, share: float) -> Departure | None:
    """That of a current which is `share` of the way from one sweep to the next."""
    parts = [(each, weight) for each, weight in ((low, 1 - share), (high, share)) if each]
    if not parts:
        return None
    frequency = np.unique(np.concatenate([each.frequency for each, _ in parts]))
    return Departure(frequency, np.sum([w * each.at(frequency) for each, w in parts], axis=0))
