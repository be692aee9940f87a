"""What BLACS's queue is doing.

BLACS tells a tab of an Abort only when the tab's own job is done, and never of another device's
failure. Its window shows both at once, so this watches the window.
"""

from typing import Any

from qtutils.qt import QtCore, QtWidgets

_POLL_MS = 50


class ShotQueue(QtCore.QObject):
    shot_begun = QtCore.Signal()
    aborted = QtCore.Signal()
    #: Any device has failed, and BLACS has paused.
    failed = QtCore.Signal()

    def __init__(self, tab: QtWidgets.QWidget) -> None:
        super().__init__(tab)
        self._abort, self._pause, self._status, self._files = (
            tab.window().findChild(QtWidgets.QWidget, name)
            for name in ("queue_abort_button", "queue_pause_button", "queue_status", "treeview")
        )
        self._abort.clicked.connect(self.aborted)
        self._abort.installEventFilter(self)
        self._pause.toggled.connect(self._look)
        self._had_failed = self._has_failed()
        timer = QtCore.QTimer(self)
        timer.timeout.connect(self._look)
        timer.start(_POLL_MS)

    def pause_if_busy(self) -> bool:
        """True if another shot might have followed."""
        waiting = self._files.model() is not None and self._files.model().rowCount()
        running = self._status.text().startswith(("Preparing", "Transition", "Running", "Saving"))
        if self._pause.isChecked() or not (waiting or running):
            return False
        self._pause.setChecked(True)
        return True

    def eventFilter(self, button: Any, event: Any) -> bool:
        if event.type() == QtCore.QEvent.Type.EnabledChange and button.isEnabled():
            self.shot_begun.emit()
        return False

    def _has_failed(self) -> bool:
        # A failure's status has two lines, with the cause first. The user's own pause has one.
        text = self._status.text().lower()
        return bool(self._pause.isChecked() and "\n" in text and text.endswith("queue paused"))

    def _look(self) -> None:
        before, self._had_failed = self._had_failed, self._has_failed()
        if self._had_failed and not before:
            self.failed.emit()
