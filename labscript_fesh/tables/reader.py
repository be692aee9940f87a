"""The one reader for tables from spreadsheets, MATLAB, numpy and text editors."""

import math
import re
from collections.abc import Collection
from os import PathLike

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from .header import (
    Column,
    Header,
    MissingColumnError,
    Units,
    choices,
    has_unit,
    label,
    parse_header,
)
from .lines import Line, LineError, lines_of
from .numbers import NumberStyle, is_number
from .stray_units import refuse_other_units, take_units_row
from .text import ALIGNED, DELIMITERS, SPACE, read_text, split
from .units import is_unit

#: The header must lie within this many characters, so that a wrong file is refused at once.
_HEADER_REACH = 100_000
_NOT_FINITE = re.compile(r"(?i)[+-]?(nan|inf|infinity)|n/?a|#.*")
_SUMMARY = re.compile(r"(?i)(grand |sub)?total|sum|mean|average|median|std ?dev")

Columns = dict[str, NDArray[np.float64]]
#: The cells of each row, by its line number.
_Rows = dict[int, list[str]]


class Table(Columns):
    """The columns by name, and the unit that each is in."""

    def __init__(self, columns: Columns, units: dict[str, str]) -> None:
        super().__init__(columns)
        self.units = units


def read_table(
    path: str | PathLike[str],
    required: Units,
    optional: Units | None = None,
    unique: str | tuple[str, ...] | None = None,
) -> Table:
    """The named columns, converted to the units that `required` and `optional` map them to.

    An optional column that is absent, or empty throughout, is left out. Rows are sorted by the
    columns in `unique`, and two rows may not agree in all of them.
    """
    wanted = {**required, **(optional or {})}
    try:
        lines = lines_of(read_text(path))
        line, header = _find_header(path, lines, required, wanted)
        body = [other for other in lines if other.number > line.number]
        header = _rejoined(header, body, wanted)
        header, body = take_units_row(header, body)
        try:
            columns = {name: header.column(name, choices(wanted[name])) for name in header.matches}
        except ValueError as cause:
            raise LineError(line.number, cause) from None
        places = [column.place for column in columns.values()]
        delimiter, rows = _rows(body, header, places, wanted)
        if not rows:
            raise LineError(line.number, "there are no rows of numbers under this header")
        _check_widths(rows, len(header.cells), places, delimiter)
        _check_header_width(line, header, rows, delimiter, wanted)
        table = _convert(rows, columns, required, delimiter)
        remarks = [each for each in lines if each is not line and each.number not in rows]
        refuse_other_units(remarks, header, columns, wanted)
        table = _sorted(table, list(rows), (unique,) if isinstance(unique, str) else unique or ())
    except LineError as error:
        raise InputError(f"{path}, {error}") from None
    return Table(table, {name: columns[name].unit for name in table})


def _find_header(
    path: object, lines: list[Line], required: Units, wanted: Units
) -> tuple[Line, Header]:
    """A title may name the columns too, so the header is the last such line above the numbers."""
    found: tuple[Line, Header] | None = None
    nearest: tuple[int, Line, Header] | None = None
    reach = _HEADER_REACH
    for line in lines:
        if (reach := reach - len(line.text)) < 0:
            break
        header = parse_header(line.text, wanted)
        count = len(required.keys() & header.matches.keys())
        if count == len(required):
            if found is None or found[0].commented or not line.commented:
                found = line, header
        elif found and not line.commented and _has_numbers(line.text, len(required)):
            break
        elif found and _is_other_header(line, *found):
            found, nearest = None, (count, line, header)
        elif count and (nearest is None or count >= nearest[0]):
            nearest = count, line, header
    if found:
        return found
    example = ",".join(label(name, choices(unit)[0]) for name, unit in required.items())
    if nearest:
        _, line, header = nearest
        missing = " or ".join(name for name in required if name not in header.matches)
        raise MissingColumnError(
            f"{path}, line {line.number}: there is no column {missing} among "
            f"{', '.join(map(repr, header.cells))}; the header needs {example}"
        )
    if not lines:
        raise MissingColumnError(f"{path} is empty: it needs the header {example} and some rows")
    raise MissingColumnError(
        f"{path}, line {lines[0].number}: no header names the columns; put one above the "
        f"numbers, such as {example}"
    )


def _is_other_header(line: Line, above: Line, header: Header) -> bool:
    """Then what came `above` was a comment or a title that happened to name the columns."""
    cells = [cell.strip("()[] ") for cell in re.split("[\t;,]", line.text) if cell.strip()]
    if line.commented or len(cells) < 2 or any(is_unit(c) or is_number(c) for c in cells):
        return False
    return above.commented or header.delimiter == SPACE


def _has_numbers(text: str, count: int) -> bool:
    return any(sum(map(is_number, split(text, mark))) >= count for mark in DELIMITERS)


def _rejoined(header: Header, body: list[Line], wanted: Units) -> Header:
    """Names may hold the header's own delimiter. The first row shows how many there should be."""
    rows = (split(line.text, header.delimiter) for line in body if not line.commented)
    first = next((row for row in rows if any(map(is_number, row))), header.cells)
    joined = header.rejoined(wanted)
    fits = len(first) == len(joined.cells) < len(header.cells)
    return joined if fits and joined.matches.keys() == header.matches.keys() else header


