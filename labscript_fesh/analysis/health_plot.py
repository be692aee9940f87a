"""The morning's figure: a coil's health from shot to shot."""

from typing import TYPE_CHECKING

import numpy as np

from .health import HealthReport
from .inputs import Array
from .plots import legend_above, titled

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The gate is drawn from the median of this many first shots, as holds lie volts apart.
_FIRST_SHOTS = 5
#: Seconds in each unit of the time axis, of which the longest that fits twice is used.
_TIME_UNITS = {"min": 60, "h": 3600, "days": 86400}


def plot_health(figure: "Figure", report: HealthReport) -> None:
    """Each hold's gate voltage, headroom, sensors' difference and noise; the zeros; bad shots."""
    title = f"Health of {report.coil}: {report.describe()[0]}"
    titled(figure, title, report.simulated, report.notes)
    panels = figure.subplots(3, 2, sharex=True)
    (gate, headroom), (difference, zeros), (noise, bad) = panels
    x, x_label = _abscissa(report)

    def draw(axes: "Axes", values: Array, colour: str, marker: str = "o", label: str = "") -> None:
        there = np.isfinite(values)
        if there.any():
            axes.plot(x[there], values[there], marker, color=colour, markersize=4, label=label)

    for number, (name, hold) in enumerate(report.holds.items()):
        first = np.median(hold["gate"][np.isfinite(hold["gate"])][:_FIRST_SHOTS])
        colour = f"C{number}"
        draw(gate, (hold["gate"] - first) * 1e3, colour, label=f"{name}: {first:.3f} V")
        draw(headroom, hold["headroom"], colour)
        draw(difference, hold["difference"] * 1e3, colour)
        draw(noise, hold["noise"] * 1e3, colour)
    for (sensor, values), marker in zip(report.zeros.items(), "ox", strict=True):
        draw(zeros, values * 1e3, "k", marker, sensor)
    for name, texts, colour in (("missed", report.missed, "k"), ("failed", report.failed, "0.6")):
        so_far = np.cumsum([bool(text) for text in texts])
        bad.step(x, so_far, where="post", color=colour, label=name)

    no_hold = "No shot holds a current."
    _finish(gate, "Gate's\nchange (mV)", no_hold)
    _finish(headroom, "Headroom\n(V)", no_hold)
    _finish(difference, "Validation −\nfeedback\n(mA)", "It needs a hold, and two sensors.")
    _finish(zeros, "Zero (mA)", "Record the coil while it is\noff, with acquire().")
    _finish(noise, "Noise\n(mA rms)", no_hold)
    _finish(bad, "Shots\nso far", "")
    for axes in (headroom, noise):
        if axes.lines:
            axes.set_ylim(0, 1.1 * axes.dataLim.ymax or 1)
    bad.set_ylim(top=max(bad.get_ylim()[1], 1.05), bottom=-0.05)
    bad.locator_params(axis="y", integer=True)
    for axes in (zeros, bad):
        if axes.lines:
            legend_above(axes)
    if gate.lines:
        figure.legend(
            handles=gate.lines,
            loc="outside lower center",
            ncols=3,
            frameon=False,
            fontsize="small",
            title="Each hold, and its gate voltage at first",
            title_fontsize="small",
        )
    for axes in panels[-1]:
        axes.set_xlabel(x_label)
    figure.align_ylabels()


def _abscissa(report: HealthReport) -> tuple[Array, str]:
    if report.run_times is None:
        return np.arange(1.0, len(report.missed) + 1), "Shot"
    first = report.run_times[0]
    seconds = np.array([(time - first).total_seconds() for time in report.run_times])
    unit = ["min", *(name for name, size in _TIME_UNITS.items() if seconds[-1] >= 2 * size)][-1]
    return seconds / _TIME_UNITS[unit], f"Since {first:%d %b, %H:%M} ({unit})"


def _finish(axes: "Axes", label: str, if_empty: str) -> None:
    axes.set_ylabel(label)
    axes.ticklabel_format(useOffset=False, style="plain")
    if axes.lines:
        axes.grid(alpha=0.3)
    else:
        axes.set_yticks([])
        axes.text(
            0.5, 0.5, if_empty, ha="center", va="center", size="small", transform=axes.transAxes
        )
