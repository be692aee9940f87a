"""What the fits of the mains and of eddy currents share: fields measured against a delay."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError
from .evidence import Belief, believe, widening
from .inputs import Array, columns, finite

#: A term has two parameters. Noise lowers chi-squared by this much one time in a hundred.
_SIGNIFICANT = 9.2
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


class Scan:
    """The points, and the pulse that took each: it starts at the delay and lasts `pulse_time`."""

    def __init__(
        self,
        delays: ArrayLike,
        fields: ArrayLike,
        uncertainties: ArrayLike | None,
        pulse_time: float,
        weighting: str,
    ) -> None:
        self.delays, self.fields = columns(delays=delays, fields=fields)
        self._stated = uncertainties is not None
        given = finite("uncertainties", 1.0 if uncertainties is None else uncertainties)
        given = np.full(len(self.fields), given) if given.ndim == 0 else given
        self.sigma = columns(fields=fields, uncertainties=given)[1]
        if (self.sigma <= 0).any():
            raise InputError("an uncertainty is zero or negative: give positive ones, or None")
        length = finite("pulse_time", pulse_time)
        if length.ndim or length < 0:
            raise InputError(f"pulse_time={pulse_time!r}: give the pulse's length in seconds")
        if weighting not in ("flat", "rabi"):
            raise InputError(f"weighting={weighting!r}: choose 'flat' or 'rabi'")
        self.pulse_time = float(length)
        # The centre of a Rabi line hardly feels the field at the start and the end of its pulse.
        weights = _WEIGHTS * (np.cos(_NODES * np.pi / 2) if weighting == "rabi" else 1)
        self._offsets = (_NODES + 1) / 2 * self.pulse_time if length else np.zeros(1)
        self._weights = weights / weights.sum() if length else np.ones(1)

    def moments(self, delays: ArrayLike) -> Array:
        """The times at which the pulses sample the field, along a new last axis."""
        return np.asarray(delays, float)[..., None] + self._offsets

    def probed(self, field: Callable[[Array], Array], delays: ArrayLike) -> Array:
        """What pulses at these delays measure of a field that changes while they last."""
        return field(self.moments(delays)) @ self._weights

    def solve(self, basis: Array, values: Array) -> tuple[Array, float]:
        """The weights of the columns of `basis` that fit `values` best, and chi-squared."""
        weighted, centred = basis / self.sigma[:, None], values / self.sigma
        solution = np.linalg.lstsq(weighted, centred, rcond=None)[0]
        return solution.astype(float), float(np.sum((weighted @ solution - centred) ** 2))

    def covariance(self, basis: Array) -> Array:
        """Of those weights, for the uncertainties as given. It is huge if columns are alike."""
        weighted = basis / self.sigma[:, None]
        sizes = np.maximum(np.linalg.norm(weighted, axis=0), 1e-150)
        _, singular, directions = np.linalg.svd(weighted / sizes)
        singular = np.pad(singular, (0, len(sizes) - len(singular)))
        spread = directions.T / np.maximum(singular, 1e-12) / sizes[:, None]
        return spread @ spread.T

    def scatter(self, chi_squared: float, parameters: int) -> float:
        """By how much variances must grow to explain the residuals."""
        return max(chi_squared / max(len(self.fields) - parameters, 1), self._least_noise())

    def _least_noise(self) -> float:
        rounding = (1e3 * np.spacing(np.abs(self.fields).max())) ** 2
        return 1.0 if self._stated else float(rounding)

    def error_growth(self, chi_squared: float, parameters: int) -> float:
        """By how much the variances of the results must grow."""
        scatter = self.scatter(chi_squared, parameters)
        return (
            scatter
            * widening(len(self.fields) - parameters, scatter if self._stated else None) ** 2
        )

    def leakage(self, basis: Array, unseen: Array, belief: Belief) -> Array:
        """The covariance that terms which were left out of a fit add to the weights of `basis`."""
        leaks = np.column_stack([self.solve(basis, term)[0] for term in unseen.T])
        return leaks @ (belief.covariance + np.outer(belief.mean, belief.mean)) @ leaks.T

    def believe(
        self,
        fixed: Array,
        terms: Array,
        sizes: Array,
        values: Array,
        rows: NDArray[np.bool_] | slice = slice(None),
        most_noise: float = math.inf,
    ) -> Belief:
        """What these rows of the scan say of the weights of `terms`; see `evidence.believe`."""
        fixed, terms = ((each / self.sigma[:, None])[rows] for each in (fixed, terms))
        return believe(
            fixed, terms, sizes, (values / self.sigma)[rows], (self._least_noise(), most_noise)
        )

    def significant(self, before: float, after: float, parameters: int, tries: int = 1) -> bool:
        """Whether the best of `tries` further terms lowers chi-squared by more than chance."""
        free = len(self.fields) - parameters
        threshold = _SIGNIFICANT + 2 * math.log(tries)
        if not self._stated:
            threshold = free * math.expm1(threshold / max(free, 1))  # The F test's.
        return free > 0 and before - after > threshold * self.scatter(after, parameters)

    def results(self, curve: Callable[[ArrayLike], Array], parameters: int) -> dict[str, Any]:
        """The fields of a `ScanFit`."""
        chi_squared = float(np.sum(((self.fields - curve(self.delays)) / self.sigma) ** 2))
        factor = 1.0 if self._stated else self.scatter(chi_squared, parameters)
        return {
            "delays": self.delays,
            "fields": self.fields,
            "uncertainties": self.sigma * math.sqrt(factor),
            "reduced_chi_squared": chi_squared / factor / (len(self.fields) - parameters),
            "curve": curve,
        }


@dataclass(frozen=True, eq=False, kw_only=True)
class ScanFit:
    """Delays in seconds and fields in gauss."""

    delays: Array
    fields: Array
    #: As given, or else from the points' scatter.
    uncertainties: Array
    reduced_chi_squared: float
    #: What the fit expects a pulse at each delay to measure.
    curve: Callable[[ArrayLike], Array]
    #: The steady part of the field.
    offset: float
    #: The scan was taken with a correction on, and the result replaces that one.
    refined: bool

    @property
    def residuals(self) -> Array:
        return self.fields - self.curve(self.delays)

    @property
    def normalised_residuals(self) -> Array:
        return self.residuals / self.uncertainties

    def describe(self) -> list[str]:
        origin = ", taken with a correction on" if self.refined else ""
        return [f"{len(self.delays)} points{origin}; reduced χ² {self.reduced_chi_squared:.3g}"]
