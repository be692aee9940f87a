"""Units that stand outside the header's cells: in a row of their own, or in a remark."""

import re
from collections.abc import Iterator
from dataclasses import replace

from .header import Column, Header, Units, choices, unbracketed
from .lines import Line, LineError
from .numbers import is_number
from .text import ALIGNED, SPACE, split
from .units import conversion, is_unit
from .writer import FORMAT_MARK

_WORD = r"[^\s,;|:=()\[\]\"']+"
# "Fields in mT" and "field [mT]" say what the numbers are. "Taken at 5 mT" does not.
_NAMED_UNIT = re.compile(rf"\bin\s+({_WORD})|[(\[]\s*({_WORD})\s*[)\]]")


def take_units_row(header: Header, body: list[Line]) -> tuple[Header, list[Line]]:
    """Origin and many people put the units in a row of their own, under the names."""
    for line in body:
        written = _cells(line, header)
        if _is_data(written, header) and not line.commented:
            break
        if not _is_units_row(line, written, header):
            continue
        units = dict(enumerate(map(unbracketed, written)))
        matches = {
            name: [match._replace(unit=match.unit or units.get(match.place)) for match in found]
            for name, found in header.matches.items()
        }
        return replace(header, matches=matches), [each for each in body if each is not line]
    return header, body


def refuse_other_units(
    remarks: list[Line], header: Header, columns: dict[str, Column], wanted: Units
) -> None:
    """Refuses a table if a line that holds no data gives a column another unit than was taken."""
    # What our own writer puts above its mark is free text, and its header leaves no doubt.
    mark = max((line.number for line in remarks if FORMAT_MARK in line.text), default=0)
    for line in remarks:
        if line.number < mark:
            continue
        cells, mentioned = _cells(line, header), list(_mentioned(line))
        for name, column in columns.items():
            named = [unbracketed(cell) for cell in cells[column.place :][:1] if cell]
            # Much is said in per cent or ppm that is not about a column of pure numbers.
            if not column.has_unit and (column.unit or name in line.text.casefold()):
                named += mentioned
            for given in named:
                if _would_change(column, given, choices(wanted[name])):
                    raise LineError(
                        line.number,
                        f"{given!r} here may be the unit of the column "
                        f"{header.cells[column.place]!r}: give each column one unit, in brackets "
                        f"after its name, such as '{name} ({column.unit or 1})'",
                    )


def _would_change(column: Column, given: str, units: tuple[str, ...]) -> bool:
    # In a sentence, "a" and "t" are no units, and "1" and "-" say nothing.
    if given in ("a", "t", "g", "1", "-"):
        return False
    conversions = {unit: conversion(given, unit) for unit in units}
    return any(conversions.values()) and conversions[column.unit] != column.convert


def _cells(line: Line, header: Header) -> list[str]:
    cells = split(line.written, header.delimiter)
    is_per_cent = cells[:1] == ["%"] and len(cells) == len(header.cells)
    return cells if is_per_cent else split(line.text, header.delimiter)


def _under_names(cells: list[str], header: Header) -> list[str]:
    places = (found[0].place for found in header.matches.values())
    return [unbracketed(cells[place]) for place in places if place < len(cells)]


def _is_data(cells: list[str], header: Header) -> bool:
    return any(is_number(cell) and cell != "1" for cell in _under_names(cells, header))


def _is_units_row(line: Line, written: list[str], header: Header) -> bool:
    cells, given = list(map(unbracketed, written)), _under_names(written, header)
    if _is_data(written, header):
        return False
    lines_up = len(cells) == len(header.cells)
    if not any(is_unit(unit) and re.search(r"[^\d\s.-]", unit) for unit in given):
        # Brackets mark a unit, even one that is unknown. So do short words beside empty cells.
        bracketed = all(not cell or cell != raw for cell, raw in zip(cells, written, strict=True))
        words = not line.commented and all(re.fullmatch(r"[^\s\d]{0,9}", cell) for cell in given)
        return lines_up and (bracketed or (words and not cells[0] and any(given)))
    if header.delimiter in (ALIGNED, SPACE) and not lines_up:
        if not all(map(is_unit, cells)):
            return False
        raise LineError(line.number, "give a unit for each column, and - where it has none")
    return True


def _mentioned(line: Line) -> Iterator[str]:
    """The words of a remark that could name a column's unit."""
    words = [word.rstrip(".") for word in re.findall(_WORD, line.text)]
    if re.search(r"(?i)\bunits?\b", line.text) or all(map(is_unit, words)):
        yield from filter(None, words)
    for after_in, in_brackets in _NAMED_UNIT.findall(line.text):
        yield (after_in or in_brackets).rstrip(".") or "-"
