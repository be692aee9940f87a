"""Keeps room for the plots on a small screen."""

from collections.abc import Sequence

from qtutils.qt import QtCore, QtWidgets

#: Pixels that BLACS gives its box of errors, whatever that holds.
_TALLEST_ERROR = 192
#: Qt's QWIDGETSIZE_MAX, which not every binding has.
_NO_LIMIT = (1 << 24) - 1


class Stack(QtWidgets.QScrollArea):
    """Widgets one above the other. Short of room, it scrolls rather than push the rest away."""

    def __init__(self, widgets: Sequence[QtWidgets.QWidget]) -> None:
        super().__init__()
        self._count = len(widgets)
        content = QtWidgets.QWidget()
        layout = QtWidgets.QVBoxLayout(content)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(0)
        for widget in widgets:
            layout.addWidget(widget)
        self.setWidget(content)
        self.setWidgetResizable(True)
        self.setFrameShape(QtWidgets.QFrame.Shape.NoFrame)
        self.setHorizontalScrollBarPolicy(QtCore.Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        policies = QtWidgets.QSizePolicy.Policy
        self.setSizePolicy(policies.Preferred, policies.Maximum)

    def sizeHint(self) -> QtCore.QSize:
        return self.widget().sizeHint()

    def minimumSizeHint(self) -> QtCore.QSize:
        least, bar = self.widget().minimumSizeHint(), self.verticalScrollBar().sizeHint()
        return QtCore.QSize(least.width() + bar.width(), least.height() // max(self._count, 1))


def fit_to_its_text(errors: QtWidgets.QTextEdit) -> None:
    """For BLACS's box of errors, which is otherwise ten lines tall for a message of one."""

    def fit(size: QtCore.QSizeF) -> None:
        height = round(size.height()) + 2 * errors.frameWidth()
        # A longer one is a traceback, whose box the user may want to drag open.
        errors.setMaximumHeight(height if height < _TALLEST_ERROR else _NO_LIMIT)

    errors.document().documentLayout().documentSizeChanged.connect(fit)
