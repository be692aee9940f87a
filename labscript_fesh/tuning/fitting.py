"""Fits G0 / (1 + s/w1 + (s/w2)**2), as seen through the chain, to a sweep."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import optimize, stats

from ..errors import InputError
from .chain import Chain, Model, paths
from .departure import Departure
from .response import Response, Sweep

_MIN_FREQUENCIES = 4
#: No point counts as more exact than this, since the model is not.
_ERROR_FLOOR = 2e-3
#: Past this relative error, a point's logarithm means little.
_LOST_IN_NOISE = 0.3
#: w2 is kept if chance would give its improvement less often than this, and if it changes the
#: response by more than `_MATERIAL` somewhere.
_CHANCE, _MATERIAL = 1e-4, 0.03
#: The rms misfit, or the error of G0, that is flagged, and that at which a fit alone is of no use.
_POOR, _USELESS = 0.05, 0.2
#: A fit that is further off than this share is made again, up to this phase in degrees.
_FAR_OFF, _BEYOND_CONTROL = 0.1, -150.0


@dataclass(frozen=True)
class PlantFit:
    """G0 in sense volts per gate volt, and w1 and w2 in rad/s, with their standard errors.

    A term that was dropped has an infinite frequency. `misfit` is the rms relative residual.
    `problem` says what is wrong with a bad fit, and is empty for a good one. `departure` is what
    the data have beyond the fit and their noise; margins and designs include it.
    """

    current: float
    g0: float
    w1: float
    w2: float = math.inf
    g0_error: float = 0.0
    w1_error: float = 0.0
    w2_error: float = 0.0
    misfit: float = 0.0
    problem: str = ""
    usable: bool = True
    model: Model = "sampled"
    departure: Departure | None = field(default=None, compare=False, repr=False)

    def response(
        self, frequency: ArrayLike, chain: Chain, model: Model | None = None
    ) -> NDArray[np.complex128]:
        """As it is measured through `chain`, by default in the model that was fitted."""
        s, weight = paths(chain, frequency, model or self.model)
        return (weight * self.g0 / _poles(self, s)).sum(axis=1)


class _Solution(NamedTuple):
    #: ln G0, w/w1 and, in the second order, (w/w2)**2, with w in the middle of the sweep.
    x: NDArray[np.float64]
    errors: NDArray[np.float64]
    chi_squared: float
    freedom: int
    #: ln(model / data) at each frequency.
    residual: NDArray[np.complex128]


def fit(response: Response, *, gain_only: bool = False, model: Model = "sampled") -> list[PlantFit]:
    """One fit for each sweep. `model` is what the data include besides the plant:

    'sampled': this controller's hold, ADC filter, aliases and delays.
    'paper': the authors' model, with the ADC's filter and a delay but no hold.
    'analog': nothing, as from a network analyser on the gate and the sense resistor.
    """
    if not isinstance(response, Response):
        raise InputError(f"{response!r} is not a Response: for a file, give Response.load(path)")
    if response.closed_loop:
        raise InputError(
            "this is a closed-loop response, and tuning needs the open loop's: run "
            "`fesh measure` without --gains"
        )
    if not response.sweeps:
        raise InputError("the response has no frequency above 0: measure again, to the end")
    return [fit_sweep(sweep, response.chain, gain_only, model) for sweep in response.sweeps]


def fit_sweep(
    sweep: Sweep, chain: Chain, gain_only: bool = False, model: Model = "sampled"
) -> PlantFit:
    if len(sweep.frequency) < _MIN_FREQUENCIES:
        raise InputError(
            f"at {sweep.current:g} A the response has {len(sweep.frequency)} frequencies, and a "
            f"fit needs {_MIN_FREQUENCIES}: give the rows of one sweep the same current"
        )
    if model == "sampled" and sweep.frequency[-1] >= chain.sample_rate / 2:
        raise InputError(
            f"the response reaches {sweep.frequency[-1]:g} Hz, past half the sample rate of "
            f"{chain.sample_rate:g} Hz: give its sample rate, or use the model 'analog' if it "
            "was not measured through the controller"
        )
    with_phase = sweep.has_phase and not gain_only
    result = _Problem(sweep, chain, model, with_phase).best()
    if with_phase and result.problem:
        by_gain = _Problem(sweep, chain, model, False).best()
        phase = np.angle(sweep.values / by_gain.response(sweep.frequency, chain))
        if abs(phase[0]) > np.radians(135):
            problem = (
                "the phase starts near 180 degrees, as if more gate voltage gave less current: "
                "check the sign of the instrument's inputs"
            )
            return replace(by_gain, problem=problem, usable=False)
        if not by_gain.problem:
            problem = (
                f"the phase is {np.degrees(np.sqrt(np.mean(phase**2))):.0f} degrees rms from the "
                "model, so the gain alone was fitted"
            )
            result = replace(by_gain, problem=problem)
        elif result.misfit > _FAR_OFF:
            result = _where_the_loop_works(result, sweep, chain)
    ratio = sweep.values / result.response(sweep.frequency, chain)
    departure = Departure.of(
        sweep.frequency, ratio if with_phase else np.abs(ratio), sweep.uncertainty
    )
    if departure and with_phase and (np.diff(sweep.frequency) > 0).all():
        departure = departure.filled_in(lambda hertz: _poles(result, 2j * np.pi * hertz))
    return replace(result, departure=departure)


def _poles(plant: PlantFit, rate: ArrayLike) -> NDArray[np.complex128]:
    s = np.asarray(rate, complex)
    return 1 + s / plant.w1 + (s / plant.w2) ** 2


def _where_the_loop_works(poor: PlantFit, sweep: Sweep, chain: Chain) -> PlantFit:
    """Fitted again without the frequencies that lag too much for any loop, which pull it astray."""
    count = int(np.argmax(sweep.phase < _BEYOND_CONTROL))
    if count < 2 * _MIN_FREQUENCIES:
        return poor
    errors = None if sweep.uncertainty is None else sweep.uncertainty[:count]
    low = Sweep(sweep.current, sweep.frequency[:count], sweep.values[:count], errors)
    found = _Problem(low, chain, poor.model, True).best()
    return replace(found, misfit=poor.misfit, problem=poor.problem)


class _Problem:
    """Least squares on the logarithm, so that gain and phase count alike at every frequency."""

    def __init__(self, sweep: Sweep, chain: Chain, model: Model, with_phase: bool) -> None:
        self.current, self.model, self.with_phase = sweep.current, model, with_phase
        self.errors_known = sweep.uncertainty is not None
        noise = np.zeros(len(sweep.values)) if sweep.uncertainty is None else sweep.uncertainty
        clear = noise < _LOST_IN_NOISE
        self.too_noisy = clear.sum() < _MIN_FREQUENCIES
        clear |= self.too_noisy
        frequency, self.data = sweep.frequency[clear], sweep.values[clear]
        self.sigma = np.hypot(noise[clear], _ERROR_FLOOR)
        self.omega = 2 * np.pi * math.sqrt(frequency[0] * frequency[-1])
        s, self.weight = paths(chain, frequency, model)
        self.s = s / self.omega

    def _residual(self, x: NDArray[np.float64]) -> NDArray[np.complex128]:
        denominator = 1 + x[1] * self.s + (x[2] * self.s**2 if len(x) > 2 else 0)
        residual = x[0] + np.log((self.weight / denominator).sum(axis=1) / self.data)
        return residual if self.with_phase else residual.real + 0j

    def _weighted(self, x: NDArray[np.float64]) -> NDArray[np.float64]:
        residual = self._residual(x) / self.sigma
        return np.concatenate([residual.real, residual.imag]) if self.with_phase else residual.real

    def _solve(self, shapes: list[tuple[float, ...]]) -> _Solution:
        """From the best of these starting shapes, each with the G0 that suits it."""
        starts = [np.array([0.0, *shape]) for shape in shapes]
        for x in starts:
            x[0] = -np.average(self._residual(x).real, weights=self.sigma**-2)
        start = min(starts, key=lambda x: np.sum(self._weighted(x) ** 2))
        lowest = [-np.inf, 0, 0][: len(start)]
        found = optimize.least_squares(
            self._weighted, start, bounds=(lowest, np.inf), x_scale="jac"
        )
        chi_squared, freedom = 2 * found.cost, len(found.fun) - len(start)
        scatter = chi_squared / freedom
        scale = np.linalg.norm(found.jac, axis=0) + 1e-300
        normal = (found.jac / scale).T @ (found.jac / scale) + 1e-15 * np.eye(len(start))
        errors = np.sqrt(np.abs(np.diag(np.linalg.inv(normal))) * scatter) / scale
        return _Solution(found.x, errors, chi_squared, freedom, self._residual(found.x))

    def best(self) -> PlantFit:
        lags = np.geomspace(1e-3, 1e3, 19)
        first = self._solve([(lag,) for lag in lags])
        second = self._solve(
            [
                (lag, inertia)
                for lag in first.x[1] * np.array([0.03, 0.1, 0.3, 1, 1.5]) + 1e-4
                for inertia in lags[::2] ** 2 / 10
            ]
        )
        gained = first.chi_squared - second.chi_squared
        supported = gained * second.freedom > second.chi_squared * stats.f.isf(
            _CHANCE, 1, second.freedom
        )
        material = np.abs(first.residual - second.residual).max() > _MATERIAL
        return self._described(second if supported and material else first)

    def _described(self, solution: _Solution) -> PlantFit:
        x, errors = solution.x, solution.errors
        g0, w1 = math.exp(min(x[0], 300)), self.omega / max(x[1], 1e-12)
        w2, w2_error = math.inf, 0.0
        if len(x) > 2:
            w2 = self.omega / math.sqrt(x[2])
            w2_error = w2 * errors[2] / (2 * x[2])
        misfit = math.sqrt(np.average(np.abs(solution.residual) ** 2, weights=self.sigma**-2))
        explained = self.errors_known and solution.chi_squared < 3 * solution.freedom
        problem, badness = "", 0.0
        if self.too_noisy:
            problem, badness = "the response is lost in noise: raise the excitation", math.inf
        elif misfit > _POOR and not explained:
            # With their phase, the data themselves give the margins.
            problem = f"the data are {misfit:.0%} rms from the model"
            badness = 0.0 if self.with_phase else misfit
        elif errors[0] > _POOR:
            badness = errors[0]
            problem = (
                f"G0 is uncertain by {min(badness, 9.99):.0%}: raise the excitation, or measure "
                "lower frequencies"
            )
        return PlantFit(
            self.current,
            g0,
            w1,
            w2,
            g0_error=g0 * errors[0],
            w1_error=w1**2 * errors[1] / self.omega,
            w2_error=w2_error,
            misfit=misfit,
            problem=problem,
            usable=bool(badness < _USELESS),
            model=self.model,
        )
