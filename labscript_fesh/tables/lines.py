"""A table's lines, with their numbers for messages."""

import re
from dataclasses import dataclass

from .writer import FORMAT_MARK, FORMAT_VERSION

_MAX_LINE_LENGTH = 10_000
# A quoted cell may run over lines, but not over a row of numbers: its quotes were ditto marks.
_QUOTED = r'(?<![^,;\t\n])"(?:[^"\n]|""|\n(?![-+.,\d ]*\d[,;\t]))*"(?![^,;\t\n])'
# A spreadsheet's #N/A or #DIV/0! is a broken cell, not the start of a comment.
_COMMENT = re.compile(r'\s*("?)(?:#(?!N/A|[A-Z/0]+[!?])|%|//)[#% ]*')


@dataclass(frozen=True)
class Line:
    number: int
    #: Without its comment mark.
    text: str
    commented: bool
    #: With it: a row of units may start with a per cent sign.
    written: str


class LineError(Exception):
    def __init__(self, line: int, cause: object) -> None:
        super().__init__(f"line {line}: {cause}")


def lines_of(text: str) -> list[Line]:
    """Those that hold something."""
    lines = []
    number = 1
    for match in re.finditer(rf"(?:{_QUOTED}|.)*\n?", text):
        line = written = match[0].removesuffix("\n").replace("\n", " ")
        if len(line) > _MAX_LINE_LENGTH:
            raise LineError(number, f"it has over {_MAX_LINE_LENGTH} characters: is this a table?")
        version = re.search(rf"{FORMAT_MARK} (\d+)", line)
        if version and int(version[1]) > FORMAT_VERSION:
            raise LineError(
                number,
                f"the file has format {version[1]}, from a newer labscript-fesh; this one reads "
                f"up to format {FORMAT_VERSION}: upgrade it",
            )
        if comment := _COMMENT.match(line):
            line = comment[1] + line[comment.end() :]
        if re.search(r"""[^\s,;|"'=:_+-]""", line) or re.match(r"%[,;\t]", written):
            lines.append(Line(number, line, comment is not None, written))
        number += match[0].count("\n")
    return lines
