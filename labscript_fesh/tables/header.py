"""Which column of a file is which, and in what unit."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from ..errors import InputError
from .text import ALIGNED, DELIMITERS, SPACE, split
from .units import Conversion, conversion, is_unit

#: Each column's unit. Of several, the file's column gets the first that it can be converted to.
Units = Mapping[str, str | tuple[str, ...]]

# Other names for a column, which count only if the file does not have the proper one.
_SYNONYMS = {
    "current": "i setpoint coilcurrent setcurrent currentsetpoint amps",
    "field": "b bfield magneticfield measuredfield gauss",
    "uncertainty": "sigma error err unc",
    "offset": "intercept b0",
    "gate": "gatevoltage",
    "frequency": "f freq",
    "gain": "magnitude",
    "time_constant": "tau τ",
}
# These count only in gauss: in a response, dB is the gain once more.
_FIELD_SYNONYMS = {
    "uncertainty": "db sigmab berr berror fielduncertainty fielderror fielderr fieldsigma "
    "sigmafield",
}
# Words that leave a name its meaning, as in "Field Z". Most do not, as in "Field error".
_QUALIFIERS = "x y z axial strength magnitude total value measured set mean avg atatoms".split()
#: Only a ratio can be in decibels. Its uncertainty in decibels is not the same ratio.
_RATIOS = ("gain", "kp")
#: A longer cell is a sentence, not a name with a unit.
_LONGEST_NAME = 60
_BRACKETS = re.compile(r"([^([{]+)[([{](.*)[)\]}][\s*†]*")
_BEFORE_UNIT = re.compile(r"(\s+in\s+|\s*/\s*)|\s*,\s*|[\s_-]+|(?=[%‰°])", re.IGNORECASE)


class MissingColumnError(InputError):
    """The file has no header that names every required column."""


class Match(NamedTuple):
    """A cell of the header that could be a wanted column."""

    place: int
    #: As the file has it; None if it names none.
    unit: str | None
    #: Its name says too little to prefer it to another column of the same kind.
    vague: bool = False


class Column(NamedTuple):
    """Where a wanted column is, and how its numbers become `unit`."""

    place: int
    unit: str
    convert: Conversion
    has_unit: bool


@dataclass(frozen=True)
class Header:
    cells: list[str]
    delimiter: str
    #: For each wanted name, the cells that could be it.
    matches: dict[str, list[Match]]

    @classmethod
    def of(cls, cells: list[str], delimiter: str, wanted: Units) -> "Header":
        names = [_names(cell) for cell in cells]
        matches = {name: _matches(names, name, choices(unit)[0]) for name, unit in wanted.items()}
        return cls(cells, delimiter, {name: found for name, found in matches.items() if found})

    def column(self, name: str, units: tuple[str, ...]) -> Column:
        """Raises ValueError with the cause, unless just one cell can be that column."""
        for unit in units:
            usable = [
                (match, convert)
                for match in self.matches[name]
                if (convert := conversion(match.unit or unit, unit))
                and (name in _RATIOS or not convert.decibels)
            ]
            if not usable:
                continue
            match, convert = usable[0]
            places = [each.place for each, _ in usable] + self._rivals(match, unit)
            if len(places) > 1:
                first, second = (self.cells[place] for place in places[:2])
                raise ValueError(
                    f"both {first!r} and {second!r} could be the column {name}: rename or "
                    "remove one"
                )
            return Column(match.place, unit, convert, bool(match.unit))
        match = self.matches[name][0]
        cure = f"give it in {' or '.join(units)}, with or without a prefix"
        raise ValueError(
            f"the column {self.cells[match.place]!r} has the unit {match.unit!r}, which is "
            f"unknown or ambiguous for {name}: {cure if units[0] else 'it has no unit'}"
        )

    def _rivals(self, match: Match, unit: str) -> list[int]:
        """Unused columns that measure the same as a vague one: `i` may just count the rows."""
        used = {each.place for found in self.matches.values() for each in found}

        def measures_it(cell: str) -> bool:
            return any(given and conversion(given, unit) for given in _names(cell).values())

        def is_sibling(cell: str) -> bool:
            """Beside "Current B", the A of "Current A" names a coil."""
            own = self.cells[match.place]
            return match.unit in ("A", "a") and cell in (own[:-1] + "B", own[:-1] + "b")

        return [
            place
            for place, cell in enumerate(self.cells)
            if place not in used and (match.vague and measures_it(cell) or is_sibling(cell))
        ]

    def rejoined(self, wanted: Units) -> "Header":
        """With the names put together again that its delimiter has cut, as in `Field Z in mT`."""
        cells = self.cells[:1]
        for cell in self.cells[1:]:
            word = next(iter(_names(cell)))
            is_part = (
                word in (*_QUALIFIERS, "in", "at", "atoms")
                or cell == "/"
                or is_unit(unbracketed(cell))
            )
            if cell and is_part and not _BRACKETS.fullmatch(cells[-1]):
                cells[-1] += f" {cell}"
            else:
                cells.append(cell)
        return Header.of(cells, self.delimiter, wanted)


def choices(unit: str | tuple[str, ...]) -> tuple[str, ...]:
    return (unit,) if isinstance(unit, str) else unit


def label(name: str, unit: str) -> str:
    """The header's cell for a column."""
    return f"{name} ({unit})" if unit and _stem(name, unit) == name else name


