"""Makes a spin box safe against slips of the hand.

Left alone, Qt drops each key that does not fit, so that 12.5 becomes 125 in a German locale, -5
becomes 5, and 400 becomes 40 under a limit of 350. Here a box takes any text, and then either
reads all of it as one number or keeps the value that it had.
"""

import re
from collections.abc import Callable
from typing import Any

from qtutils.qt import QtCore, QtGui, QtWidgets

_Event = QtCore.QEvent.Type
_State = QtGui.QValidator.State
Refuse = Callable[[str], None]


def guard_number(box: QtWidgets.QDoubleSpinBox, refuse: Refuse) -> None:
    """`refuse` is told why an entry was not taken."""
    locale = QtCore.QLocale.c()
    locale.setNumberOptions(QtCore.QLocale.NumberOption.OmitGroupSeparator)
    box.setLocale(locale)
    _AnyText(box, refuse)
    _WheelGuard(box)


def guard_output(widget: QtWidgets.QWidget, refuse: Refuse) -> None:
    """For one of BLACS's own analogue outputs: its number, its units and its step's dialog."""
    guard_number(widget.findChild(QtWidgets.QDoubleSpinBox), refuse)
    _WheelGuard(widget.findChild(QtWidgets.QComboBox))
    _DialogGuard(widget, refuse)


class _AnyText(QtGui.QValidator):
    def __init__(self, box: QtWidgets.QDoubleSpinBox, refuse: Refuse) -> None:
        super().__init__(box)
        self._box, self._refuse = box, refuse
        self._wrong: str | None = None
        # PyQt refuses `lineEdit()` for a box that Qt made itself, as in a dialog.
        line = box.findChild(QtWidgets.QLineEdit)
        line.setValidator(self)
        line.textEdited.connect(self._on_edit)
        box.editingFinished.connect(self._on_finish)

    def validate(self, text: str, position: int) -> tuple[Any, str, int]:
        # Decimals past the box's last would have the whole number refused.
        surplus = rf"(\.\d{{{self._box.decimals()}}})\d+"
        kept = re.sub(surplus, r"\1", text.replace(",", "."))
        state = _State.Acceptable if self._fits(kept) else _State.Intermediate
        return state, kept, min(position, len(kept.removesuffix(self._box.suffix())))

    def _fits(self, text: str) -> bool:
        return bool(self._box.validate(text, 0)[0] == _State.Acceptable)

    def _on_edit(self, text: str) -> None:
        self._wrong = None if self._fits(text) else text.removesuffix(self._box.suffix())

    def _on_finish(self) -> None:
        wrong, self._wrong = self._wrong, None
        if wrong:
            self._refuse(
                f"the entry {wrong!r} was not taken: give one number from "
                f"{self._box.minimum():g} to {self._box.maximum():g}, with a point or a comma for "
                "the decimals and nothing between the thousands"
            )


class _WheelGuard(QtCore.QObject):
    """Scrolling past a control must not move it."""

    def __init__(self, control: QtWidgets.QWidget) -> None:
        super().__init__(control)
        control.setFocusPolicy(QtCore.Qt.FocusPolicy.StrongFocus)
        control.installEventFilter(self)

    def eventFilter(self, control: Any, event: Any) -> bool:
        if event.type() != _Event.Wheel or control.hasFocus():
            return False
        event.ignore()
        return True


class _DialogGuard(QtCore.QObject):
    def __init__(self, widget: QtWidgets.QWidget, refuse: Refuse) -> None:
        super().__init__(widget)
        self._refuse = refuse
        widget.installEventFilter(self)

    def eventFilter(self, widget: Any, event: Any) -> bool:
        if event.type() == _Event.ChildPolished and event.child().inherits("QInputDialog"):
            # Both are kept. PyQt would collect the box's wrapper, and our validator with it.
            # PySide would collect the dialog's, and then take the box for deleted.
            self._dialog = event.child()
            self._box = self._dialog.findChild(QtWidgets.QDoubleSpinBox)
            guard_number(self._box, self._refuse)
        return False