def _rows(body: list[Line], header: Header, places: list[int], wanted: Units) -> tuple[str, _Rows]:
    """The delimiter that the rows have, and their cells."""
    body = [line for line in body if not line.commented]
    width = len(header.cells)

    def cells(line: Line, delimiter: str) -> list[str]:
        row = split(line.text, delimiter)
        if not fits(row) and (remark := re.search(r"\s+(#|% |//)", line.text)):
            shorter = split(line.text[: remark.start()], delimiter)
            return shorter if fits(shorter) else row
        return row

    def fits(row: list[str]) -> bool:
        return not any(row[width:]) and all(i < len(row) and is_number(row[i]) for i in places)

    # numpy.savetxt takes its header as free text, so the rows may have another delimiter.
    delimiter = max(
        (header.delimiter, *DELIMITERS),
        key=lambda mark: sum(fits(cells(line, mark)) for line in body[:20]),
    )
    rows = {}
    for line in body:
        row = cells(line, delimiter)
        if _SUMMARY.fullmatch(next(filter(None, row), "").rstrip(":")):
            continue
        if not fits(row) and _is_prose(row, places):
            again = parse_header(line.text, wanted)
            if again.delimiter == header.delimiter and len(again.matches) > 1:
                if again.cells != header.cells:
                    raise LineError(line.number, "a second table starts here: keep one a file")
        else:
            rows[line.number] = row
    return delimiter, rows


def _is_prose(row: list[str], places: list[int]) -> bool:
    """A title or a remark, as opposed to a row with a mistake in it."""
    if re.match(r"[-+−.,]?\d", next(filter(None, row), "")):
        return False
    cells = [row[index] for index in places if index < len(row)]
    numeric = sum(
        bool(re.match(r"[-+−.]?\d", cell) or _NOT_FINITE.fullmatch(cell)) for cell in cells
    )
    return numeric < len(places) / 2


def _check_widths(rows: _Rows, width: int, places: list[int], delimiter: str) -> None:
    """A cell too many or too few shifts the others into the wrong columns."""
    numeric = {i for row in rows.values() for i, cell in enumerate(row[:width]) if is_number(cell)}
    for number, row in rows.items():
        ends_in_remark = width - 1 not in numeric and width - 1 not in places
        too_many = any(row[width:]) and not ends_in_remark
        if too_many or len(row) <= max(numeric, default=-1):
            cure = "give one for each column"
            if too_many and delimiter == ",":
                cure += "; with decimal commas, separate the cells by semicolons"
            raise LineError(number, f"it has {len(row)} cells, but the header has {width}: {cure}")


def _check_header_width(
    line: Line, header: Header, rows: _Rows, delimiter: str, wanted: Units
) -> None:
    """A name that was cut in two shifts the columns after it, or loses its unit."""
    names = header.cells[: max(place for place, cell in enumerate(header.cells) if cell) + 1]
    lengths = {len(row) for row in rows.values()}
    numeric = {place for row in rows.values() for place, cell in enumerate(row) if is_number(cell)}
    if header.delimiter == delimiter not in (ALIGNED, SPACE):
        # Such rows may leave their last cells out, if no name is in pieces.
        whole = all(names) and header.rejoined(wanted).cells == header.cells
        lines_up = whole or max(lengths) >= len(names)
    else:
        after_numbers = names[max(numeric, default=-1) + 1 :]
        ends_in_remark = len(after_numbers) == 1 and max(lengths) >= len(names)
        exact = min(lengths) >= len(names) and len(lengths) == 1
        lines_up = not after_numbers or exact or ends_in_remark
        lines_up = lines_up and not any(map(has_unit, after_numbers))
    if not lines_up:
        raise LineError(
            line.number,
            f"the names {', '.join(map(repr, names))} do not line up with the numbers below: "
            f"give each column one name, such as {', '.join(header.matches)}, with its unit in "
            "brackets, and one comma between cells",
        )


def _convert(
    rows: _Rows,
    columns: dict[str, Column],
    required: Collection[str],
    delimiter: str,
) -> Columns:
    width = max(column.place for column in columns.values()) + 1
    rows = {number: row + [""] * (width - len(row)) for number, row in rows.items()}
    style = NumberStyle(
        (row[c.place] for row in rows.values() for c in columns.values()), delimiter
    )
    values: dict[str, list[float]] = {
        name: []
        for name, column in columns.items()
        if name in required or len(rows) == 1 or any(row[column.place] for row in rows.values())
    }
    for number, row in rows.items():
        for name, column in values.items():
            index, convert = columns[name].place, columns[name].convert
            if not row[index]:
                raise LineError(number, f"the cell for {name} is empty: fill it, or drop the row")
            try:
                column.append(convert(style.value(row[index])))
            except ValueError as cause:
                raise LineError(number, f"{name} = {row[index]!r} {cause}") from None
            except OverflowError:
                column.append(math.inf)
            if not math.isfinite(column[-1]):
                raise LineError(number, f"{name} = {row[index]!r} is too large: check it")
    return {name: np.array(column) for name, column in values.items()}


def _sorted(table: Columns, line_numbers: list[int], unique: tuple[str, ...]) -> Columns:
    keys = [name for name in unique if name in table]
    if not keys:
        return table
    seen: dict[tuple[float, ...], int] = {}
    for number, *key in zip(line_numbers, *(table[name] for name in keys), strict=True):
        if (first := seen.setdefault(tuple(key), number)) != number:
            what = ", ".join(f"{name} = {value:g}" for name, value in zip(keys, key, strict=True))
            raise LineError(number, f"{what} is already on line {first}: keep one of the rows")
    order = np.lexsort([table[name] for name in reversed(keys)])
    return {name: column[order] for name, column in table.items()}
