"""The line that a square pulse gives in Rabi spectroscopy, and its fit."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage, optimize

from ..errors import InputError
from .evidence import widening
from .inputs import Array, columns, positive

_MIN_POINTS = 6
#: Starting values of the pulse's area, in turns: a pi pulse is 0.5.
_AREAS = np.arange(0.125, 2.01, 0.125)
#: In turns: how far off a rough area may be.
_AREA_MARGIN = 0.25
_MAX_CENTRES = 2000
#: The line must explain this many times the variance that is left over.
_MIN_SIGNIFICANCE = 25
#: A line is also sought this many turns outside the scan, where only its side lobes would show.
_BEYOND = 1.5
#: Of the grid's local minima, this many are refined.
_STARTS = 8
#: A line is not ruled out if its chi-squared is within this of the best: 3.2 error bars.
_PLAUSIBLE = 10.5
#: In turns. A plausible line this far from the best one makes the scan ambiguous.
_ELSEWHERE = 0.5
#: Spectroscopy seldom uses more than this area. Such a line starts behind in chi-squared, by this
#: much for each turn beyond a pi pulse.
_OVERDRIVEN, _HANDICAP_PER_TURN = 0.75, 9.0
#: A signal that stays in this range is taken for a fraction of the atoms. A line that would then
#: need more atoms than there are, with room for noise, starts this much further behind.
_FRACTIONS, _MOST_CONTRAST, _CONTRAST_HANDICAP = (-0.25, 1.25), 1.3, 16.0


def rabi_line(
    frequency: ArrayLike, centre: float, rabi_frequency: float, pulse_time: float
) -> Array:
    """The fraction transferred. Frequencies are in Hz: `rabi_frequency` is Omega / 2 pi."""
    area = rabi_frequency * pulse_time
    detuning = (np.asarray(frequency, dtype=float) - centre) * pulse_time
    return (math.pi * area) ** 2 * _shape(detuning, area**2)


def _shape(detuning: Array, area_squared: float) -> Array:
    """Both in turns. Without the line's height, so a weak pulse leaves the fit well posed."""
    return np.sinc(np.sqrt(detuning**2 + area_squared)) ** 2


@dataclass(frozen=True, eq=False)
class RabiFit:
    """Frequencies in Hz. A weak pulse's line says little about `rabi_frequency`."""

    centre: float
    centre_uncertainty: float
    rabi_frequency: float
    pulse_time: float
    #: The signal far from the line.
    background: float
    frequency: Array
    signal: Array
    _scale: float

    def curve(self, frequency: ArrayLike) -> Array:
        detuning = (np.asarray(frequency, dtype=float) - self.centre) * self.pulse_time
        area = self.rabi_frequency * self.pulse_time
        return self.background + self._scale * _shape(detuning, area**2)


