"""The terms of the eddy currents, from the field against the delay after a step or a ramp.

The model is driven by the whole course of the current. So a ramp, a planned step and a correction
that was already on need no cases of their own.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import interpolate, optimize

from ..coil.eddy import (
    LONGEST_TIME,
    MOST_TERMS,
    SHORTEST_TIME,
    EddyCurrents,
    as_eddy_currents,
    relax,
)
from ..errors import InputError
from .delay_scan import Scan, ScanFit
from .evidence import SURE
from .inputs import Array, columns, finite, warn

_SHAPES: dict[str, Callable[[Array], Array]] = {
    "linear": lambda x: x,
    "sine": lambda x: np.sin(np.pi * x / 2) ** 2,
    "minjerk": lambda x: x**3 * (10 - 15 * x + 6 * x**2),
}
#: Seconds that stand for no time at all.
_INSTANT = 1e-10
#: Time constants are sought from the first delay over this, to the last delay times this.
_REACH = 3.0
_PER_DECADE = 24
#: The strongest harmonics of either grid.
_MAINS_HERTZ = (50, 60, 150, 180)
#: Of a fraction. A correction of more than twice the truth leaves more than there was.
_MOST_RELATIVE_ERROR = 0.5
#: The metal may also have terms beyond that reach, by this much in their logarithm.
_UNSEEN = math.log(3)


@dataclass(frozen=True, eq=False, kw_only=True)
class EddyFit(ScanFit):
    """The terms, with the fastest first. Time constants are in seconds."""

    eddy_currents: EddyCurrents
    fraction_uncertainty: Array
    time_constant_uncertainty: Array

    @property
    def fraction(self) -> Array:
        return self.eddy_currents.fraction

    @property
    def time_constant(self) -> Array:
        return self.eddy_currents.time_constant

    def describe(self) -> list[str]:
        return [
            f"{fraction * 100:.3g} ± {self.fraction_uncertainty[n] * 100:.2g} % with "
            f"{self.time_constant[n] * 1e3:.3g} ± {self.time_constant_uncertainty[n] * 1e3:.2g} ms"
            for n, fraction in enumerate(self.fraction)
        ] + super().describe()

    def save(self, path: str | PathLike[str], comment: str = "") -> None:
        """Writes the file that `eddy_currents=` reads."""
        self.eddy_currents.save(path, [comment, *self.describe()])


def fit_eddy_currents(
    delays: ArrayLike,
    fields: ArrayLike,
    uncertainties: ArrayLike | None = None,
    step: float | None = None,
    duration: float = 0.0,
    *,
    shape: str = "linear",
    applied: Any = None,
    drive: tuple[ArrayLike, ArrayLike] | None = None,
    pulse_time: float = 0.0,
    weighting: str = "flat",
    max_terms: int = MOST_TERMS,
) -> EddyFit:
    """Takes as many terms as the data support, and only if they show them to be an improvement.

    The script changed the field by `step` gauss over `duration`, with the correction `applied` on.
    Each delay runs from the end of that change to the start of the probe pulse. In place of these,
    `drive` may give the recorded current: its times on the delays' axis, and its values in gauss.
    """
    scan = Scan(delays, fields, uncertainties, pulse_time, weighting)
    if max_terms not in range(1, MOST_TERMS + 1):
        raise InputError(f"max_terms={max_terms!r}: give 1 to {MOST_TERMS}")
    if (count := np.unique(scan.delays).size) < 4:
        raise InputError(f"one term needs at least 4 different delays, and the scan has {count}")
    if scan.delays.min() < 0 or scan.delays.max() > 10 * LONGEST_TIME:
        raise InputError("give the delays in seconds, counted from the end of the step or ramp")
    end = scan.delays.max() + scan.pulse_time
    terms = as_eddy_currents(applied)
    if (step is None) == (drive is None):
        raise InputError(
            "give either step=, the change of the field in gauss (the later less the earlier), or "
            "drive=, the recorded current"
        )
    path = _recorded(drive, end) if step is None else _written(step, duration, shape, terms, end)

    model = _Model(scan, *path)
    logs = model.choose(max_terms)
    model.require_in_reach(logs)
    # Terms that cannot be told apart may still be cancelled as one.
    while (blurred := model.blurred(logs)).size:
        if len(logs) == 1:
            raise _unresolved(blurred[0], "spread more delays evenly in their logarithm")
        logs = model.choose(len(logs) - 1)
        model.require_in_reach(logs)
    fractions = model.fit(logs)[0][1:]
    try:
        found = EddyCurrents(fractions, np.exp(logs))
    except InputError as error:
        raise InputError(f"the fit makes no sense, so check the step's size: {error}") from None
    if not model.shows_improvement(found, terms):
        doubt = (
            "the scan cannot show that its correction would be an improvement, as noise or other "
            "terms could look the same: start sooner, go on until the field is steady, and take "
            "more delays, evenly in their logarithm"
        )
        if terms is None:
            raise InputError(doubt)
        warn(f"{doubt}. The applied correction is kept as it is")
        found = terms
    if found.fraction.sum() < 0:
        warn(
            "the fitted field runs ahead of the current, which eddy currents hardly do: check the "
            "signs of the step and of the fields, since a wrong one doubles the error"
        )
    fraction_errors, log_errors = model.errors(found.fraction, np.log(found.time_constant))
    offset = float(
        np.average(scan.fields - model.probed(found, scan.delays), weights=scan.sigma**-2)
    )
    return EddyFit(
        eddy_currents=found,
        fraction_uncertainty=fraction_errors,
        time_constant_uncertainty=log_errors * found.time_constant,
        offset=offset,
        refined=terms is not None,
        **scan.results(lambda at: offset + model.probed(found, at), 2 * len(logs) + 1),
    )


class _Model:
    """Linear in the offset and the fractions. Time constants are taken as their logarithms."""

    def __init__(self, scan: Scan, times: Array, gauss: Array) -> None:
        self._scan, self._times, self._gauss = scan, times, gauss
        self._drive = scan.probed(lambda t: np.interp(t, times, gauss), scan.delays)
        self._values = scan.fields - self._drive - np.median(scan.fields - self._drive)

        different = np.unique(scan.delays)
        first = max(different[0], different[1] / _REACH) + scan.pulse_time / 2
        shortest = max(first / _REACH, SHORTEST_TIME)
        longest = max(min(different[-1] * _REACH, LONGEST_TIME), 2 * shortest)
        count = math.ceil(_PER_DECADE * math.log10(longest / shortest)) + 4
        self._grid = np.linspace(math.log(shortest * 1.001), math.log(longest / 1.001), count)
        #: A smooth stand-in for `_lags`, which is quick enough to search with.
        self.lags = interpolate.make_interp_spline(self._grid, self._lags(self._grid), k=5)

    def _lags(self, logs: Array) -> Array:
        """What a whole fraction adds to each point, with a row for each time constant."""
        times = np.exp(logs).clip(SHORTEST_TIME, LONGEST_TIME)
        halves = [self.probed(EddyCurrents(0.5, time), self._scan.delays) for time in times]
        return (np.array(halves) - self._drive) / 0.5

    def errors(self, fractions: Array, logs: Array) -> tuple[Array, Array]:
        """The standard errors of these terms' fractions and logarithms."""
        lags, step = self._lags(logs), 0.01
        by_log = (self._lags(logs + step) - self._lags(logs - step)) / (2 * step)
        slopes = np.column_stack([np.ones(len(self._values)), lags.T, by_log.T * fractions])
        left = self._values - fractions @ lags
        scan, chi_squared = self._scan, self._scan.solve(slopes[:, :1], left)[1]
        covariance = scan.covariance(slopes) * scan.error_growth(chi_squared, slopes.shape[1])
        # In shots that wait for the line, the mains moves neighbouring points alike.
        angles = math.tau * np.outer(scan.delays, _MAINS_HERTZ)
        waves = np.hstack([np.sin(angles), np.cos(angles)])
        if len(left) > slopes.shape[1] + 2:
            mains = scan.believe(slopes, waves, np.ones(waves.shape[1]), left)
            covariance += scan.leakage(slopes, waves, mains)
        errors = np.sqrt(np.diag(covariance)[1:])
        return errors[: len(logs)], errors[len(logs) :]

    def shows_improvement(self, found: EddyCurrents, applied: EddyCurrents | None) -> bool:
        """Whether a step would settle better with `found`, whatever other terms there may be.

        Each decade of time counts alike, over the scan and as long as `applied` acts.
        """
        fractions, logs = found.fraction, np.log(found.time_constant)
        values, slowest = self._values, -math.inf
        if applied is not None:
            fractions = np.append(fractions, -applied.fraction)
            logs = np.append(logs, np.log(applied.time_constant))
            slowest = math.log(applied.time_constant.max())
            values = values - applied.fraction @ self._lags(np.log(applied.time_constant))
        others = np.arange(self._grid[0] - _UNSEEN, self._grid[-1] + _UNSEEN, math.log(2))
        others = others[(others > math.log(SHORTEST_TIME)) & (others < math.log(LONGEST_TIME))]
        logs, change = np.append(logs, others), np.append(fractions, np.zeros(len(others)))
        constant, lags = np.ones((len(values), 1)), self._lags(logs).T
        delays = self._scan.delays
        # One bad line at either end of the scan would pass for a term, so each is left out once.
        for rows in (delays != delays.min(), delays != delays.max()):
            first = max(math.log(delays[rows].min() + _INSTANT), self._grid[0])
            last = max(math.log(delays[rows].max()), slowest)
            decays = np.exp(-np.exp(np.linspace(first, last, 100) - logs[:, None]))
            # What has not changed by the end is part of the steady field.
            decays -= decays[:, -1:]
            belief = self._scan.believe(constant, lags, np.ones(len(logs)), values, rows)
            if belief.chance_of_improvement(change, decays @ decays.T) < SURE:
                return False
        return True

    def probed(self, terms: EddyCurrents, delays: ArrayLike) -> Array:
        def field(moments: Array) -> Array:
            times = np.union1d(self._times, moments)
            seen = terms.seen(times, np.interp(times, self._times, self._gauss), held=False)
            return seen[times.searchsorted(moments)]

        return self._scan.probed(field, delays)

    def basis(self, logs: Array) -> Array:
        return np.column_stack([np.ones(len(self._values)), *self.lags(logs)])

    def fit(self, logs: Array) -> tuple[Array, float]:
        return self._scan.solve(self.basis(logs), self._values)

    def choose(self, most: int) -> Array:
        logs = np.empty(0)
        while len(logs) < most and 2 * len(logs) + 3 < np.unique(self._scan.delays).size:
            starts = sorted((np.append(logs, new) for new in self._grid[2:-2:4]), key=self._misfit)
            more = min(map(self._refined, starts[:4]), key=self._misfit)
            if not self._scan.significant(
                self._misfit(logs), self._misfit(more), 2 * len(more) + 1
            ):
                break
            # Below this the model's own rounding would pass for a term.
            if len(logs) and self._misfit(logs) < 1e-9 * self._misfit(logs[:0]):
                break
            logs = more
        if not len(logs):
            raise InputError(
                "no eddy current stands out from the noise: use a larger step, start at shorter "
                "delays, and check that the delays are in seconds"
            )
        return np.sort(logs)

    def require_in_reach(self, logs: Array) -> None:
        if logs[0] < self._grid[0] + 0.01:
            raise _unresolved(
                logs[0], "it is over before the first delays, so start the scan sooner"
            )
        if logs[-1] > self._grid[-1] - 0.01:
            raise _unresolved(
                logs[-1], "the field still drifts at the last delay, so go on to longer ones"
            )

    def blurred(self, logs: Array) -> Array:
        """Those terms whose size the scan does not pin down, so that they could do harm."""
        fractions = self.fit(logs)[0][1:]
        return logs[~(self.errors(fractions, logs)[0] < _MOST_RELATIVE_ERROR * np.abs(fractions))]

    def _misfit(self, logs: Array) -> float:
        return self.fit(logs)[1]

    def _refined(self, start: Array) -> Array:
        size = math.sqrt(self._misfit(start)) or 1.0

        def residuals(logs: Array) -> Array:
            return (self.basis(logs) @ self.fit(logs)[0] - self._values) / self._scan.sigma / size

        return optimize.least_squares(residuals, start, bounds=self._grid[[0, -1]]).x


