"""The field of the mains at the atoms: its file, and the line's phase from its edges."""

import math
from collections.abc import Iterable
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gateware_amaranth.interface import mains as table_format
from gateware_amaranth.interface.converters import CLOCK_HZ
from gateware_amaranth.interface.mains import TERM, TERMS

from ..errors import InputError
from ..tables import read_table, write_table
from .eddy import term_columns

Array = NDArray[np.float64]

HIGHEST_HARMONIC = TERM.largest("harmonic")
#: In gauss or amperes. The mains gives milligauss, so more is a slip of the unit.
_LARGEST_SUM = 0.5
#: In hertz. Anything else is a slip of the unit.
_LINE_FREQUENCIES = (40, 70)
#: Frequencies within this share are of one grid, which wanders by 1 %; 50 and 60 Hz are 20 % apart.
_SAME_GRID = 0.05
_UNITS = {"harmonic": "", "amplitude": "G", "phase": "deg"}
_FREQUENCY = {"line_frequency": "Hz"}


class Mains:
    """The sum of amplitude * sin(harmonic * phi + phase), with phi = 0 at a rise of the line input.

    `phase` is in degrees. `unit` is 'G', or 'A' for the current that would give the same field.
    `line_frequency` is what the measurement took the mains to have, in hertz, if that is known.
    """

    def __init__(
        self,
        harmonic: ArrayLike,
        amplitude: ArrayLike,
        phase: ArrayLike,
        unit: str = "G",
        line_frequency: float | None = None,
    ) -> None:
        if unit not in ("G", "A"):
            raise InputError(f"unit={unit!r}: the mains' amplitudes are in 'G' or 'A'")
        self.unit = unit
        self.line_frequency = None if line_frequency is None else checked_hertz(line_frequency)
        self.harmonic, self.amplitude, self.phase = term_columns(
            TERMS, harmonic=harmonic, amplitude=amplitude, phase=phase
        )
        for number in self.harmonic:
            if number != int(number) or not 1 <= number <= HIGHEST_HARMONIC:
                raise InputError(
                    f"harmonic = {number:g}: give a whole number from 1 to {HIGHEST_HARMONIC}, "
                    "where 1 is the line's own frequency"
                )
        if len(set(self.harmonic)) < len(self.harmonic):
            raise InputError("a harmonic is given twice: keep one of its rows")
        if (total := np.abs(self.amplitude).sum()) > _LARGEST_SUM:
            raise InputError(
                f"the amplitudes add up to {total:.3g} {unit}, and at most {_LARGEST_SUM:g} {unit} "
                f"can be cancelled: if they are in m{unit}, name the column 'amplitude (m{unit})'"
            )

    @classmethod
    def of(
        cls,
        harmonic: ArrayLike,
        phasors: NDArray[np.complex128],
        unit: str,
        line_frequency: float | None = None,
    ) -> "Mains":
        return cls(harmonic, np.abs(phasors), np.angle(phasors, deg=True), unit, line_frequency)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Mains":
        """From a table with the columns harmonic, amplitude, phase and perhaps line_frequency."""
        table = read_table(path, _UNITS | {"amplitude": ("G", "A")}, _FREQUENCY, unique="harmonic")
        try:
            hertz, *others = set(table.get("line_frequency", [None]))
            if others:
                raise InputError("line_frequency must be the same in every row: 50 or 60 Hz")
            terms = table["harmonic"], table["amplitude"], table["phase"]
            return cls(*terms, table.units["amplitude"], hertz)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def save(self, path: str | PathLike[str], comments: Iterable[str] = ()) -> None:
        columns = {name: getattr(self, name) for name in _UNITS}
        if self.line_frequency is not None:
            # As a column it survives a spreadsheet, which a comment does not.
            columns["line_frequency"] = np.full(len(self.harmonic), self.line_frequency)
        write_table(path, columns, _UNITS | _FREQUENCY | {"amplitude": self.unit}, comments)

    def to_dict(self) -> dict[str, Any]:
        """The constructor's keywords."""
        keywords = {name: getattr(self, name).tolist() for name in _UNITS} | {"unit": self.unit}
        if self.line_frequency is not None:
            keywords["line_frequency"] = self.line_frequency
        return keywords

    @property
    def phasors(self) -> NDArray[np.complex128]:
        return np.asarray(self.amplitude * np.exp(1j * np.radians(self.phase)), complex)

    def converted(self, unit: str, gauss_per_amp: float | None) -> "Mains":
        if unit == self.unit:
            return self
        if gauss_per_amp is None:
            raise InputError(
                f"the mains' amplitudes are in {self.unit}, and nothing says what that is in "
                f"{unit}: give the coil a field_calibration, or give 'amplitude ({unit})'"
            )
        factor = gauss_per_amp if unit == "G" else 1 / gauss_per_amp
        return Mains(self.harmonic, self.amplitude * factor, self.phase, unit, self.line_frequency)

    def at(self, turns: ArrayLike) -> Array:
        """The field, that many cycles of the line after a rise of its input."""
        angle, total = math.tau * np.asarray(turns, float), np.zeros(np.shape(turns))
        for harmonic, amplitude, phase in zip(
            self.harmonic, self.amplitude, self.phase, strict=True
        ):
            total += amplitude * np.sin(harmonic * angle + math.radians(phase))
        return total

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mains) and self.to_dict() == other.to_dict()

    def __repr__(self) -> str:
        return f"<Mains: harmonics {', '.join(f'{each:g}' for each in self.harmonic)}>"


