"""The file that `fesh learn` writes; docs/file-formats.md has its layout.

It is a zip archive, whose checksums show any damage.
"""

import json
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from io import BytesIO
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...files import replacing
from .coupling import TERMS
from .lessons import LEAST_SPEED, Coupling, Errors, Learned, Lesson, differences
from .moves import MOVE_ROW

FORMAT_VERSION = 1
_INDEX, _VERSION = "learned.json", "fesh_learned_version"
_PLAIN = ("name", "channel", "setup", "simulated", "currents", "speeds", "seen")
#: What a reader of zip archives, of JSON or of our own fields may raise.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    ArithmeticError,
    EOFError,
    LookupError,
    RuntimeError,
    TypeError,
    ValueError,
)


def save_learned(path: str | PathLike[str], coils: Sequence[Learned]) -> None:
    index = {_VERSION: FORMAT_VERSION, "coils": [_described(coil) for coil in coils]}
    with replacing(path) as draft, zipfile.ZipFile(draft, "w") as archive:
        archive.writestr(_INDEX, json.dumps(index))
        for number, coil in enumerate(coils):
            arrays = [array for it in coil.lessons for array in (it.correction, it.proven)]
            amps = np.concatenate([[], *arrays]).astype("<f4")
            archive.writestr(f"{number}/corrections", amps.tobytes())
            archive.writestr(f"{number}/moves", coil.table().tobytes())


def load_learned(path: str | PathLike[str]) -> list[Learned]:
    if not isinstance(path, str | PathLike):
        raise InputError(f"learned={path!r}: give the path of a file from `fesh learn`")
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        raise InputError(
            f"cannot read {path} ({error.strerror}): give a file from `fesh learn`"
        ) from None
    try:
        with zipfile.ZipFile(BytesIO(content)) as archive:
            index = json.loads(archive.read(_INDEX))
            if (version := index[_VERSION]) <= FORMAT_VERSION:
                return [_coil(archive, *each) for each in enumerate(index["coils"])]
    except _DAMAGE as error:
        raise InputError(
            f"{path} is damaged, or is not from `fesh learn` ({error}): restore it from a copy, "
            "or learn into a new file"
        ) from None
    raise InputError(
        f"{path} is from a newer labscript-fesh (format {version}, and this one reads up to "
        f"{FORMAT_VERSION}): upgrade labscript-fesh on this computer"
    )


def part_for(
    coils: Sequence[Learned], path: object, setup: Mapping[str, str], name: str | None = None
) -> Learned:
    """The named coil's part of a file or, with no name, the only one that has this setup."""
    named = [coil for coil in coils if name in (None, coil.name)]
    names = ", ".join(coil.name for coil in coils)
    if not named:
        raise InputError(
            f"{path} was learned for {names}, and has nothing for {name}: give `fesh learn` shots "
            "that record this coil, or leave out learned="
        )
    fitting = [coil for coil in named if not differences(coil.setup, dict(setup))]
    if not fitting:
        raise InputError(
            f"{path} was learned with {differences(named[0].setup, dict(setup))}: leave out "
            "learned=, run the shots again, and learn from them into a new file"
        )
    if len(fitting) > 1:
        raise InputError(
            f"{path} has several coils with these settings and gains ({names}), and a Timeline has "
            "no name to choose by: use CoilCurrent, or learn each coil into a file of its own"
        )
    return fitting[0]


def _described(coil: Learned) -> dict[str, Any]:
    lessons = [
        {
            "arrival": it.arrival,
            "lengths": [len(it.correction), len(it.proven)],
            "errors": it.errors,
            "first_errors": it.first_errors,
            "shots": it.shots,
            "trust": it.trust,
        }
        for it in coil.lessons
    ]
    couplings = [it._asdict() for it in coil.couplings]
    return {name: getattr(coil, name) for name in _PLAIN} | {
        "lessons": lessons,
        "couplings": couplings,
    }


def _coil(archive: zipfile.ZipFile, number: int, described: Mapping[str, Any]) -> Learned:
    coil = Learned(**{name: described[name] for name in _PLAIN})
    coil.setup = dict(coil.setup)
    amps = np.frombuffer(archive.read(f"{number}/corrections"), "<f4").astype(float)
    moves = np.frombuffer(archive.read(f"{number}/moves"), MOVE_ROW)
    lengths = [length for it in described["lessons"] for length in it["lengths"]]
    *arrays, rest = np.split(amps, np.cumsum(lengths, dtype=int))
    for move, it, *both in zip(moves, described["lessons"], arrays[::2], arrays[1::2], strict=True):
        errors = Errors(*it["errors"]), Errors(*it["first_errors"])
        coil.lessons.append(
            Lesson(move, it["arrival"], both[0], both[1], *errors, it["shots"], it["trust"])
        )
    for it in described["couplings"]:
        coil.couplings.append(Coupling(it["name"], it["channel"], tuple(it["terms"]), it["rounds"]))

    terms = np.array([it.terms for it in coil.couplings], float).reshape(len(coil.couplings), TERMS)
    numbers = amps, terms, moves["shape"], [float(it.arrival) for it in coil.lessons]
    if len(rest) or sum(lengths) != len(amps) or not all(np.isfinite(it).all() for it in numbers):
        raise ValueError("its corrections are not all there")
    if not all(LEAST_SPEED <= it <= 1 for it in coil.speeds) or not (moves["size"] > 0).all():
        raise ValueError("it has a speed or a size that cannot be")
    return coil