def _unresolved(log: float, cure: str) -> InputError:
    return InputError(
        f"the scan cannot tell a term of about {math.exp(log) * 1e3:.2g} ms from the rest: {cure}"
    )


def _recorded(drive: Any, end: float) -> tuple[Array, Array]:
    pair = list(drive) if np.iterable(drive) else []
    if len(pair) != 2:
        raise InputError("drive: give the recorded current as (times, gauss)")
    times, gauss = columns(times=pair[0], gauss=pair[1])
    if len(times) < 2 or (np.diff(times) <= 0).any() or times[0] > 0 or times[-1] < 0.99 * end:
        raise InputError(
            "the times of drive= must rise from before the step or ramp to the end of the last "
            f"pulse, at {end:g} s: record more, and count them from where the delays start"
        )
    wanted = times.searchsorted(end) + 1
    return times[:wanted], gauss[:wanted] - gauss[:wanted][-1]


def _written(
    step: float, duration: float, shape: str, applied: EddyCurrents | None, end: float
) -> tuple[Array, Array]:
    """The field that the current would give with no eddy currents, less its final value."""
    size, length = finite("step", step), finite("duration", duration)
    if size.ndim or not size:
        raise InputError(f"step={step!r}: give the change of the field in gauss")
    if length.ndim or length < 0:
        raise InputError(f"duration={duration!r}: give the ramp's length in seconds, or 0")
    if shape not in _SHAPES:
        raise InputError(f"shape={shape!r}: choose from {', '.join(map(repr, _SHAPES))}")
    # The points crowd towards the end of the ramp, which is all that a fast term remembers.
    share = 1 - np.linspace(1, 0, 1000 if length else 2) ** 3
    after = np.geomspace(_INSTANT, end, 2 if applied is None else 6000)
    times = np.append((share - 1) * max(float(length), _INSTANT), after)
    gauss = size * (np.append(_SHAPES[shape](share), np.ones(len(after))) - 1)
    return times, gauss if applied is None else _corrected(times, gauss, applied)


def _corrected(times: Array, wanted: Array, terms: EddyCurrents) -> Array:
    """The current that the compiler asks for where nothing limits it."""
    pull = terms.fraction / (1 - terms.fraction.sum())
    rates, modes = np.linalg.eig(-(np.eye(len(pull)) + pull) / terms.time_constant[:, None])
    steady = np.linalg.solve(modes, np.ones(len(pull)))
    kept, goal = np.exp(np.outer(rates, np.diff(times))), (wanted[1:] + wanted[:-1]) / 2
    lagged = (modes @ relax(steady * wanted[0], kept, np.outer(steady, goal))).real
    return wanted + pull @ (wanted - lagged)
