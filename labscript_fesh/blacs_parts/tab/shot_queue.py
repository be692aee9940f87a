"""What BLACS's queue is doing.

BLACS tells a tab of an Abort only when the tab's own job is done, and never of another device's
failure. Nor does it tell its plugins of a failure, but it does tell them of each success. So any
shot that it lets go of without that has failed, whatever the cause. These are the ways:

- A device fails, is restarted or has an error, as the shot is prepared, run or saved.
- Preparing takes over five minutes, or the queue's thread meets an exception.
- That thread dies in handling the exception, as it does if the shot's file has gone.
- A device has an error while BLACS waits for it, which it then does for ever.
"""

import sys
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

from blacs import plugins
from blacs.tab_base_classes import MODE_MANUAL, Tab
from qtutils.qt import QtCore, QtWidgets

_POLL_MS = 50


class _Blacs(NamedTuple):
    """The parts of the running BLACS that show the queue's state. It has no types to offer."""

    app: Any
    thread: threading.Thread
    abort: QtWidgets.QAbstractButton
    #: Has a text for as long as BLACS has a shot in hand.
    shot_name: QtWidgets.QLabel


class ShotQueue(QtCore.QObject):
    """`name` is its own among BLACS's plugins."""

    shot_begun = QtCore.Signal()
    aborted = QtCore.Signal()
    failed = QtCore.Signal()
    #: `followed` has become true.
    found = QtCore.Signal()

    def __init__(self, name: str, parent: QtWidgets.QWidget) -> None:
        super().__init__(parent)
        self._name = name
        self._blacs: _Blacs | None = None
        #: A shot has begun, and has neither succeeded nor been given up.
        self._pending = False
        #: The devices whose errors are older than that shot, or have been acted on.
        self._known_errors: set[str] = set()
        self._timer = QtCore.QTimer(self)
        # BLACS makes its queue after its tabs, so the first look comes later too.
        self._timer.timeout.connect(self._look)
        self._timer.start(_POLL_MS)

    @property
    def followed(self) -> bool:
        """False on a BLACS that is not built as we expect, whose failures would go unseen."""
        return self._blacs is not None

    def close(self) -> None:
        self._timer.stop()
        self.blockSignals(True)
        if self._blacs:
            app = self._blacs.app
            app.plugins = {name: each for name, each in app.plugins.items() if name != self._name}

    def pause(self) -> bool:
        """The shot in hand still ends. False if this BLACS cannot be followed."""
        if self._blacs:
            self._blacs.app.queue.manager_paused = True
        return self.followed

    def pause_if_busy(self) -> bool:
        """True if another shot might have followed."""
        if self._blacs is None or (queue := self._blacs.app.queue).manager_paused:
            return False
        busy = self._blacs.shot_name.text() or queue.get_save_data()["files_queued"]
        return bool(busy) and self.pause()

    def eventFilter(self, button: Any, event: Any) -> bool:
        if event.type() == QtCore.QEvent.Type.EnabledChange and button.isEnabled():
            self._give_up()
            self._begin()
            self.shot_begun.emit()
        return False

    def _look(self) -> None:
        if (blacs := self._blacs) is None:
            self._attach()
        elif self._pending and not (blacs.shot_name.text() and blacs.thread.is_alive()):
            self._give_up()
        elif self._pending and (new := self._errors_in_shot() - self._known_errors):
            self._known_errors |= new
            self.failed.emit()

    def _attach(self) -> None:
        if (blacs := _find_blacs()) is None:
            return
        self._blacs = blacs
        # A new dictionary, since the queue's thread may be going through the old one.
        blacs.app.plugins = blacs.app.plugins | {self._name: _Plugin(self._end)}
        blacs.abort.clicked.connect(self._on_abort)
        blacs.abort.installEventFilter(self)
        if blacs.shot_name.text():
            self._begin()
        self.found.emit()

    def _begin(self) -> None:
        self._pending, self._known_errors = True, self._errors_in_shot()

    def _end(self) -> None:
        self._pending = False

    def _give_up(self) -> None:
        if self._pending:
            self._end()
            self.failed.emit()

    def _on_abort(self) -> None:
        self._end()
        self.aborted.emit()

    def _errors_in_shot(self) -> set[str]:
        tabs = self._blacs.app.tablist if self._blacs else {}
        return {
            name
            for name, tab in tabs.items()
            if isinstance(tab, Tab) and tab.mode != MODE_MANUAL and tab.error_message
        }


class _Plugin:
    """All that BLACS asks of a plugin once it has started. Its queue's thread calls back."""

    def __init__(self, succeeded: Callable[[], None]) -> None:
        self._succeeded = succeeded

    def get_callbacks(self) -> dict[str, Callable[[str], None]]:
        return {"shot_complete": lambda path: self._succeeded()}

    def get_save_data(self) -> dict[str, object]:
        return {}

    def close(self) -> None:
        pass


def _find_blacs() -> _Blacs | None:
    # Where BLACS's own plugins look for it.
    app: Any = getattr(sys.modules["__main__"], "app", None)
    try:
        abort = app.ui.findChild(QtWidgets.QAbstractButton, "queue_abort_button")
        shot_name = app.ui.findChild(QtWidgets.QLabel, "running_shot_name")
        as_expected = (
            abort is not None
            and shot_name is not None
            and isinstance(app.queue.manager, threading.Thread)
            and isinstance(app.queue.manager_paused, bool)
            and "files_queued" in app.queue.get_save_data()
            and isinstance(app.plugins, dict)
            and isinstance(app.tablist, dict)
            and callable(plugins.get_callbacks)
        )
    except AttributeError:
        return None
    return _Blacs(app, app.queue.manager, abort, shot_name) if as_expected else None
