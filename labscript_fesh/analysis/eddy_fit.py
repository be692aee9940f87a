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
from .inputs import Array, columns, finite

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
    """Takes as many terms as the data support.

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
    solution, chi_squared = model.fit(logs)
    fractions, parameters = solution[1:], 2 * len(logs) + 1
    slopes = np.column_stack([model.basis(logs), model.lags(logs, 1).T * fractions])
    variances = np.diag(scan.covariance(slopes)) * scan.scatter(chi_squared, parameters)
    fraction_errors, log_errors = np.sqrt(variances[1:]).reshape(2, -1)
    model.require(logs, fraction_errors / np.abs(fractions))
    try:
        found = EddyCurrents(fractions, np.exp(logs))
    except InputError as error:
        raise InputError(f"the fit makes no sense, so check the step's size: {error}") from None

    def curve(at: ArrayLike) -> Array:
        return solution[0] + model.level + model.probed(found, at)

    return EddyFit(
        eddy_currents=found,
        fraction_uncertainty=fraction_errors,
        time_constant_uncertainty=log_errors * found.time_constant,
        offset=float(solution[0] + model.level),
        refined=terms is not None,
        **scan.results(curve, parameters),
    )


class _Model:
    """Linear in the offset and the fractions. Time constants are taken as their logarithms."""

    def __init__(self, scan: Scan, times: Array, gauss: Array) -> None:
        self._scan, self._times, self._gauss = scan, times, gauss
        drive = scan.probed(lambda t: np.interp(t, times, gauss), scan.delays)
        self.level = float(np.median(scan.fields - drive))
        self._values = scan.fields - drive - self.level

        different = np.unique(scan.delays)
        first = max(different[0], different[1] / _REACH) + scan.pulse_time / 2
        shortest = max(first / _REACH, SHORTEST_TIME)
        longest = max(min(different[-1] * _REACH, LONGEST_TIME), 2 * shortest)
        count = math.ceil(_PER_DECADE * math.log10(longest / shortest)) + 4
        self._grid = np.linspace(math.log(shortest * 1.001), math.log(longest / 1.001), count)
        lags = [
            (self.probed(EddyCurrents(0.5, tau), scan.delays) - drive) / 0.5
            for tau in np.exp(self._grid)
        ]
        #: What a whole fraction adds to each point, against the logarithm of its time constant.
        self.lags = interpolate.make_interp_spline(self._grid, lags, k=5)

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

    def require(self, logs: Array, relative_errors: Array) -> None:
        """Refuses terms that the scan does not pin down, as their correction could do harm."""
        for log, error in zip(logs, relative_errors, strict=True):
            if log < self._grid[0] + 0.01:
                cure = "it is over before the first delays, so start the scan sooner"
            elif log > self._grid[-1] - 0.01:
                cure = "the field still drifts at the last delay, so go on to longer ones"
            elif not error < 1:
                cure = "spread more delays evenly in their logarithm, or lower max_terms"
            else:
                continue
            raise InputError(
                f"the scan cannot tell a term of about {math.exp(log) * 1e3:.2g} ms from the "
                f"rest: {cure}"
            )

    def _misfit(self, logs: Array) -> float:
        return self.fit(logs)[1]

    def _refined(self, start: Array) -> Array:
        size = math.sqrt(self._misfit(start)) or 1.0

        def residuals(logs: Array) -> Array:
            return (self.basis(logs) @ self.fit(logs)[0] - self._values) / self._scan.sigma / size

        return optimize.least_squares(residuals, start, bounds=self._grid[[0, -1]]).x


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
