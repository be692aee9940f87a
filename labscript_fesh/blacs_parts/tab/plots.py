"""Current, error and gate on one time axis."""

from html import escape

import numpy as np
from qtutils.qt import QtWidgets

# isort: split
# After qtutils, so that pyqtgraph takes the same Qt binding as BLACS.
import pyqtgraph as pg

from ...outline import Array
from ..reports import Traces
from .labels import AMBER
from .units import AMPERES, Unit

_INK = "#303030"
_FONT_POINTS = 9
#: The least that each row spans, in amperes, amperes and volts, so that a coil that is off does
#: not show as a wall of noise.
_LEAST_SPANS = (0.1, 0.001, 0.01)
#: Name in the legend: row, colour. Later curves lie on top.
_CURVES = {
    "set-point": (0, "#8c8c8c"),
    "validation": (0, "#e69f00"),
    "feedback": (0, "#0060b0"),
    "error": (1, "#0060b0"),
    "gate": (2, "#008060"),
}


class TracePlots(QtWidgets.QGroupBox):
    def __init__(self, title: str, time_label: str) -> None:
        super().__init__(title)
        canvas = pg.GraphicsLayoutWidget()
        canvas.setBackground("w")
        # Its own idea of a good size would push the time axis out of the tab.
        ignored = QtWidgets.QSizePolicy.Policy.Ignored
        canvas.setSizePolicy(ignored, ignored)
        canvas.setMinimumSize(300, 270)
        font = canvas.font()
        font.setPointSize(_FONT_POINTS)
        layout = QtWidgets.QVBoxLayout(self)
        layout.setContentsMargins(4, 4, 4, 4)
        layout.addWidget(canvas)

        legend = pg.LegendItem(colCount=3, labelTextColor=_INK, horSpacing=4)
        legend.layout.setContentsMargins(0, 0, 0, 0)
        canvas.addItem(legend, row=0, col=0)
        canvas.ci.layout.setRowFixedHeight(0, 20)
        self._rows = [canvas.addPlot(row=row + 1, col=0) for row in range(len(_LEAST_SPANS))]
        for plot in self._rows:
            for side in ("left", "bottom"):
                axis = plot.getAxis(side)
                axis.setPen(_INK)
                axis.setTextPen(_INK)
                axis.setStyle(tickFont=font, hideOverlappingLabels=False)
                axis.label.setFont(font)
                axis.enableAutoSIPrefix(False)
            plot.getAxis("left").setWidth(84)
            plot.getAxis("bottom").setStyle(showValues=plot is self._rows[-1])
            plot.showGrid(x=True, y=True, alpha=0.12)
        for plot in self._rows[1:]:
            plot.setXLink(self._rows[0])
        self._rows[-1].setLabel("bottom", time_label)

        self.curves, self._error = {}, _BoundedCurve()
        for name, (row, colour) in _CURVES.items():
            curve = self.curves[name] = self._error if name == "error" else pg.PlotDataItem()
            curve.setData([], [], pen=colour, connect="finite")
            self._rows[row].addItem(curve)
            if row == 0:
                legend.addItem(curve, name)
        #: The largest error, if it is off the scale.
        self.off_scale = pg.TextItem(color=AMBER, anchor=(0, 0.2))
        self.off_scale.setFont(font)
        self.off_scale.setParentItem(self._rows[1].getViewBox())
        self._traces: Traces | None = None
        self.set_unit(AMPERES)

    def set_time_range(self, start: float, end: float) -> None:
        self._rows[0].setXRange(start, end, padding=0.02)

    def set_unit(self, unit: Unit) -> None:
        self._unit, small = unit, unit.for_errors
        labels = (unit.quantity, unit.name), ("Error", small.name), ("Gate", "V")
        sizes = unit.per_amp, small.per_amp, 1.0
        for plot, label, span, size in zip(self._rows, labels, _LEAST_SPANS, sizes, strict=True):
            # pyqtgraph takes a label as HTML, and a unit's name may be the lab's.
            plot.setLabel("left", f"<center>{label[0]}<br>({escape(label[1])})</center>")
            plot.setLimits(minYRange=span * size)
            plot.enableAutoRange(axis="y")
        if self._traces:
            self.draw(self._traces)

    def draw(self, traces: Traces) -> None:
        self._traces, unit = traces, self._unit
        currents = {
            "set-point": traces.setpoint,
            "validation": traces.validation,
            "feedback": traces.current,
        }
        for name, (t, amps) in currents.items():
            self._draw(name, t, unit.convert(amps))
        self._draw("gate", *traces.gate)
        self._draw_error(traces)

    def _draw_error(self, traces: Traces) -> None:
        (t, amps), unit = traces.error, self._unit.for_errors
        setpoint = np.nan_to_num(np.interp(t, *traces.setpoint)) if len(t) else t
        error = unit.difference(setpoint + amps, setpoint)
        shown = error[np.isfinite(error) & (np.abs(amps) <= traces.error_scale)]
        beyond = error[np.isfinite(error) & (np.abs(amps) > traces.error_scale)]
        self._error.bounds = None
        if len(shown) and len(beyond):
            # With room at the top for the words.
            self._error.bounds = shown.min(), shown.max() + np.ptp(shown) / 2
        self._draw("error", t, error)
        self.off_scale.setVisible(bool(self._error.bounds))
        if self._error.bounds:
            peak = max(beyond, key=abs) * self._unit.per_amp / unit.per_amp
            digits = np.format_float_positional(peak, 3, fractional=False, trim="-")
            self.off_scale.setText(f"off the scale: {digits} {self._unit.name}")

    def _draw(self, name: str, t: Array, values: Array) -> None:
        if np.isfinite(values).any():
            self.curves[name].setData(t, values)
        else:
            self.curves[name].setData([], [])


class _BoundedCurve(pg.PlotDataItem):
    """A plot fits itself to `bounds`, and zooming out shows the rest."""

    bounds: tuple[float, float] | None = None

    def dataBounds(self, ax: int, frac: float = 1.0, orthoRange: object = None) -> object:
        if ax == 1 and self.bounds:
            return self.bounds
        return super().dataBounds(ax, frac, orthoRange)
