"""The routines' figures. Each function draws into a Matplotlib figure that it is given."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..outline import outline
from .allan import Stability
from .delay_scan import ScanFit
from .eddy_fit import EddyFit
from .field_fit import FieldFit
from .inputs import Array, Window, samples_in
from .line_shape import RabiFit
from .shot import Shot
from .spectrum import Spectrum

if TYPE_CHECKING:
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

_MARKERS = "os^Dv<>"
#: Longer traces are drawn as the extremes of this many stretches.
_MAX_POINTS = 50_000
#: In each line of a title.
_TITLE_LETTERS = 80
#: A logarithmic axis that spans less than this ratio has room to label its 2s and 5s too.
_SHORT_SPAN = 300


def titled(figure: "Figure", title: str, simulated: bool, notes: Sequence[str] = ()) -> None:
    # Not at the top, as only a program that draws needs Matplotlib.
    from .layout import ShrinkingLayout

    lines = textwrap.wrap(f"{title} (simulated)" if simulated else title, _TITLE_LETTERS)
    lines += [line for note in notes for line in textwrap.wrap(note, _TITLE_LETTERS, max_lines=3)]
    figure.set_layout_engine(ShrinkingLayout())
    # Names and messages are the user's text, not Matplotlib's mathematics.
    figure.suptitle("\n".join(lines), fontsize="medium", parse_math=False)


def plot_shot(figure: "Figure", shot: Shot, window: Window | None = None) -> None:
    """Current, tracking error and gate against time, and a close view of `window`."""
    failure = shot.error or shot.fault or shot.missed or "the record is incomplete"
    titled(figure, f"{shot.label} in {shot.name}", shot.simulated, [] if shot.ok else [failure])
    grid = figure.add_gridspec(3 if window is None else 4, 1)
    current = figure.add_subplot(grid[0], ylabel="Current (A)")
    error = figure.add_subplot(grid[1], ylabel="Error (A)", sharex=current)
    gate = figure.add_subplot(grid[2], ylabel="Gate (V)", xlabel="Time (s)", sharex=current)
    _trace(current, shot.t, shot.current, color="C0", label="feedback")
    _trace(current, shot.t, shot.setpoint, color="black", linestyle=":", label="set-point")
    _trace(error, shot.t, shot.tracking_error, color="C3")
    _trace(gate, shot.t, shot.gate, color="C2")
    legend_above(current)
    if (calibration := shot.calibration) is not None:
        field = current.secondary_yaxis("right", functions=(calibration.gauss, calibration.amps))
        field.set_ylabel("Field (G)")
    for axes in (current, error):
        axes.tick_params(labelbottom=False)
    if window is not None:
        for axes in (current, error, gate):
            axes.axvspan(*window, color="0.93", zorder=0)
        _plot_window(figure.add_subplot(grid[3]), shot, window)
    figure.align_ylabels()


def _plot_window(axes: Any, shot: Shot, window: Window) -> None:
    inside = samples_in(shot.t, window)
    mean = shot.current[inside].mean()
    for name, values, colour in (
        ("validation", shot.validation, "C1"),
        ("feedback", shot.current, "C0"),
    ):
        if values is not None:
            milliamps = (values[inside] - mean) * 1e3
            label = f"{name}: {milliamps.std():.3g} mA rms"
            _trace(axes, shot.t[inside], milliamps, color=colour, linewidth=0.4, label=label)
    axes.set(xlabel="Time in the shaded window (s)", ylabel=f"Current −\n{mean:.4f} A (mA)")
    # A short window needs many digits.
    axes.locator_params(axis="x", nbins=5)
    legend_above(axes)


def _trace(axes: Any, t: Array, values: Array, linewidth: float = 1.2, **style: Any) -> None:
    axes.plot(*outline(t, values, _MAX_POINTS), linewidth=linewidth, **style)


def legend_above(axes: Any) -> None:
    legend = axes.legend(
        loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderaxespad=0
    )
    _tidy(legend)


def _tidy(legend: Any) -> None:
    for text in legend.get_texts():
        text.set(parse_math=False, fontsize="small")
    for line in legend.get_lines():
        line.set_linewidth(1.5)


def plot_noise(
    figure: "Figure",
    spectra: Mapping[str, Spectrum],
    unit: str = "A",
    baseline: Spectrum | None = None,
    simulated: bool = False,
) -> None:
    """Density and cumulative rms of named spectra, over a `baseline` taken at zero current."""
    titled(figure, "Noise", simulated)
    density, cumulative = figure.subplots(2, 1, sharex=True)
    curves = [(name, each, f"C{i}") for i, (name, each) in enumerate(spectra.items())]
    if baseline is not None:
        curves.append(("zero current", baseline, "0.55"))
    handles = []
    for name, spectrum, colour in curves:
        frequency = spectrum.frequency[1:]
        order = 1 if spectrum is baseline else 2
        density.loglog(frequency, spectrum.density[1:], color=colour, linewidth=0.7, zorder=order)
        # The shots of one sequence differ at the end of their long names.
        short = name if len(name) <= 60 else f"{name[:35]}…{name[-24:]}"
        label = f"{short}: {spectrum.rms:.3g} {unit} rms"
        handles += cumulative.loglog(frequency, spectrum.cumulative_rms[1:], colour, label=label)
    density.set_ylabel(f"Density ({unit}/√Hz)")
    cumulative.set(xlabel="Frequency (Hz)", ylabel=f"Cumulative rms ({unit})")
    _tidy(figure.legend(handles=handles, loc="outside lower center", frameon=False))
    for axes in (density, cumulative):
        axes.grid(alpha=0.3)


def plot_stability(
    figure: "Figure", results: Stability | Sequence[Stability], label: str = ""
) -> None:
    """The Allan deviations with their 1 sigma bands, and the last one's shots and limit."""
    results = [results] if isinstance(results, Stability) else results
    last = results[-1]
    subject = f"Stability of {label}" if label else "Stability"
    title = f"{subject} over {len(last.times)} shots, {last.tau0:.3g} s apart"
    notes = [note for result in results for note in result.notes]
    titled(figure, title, any(result.simulated for result in results), notes)
    shots, allan = figure.subplots(2, 1, height_ratios=(1, 2))
    seconds, unit = (3600, "h") if last.times[-1] > 7200 else (60, "min")
    change = (last.sample - last.mean_current) * 1e3
    shots.plot(last.times / seconds, change, ".", markersize=4, color=f"C{len(results) - 1}")
    shots.set(xlabel=f"Time ({unit})", ylabel=f"Current −\n{last.mean_current:.4f} A (mA)")
    fractional = all(abs(each.mean_current) > 100 * each.deviation.max() for each in results)

    def band(of: Stability, mean: Array, spread: Array, colour: str, label: str) -> None:
        scale = 1e6 / abs(of.mean_current) if fractional else 1e3
        marker = "." if len(of.taus) < 30 else ""
        allan.loglog(of.taus, mean * scale, color=colour, marker=marker, label=label)
        edges = np.maximum(mean - spread, mean / 10) * scale, (mean + spread) * scale
        allan.fill_between(of.taus, *edges, color=colour, alpha=0.2, linewidth=0)

    for index, each in enumerate(results):
        band(each, each.deviation, each.spread, f"C{index}", f"{each.mean_current:.1f} A")
    if last.limit is not None and last.limit_spread is not None:
        label = f"limit at {last.mean_current:.1f} A: (feedback − validation)/√2"
        band(last, last.limit, last.limit_spread, "0.35", label)
    unit = "ppm" if fractional else "mA"
    allan.set(xlabel="Averaging time (s)", ylabel=f"Allan deviation ({unit})")
    allan.grid(alpha=0.3, which="both")
    _plain_numbers(allan.xaxis)
    _plain_numbers(allan.yaxis)
    legend_above(allan)
    figure.align_ylabels()


