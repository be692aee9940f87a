"""Reads a netlist and its includes into plain cards that describe a circuit and nothing else.

ngspice can run shell commands from a netlist. So it never sees the user's files: it gets only the
cards that are known to be harmless, with no comments and nothing left to include.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError
from ...tables import read_text

_CIRCUIT = """.model .subckt .ends .param .func .global .temp .ic .nodeset .option .options .opt
    .if .elseif .else .endif""".split()
#: The rig runs its own analysis, so these are left out.
_ANALYSES = """.tran .ac .dc .op .noise .tf .pz .sens .disto .four .print .plot .probe .save .meas
    .measure .width .title .backanno .end""".split()
#: A control block, a command in the form of a comment, and the title of a script.
_COMMAND_LINE = re.compile(r"\.control|\*#(?![#\s]*$|##)|\*ng_script", re.IGNORECASE)
#: The shell's quotes, and the code models that start a program or load a library.
_COMMAND_WORD = re.compile(r"`|\bd_process\b|\bd_cosim\b", re.IGNORECASE)
_COMMENT = re.compile(r"^[*#$].*|(;|\s\$\s|(^|\s)//).*")
_WORD = re.compile(r""""([^"]*)"|'([^']*)'|(\S+)""")
#: More than any maker's library has. It ends includes that multiply each other.
_MOST_CARDS = 200_000


class _Card(NamedTuple):
    text: str
    path: Path
    line: int

    @property
    def keyword(self) -> str:
        return re.split(r"[\s(]", self.text)[0].lower()

    @property
    def arguments(self) -> list[str]:
        return ["".join(groups) for groups in _WORD.findall(self.text)[1:]]

    def refusal(self, reason: str) -> InputError:
        return InputError(f"{self.path}, line {self.line}: {self.text[:60]!r} {reason}")


def read_netlist(path: str | Path) -> list[str]:
    """The circuit's cards, in ASCII and one to a line, without the title."""
    cards: list[str] = []
    for card in _expanded(Path(path), section=None, parents=()):
        if len(cards) == _MOST_CARDS:
            raise InputError(
                f"{path} has over {_MOST_CARDS} lines: include only the models it uses"
            )
        text = re.sub("[\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}]", "u", card.text)
        cards.append(re.sub(r"[^ -~]", "_", text))
    return cards


def _expanded(
    path: Path, section: str | None, parents: tuple[tuple[Path, str | None], ...]
) -> Iterator[_Card]:
    """The cards of one `.lib` section of a file, or those outside all sections."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a file: name a netlist")
    cards = _cards(path, titled=not parents)
    sections = {card.arguments[0].lower() for card in cards if _opens_section(card, cards)}
    if section is not None and section not in sections:
        raise InputError(f"{path} has no section `.lib {section}`")
    parents, inside = (*parents, (path.resolve(), section)), None
    for card in cards:
        if _opens_section(card, cards):
            inside = card.arguments[0].lower()
        elif card.keyword == ".endl":
            inside = None
        elif inside != section or card.keyword in _ANALYSES:
            continue
        elif card.keyword in (".include", ".inc", ".lib") and card.arguments:
            yield from _included(card, parents)
        elif card.keyword in _CIRCUIT or re.match("[A-Za-z]", card.text):
            yield card
        else:
            raise card.refusal("is not a part of a circuit that the rig knows: remove it")


def _opens_section(card: _Card, cards: list[_Card]) -> bool:
    """`.lib NAME` includes a whole file in PSpice and LTspice, which have no `.endl`."""
    if card.keyword != ".lib" or len(card.arguments) != 1:
        return False
    is_file = (card.path.parent / card.arguments[0]).is_file()
    return not is_file and any(other.keyword == ".endl" for other in cards)


def _included(card: _Card, parents: tuple[tuple[Path, str | None], ...]) -> Iterator[_Card]:
    name, *rest = card.arguments
    section = rest[0].lower() if rest and card.keyword == ".lib" else None
    path = card.path.parent / Path(name.replace("\\", "/")).expanduser()
    if not path.is_file():
        raise card.refusal(f"names {path}, which is no file: give its path from {card.path.parent}")
    if (path.resolve(), section) in parents:
        raise card.refusal("includes a file from within itself: remove it")
    return _expanded(path, section, parents)


def _cards(path: Path, titled: bool) -> list[_Card]:
    """With continuation lines joined, and without comments."""
    cards: list[_Card] = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        card = _Card(" ".join(line.split()), path, number)
        text = _COMMENT.sub("", card.text).strip()
        if titled and number == 1 and not text.startswith("."):
            text = ""
        if _COMMAND_LINE.match(card.text) or _COMMAND_WORD.search(text):
            raise card.refusal("would run commands: remove it, and leave only the circuit")
        if not text:
            continue
        if cards and (text.startswith("+") or cards[-1].text.endswith("\\\\")):
            joined = cards[-1].text.removesuffix("\\\\") + " " + text.removeprefix("+").lstrip()
            cards[-1] = cards[-1]._replace(text=joined)
        else:
            cards.append(card._replace(text=text))
    return cards
