"""From shot files to the file that `learned=` takes."""

from collections import defaultdict
from collections.abc import Iterable
from os import PathLike
from pathlib import Path

from ..analysis.shot import Source, opened
from ..errors import InputError
from ..program.learned.file import load_learned, save_learned
from .learner import AlreadyLearned, Learner
from .recording import Recording, boards
from .report import LearningReport

_NO_MOVES = (
    "it has no move that can be learned. That takes a step or a ramp in closed loop, gains from "
    "`fesh tune` with planning and feed-forward, and a shot that was compiled by this version"
)


def learn(shots: Iterable[Source], out: str | PathLike[str]) -> LearningReport:
    """Learns from paths or `lyse.Run`s, oldest first, and improves `out` if that exists.

    A shot that `out` has learned from already changes nothing. Raises `InputError` if no shot is
    of any use.
    """
    if isinstance(shots, str | PathLike):
        raise InputError(f"{str(shots)!r} is one path: give a list of shots")
    out = Path(out)
    exists = out.exists() and not (out.is_file() and not out.stat().st_size)
    known = {coil.name: coil for coil in load_learned(out)} if exists else {}
    learners: dict[str, Learner] = {}
    #: By the reason, the shots that it holds for.
    left_out: dict[str, list[str]] = defaultdict(list)
    repeated = set()
    for shot in shots:
        name = Path(getattr(shot, "h5_path", shot)).name
        try:
            with opened(shot) as file:
                found = list(boards(file))
        except InputError as error:
            left_out[str(error)].append(name)
            continue
        if not any(len(coil.moves) for board in found for coil in board):
            left_out[_NO_MOVES].append(name)
            continue
        for coil, others in _each_coil(found):
            if coil.name not in learners:
                learners[coil.name] = Learner(coil, known.get(coil.name))
            try:
                reasons = learners[coil.name].add(coil, others)
            except InputError as error:
                reasons = [str(error)]
            except AlreadyLearned:
                reasons = []
                repeated.add(name)
            for reason in reasons:
                left_out[f"{coil.name}: {reason}"].append(name)

    reports = [learner.finish() for learner in learners.values() if learner.shots]
    lines = [f"{_listed(names)}: {reason}" for reason, names in left_out.items()]
    if new := any(report.rounds or report.couplings for report in reports):
        known |= {name: it.learned for name, it in learners.items() if it.shots}
        out.parent.mkdir(parents=True, exist_ok=True)
        save_learned(out, list(known.values()))
    elif not repeated:
        raise InputError("\n".join([f"there is nothing to learn for {out} in these shots", *lines]))
    simulated = any(it.learned.simulated for it in learners.values())
    return LearningReport(
        path=out,
        left_out=lines,
        simulated=simulated,
        _coils=reports if new else [],
        _repeated=len(repeated),
    )


def _each_coil(found: list[list[Recording]]) -> list[tuple[Recording, list[Recording]]]:
    """With the others of its board."""
    return [(coil, [it for it in board if it is not coil]) for board in found for coil in board]


def _listed(names: list[str]) -> str:
    return names[0] + (f" and {len(names) - 1} more" if names[1:] else "")