def fit_rabi(
    frequency: ArrayLike,
    signal: ArrayLike,
    pulse_time: float,
    uncertainty: ArrayLike | None = None,
    *,
    rabi_frequency: float | None = None,
) -> RabiFit:
    """Fits a peak or a dip of any height and background, and needs no starting values.

    It refuses a scan that a line somewhere else would explain as well. A rough
    `rabi_frequency` in Hz rules out the lines of quite another pulse area.
    """
    frequency, signal = columns(frequency=frequency, signal=signal)
    pulse_time = positive("pulse_time", pulse_time)
    sigma = np.full_like(signal, signal.std() or 1.0)
    if uncertainty is not None:
        given = np.full(len(signal), uncertainty) if np.ndim(uncertainty) == 0 else uncertainty
        sigma = columns(signal=signal, uncertainty=given)[1]
        if (sigma <= 0).any():
            raise InputError("an uncertainty is zero or negative: give positive ones, or none")
    if (points := np.unique(frequency).size) < _MIN_POINTS:
        raise InputError(f"a line needs {_MIN_POINTS} different frequencies, and has {points}")
    # In turns of the pulse from the scan's middle, where 6.8 GHz would cost the fit its digits.
    middle = frequency.mean()
    x = (frequency - middle) * pulse_time
    if np.ptp(x) < 0.1:
        raise InputError(
            f"the scan covers {np.ptp(frequency):g} Hz, but a pulse of {pulse_time:g} s gives a "
            f"line {1 / pulse_time:g} Hz wide: give frequencies in Hz and the pulse in seconds"
        )
    areas = 0.0, math.inf
    if rabi_frequency is not None:
        area = positive("rabi_frequency", rabi_frequency) * pulse_time
        if area > _AREAS[-1]:
            raise InputError(
                f"rabi_frequency={rabi_frequency:g} makes {area:.3g} Rabi cycles, and at most "
                f"{_AREAS[-1]:g} "
                "can be fitted: give it in Hz, without 2 pi"
            )
        areas = max(area - _AREA_MARGIN, 0.0), area + _AREA_MARGIN
    scan = _Scan(x, signal, sigma, uncertainty is not None, areas)
    line = scan.best
    if not scan.stands_out():
        raise InputError("no line stands out from the noise: check the scan's range and the pulse")
    centre = float(middle + line.centre / pulse_time)
    if not x.min() <= line.centre <= x.max():
        raise InputError(
            f"the line's centre seems to be near {centre:.9g} Hz, outside the scan: scan across it"
        )
    rival = scan.farthest_rival()
    if abs(rival - line.centre) > _ELSEWHERE:
        raise InputError(
            f"the scan cannot tell a line at {centre:.9g} Hz from one at "
            f"{middle + rival / pulse_time:.9g} Hz, of another pulse area or sign: scan at least "
            f"{1.5 / pulse_time:.3g} Hz to both sides, in steps under {0.3 / pulse_time:.3g} Hz, "
            "or give a rough rabi_frequency"
        )
    return RabiFit(
        centre=centre,
        centre_uncertainty=scan.centre_error() / pulse_time,
        rabi_frequency=math.sqrt(line.area_squared) / pulse_time,
        pulse_time=pulse_time,
        background=float(scan.level + line.background * scan.size),
        frequency=frequency,
        signal=signal,
        _scale=float(line.scale * scan.size),
    )


class _RabiLine(NamedTuple):
    """The centre and the area are in turns, and the rest in the signal's standard deviations."""

    centre: float
    area_squared: float
    scale: float
    background: float