def _plain_numbers(axis: "Axis") -> None:
    """On a logarithmic axis."""

    def between_decades(x: float, _: float) -> str:
        low, high = axis.get_view_interval()
        digits = "123456789" if high / low < 3 else "25" if high / low < _SHORT_SPAN else ""
        return f"{x:g}" if f"{x:e}"[0] in digits else ""

    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(between_decades)


def plot_rabi(figure: "Figure", fit: RabiFit, simulated: bool = False) -> None:
    centre = f"{fit.centre / 1e6:.6f} MHz"
    titled(figure, f"Rabi line at {centre} ± {fit.centre_uncertainty:.0f} Hz", simulated)
    axes = figure.subplots()
    smooth = np.linspace(fit.frequency.min(), fit.frequency.max(), 1000)
    axes.plot((fit.frequency - fit.centre) / 1e3, fit.signal, "o", label="shots")
    axes.plot((smooth - fit.centre) / 1e3, fit.curve(smooth), label="fit")
    axes.set(xlabel=f"Frequency − {centre} (kHz)", ylabel="Signal (as given)")
    legend_above(axes)


def plot_field_fit(figure: "Figure", fit: FieldFit, simulated: bool = False) -> None:
    """The points by day, the line, and the residuals over their uncertainties."""
    titled(figure, "Field calibration", simulated, fit.describe())
    field, residuals = figure.subplots(2, 1, sharex=True, height_ratios=(3, 2))
    smooth = np.linspace(fit.current.min(), fit.current.max(), 2)
    field.plot(smooth, fit.calibration.gauss(smooth), color="0.35", linewidth=1, label="fit")
    days = np.zeros_like(fit.current) if fit.days is None else np.rint(fit.days - fit.days.min())
    different = np.unique(days)
    groups = {f"day {day:.0f}": days == day for day in different}
    if not 1 < len(different) <= len(_MARKERS):
        groups = {"measured": np.full(len(days), True)}
    for marker, (label, taken) in zip(_MARKERS, groups.items(), strict=False):
        field.plot(fit.current[taken], fit.field[taken], marker, label=label)
        residuals.plot(fit.current[taken], fit.normalised_residuals[taken], marker)
    residuals.axhspan(-1, 1, color="0.93", zorder=0)
    field.set_ylabel("Field (G)")
    residuals.set(xlabel="Set-point (A)", ylabel="Residual /\nuncertainty")
    _tidy(field.legend())
    figure.align_ylabels()