def checked_hertz(line_frequency: object) -> float:
    lowest, highest = _LINE_FREQUENCIES
    if not isinstance(line_frequency, Real) or not lowest <= float(line_frequency) <= highest:
        raise InputError(f"line_frequency={line_frequency}: give it in hertz, such as 50 or 60")
    return float(line_frequency)


def same_grid(hertz: float, other: float) -> bool:
    return math.isclose(hertz, other, rel_tol=_SAME_GRID)


def as_mains(value: Any, gauss_per_amp: float | None = None) -> Mains | None:
    """In amperes, from None, a file, a `Mains` or what `fit_mains` returns."""
    if value is None:
        return None
    is_file = isinstance(value, str | PathLike)
    mains = Mains.load(value) if is_file else getattr(value, "mains", value)
    if not isinstance(mains, Mains):
        raise InputError(f"mains={value!r}: give the name of a file, or what fit_mains returns")
    try:
        return mains.converted("A", gauss_per_amp)
    except InputError as error:
        raise InputError(f"{value}: {error}") from None


def cycle_length(gaps: Array) -> float | None:
    """The line's period, from those gaps between edges that can be one cycle."""
    shortest, longest = table_format.SHORTEST_PERIOD, table_format.LONGEST_PERIOD
    single = gaps[(gaps * CLOCK_HZ >= shortest) & (gaps * CLOCK_HZ < longest)]
    if not len(single):
        return None
    # Jitter cancels in a mean of neighbouring gaps, which it does not in their median.
    middle = np.sort(single)[len(single) // 2]
    return float(single[np.abs(single / middle - 1) < 1 / 32].mean())


def line_turns(
    times: Array, edges: Array, period: float | None = None
) -> tuple[Array, float] | None:
    """The line's phase in turns at each time, and its frequency; None if the edges do not say.

    As in the controller, an edge counts only if another lies a whole number of cycles from it.
    """
    period = cycle_length(np.diff(edges)) or period
    if not period or not len(edges):
        return None
    agreed = np.zeros(len(edges), bool)
    for apart in (1, 2):
        cycles = (edges[apart:] - edges[:-apart]) / period
        whole = (np.abs(cycles - np.rint(cycles)) < 1 / 32) & (cycles > 0.5)
        agreed[apart:] |= whole
        agreed[:-apart] |= whole
    edges = edges[agreed] if agreed.any() else edges
    count = np.append(0, np.cumsum(np.rint(np.diff(edges) / period)))
    lead = np.interp(times, edges, count - (edges - edges[0]) / period)
    return (times - edges[0]) / period + lead, 1 / period