class _Scan:
    """The lines that could explain the points. Side lobes trap a local search, so it has a grid."""

    def __init__(
        self, x: Array, signal: Array, sigma: Array, stated: bool, areas: tuple[float, float]
    ) -> None:
        self._least_area, self._most_area = areas
        self.level, self.size = np.average(signal, weights=sigma**-2), signal.std() or 1.0
        self._x, self._y, self._sigma = x, (signal - self.level) / self.size, sigma / self.size
        self._is_fraction = _FRACTIONS[0] <= signal.min() and signal.max() <= _FRACTIONS[1]
        self._free = len(x) - len(_RabiLine._fields)

        grid, misfits = self._grid()
        hollows = np.flatnonzero(misfits == ndimage.minimum_filter(misfits, 3))
        grid, misfits = grid.reshape(-1, 4), misfits.ravel()
        starts = grid[hollows[misfits[hollows].argsort()[:_STARTS]]]
        refined = np.array([self._refined(start) for start in starts])
        refined_misfits = np.array([np.sum(self._residuals(line) ** 2) for line in refined])

        scatter = max(refined_misfits.min() / self._free, 1e-24)
        self._variance = max(scatter, 1.0) if stated else scatter
        self._variance *= widening(self._free, scatter if stated else None) ** 2
        self._lines = np.vstack([refined, grid])
        self._misfits = np.append(refined_misfits, misfits)
        self._scores = self._misfits / self._variance
        if not stated:
            # Each line is then judged by the noise that it would need, as one may fit well by luck.
            self._scores = self._free * np.log(np.maximum(self._misfits, 1e-24 * self._free))
        self._scores += self._handicaps()
        self._best = self._scores[: len(refined)].argmin()
        self.best = _RabiLine(*self._lines[self._best])

    def stands_out(self) -> bool:
        gained = np.sum((self._y / self._sigma) ** 2 - self._residuals(np.array(self.best)) ** 2)
        return bool(gained > _MIN_SIGNIFICANCE * self._variance)

    def farthest_rival(self) -> float:
        """The centre, farthest from the best line's, that the scan does not rule out."""
        centres = self._lines[self._plausible(), 0]
        return float(centres[np.abs(centres - self.best.centre).argmax()])

    def _plausible(self) -> NDArray[np.bool_]:
        return self._scores <= self._scores[self._best] + _PLAUSIBLE

    def centre_error(self) -> float:
        """The largest of what the curvature of chi-squared, its reach and the residuals say.

        The noise of a count of atoms is largest on the flanks, which are what fixes the centre.
        """
        line = np.array(self.best)
        slopes = self._slopes(line)
        inverse = np.linalg.pinv(slopes, 1e-7)
        leverage = np.minimum(np.sum(slopes * inverse.T, axis=1), 0.9)
        own_noise = self._residuals(line) ** 2 / (1 - leverage)
        weights = inverse[0] ** 2
        within_three = self._misfits <= self._misfits[self._best] + 9 * self._variance
        reach = np.abs(self._lines[within_three & self._plausible(), 0] - self.best.centre).max()
        return math.sqrt(max(weights.sum() * self._variance, weights @ own_noise, reach**2 / 9))

    def _grid(self) -> tuple[Array, Array]:
        """The best line for each area and centre, and its chi-squared."""
        first, last = self._x.min() - _BEYOND, self._x.max() + _BEYOND
        centres = np.linspace(first, last, min(int(20 * (last - first)), _MAX_CENTRES))
        weights = self._sigma**-2
        lines, misfits = [], []
        for area in _AREAS[(_AREAS > self._least_area) & (_AREAS < self._most_area)]:
            shapes = _shape(self._x - centres[:, None], area**2)
            means = shapes @ weights / weights.sum()
            overlap = shapes @ (weights * self._y)
            scales = overlap / np.maximum((shapes - means[:, None]) ** 2 @ weights, 1e-30)
            lines.append(np.c_[centres, np.full_like(centres, area**2), scales, -scales * means])
            misfits.append(weights @ self._y**2 - scales * overlap)
        return np.array(lines), np.array(misfits)

    def _handicaps(self) -> Array:
        _, area_squared, scale, _ = self._lines.T
        area = np.sqrt(area_squared)
        # The most that the line can move. A weak pulse's area is hard to tell, but not its peak.
        reach = np.where(area < 0.5, np.sinc(area) ** 2, (math.pi * np.maximum(area, 0.5)) ** -2)
        impossible = self._is_fraction & (np.abs(scale) * self.size * reach > _MOST_CONTRAST)
        beyond_pi = np.where(area > _OVERDRIVEN, area - 0.5, 0)
        return _HANDICAP_PER_TURN * beyond_pi + _CONTRAST_HANDICAP * impossible

    def _refined(self, start: Array) -> Array:
        bounds = (
            [-np.inf, self._least_area**2, -np.inf, -np.inf],
            [np.inf, self._most_area**2, np.inf, np.inf],
        )
        return optimize.least_squares(
            self._residuals, start, self._slopes, bounds, x_scale="jac", max_nfev=60
        ).x

    def _residuals(self, line: Array) -> Array:
        centre, area_squared, scale, background = line
        return (background + scale * _shape(self._x - centre, area_squared) - self._y) / self._sigma

    def _slopes(self, line: Array) -> Array:
        """Of the residuals, against each of the line's parameters."""
        centre, area_squared, scale, _ = line
        detuning = self._x - centre
        turns = np.sqrt(np.maximum(detuning**2 + area_squared, 1e-8))
        sinc = np.sinc(turns)
        by_area = scale * sinc * (np.cos(np.pi * turns) - sinc) / turns**2
        columns = -2 * detuning * by_area, by_area, sinc**2, np.ones_like(sinc)
        return np.column_stack(columns) / self._sigma[:, None]
