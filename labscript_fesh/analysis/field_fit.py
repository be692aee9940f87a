"""The fit of measured fields against the set-point, with its uncertainty and drift."""

import math
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..calibration import FieldCalibration, field_uncertainty, fit_line, require_straight
from ..errors import InputError
from .evidence import widening
from .inputs import Array, columns, finite

_DAYS_PER_MONTH = 365.25 / 12


@dataclass(frozen=True, eq=False)
class FieldFit:
    """Currents in amperes, fields in gauss."""

    calibration: FieldCalibration
    #: Of (gauss_per_amp, offset_gauss); enlarged if the points scatter more than they should.
    covariance: Array
    current: Array
    field: Array
    #: As given, or else from the points' scatter.
    uncertainty: Array
    days: Array | None
    #: NaN for two points.
    reduced_chi_squared: float
    #: None unless the days can be told apart from the currents.
    drift_gauss_per_month: float | None
    drift_uncertainty: float | None
    #: Whether `uncertainty` was given.
    _stated: bool = True

    @property
    def residuals(self) -> Array:
        return self.field - self.calibration.gauss(self.current)

    @property
    def normalised_residuals(self) -> Array:
        return self.residuals / self.uncertainty

    def prediction_uncertainty(self, current: ArrayLike) -> Any:
        """The standard uncertainty of the line's field at a set-point."""
        current = finite("current", current)
        (slope, mixed), (_, offset) = self.covariance
        return np.sqrt(slope * current**2 + 2 * mixed * current + offset)

    def describe(self) -> list[str]:
        slope, offset = np.sqrt(np.diag(self.covariance))
        worst = self.prediction_uncertainty(self.current).max()
        lines = [
            f"slope {self.calibration.gauss_per_amp:.7g} ± {slope:.2g} G/A, "
            f"offset {self.calibration.offset_gauss:.4f} ± {offset:.2g} G",
            f"{len(self.current)} points from {self.current.min():g} to {self.current.max():g} A, "
            f"where the line is good to {worst * 1e3:.2g} mG",
        ]
        if self.drift_gauss_per_month is not None and self.drift_uncertainty is not None:
            lines.append(
                f"drift {self.drift_gauss_per_month * 1e3:.1f} ± "
                f"{self.drift_uncertainty * 1e3:.1f} mG a month"
            )
        return lines

    def save(self, path: str | PathLike[str], comment: str = "") -> None:
        """Writes the file that `field_calibration=` reads, unless the points are on no line."""
        stated = self.uncertainty if self._stated else None
        require_straight(self.calibration, self.current, self.field, stated)
        self.calibration.save(path, [comment, *self.describe()])


def fit_field(
    current: ArrayLike,
    field: ArrayLike,
    uncertainty: ArrayLike | None = None,
    days: ArrayLike | None = None,
) -> FieldFit:
    """A weighted straight line. `days` says when each point was taken, from any origin."""
    current, field = columns(current=current, field=field)
    if uncertainty is not None:
        given = np.full(len(field), uncertainty) if np.ndim(uncertainty) == 0 else uncertainty
        uncertainty = columns(field=field, uncertainty=given)[1]
    sigma = field_uncertainty(current, field, uncertainty)
    (slope, offset), covariance = fit_line(current, field, sigma)
    residuals = field - (slope * current + offset)
    free = len(current) - 2
    if sigma is None:
        if not free:
            raise InputError("two points give no uncertainty: add a third, or give theirs")
        scatter = max(math.sqrt(np.sum(residuals**2) / free), np.spacing(np.abs(field).max()))
        sigma, covariance = np.full_like(field, scatter), covariance * scatter**2
    chi_squared = float(np.sum((residuals / sigma) ** 2) / free) if free else math.nan
    stated = uncertainty is not None
    covariance *= np.fmax(chi_squared, 1.0) * widening(free, chi_squared if stated else None) ** 2
    drift = drift_error = None
    if days is not None:
        days = columns(field=field, days=days)[1]
        drift, drift_error = _drift(current, residuals, sigma, days, stated)
    return FieldFit(
        FieldCalibration(slope, offset),
        covariance,
        current,
        field,
        sigma,
        days,
        chi_squared,
        drift,
        drift_error,
        stated,
    )


def _drift(
    current: Array, residuals: Array, sigma: Array, days: Array, stated: bool
) -> tuple[float, float] | tuple[None, None]:
    """As if fitted together with the line, which would else absorb part of the drift."""
    months = (days - days.min()) / _DAYS_PER_MONTH
    unexplained = months - np.polyval(fit_line(current, months, sigma)[0], current)
    free = len(current) - 3
    if free < 1 or np.ptp(unexplained) <= 1e-9 * np.ptp(months):
        return None, None
    line, covariance = fit_line(unexplained, residuals, sigma)
    scatter = np.sum(((residuals - np.polyval(line, unexplained)) / sigma) ** 2) / free
    error = math.sqrt(covariance[0, 0] * max(scatter, 1 if stated else 0))
    return float(line[0]), error * widening(free, scatter if stated else None)
