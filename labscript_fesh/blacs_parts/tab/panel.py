"""One coil's controls and readings. It knows nothing of BLACS's states or the worker."""

import math

from qtutils.qt import QtCore, QtWidgets

from ...driver import Drive, State, Status
from ...shot_file import CoilDescription
from ..reports import feedback
from .labels import GREY, NO_VALUE, label, number, show_state, state_of
from .number_box import guard_number
from .units import AMPERES


class Panel(QtWidgets.QGroupBox):
    """`setpoint` is BLACS's own widget for the coil."""

    #: Why something that was typed was not taken.
    refused = QtCore.Signal(str)

    def __init__(self, coil: CoilDescription, setpoint: QtWidgets.QWidget | None) -> None:
        super().__init__()
        self.coil = coil
        self.unit = AMPERES
        self._free = False
        self.setpoint = setpoint or QtWidgets.QWidget()
        self.open_loop = QtWidgets.QCheckBox("Open loop")
        self.open_loop.setToolTip(
            "Set the gate by hand. Only the interlocks then limit the current."
        )
        self.open_loop.toggled.connect(self._enable_controls)
        self.gate = QtWidgets.QDoubleSpinBox()
        self.gate.setKeyboardTracking(False)
        self.gate.setDecimals(4)
        self.gate.setSingleStep(0.001)
        self.gate.setSuffix(" V")
        self.gate.setRange(*coil.settings.gate_limits)
        guard_number(self.gate, self.refused.emit)

        self.state = label()
        self.left = label(style="font-size: 9pt", wrap=True)
        self.left.setToolTip("What is left of max_on_time, coil_budget and mosfet_budget.")
        # Or the panel would change its size with each reading.
        ignored = QtWidgets.QSizePolicy.Policy.Ignored
        self.left.setSizePolicy(ignored, ignored)
        self.left.setMinimumSize(180, 30)
        self.values = {name: label() for name in ("Feedback", "Validation", "Error", "Gate")}
        #: These two go with the coil's plots, so that four panels leave room for those.
        self.limits = label(_manual_limits(coil), "font-size: 9pt")
        self.protections = label(style="font-size: 9pt", wrap=True)
        self._lay_out()
        self.show_status(None, in_shot=False, stale=False)

    def show_status(self, status: Status | None, *, in_shot: bool, stale: bool) -> None:
        texts = [NO_VALUE] * len(self.values)
        if status:
            texts = [
                self.unit.reading(feedback(status)),
                self.unit.reading(status.validation),
                self.unit.error(status.current, status.setpoint),
                number(status.gate, 4, "V"),
            ]
            self.protections.setText(f"Protections: {', '.join(status.protections)}.")
        self.left.setText(_what_is_left(status) if status and not stale else "")
        for value, text in zip(self.values.values(), texts, strict=True):
            value.setText(text)
            value.setEnabled(not stale)
        show_state(self.state, state_of(status) if status and not stale else ("", GREY), 11)
        self._free = bool(status and not status.fault and not in_shot)
        if not self._free:
            self.open_loop.setChecked(False)
        self._enable_controls()

    def follow_gate(self, status: Status | None, target: float | None) -> None:
        """Makes the gate's box show where the gate is, or is heading in open loop."""
        volts = target if is_open_loop(status) else status and status.gate
        typing = self.gate.hasFocus() and self.gate.lineEdit().isModified()
        if volts is not None and not typing:
            self.gate.blockSignals(True)
            self.gate.setValue(volts)
            self.gate.blockSignals(False)

    def _enable_controls(self) -> None:
        self.open_loop.setEnabled(self._free)
        for box, usable in (
            (self.gate, self.open_loop.isChecked()),
            (self.setpoint, not self.open_loop.isChecked()),
        ):
            _enable(box, self._free and usable)

    def _lay_out(self) -> None:
        manual = QtWidgets.QGridLayout()
        manual.setVerticalSpacing(2)
        manual.addWidget(self.setpoint, 0, 0, 1, 4)
        manual.addWidget(self.state, 1, 0)
        manual.addWidget(self.left, 1, 1)
        manual.addWidget(self.open_loop, 1, 2)
        manual.addWidget(self.gate, 1, 3)
        manual.setColumnStretch(1, 1)
        manual.setHorizontalSpacing(8)

        readings = QtWidgets.QGridLayout()
        readings.setHorizontalSpacing(8)
        readings.setVerticalSpacing(2)
        for place, (name, value) in enumerate(self.values.items()):
            row, column = place % 2, place // 2 * 2
            value.setStyleSheet("font-size: 13pt")
            value.setAlignment(
                QtCore.Qt.AlignmentFlag.AlignRight | QtCore.Qt.AlignmentFlag.AlignVCenter
            )
            # Or the columns would jump about with each reading.
            value.setSizePolicy(
                QtWidgets.QSizePolicy.Policy.Ignored, QtWidgets.QSizePolicy.Policy.Preferred
            )
            value.setMinimumWidth(130)
            value.setIndent(8)
            readings.addWidget(label(name), row, column)
            readings.addWidget(value, row, column + 1)
            readings.setColumnStretch(column + 1, 1)

        row_of_parts = QtWidgets.QHBoxLayout(self)
        row_of_parts.setContentsMargins(9, 2, 9, 2)
        row_of_parts.setSpacing(16)
        row_of_parts.addLayout(manual, stretch=5)
        row_of_parts.addLayout(readings, stretch=4)


def is_open_loop(status: Status | None) -> bool:
    return bool(status and status.state is State.MANUAL and status.drive is Drive.GATE)


def _enable(control: QtWidgets.QWidget, enabled: bool) -> None:
    if control.isEnabled() and not enabled:
        # A box enters what is half typed in it when it loses the focus.
        for box in (control, *control.findChildren(QtWidgets.QDoubleSpinBox)):
            if isinstance(box, QtWidgets.QDoubleSpinBox):
                box.blockSignals(True)
                box.setValue(box.value())
                box.blockSignals(False)
    control.setEnabled(enabled)


def _what_is_left(status: Status) -> str:
    parts = (
        (status.on_time_left, "{:.1f} s on"),
        (status.coil_heat_left, "coil {:,.0f} J"),
        (status.mosfet_heat_left, "MOSFETs {:,.0f} J"),
    )
    # A line may break only between two parts.
    texts = [form.format(x).replace(" ", "\N{NBSP}") for x, form in parts if x is not None]
    return f"Left: {', '.join(texts)}" if texts else ""


def _manual_limits(coil: CoilDescription) -> str:
    settings = coil.settings
    text = f"Up to {settings.limits[1]:g} A, at {settings.manual_rate:g} A/s."
    if math.isfinite(settings.max_on_time):
        above = f"above {settings.continuous_current:g} A" if settings.continuous_current else "on"
        text += f" Trips after {settings.max_on_time:g} s {above}."
    return text
