"""One deliberate break of the product, and the test that must notice it."""

from typing import NamedTuple


class Mutant(NamedTuple):
    name: str
    file: str
    old: str
    new: str
    test: str


def breaks_in(file, *rows):
    return [Mutant(name, file, old, new, f"tests/{test}") for name, old, new, test in rows]
