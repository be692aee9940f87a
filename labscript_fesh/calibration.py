"""The straight line from a coil's current to the field at the atoms."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .errors import InputError
from .tables import MissingColumnError, read_table, write_table

__all__ = ["FieldCalibration"]

_POINT_UNITS = {"current": "A", "field": "G"}
_UNCERTAINTY_UNITS = {"uncertainty": "G", "current_uncertainty": "A"}
_SLOPE_UNITS = {"gauss_per_amp": "G/A"}
_OFFSET_UNITS = {"offset": "G"}
#: A point this far from the line, as a fraction of the fields' range, is taken for a mistake.
_MAX_BEND = 0.02


@dataclass(frozen=True)
class FieldCalibration:
    """field = `gauss_per_amp` * current + `offset_gauss`"""

    gauss_per_amp: float
    offset_gauss: float = 0.0

    def __post_init__(self) -> None:
        for name in ("gauss_per_amp", "offset_gauss"):
            value = getattr(self, name)
            if not isinstance(value, Real) or isinstance(value, bool) or not math.isfinite(value):
                raise InputError(f"{name}={value!r}: give a finite number")
            object.__setattr__(self, name, float(value))
        if self.gauss_per_amp == 0:
            raise InputError("gauss_per_amp is 0: the field must change with the current")

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "FieldCalibration":
        """From a table of measured points, or from one row of coefficients as `save` writes.

        Points have the columns current and field, and perhaps uncertainty (the field's) and
        current_uncertainty. Coefficients are gauss_per_amp and offset.
        """
        try:
            table = read_table(path, _POINT_UNITS, _UNCERTAINTY_UNITS)
        except MissingColumnError as no_points:
            try:
                table = read_table(path, _SLOPE_UNITS, _OFFSET_UNITS)
            except MissingColumnError:
                raise InputError(
                    f"{no_points}. For a line's coefficients, it needs gauss_per_amp,offset"
                ) from None
        try:
            return cls._from_points(table) if "field" in table else cls._from_coefficients(table)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    @classmethod
    def _from_coefficients(cls, table: dict[str, NDArray[np.float64]]) -> "FieldCalibration":
        if (rows := len(table["gauss_per_amp"])) > 1:
            raise InputError(f"there are {rows} rows of coefficients: keep one")
        # A misspelt column would else shift every field without a word.
        if "offset" not in table:
            raise InputError("there is no column offset: add it, with 0 if there is none")
        return cls(table["gauss_per_amp"][0], table["offset"][0])

    @classmethod
    def _from_points(cls, table: dict[str, NDArray[np.float64]]) -> "FieldCalibration":
        current, field = table["current"], table["field"]
        sigma = field_uncertainty(**table)
        calibration = cls(*fit_line(current, field, sigma)[0])
        require_straight(calibration, current, field, sigma)
        return calibration

    def save(self, path: str | PathLike[str], comments: Iterable[str] = ()) -> None:
        """As a CSV file that `load` reads back exactly."""
        columns = {"gauss_per_amp": self.gauss_per_amp, "offset": self.offset_gauss}
        write_table(path, columns, _SLOPE_UNITS | _OFFSET_UNITS, comments)

    def gauss(self, amps: ArrayLike) -> Any:
        """A number for a number, and an array for an array."""
        return np.asarray(amps, dtype=float) * self.gauss_per_amp + self.offset_gauss

    def amps(self, gauss: ArrayLike) -> Any:
        """A number for a number, and an array for an array."""
        return (np.asarray(gauss, dtype=float) - self.offset_gauss) / self.gauss_per_amp


def require_straight(
    line: FieldCalibration,
    current: NDArray[np.float64],
    field: NDArray[np.float64],
    sigma: NDArray[np.float64] | None,
) -> None:
    miss = np.abs(field - line.gauss(current))
    excess = miss - np.maximum(_MAX_BEND * np.ptp(field), 0 if sigma is None else 5 * sigma)
    if excess.max() > 0:
        worst = excess.argmax()
        raise InputError(
            f"the points are not on a straight line: {field[worst]:g} G at {current[worst]:g} A is "
            f"{miss[worst]:.3g} G from the best one; mend or remove the wrong point, and check "
            "that each field has its sign"
        )


def field_uncertainty(
    current: NDArray[np.float64],
    field: NDArray[np.float64],
    uncertainty: NDArray[np.float64] | None = None,
    current_uncertainty: NDArray[np.float64] | None = None,
) -> NDArray[np.float64] | None:
    """Each point's uncertainty in gauss, with the current's carried over by the slope."""
    if np.unique(current).size < 2:
        raise InputError(
            "a line needs points at two currents or more; if there is no background field, "
            "add the point 0 A, 0 G"
        )
    if np.ptp(field) == 0:
        raise InputError(f"every field is {field[0]:g} G: it must change with the current")
    if uncertainty is None and current_uncertainty is None:
        return None
    own, carried = (
        np.zeros_like(field) if part is None else part
        for part in (uncertainty, current_uncertainty)
    )
    total = np.hypot(own, fit_line(current, field, None)[0][0] * carried)
    if (wrong := (own < 0) | (carried < 0) | (total == 0)).any():
        raise InputError(
            f"the uncertainty at {current[wrong][0]:g} A is zero or negative: give every point "
            "a positive one, or give none"
        )
    return total


def fit_line(
    x: NDArray[np.float64], y: NDArray[np.float64], sigma: NDArray[np.float64] | None
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Weighted least squares: (slope, intercept), and their covariance for `sigma` (or 1)."""
    weights = np.ones_like(y) if sigma is None else sigma**-2.0
    x_mean, y_mean = np.average(x, weights=weights), np.average(y, weights=weights)
    spread = np.sum(weights * (x - x_mean) ** 2)
    slope = np.sum(weights * (x - x_mean) * (y - y_mean)) / spread
    covariance = np.array([[1, -x_mean], [-x_mean, x_mean**2 + spread / weights.sum()]]) / spread
    return np.array([slope, y_mean - slope * x_mean]), covariance
