"""Runs the real BLACS or lyse, and does in its window what a test asks: `hands.py blacs`.

Each function here runs in the application's own GUI thread.
"""

import gc
import runpy
import sys
import threading
import time
from importlib import import_module
from types import SimpleNamespace

from labscript_utils.ls_zprocess import ZMQServer
from qtutils import inmain
from qtutils.qt import QT_ENV
from qtutils.qt.QtCore import QPoint, QPointF, Qt, QTimer
from qtutils.qt.QtGui import QWheelEvent
from qtutils.qt.QtWidgets import QApplication, QDoubleSpinBox, QInputDialog, QWidget

QTest = import_module(f"{QT_ENV}.QtTest").QTest
LET_GO = threading.Event()


def app():
    return sys.modules["__main__"].app


def tab(servo):
    """Brought to the front. `servo` may name a channel too, as in "servo/2"."""
    found = app().tablist[servo.partition("/")[0]]
    found.notebook.setCurrentWidget(found._ui)
    return found


def channel(servo):
    return int(servo.partition("/")[2] or 0)


def control(servo, name):
    if name == "abort":
        return app().ui.queue_abort_button
    if name == "pause":
        return app().ui.queue_pause_button
    if name == "empty_queue":
        return app().ui.queue_clear_button
    ui, overview = tab(servo)._ui, tab(servo).overview
    frame = {
        "restart": ui.button_restart,
        "dismiss": ui.button_close,
        "fresh": ui.button_clear_smart_programming,
    }
    if name in frame:
        return frame[name]
    if name in ("off", "clear", "state", "pages", "log_frames"):
        return getattr(overview, name)
    panel = overview.panels[channel(servo)]
    if name in ("setpoint", "units"):
        return panel.setpoint._spin_widget if name == "setpoint" else panel.setpoint._combobox
    return getattr(panel, name)


def why(servo):
    shown = servo and look(servo)
    return f": {shown['state']}. {shown['message']}" if shown else ""


