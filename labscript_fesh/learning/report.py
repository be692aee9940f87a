"""What was learned, in words and as a plot."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..program.learned.moves import MoveRow, levels
from .rounds import Outcome

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The most moves that are drawn. They are the worst.
_MOST_DRAWN = 6


class CouplingReport(NamedTuple):
    name: str
    #: About M / L, or None if there is none to speak of.
    coupling: float | None
    #: Amperes, with no feed-forward.
    disturbance: float


class CoilReport(NamedTuple):
    name: str
    shots: int
    sample_period: float
    #: For each move, its first round in these shots and its last.
    rounds: list[tuple[Outcome, Outcome]]
    couplings: list[CouplingReport]


@dataclass(frozen=True, kw_only=True)
class LearningReport:
    """What `learn` did. `left_out` says which shots and moves it could not use, and why."""

    path: Path
    _coils: list[CoilReport]
    left_out: list[str]
    _repeated: int
    simulated: bool

    def describe(self) -> list[str]:
        lines = []
        for coil in self._coils:
            kind = "simulated " * self.simulated
            lines.append(f"{coil.name}, from {coil.shots} {kind}shot{'s' * (coil.shots != 1)}:")
            lines += [f"  {_outcome(last, coil.sample_period)}" for _, last in coil.rounds]
            lines += [f"  {_coupling(each)}" for each in coil.couplings]
        if self._repeated:
            lines.append(f"{self._repeated} of the shots had been learned from already.")
        return [*lines, f"Saved {self.path}" if self._coils else f"{self.path} is unchanged."]


def plot_learning(figure: "Figure", report: LearningReport) -> None:
    """Draws the error of each of the worst moves in its last round, and the correction for it."""
    moves = [(coil, *both) for coil in report._coils for both in coil.rounds]
    moves = sorted(moves, key=lambda it: -it[2].errors.settled)[:_MOST_DRAWN]
    figure.set_layout_engine("constrained")
    upper, lower = figure.subplots(2, sharex=True)
    for coil, first, last in moves:
        name = f"{coil.name}: {_move(last.lesson.move, coil.sample_period)}".replace("$", r"\$")
        ms, amps = 1e3 * coil.sample_period, last.lesson.correction
        (line,) = upper.plot(ms * np.arange(len(last.error)), -1e3 * last.error, lw=1, label=name)
        if first is not last:
            times = ms * np.arange(len(first.error))
            upper.plot(times, -1e3 * first.error, ":", lw=1, color=line.get_color())
        lower.plot(ms * np.arange(len(amps)), 1e3 * amps, lw=1, color=line.get_color())
    earlier = any(first.error is not last.error for _, first, last in moves)
    title = "The last round" + ", and the first as dots" * earlier if moves else "No new move"
    upper.set(title=title + " (simulated)" * report.simulated, ylabel="Current less plan (mA)")
    lower.set(xlabel="Time since the move began (ms)", ylabel="Correction from now on (mA)")
    for axes in (upper, lower):
        axes.set_xscale("symlog", linthresh=1)
        axes.set_yscale("symlog", linthresh=10)
        axes.set_xlim(left=0)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.grid(alpha=0.3)
    if moves:
        upper.legend(fontsize="small")


def _move(move: MoveRow, period: float) -> str:
    start, along = move["start"], levels(move)
    if not move["duration"]:
        return f"step from {start:.5g} to {along[-1]:.5g} A"
    length = f"{1e3 * period * move['duration']:.4g} ms"
    if move["size"] > 1.5 * abs(along[-1] - start):
        return f"waveform of {length} at {start:.5g} A"
    return f"ramp from {start:.5g} to {along[-1]:.5g} A in {length}"


def _amps(amps: float) -> str:
    return f"{amps:.3g} A" if amps >= 0.9995 else f"{1e3 * amps:.3g} mA"


def _outcome(outcome: Outcome, period: float) -> str:
    lesson, errors = outcome.lesson, outcome.errors
    text = f"{_move(lesson.move, period)}: off by {_amps(errors.moving)} at most"
    if errors.settled:
        text += f", and {_amps(errors.settled)} once settled"
    if lesson.first_errors != errors:
        text += f" (at first {' and '.join(_amps(it) for it in lesson.first_errors if it)})"
    return f"{text}; {outcome.verdict.value}"


def _coupling(found: CouplingReport) -> str:
    if found.coupling is None:
        return f"these shots show no coupling to {found.name}"
    return (
        f"coupled to {found.name} with M/L of about {found.coupling:.2g}, which uncorrected "
        f"would throw it by {_amps(found.disturbance)}"
    )
