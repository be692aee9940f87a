"""Keeps room for the plots on a small screen."""

from collections.abc import Sequence

from qtutils.qt import QtCore, QtWidgets

#: Pixels that BLACS gives its box of errors, whatever that holds.
_TALLEST_ERROR = 192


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


def fit_to_its_text(errors: QtWidgets.QTextEdit, splitter: QtWidgets.QSplitter) -> None:
    """BLACS's errors are the first in `splitter`, and take ten lines for a message of one."""
    given = 0

    def fit() -> None:
        nonlocal given
        height = min(
            round(errors.document().size().height()) + 2 * errors.frameWidth(), _TALLEST_ERROR
        )
        # Only for a new text, so that the user can still drag it open.
        if errors.isVisible() and height != given:
            given, (first, second, *rest) = height, splitter.sizes()
            splitter.setSizes([height, max(first + second - height, 1), *rest])

    errors.setMinimumHeight(errors.fontMetrics().height())
    # A moment later, since the text is often laid out while the splitter is half way through.
    later = QtCore.QTimer(errors)
    later.setSingleShot(True)
    later.timeout.connect(fit)
    errors.document().documentLayout().documentSizeChanged.connect(lambda _: later.start(0))
