"""Current, error and gate on one time axis."""

import numpy as np
from qtutils.qt import QtWidgets

# isort: split
# After qtutils, so that pyqtgraph takes the same Qt binding as BLACS.
import pyqtgraph as pg

from ..reports import Traces

_INK = "#303030"
_FONT_POINTS = 9
_ROWS = ("Current (A)", "Error (mA)", "Gate (V)")
#: The least that each row spans, so that a coil that is off does not show as a wall of noise.
_LEAST_SPANS = (0.1, 1.0, 0.01)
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
        canvas.setMinimumSize(300, 300)
        font = canvas.font()
        font.setPointSize(_FONT_POINTS)
        layout = QtWidgets.QVBoxLayout(self)
        layout.setContentsMargins(4, 4, 4, 4)
        layout.addWidget(canvas)

        legend = pg.LegendItem(colCount=3, labelTextColor=_INK, horSpacing=4)
        legend.layout.setContentsMargins(0, 0, 0, 0)
        canvas.addItem(legend, row=0, col=0)
        canvas.ci.layout.setRowFixedHeight(0, 20)
        self._rows = [canvas.addPlot(row=row + 1, col=0) for row in range(len(_ROWS))]
        for plot, label, span in zip(self._rows, _ROWS, _LEAST_SPANS, strict=True):
            for side in ("left", "bottom"):
                axis = plot.getAxis(side)
                axis.setPen(_INK)
                axis.setTextPen(_INK)
                axis.setStyle(tickFont=font, hideOverlappingLabels=False)
                axis.label.setFont(font)
                axis.enableAutoSIPrefix(False)
            plot.setLabel("left", label)
            plot.getAxis("left").setWidth(72)
            plot.getAxis("bottom").setStyle(showValues=plot is self._rows[-1])
            plot.setLimits(minYRange=span)
            plot.showGrid(x=True, y=True, alpha=0.12)
        for plot in self._rows[1:]:
            plot.setXLink(self._rows[0])
        self._rows[-1].setLabel("bottom", time_label)

        self.curves = {}
        for name, (row, colour) in _CURVES.items():
            self.curves[name] = self._rows[row].plot(pen=colour, connect="finite")
            if row == 0:
                legend.addItem(self.curves[name], name)

    def set_time_range(self, start: float, end: float) -> None:
        self._rows[0].setXRange(start, end, padding=0.02)

    def draw(self, traces: Traces) -> None:
        columns = {
            "set-point": traces.setpoint,
            "validation": traces.validation,
            "feedback": traces.current,
            "error": 1e3 * traces.error,
            "gate": traces.gate,
        }
        for name, values in columns.items():
            if np.isfinite(values).any():
                self.curves[name].setData(traces.t, values)
            else:
                self.curves[name].setData([], [])