def click(servo, name):
    widget = control(servo, name)
    assert widget.isVisible(), f"{name} is hidden{why(servo)}"
    assert widget.isEnabled(), f"{name} is disabled{why(servo)}"
    # Near the left, where a check box has its box.
    QTest.mouseClick(widget, Qt.LeftButton, pos=QPoint(8, widget.height() // 2))


def timed_click(servo, name):
    """Gives the time of the click, by the clock that all processes share."""
    now = time.time()
    click(servo, name)
    return now


def type_in(servo, name, text, enter=True):
    box = control(servo, name)
    assert box.isEnabled(), f"{name} is disabled{why(servo)}"
    box.activateWindow()
    box.setFocus()
    box.selectAll()
    QTest.keyClicks(box, text)
    if enter:
        QTest.keyClick(box, Qt.Key_Return)


def press_page_up(servo, name, times):
    for _ in range(times):
        QTest.keyClick(control(servo, name), Qt.Key_PageUp)


def leave(servo, name):
    control(servo, name).clearFocus()


def choose(servo, name, text):
    control(servo, name).setCurrentText(text)


def scroll(servo, name):
    """Three notches down, with the focus elsewhere."""
    widget, at = control(servo, name), QPointF(5, 5)
    widget.clearFocus()
    for _ in range(3):
        turn = QPoint(), QPoint(0, -120), Qt.NoButton, Qt.NoModifier, Qt.NoScrollPhase, False
        QApplication.sendEvent(widget, QWheelEvent(at, at, *turn))


def type_step_size(servo, text):
    """In the dialog of the set-point's own menu. Gives the step that results."""
    widget = tab(servo).overview.panels[channel(servo)].setpoint

    def answer():
        gc.collect()
        dialog = widget.findChild(QInputDialog)
        box = dialog.findChild(QDoubleSpinBox)
        box.selectAll()
        QTest.keyClicks(box, text)
        dialog.accept()

    QTimer.singleShot(0, answer)
    widget._stepsize_action.trigger()
    return control(servo, "setpoint").singleStep()


def look(servo):
    """What the tab shows. Empty while it restarts."""
    found = app().tablist[servo.partition("/")[0]]
    if found._ui is None or found.notebook.indexOf(found._ui) < 0:
        return {}
    overview, number = tab(servo).overview, channel(servo)
    labels = ("state", "message", "note", "missed", "tally", "link", "mains")
    shown = {name: getattr(overview, name).text() for name in labels} | {
        "simulated": overview.badge.isVisible(),
        "clearable": overview.clear.isVisible(),
        "alarm": found._ui.error_message.toPlainText(),
    }
    if not (panel := overview.panels.get(number)):
        return shown
    boxes = ("setpoint", "gate")
    shown |= {name.lower(): label.text() for name, label in panel.values.items()}
    return shown | {
        "coil_state": panel.state.text(),
        "left": panel.left.text().replace("\N{NBSP}", " "),
        "limits": panel.limits.text(),
        "protections": panel.protections.text(),
        "boxes": {name: control(servo, name).value() for name in boxes},
        "units": control(servo, "units").currentText(),
        "enabled": {name for name in boxes if control(servo, name).isEnabled()},
        "open_loop": panel.open_loop.isChecked(),
        "live": overview.live[number].curves["feedback"].getData()[1],
        "last_shot": overview.last_shot[number].curves["feedback"].getData()[1],
        "error_range": overview.last_shot[number].curves["error"].getViewBox().viewRange()[1],
        "off_scale": overview.last_shot[number].off_scale.isVisible(),
        "last_shot_title": overview.last_shot[number].title(),
    }


def screenshot(servo, path):
    """For the manual's picture."""
    tab(servo)._ui.resize(1000, 840)
    tab(servo)._ui.grab().save(path)


def resize_window(width, height):
    app().ui.resize(width, height)
    QTest.qWait(200)
    return app().ui.width(), app().ui.height()


def cut_off(servo):
    """The plots and panels of which a part is scrolled away."""
    overview, number = tab(servo).overview, channel(servo)
    overview.pages.setCurrentIndex(list(overview.panels).index(number))
    QTest.qWait(50)
    parts = {"live": overview.live[number], "last_shot": overview.last_shot[number]}
    parts |= {panel.coil.name: panel for panel in overview.panels.values()}
    return {
        name for name, part in parts.items() if part.visibleRegion().boundingRect() != part.rect()
    }


def restart_device(name):
    app().tablist[name]._ui.button_restart.click()


def device_is_ready(name):
    found = app().tablist[name]
    ready = found._ui is not None and found.notebook.indexOf(found._ui) >= 0
    return ready and found.state == "idle" and found.mode == 1 and found.workers != {}


def leap_blacs_clock(seconds):
    """The queue's own idea of the time, so that its five minutes pass at once."""
    module = sys.modules["blacs.experiment_queue"]
    module.time = SimpleNamespace(time=lambda: time.time() + seconds, sleep=time.sleep)


def break_once(owner, method):
    """Its next call raises. `owner` is an attribute of BLACS, or a device."""
    found = app().tablist.get(owner) or getattr(app(), owner)

    def broken(*arguments, **keywords):
        delattr(found, method)
        raise RuntimeError("broken on purpose")

    setattr(found, method, broken)


def rename_widget(old, new):
    """As a fork of BLACS has."""
    app().ui.findChild(QWidget, old).setObjectName(new)


def queue_status():
    return app().queue.get_status()


def job(servo):
    """What BLACS says that the tab is doing."""
    return tab(servo).state


def hold_file_before_saving(servo, path):
    """Takes labscript's lock on the file just before the tab's turn, as a camera might."""
    import h5py  # Not before BLACS has put its lock on it.

    found, held = tab(servo), threading.Event()

    def hold():
        with h5py.File(path, "r+"):
            held.set()
            LET_GO.wait()

    def transition_to_manual(*arguments):
        del found.transition_to_manual
        threading.Thread(target=hold, daemon=True).start()
        held.wait()
        found.transition_to_manual(*arguments)

    LET_GO.clear()
    found.transition_to_manual = transition_to_manual


def let_go_of_file():
    LET_GO.set()


def fail_device(name):
    app().tablist[name].error_message = "A fault of its own"


def mend_device(name):
    app().tablist[name].hide_error()


def readings(servo):
    return tab(servo)._serial


def worker_pid(servo):
    return tab(servo).workers["main_worker"][0].child.pid


def queue():
    manager = app().queue
    return {"paused": manager.manager_paused, "files": manager.get_save_data()["files_queued"]}


def load_front_panel(path):
    """File > Load front panel, but for its two dialogs."""
    blacs = app()
    saved = type(blacs.front_panel_settings)(path, blacs.connection_table)
    settings, _, _, tab_data = saved.restore()
    blacs.update_all_tab_settings(settings, tab_data)


def save_front_panel(path):
    saver = app().front_panel_settings
    saver.save_front_panel_to_h5(path, *saver.get_save_data())


def in_sight_in_a_small_pane(servo, names):
    """Those controls of which nothing is cut off or scrolled away."""
    ui = tab(servo)._ui
    size = ui.maximumSize()
    ui.setMaximumSize(450, 300)
    QTest.qWait(50)
    whole = {
        name
        for name in names
        if control(servo, name).visibleRegion().boundingRect() == control(servo, name).rect()
    }
    ui.setMaximumSize(size)
    return whole


def close():
    app().ui.close()


def lyse_output():
    return app().output_box.output_textedit.toPlainText()


def lyse_shots_done():
    shots = app().filebox.shots_model
    return 0 if shots.get_first_incomplete() else len(shots.dataframe)


def lyse_routines():
    boxes = (app().singleshot_routinebox, app().multishot_routinebox)
    return {each.shortname: (each.done, each.error) for box in boxes for each in box.routines}


class Hands(ZMQServer):
    def handler(self, request):
        name, arguments = request
        try:
            return inmain(FUNCTIONS[name], *arguments)
        except Exception as error:
            return RuntimeError(f"{name}{arguments}: {error!r}")


if __name__ == "__main__":
    FUNCTIONS = dict(globals())
    application = sys.argv.pop()
    print(f"Hands on port {Hands().port}")
    runpy.run_module(application, run_name="__main__", alter_sys=True)
