"""One coil's controls and readings. It knows nothing of BLACS's states or the worker."""

import math

from qtutils.qt import QtCore, QtWidgets

from ...driver import Drive, State, Status
from ...shot_file import Coil
from ..reports import tracking_error
from .labels import GREY, NO_VALUE, label, number, show_state, state_of
from .number_box import guard_number


class Panel(QtWidgets.QGroupBox):
    """`setpoint` is BLACS's own widget for the coil."""

    #: Why something that was typed was not taken.
    refused = QtCore.Signal(str)

    def __init__(self, coil: Coil, setpoint: QtWidgets.QWidget | None) -> None:
        super().__init__()
        self.coil = coil
        self._free = False
        self.setpoint = setpoint or QtWidgets.QWidget()
        self.open_loop = QtWidgets.QCheckBox("Open loop: set the gate")
        self.open_loop.setToolTip("Only the interlocks then limit the current.")
        self.open_loop.toggled.connect(self._enable_controls)
        self.gate = QtWidgets.QDoubleSpinBox()
        self.gate.setKeyboardTracking(False)
        self.gate.setDecimals(4)
        self.gate.setSingleStep(0.001)
        self.gate.setSuffix(" V")
        self.gate.setRange(*coil.settings.gate_limits)
        guard_number(self.gate, self.refused.emit)

        self.state = label()
        self.values = {name: label() for name in ("Feedback", "Validation", "Error", "Gate")}
        self.limits = label(_manual_limits(coil), "font-size: 9pt", wrap=True)
        self.protections = label(style="font-size: 9pt", wrap=True)
        self._lay_out()
        self.show_status(None, in_shot=False, stale=False)

    def show_status(self, status: Status | None, *, in_shot: bool, stale: bool) -> None:
        texts = [NO_VALUE] * len(self.values)
        if status:
            error = tracking_error(status)
            texts = [
                number(status.current, 4, "A"),
                number(status.validation, 4, "A"),
                number(None if error is None else 1e3 * error, 2, "mA"),
                number(status.gate, 4, "V"),
            ]
            self.protections.setText(f"Protections: {', '.join(status.protections)}.")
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
        manual.addWidget(self.setpoint, 0, 0, 1, 2)
        manual.addWidget(self.open_loop, 1, 0)
        manual.addWidget(self.gate, 1, 1)

        readings = QtWidgets.QGridLayout()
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
            value.setMinimumWidth(120)
            value.setIndent(12)
            readings.addWidget(label(name), row, column)
            readings.addWidget(value, row, column + 1)
            readings.setColumnStretch(column + 1, 1)

        below = QtWidgets.QHBoxLayout()
        below.setSpacing(8)
        below.addWidget(self.state)
        below.addWidget(self.limits, stretch=1)
        grid = QtWidgets.QGridLayout(self)
        grid.setContentsMargins(9, 4, 9, 4)
        grid.setHorizontalSpacing(24)
        grid.setVerticalSpacing(2)
        grid.addLayout(manual, 0, 0)
        grid.addLayout(readings, 0, 1)
        grid.addLayout(below, 1, 0)
        grid.addWidget(self.protections, 1, 1)
        for column in range(2):
            grid.setColumnStretch(column, 1)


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


def _manual_limits(coil: Coil) -> str:
    settings = coil.settings
    text = f"Up to {settings.limits[1]:g} A, at {settings.manual_rate:g} A/s."
    if math.isfinite(settings.max_on_time):
        above = f"above {settings.continuous_current:g} A" if settings.continuous_current else "on"
        text += f" Trips after {settings.max_on_time:g} s {above}."
    return text