def unbracketed(cell: str) -> str:
    return re.sub(r"^[(\[](.*)[)\]]$", r"\1", cell)


def has_unit(cell: str) -> bool:
    return any(unit and is_unit(unit) for unit in _names(cell).values())


def parse_header(line: str, wanted: Units) -> Header:
    """The line read as a header, with the delimiter that reveals most of the wanted columns."""
    headers = {mark: Header.of(split(line, mark), mark, wanted) for mark in DELIMITERS}
    spaced = headers.pop(ALIGNED), headers.pop(SPACE)
    # Splitting at spaces also finds the first word of "gate driver", so it is the last resort.
    best = max(headers.values(), key=lambda header: (len(header.matches), len(header.cells)))
    if len(best.matches) > 1:
        return best
    # Where tabs part the names, a space is within one: "Field probe [mT]" is not "Field".
    if any(has_unit(cell) for cell in best.cells) and len(best.cells) > 1:
        return best
    return max((best, *spaced), key=lambda header: len(header.matches))


def _stem(name: str, unit: str) -> str:
    return name.removesuffix(f"_{unit}")


def _key(name: str) -> str:
    """Without its case and punctuation. A per cent sign is a unit, and stays."""
    return re.sub(r"[^\w%‰]+|_", "", unicodedata.normalize("NFKC", name).casefold())


def _names(cell: str) -> dict[str, str | None]:
    """Each way to read the cell as a name and a unit."""
    if match := _BRACKETS.fullmatch(cell):
        return {_key(match[1]): match[2].strip()}
    names: dict[str, str | None] = {_key(cell): None}
    for gap in _BEFORE_UNIT.finditer(cell if len(cell) <= _LONGEST_NAME else ""):
        name, unit = _key(cell[: gap.start()]), cell[gap.end() :]
        # After "in" or a slash comes a unit, even one that is unknown.
        if (gap[1] or is_unit(unit)) and not names.get(name):
            names[name] = unit
    return names


def _matches(names: list[dict[str, str | None]], name: str, unit: str) -> list[Match]:
    stem = _stem(name, unit)

    def named(keys: list[str], vague: bool = False) -> list[Match]:
        found = {
            place: Match(place, given, vague or (len(key) == 1 and not given))
            for place, readings in enumerate(names)
            for key, given in readings.items()
            if key in keys
        }
        return list(found.values())

    synonyms = _SYNONYMS.get(stem, "").split()
    if unit == "G":
        synonyms += _FIELD_SYNONYMS.get(stem, "").split()
    qualified = [
        key
        for base in (_key(stem), *synonyms)
        for word in _QUALIFIERS
        for key in (base + word, word + base)
    ]
    if proper := named([_key(stem), _key(name)]):
        return proper
    # Another name needs the right unit too, or amps_per_volt would pass for a current.
    if other := [each for each in named(synonyms) if conversion(each.unit or unit, unit)]:
        return other
    return [each for each in named(qualified, True) if each.unit and conversion(each.unit, unit)]
