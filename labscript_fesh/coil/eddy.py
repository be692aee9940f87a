"""Eddy currents in the metal near a coil, which make its field lag its current."""

from collections.abc import Iterable
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError
from ..tables import read_table, write_table

Array = NDArray[np.float64]

MOST_TERMS = 4
#: The correction grows as 1 / (1 - the fractions' sum), and with them at 1 there is none.
LARGEST_SUM = 0.8
SHORTEST_TIME, LONGEST_TIME = 1e-6, 2.0
_UNITS = {"fraction": "", "time_constant": "s"}
#: Rows that `relax` takes at once. Its work for each grows as the logarithm of this.
BLOCK_ROWS = 4096


class EddyCurrents:
    """The field answers a unit step of current with 1 - sum(fraction * exp(-t / time_constant))."""

    def __init__(self, fraction: ArrayLike, time_constant: ArrayLike) -> None:
        self.fraction, self.time_constant = term_columns(
            MOST_TERMS, fraction=fraction, time_constant=time_constant
        )
        if (total := np.abs(self.fraction).sum()) > LARGEST_SUM:
            raise InputError(
                f"the sizes of the fractions add up to {total:.3g}, and at most {LARGEST_SUM:g} "
                "can be cancelled: give each fraction as a share of 1, so that 5 % is 0.05"
            )
        for time in self.time_constant:
            if not SHORTEST_TIME <= time <= LONGEST_TIME:
                raise InputError(
                    f"time_constant = {time:g} s: give {SHORTEST_TIME:g} to {LONGEST_TIME:g} s; "
                    "for milliseconds, name the column 'time_constant (ms)'"
                )
        if len(set(self.time_constant)) < len(self.time_constant):
            raise InputError("a time_constant is given twice: add its fractions up in one row")

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "EddyCurrents":
        """From a table with the columns fraction and time_constant."""
        columns = read_table(path, _UNITS, unique="time_constant")
        try:
            return cls(**columns)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def save(self, path: str | PathLike[str], comments: Iterable[str] = ()) -> None:
        write_table(path, self.to_dict(), _UNITS, comments)

    def to_dict(self) -> dict[str, Any]:
        """The constructor's keywords."""
        return {name: getattr(self, name).tolist() for name in _UNITS}

    def response(self, hertz: ArrayLike) -> NDArray[np.complex128]:
        """The field of a sine, as a share of what it would be with no eddy currents."""
        s_tau = 2j * np.pi * np.asarray(hertz)[..., None] * self.time_constant
        return 1 - (self.fraction * s_tau / (1 + s_tau)).sum(axis=-1)

    def seen(
        self, times: ArrayLike, amps: ArrayLike, initial: float | None = None, *, held: bool = True
    ) -> Array:
        """At each time, the steady current that would give the same field.

        Each current is `held` until the next time, or else runs smoothly into the next. Before the
        first, `initial` has flowed for long; by default that is the first current.
        """
        amps = np.asarray(amps, float)
        if not len(amps):
            return amps
        between = amps[:-1] if held else (amps[:-1] + amps[1:]) / 2
        spans, lagged = np.diff(np.asarray(times, float)), np.empty(len(amps))
        state = np.full(len(self.fraction), amps[0] if initial is None else initial)
        lagged[0] = self.fraction @ state
        for start in range(0, len(spans), BLOCK_ROWS):
            rows = slice(start, start + BLOCK_ROWS)
            kept = np.exp(-spans[rows] / self.time_constant[:, None])
            states = relax(state, kept, between[rows])
            lagged[1:][rows], state = self.fraction @ states[:, 1:], states[:, -1]
        return amps * (1 - self.fraction.sum()) + lagged

    def __eq__(self, other: object) -> bool:
        return isinstance(other, EddyCurrents) and self.to_dict() == other.to_dict()

    def __repr__(self) -> str:
        return f"<EddyCurrents: {len(self.fraction)} terms>"


def as_eddy_currents(value: Any) -> EddyCurrents | None:
    """From None, a file, an `EddyCurrents` or what `fit_eddy_currents` returns."""
    if isinstance(value, str | PathLike):
        return EddyCurrents.load(value)
    terms = getattr(value, "eddy_currents", value)
    if terms is not None and not isinstance(terms, EddyCurrents):
        raise InputError(
            f"eddy_currents={value!r}: give the name of a file, or what fit_eddy_currents returns"
        )
    return terms


def relax(start: NDArray[Any], kept: NDArray[Any], goal: NDArray[Any]) -> NDArray[Any]:
    """Low-pass filters, one to a row: x becomes goal + (x - goal) * kept in each column.

    Gives x before each column and after the last. Spans of 1, 2, 4... columns are joined in turn,
    since a loop over samples would be too slow.
    """
    gained, kept = (1 - kept) * goal, kept.copy()
    span = 1
    while span < kept.shape[1]:
        gained[:, span:] += kept[:, span:] * gained[:, :-span]
        kept[:, span:] = kept[:, span:] * kept[:, :-span]
        span *= 2
    return np.column_stack([start, gained + kept * start[:, None]])


def term_columns(most: int, **given: ArrayLike) -> list[Array]:
    """The columns of a short table of terms, checked."""
    try:
        columns = [np.array(values, float, ndmin=1) for values in given.values()]
    except (TypeError, ValueError):
        raise InputError(f"{', '.join(given)} must be lists of numbers") from None
    if any(column.shape != (len(columns[0]),) for column in columns):
        raise InputError(f"give one number in each of {', '.join(given)} for every term")
    if not 1 <= len(columns[0]) <= most:
        raise InputError(f"there are {len(columns[0])} terms: give 1 to {most}, the largest ones")
    for name, column in zip(given, columns, strict=True):
        if not np.isfinite(column).all():
            raise InputError(f"{name} has a value that is not a finite number")
        column.flags.writeable = False
    return columns