def plot_scan_fit(figure: "Figure", fit: ScanFit, simulated: bool = False) -> None:
    """The points of a scan of the mains or of eddy currents, the fit, and the residuals."""
    eddy = isinstance(fit, EddyFit)
    titled(figure, "Eddy currents" if eddy else "Mains", simulated, fit.describe())
    field, residuals = figure.subplots(2, 1, sharex=True, height_ratios=(3, 2))
    first, last = fit.delays.min(), fit.delays.max()
    logarithmic = eddy and first > 0
    smooth = (np.geomspace if logarithmic else np.linspace)(first, last, 500)
    milligauss, errors = (fit.fields - fit.offset) * 1e3, fit.uncertainties * 1e3
    field.errorbar(fit.delays * 1e3, milligauss, errors, fmt="o", markersize=4, label="measured")
    field.plot(smooth * 1e3, (fit.curve(smooth) - fit.offset) * 1e3, color="C1", label="fit")
    residuals.plot(fit.delays * 1e3, fit.normalised_residuals, "o", markersize=4)
    residuals.axhspan(-1, 1, color="0.93", zorder=0)
    if logarithmic:
        residuals.set_xscale("log")
        _plain_numbers(residuals.xaxis)
    field.set_ylabel(f"Field −\n{fit.offset:.4f} G (mG)")
    since = "the change of current" if eddy else "the line's rise"
    residuals.set(xlabel=f"Delay after {since} (ms)", ylabel="Residual /\nuncertainty")
    legend_above(field)
    figure.align_ylabels()
