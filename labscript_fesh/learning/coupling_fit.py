"""Finds the coupling from stretches in which one coil moves while another holds.

The holding coil's gate and current show what voltage was induced in it, whether or not that was
fed forward. The fit weighs what it leaves unexplained by the error in the current that it causes.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

from ..coil.loop import Law, loop_delay
from ..coil.power_stage import Array, PowerStage
from ..program.learned.coupling import TERMS, responses
from .recording import Recording

#: The most samples of a stretch that are used, and the fewest.
_LONGEST, _SHORTEST = 8192, 32
#: Fraction of the upper limit. A coil that holds less than this shows too little.
_LEAST_HOLD = 0.01
#: A weaker coupling is not worth its upload. Nor is one that explains less than this fraction of
#: the disturbance's square.
_LEAST_COUPLING, _LEAST_EXPLAINED = 0.002, 0.7
#: The cost of a unit of any term but the first, as a fraction of the whole disturbance at a
#: coupling of 1. It keeps near 0 what slow moves cannot tell apart.
_RIDGE = 0.01


class Stretch(NamedTuple):
    """The holding coil, with an entry for each of its loop steps."""

    stage: PowerStage
    gate: Array
    #: While that gate voltage was in force.
    current: Array
    rate: Array
    #: The other coil's `responses`.
    others: Array
    #: The loop's amperes of error for a volt of gate that is missing, by `rfft`'s frequencies.
    weights: NDArray[np.complex128]
    gate_limits: tuple[float, float]

    def unexplained(self, terms: Array) -> Array:
        rate = self.rate + terms @ self.others
        return self._error(self.gate - self._needed(self.current, rate))

    def disturbance(self, terms: Array) -> float:
        """The most amperes by which the coil would be thrown, with no feed-forward."""
        return float(np.abs(self._error(self._needed(self.current[:1], terms @ self.others))).max())

    def _needed(self, current: Array, rate: Array) -> Array:
        return np.clip(self.stage.gate(current, rate), *self.gate_limits)

    def _error(self, missing: Array) -> Array:
        length = 2 * (len(self.weights) - 1)
        spectrum = np.fft.rfft(missing - missing[:4].mean(), length) * self.weights
        return np.fft.irfft(spectrum, length)[: len(missing)]


class Fit(NamedTuple):
    terms: Array
    #: The most amperes that it would disturb the holding coil by, with no feed-forward.
    disturbance: float


def stretches(holder: Recording, mover: Recording, rest: Sequence[Recording]) -> Iterator[Stretch]:
    """`rest` are the board's other coils, which must be still."""
    stage, s = holder.stage, holder.settings
    if stage is None or s.sample_rate != mover.settings.sample_rate:
        return
    delay = loop_delay(s.latency, s.sample_period) * s.sample_rate
    busy = [(first, first + len(rates)) for other in rest for first, rates in other.stirs]
    for first, rates in mover.stirs:
        stop = min(
            [first + min(len(rates), _LONGEST), *(max(a, first) for a, b in busy if b > first)]
        )
        # Some milliseconds before, too: the holding coil's own last move must have died away.
        held = holder.planned(max(first - 2 * _SHORTEST, 0), stop)
        steady = np.logical_and.accumulate(held == held[:1]).sum()
        rows = holder.rows(first, max(first - 2 * _SHORTEST, 0) + int(steady))
        position = holder.position[rows]
        if len(position) < _SHORTEST or held[0] < _LEAST_HOLD * s.limits[1]:
            continue
        before, after = (
            np.interp(position + delay + side, position, holder.current[rows])
            for side in (-0.5, 0.5)
        )
        samples, used = first + np.arange(len(rates)), slice(-4)
        rates = _measured(mover, first, rates, delay)
        others = [np.interp(position, samples, it) for it in responses(rates, s.sample_period)]

        hertz = np.fft.rfftfreq(4 * len(position), s.sample_period)[1:]
        gain, lag = stage.holding(held[0])
        plant = gain / (1 + 2j * np.pi * hertz * lag)
        law = Law.of(holder.schedule, held[0]).response(hertz, s.sample_period) / s.amps_per_volt
        late = np.exp(-2j * np.pi * hertz * delay * s.sample_period)
        yield Stretch(
            stage,
            holder.gate[rows][used],
            ((before + after) / 2)[used],
            ((after - before) * s.sample_rate)[used],
            np.array(others)[:, used],
            np.append(0, plant / (1 + plant * law * late)),
            s.gate_limits,
        )


def _measured(mover: Recording, first: int, planned: Array, delay: float) -> Array:
    """The rates of a `Stir` as they really were, or as `planned` if they were not recorded."""
    moving = first + np.flatnonzero(planned)
    rows = mover.rows(moving[0] + 1, first + len(planned)) if len(moving) else slice(0)
    if not len(mover.position[rows]) or mover.position[rows][-1] < moving[-1]:
        return planned
    edges = first + np.arange(len(planned) + 1) + delay - 0.5
    amps = np.interp(edges, mover.position[rows], mover.current[rows])
    return np.diff(amps) * mover.settings.sample_rate


def fit_coupling(found: Sequence[Stretch]) -> Fit | None:
    """None if the other coil does not disturb this one to speak of."""

    def unexplained(terms: Array) -> Array:
        return np.concatenate([it.unexplained(terms) for it in found])

    whole = unexplained(np.zeros(TERMS))
    scale = np.linalg.norm(unexplained(np.eye(TERMS)[0] * 1e-3) - whole) / 1e-3
    fit = least_squares(
        lambda terms: np.append(unexplained(terms), _RIDGE * scale * terms[1:]),
        np.zeros(TERMS),
        x_scale=0.1,
        max_nfev=30,
    )
    explained = 1 - 2 * fit.cost / max(whole @ whole, 1e-30)
    if explained < _LEAST_EXPLAINED or np.abs(fit.x[:-1]).sum() < _LEAST_COUPLING:
        return None
    return Fit(fit.x, max(it.disturbance(fit.x) for it in found))
