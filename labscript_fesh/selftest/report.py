"""A line for each check."""

import textwrap
from collections.abc import Callable, Collection
from typing import Any

from ..errors import FeshError, LinkError

#: What a controller can do without. Unless it is expected, its absence is no failure.
OPTIONAL = ("validation", "interlock", "reference", "mains", "jumpers", "clr")
_INDENT = 26


class Failed(FeshError):
    """The cause and the cure."""


class NotChecked(FeshError):
    """Why not. With a `part` from OPTIONAL, also what to do if that part was meant to be there."""

    def __init__(self, message: str, part: str | None = None) -> None:
        super().__init__(message)
        self.part = part


class Report:
    def __init__(self, expected: Collection[str]) -> None:
        self.expected = set(expected)
        self.lines: list[str] = []
        self.failed: list[str] = []
        self._counts = {"ok": 0, "FAIL": 0, "skip": 0}

    def say(self, line: str) -> None:
        self.lines.append(line)
        print(line, flush=True)

    def check(self, name: str, check: Callable[..., str], *arguments: Any) -> bool:
        """`check` gives what it found, or raises. A lost link also ends the whole test."""
        try:
            self._add("ok", name, check(*arguments))
            return True
        except NotChecked as reason:
            self._add("FAIL" if reason.part in self.expected else "skip", name, str(reason))
        except FeshError as error:
            self._add("FAIL", name, str(error))
            if isinstance(error, LinkError):
                raise
        return False

    def conclude(self) -> None:
        passed, skipped = self._counts["ok"], self._counts["skip"]
        outcome = f"FAILED: {', '.join(self.failed)}" if self.failed else "Passed"
        self.say(f"{outcome}. Checks passed: {passed}; skipped: {skipped}.")

    def _add(self, mark: str, name: str, text: str) -> None:
        self._counts[mark] += 1
        if mark == "FAIL":
            self.failed.append(name)
        head = f"{mark:<6}{name}".ljust(_INDENT)
        indents: dict[str, Any] = {"initial_indent": head, "subsequent_indent": " " * _INDENT}
        self.say(textwrap.fill(text, 100, break_on_hyphens=False, **indents))
