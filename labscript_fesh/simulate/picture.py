"""The picture of `fesh simulate --plot`: a column for each coil."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..analysis.plots import titled
from ..errors import InputError
from ..files import replacing
from ..outline import outline
from .simulation import CoilRun

#: A longer trace is drawn as the extremes of this many stretches.
_POINTS = 4000
#: The close view, in seconds around the largest error.
_BEFORE, _AFTER = 1e-3, 4e-3


def check_format(path: Path) -> None:
    known = Figure().canvas.get_supported_filetypes()
    if path.suffix[1:].lower() not in known or path.is_dir():
        raise InputError(f"--plot {path}: give a file that ends in .png, .pdf or .svg")


def draw(path: Path, title: str, runs: Sequence[CoilRun]) -> None:
    figure = Figure(figsize=(2 + 6 * len(runs), 9))
    problems = {run.result.error or run.result.missed for run in runs}
    titled(figure, title, True, sorted(problems - {""}))
    columns = figure.subplots(4, len(runs), squeeze=False, height_ratios=[3, 2, 2, 3]).T
    for run, column in zip(runs, columns, strict=True):
        _column(run, *column)
    figure.align_ylabels()
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as draft:
        figure.savefig(draft, dpi=100)


def _column(run: CoilRun, current: Any, error: Any, gate: Any, close: Any) -> None:
    t, worst = run.result.t, run.report.worst
    current.set_title(run.coil, loc="left", parse_math=False)
    _currents(current, run, slice(None))
    current.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False, borderpad=0)
    _line(error, t, run.report.error, color="C3")
    _line(gate, t, run.result.gate, color="C2")
    for axes, label in ((error, "Error against\nthe script (A)"), (gate, "Gate (V)")):
        axes.sharex(current)
        axes.set_ylabel(label)
    for axes in (current, error):
        for each in run.result.findings:
            colour = "C3" if each.missed else "C2"
            axes.axvspan(each.start_time, each.end_time, color=colour, alpha=0.15, linewidth=0)
        axes.tick_params(labelbottom=False)
    gate.set_xlabel("Time (s)")
    if worst is None:
        close.set_axis_off()
        return
    error.plot(t[worst], run.report.error[worst], "o", color="black", fillstyle="none")
    landings = (each for each in run.report.landings if 0 <= t[worst] - each.start < _BEFORE)
    slow = max((each.settling_time for each in landings), default=0)
    after = _AFTER + (slow if np.isfinite(slow) else 0)
    _currents(close, run, slice(*np.searchsorted(t, [t[worst] - _BEFORE, t[worst] + after])))
    close.set_title("Around the largest error", loc="left", fontsize="medium")
    close.set_xlabel("Time (s)")
    close.ticklabel_format(useOffset=False)


def _currents(axes: Any, run: CoilRun, rows: slice) -> None:
    t = run.result.t[rows]
    _line(axes, t, run.asked[rows], color="0.7", linewidth=3, label="script")
    _line(axes, t, run.result.current[rows], color="C0", label="current")
    _line(axes, t, run.result.setpoint[rows], color="black", linestyle=":", label="planned")
    if run.field_amps is not None:
        _line(axes, t, run.field_amps[rows], color="C1", label="field")
    axes.set_ylabel("Current (A)")


def _line(axes: Any, t: Any, values: Any, linewidth: float = 1.2, **style: Any) -> None:
    axes.plot(*outline(t, values, _POINTS), linewidth=linewidth, **style)
