"""The sampled loop: the paper's Eq. 2 around a plant as it was measured."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..coil.gains import Gains, GainSchedule
from ..coil.loop import Law
from .chain import Chain, paths
from .fitting import PlantFit
from .response import HALF_POWER

#: A gain that rises again by this factor is a resonance.
_PEAK = 1.05


@dataclass(frozen=True)
class Margins:
    """`bandwidth` is the closed loop's -3 dB point in Hz, and NaN if the loop is unstable.

    `phase_margin` is in degrees, and `gain_margin` a ratio. Both are infinite with no crossing.
    """

    bandwidth: float
    phase_margin: float
    gain_margin: float
    sensitivity_peak: float
    stable: bool


def measured(plant: PlantFit, frequency: ArrayLike, chain: Chain) -> NDArray[np.complex128]:
    """The plant as this controller sees it: the fit, and what the data have beyond it."""
    return _with_departure(plant, frequency, plant.response(frequency, chain, "sampled"))


def _with_departure(
    plant: PlantFit, frequency: ArrayLike, fitted: NDArray[np.complex128]
) -> NDArray[np.complex128]:
    return fitted * np.exp(plant.departure.at(frequency)) if plant.departure else fitted


def resonance(plant: PlantFit, chain: Chain) -> float | None:
    """The frequency in Hz at which the plant's gain stands out most above that below it, if any."""
    frequency = np.geomspace(1e-3, 0.5, 300) * chain.sample_rate
    gain = np.abs(measured(plant, frequency, chain))
    height = gain / np.minimum.accumulate(gain)
    return float(frequency[height.argmax()]) if height.max() > _PEAK else None


def open_loop(
    plant: PlantFit, gains: Law, frequency: ArrayLike, chain: Chain
) -> NDArray[np.complex128]:
    law = gains.response(frequency, 1 / chain.sample_rate)
    return law * measured(plant, frequency, chain)


def closed_loop(
    plant: PlantFit, gains: Gains | GainSchedule, frequency: ArrayLike, chain: Chain | None = None
) -> NDArray[np.complex128]:
    """The predicted T, current over set-point without feed-forward, at frequencies above 0."""
    loop = open_loop(plant, Law.of(gains, plant.current), frequency, chain or Chain.of())
    return loop / (1 + loop)


@lru_cache(maxsize=4)
def _grid(
    chain: Chain,
) -> tuple[NDArray[np.float64], NDArray[np.complex128], NDArray[np.complex128]]:
    f = np.geomspace(1e-7, 1, 1200) * chain.sample_rate / 2
    return f, *paths(chain, f)


class Loop:
    """One plant in the loop, for trying many gains on."""

    def __init__(self, plant: PlantFit, chain: Chain) -> None:
        f, s, weight = _grid(chain)
        if plant.w2 < math.inf:
            # A sharp resonance must not fall between two frequencies.
            width = plant.w2 / plant.w1 * np.linspace(-8, 8, 161)
            f = np.union1d(f, np.clip(plant.w2 / (2 * np.pi) * (1 + width), f[0], f[-1]))
            response = plant.response(f, chain, "sampled")
        else:
            response = (weight * plant.g0 / (1 + s / plant.w1)).sum(axis=1)
        self._frequency, response = f, _with_departure(plant, f, response)
        period = 1 / chain.sample_rate
        self._terms = np.array([Law(*unit).response(f, period) * response for unit in np.eye(4)])

    def margins(self, gains: Law) -> Margins:
        loop = np.array(gains, complex) @ self._terms
        distance = np.abs(1 + loop)
        # Nyquist's criterion: the plant is stable, so 1 + L must end where it has not wound.
        stable = abs(_phase(1 + loop)[-1]) < np.pi / 2

        gain, phase = np.log(np.abs(loop) + 1e-300), _phase(loop)
        phase_margins = np.degrees(_at_zeros(gain, phase)) % 360 - 180
        # At half the sample rate L is real, and that is a crossing too if it is negative.
        opposed = np.append(_at_zeros(np.cos(phase / 2), gain), gain[-1:][loop[-1:].real < 0])
        closed = np.abs(loop) / distance - HALF_POWER
        edges = _at_zeros(closed, self._frequency)
        bandwidth = 0.0 if closed[0] < 0 else min(edges, default=self._frequency[-1])
        return Margins(
            bandwidth=float(bandwidth) if stable else math.nan,
            phase_margin=float(min(phase_margins, key=abs, default=math.inf)),
            gain_margin=math.exp(-min(opposed, key=abs, default=-math.inf)),
            sensitivity_peak=float(1 / distance.min()),
            stable=bool(stable),
        )


def _phase(values: NDArray[np.complex128]) -> NDArray[np.float64]:
    """Unwrapped from about -90 degrees, since two integrators start on either side of -180."""
    turns = np.angle(np.append(1j * values[0], values[1:] * values[:-1].conj()))
    return np.cumsum(turns) - np.pi / 2


def _at_zeros(sign: NDArray[np.float64], values: NDArray[np.float64]) -> NDArray[np.float64]:
    """`values`, interpolated to wherever `sign` passes through zero."""
    before = np.flatnonzero((sign[:-1] > 0) != (sign[1:] > 0))
    share = sign[before] / (sign[before] - sign[before + 1])
    return values[before] + share * (values[before + 1] - values[before])


def margins(plant: PlantFit, gains: Gains | GainSchedule, chain: Chain | None = None) -> Margins:
    """What these gains give on this plant, with the controller's hold, filter and delays."""
    return Loop(plant, chain or Chain.of()).margins(Law.of(gains, plant.current))
