"""The units that a column's header may name."""

import math
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from decimal import Decimal

_PREFIXES = {"": 0, "n": -9, "u": -6, "μ": -6, "m": -3, "k": 3}
# Spelling: (base, power of ten). Hz is kept apart from 1/s, as the two may differ by 2 pi.
_PREFIXED = {"A": ("A", 0), "V": ("V", 0), "s": ("s", 0), "Hz": ("Hz", 0), "G": ("G", 0)}
_PREFIXED |= {"T": ("G", 4), "sec": ("s", 0), "gauss": ("G", 0)}
_SYMBOLS = {
    prefix + symbol: (base, power + shift)
    for symbol, (base, power) in _PREFIXED.items()
    for prefix, shift in _PREFIXES.items()
} | {"MHz": ("Hz", 6), "GHz": ("Hz", 9)}
for _base, _words in {
    "A": "amp amps ampere amperes",
    "V": "volt volts",
    "s": "second seconds",
    "Hz": "hertz",
    "G": "gauss",
    "deg": "deg degree degrees °",
    "rad": "rad radian radians",
}.items():
    for _prefix, _power in {"": 0, "micro": -6, "milli": -3, "kilo": 3}.items():
        _SYMBOLS |= {_prefix + word: (_base, _power) for word in _words.split()}
_SYMBOLS |= {"tesla": ("G", 4), "millitesla": ("G", 1), "microtesla": ("G", -2)}
# Spelling: power of ten.
_PURE_NUMBERS = dict.fromkeys(["", "1", "-", "none", "unitless", "dimensionless"], 0)
_PURE_NUMBERS |= {"%": -2, "percent": -2, "‰": -3, "ppm": -6}
_FACTOR = re.compile(r"([^\W\d_]+|°)(?:\^?\(?(-?\d)\)?)?")

_Unit = tuple[dict[str, int], int]


@dataclass(frozen=True)
class Conversion:
    """From the unit in a file to the one that was asked for."""

    power_of_ten: int = 0
    factor: float = 1.0
    decibels: bool = False

    def __call__(self, number: Decimal) -> float:
        # Moving the decimal point first makes 337500 mA and 337.5 A the very same float.
        value = float(number.scaleb(self.power_of_ten)) * self.factor
        return 10 ** (value / 20) if self.decibels else value


def is_unit(text: str) -> bool:
    return text.casefold() == "db" or _parse(text) is not None


def conversion(given: str, wanted: str) -> Conversion | None:
    """None if `given` is unknown, or measures something else."""
    if given == wanted:
        return Conversion()
    source, target = _parse(given), _parse(wanted)
    if given.casefold() == "db" and target == ({}, 0):
        return Conversion(decibels=True)
    if source is None or target is None:
        return None
    if (source[0], target[0]) == ({"rad": 1}, {"deg": 1}):
        return Conversion(factor=180 / math.pi)
    return Conversion(source[1] - target[1]) if source[0] == target[0] else None


def _parse(text: str) -> _Unit | None:
    """Exponents of the bases, and a power of ten."""
    text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("**", "^").strip()
    if text.casefold() in _PURE_NUMBERS:
        return {}, _PURE_NUMBERS[text.casefold()]
    text = re.sub(r"(?i)[ _]per[ _]|^per[ _]", "/", text)
    text = re.sub(r"/\s*\(([^()/]+)/([^()/]+)\)$", r" \2/\1", text)  # V/(A/s) is V s/A.
    text = re.sub(r"(?i)(?<=v)(?=[mμu]?s\b)", " ", text)  # Vs is V s.
    exponents: Counter[str] = Counter()
    power = 0
    for index, part in enumerate(text.split("/")):
        for word in re.findall(r"[^\s*·⋅._]+", part):
            if word == "1":
                continue
            match = _FACTOR.fullmatch(word)
            symbol = _symbol(match[1]) if match else None
            if match is None or symbol is None:
                return None
            exponent = int(match[2] or 1) * (-1 if index else 1)
            exponents[symbol[0]] += exponent
            power += symbol[1] * exponent
    return {base: exponent for base, exponent in exponents.items() if exponent}, power


def _symbol(word: str) -> tuple[str, int] | None:
    """In any case, where that leaves one meaning: KHZ and MA do, MHZ does not."""
    if word in _SYMBOLS:
        return _SYMBOLS[word]
    meanings = {unit for name, unit in _SYMBOLS.items() if name.casefold() == word.casefold()}
    return meanings.pop() if len(meanings) == 1 else None
