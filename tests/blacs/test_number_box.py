"""What is typed is either read whole or not at all, whatever the computer's language."""

import gc
from importlib import import_module

import pytest
from qtutils.qt import QT_ENV
from qtutils.qt.QtCore import QLocale, Qt, QTimer
from qtutils.qt.QtWidgets import QApplication, QDoubleSpinBox

from labscript_fesh.blacs_parts.tab.number_box import guard_number
from labscript_fesh.blacs_parts.tab.units import Setpoint

QTest = import_module(f"{QT_ENV}.QtTest").QTest
BEFORE = 7.0
TAKEN = {"12.5": 12.5, "12,5": 12.5, ",5": 0.5, "1,250": 1.25, "350": 350, "3.1415926": 3.1415}
REFUSED = ("1.234,5", "1,234.5", "1.2.3", "1 2", "1'2", "-5", "351", "1250", "12x5", "nan", "3O")


@pytest.fixture(scope="module")
def application():
    return QApplication.instance() or QApplication([])


@pytest.mark.parametrize("locale", ["en_US", "de_DE", "fr_FR", "de_CH", "ar_EG"])
@pytest.mark.parametrize("suffix", ["", " V"])
def test_an_entry_is_taken_whole_or_refused(application, locale, suffix):
    for text in (*TAKEN, *REFUSED):
        box, edits, refusals = QDoubleSpinBox(), [], []
        box.setLocale(QLocale(locale))
        box.setKeyboardTracking(False)
        box.setDecimals(4)
        box.setRange(0, 350)
        box.setSuffix(suffix)
        guard_number(box, refusals.append)
        box.setValue(BEFORE)
        box.valueChanged.connect(edits.append)
        box.selectAll()
        QTest.keyClicks(box, text)
        QTest.keyClick(box, Qt.Key.Key_Return)
        if text in TAKEN:
            assert (edits, refusals) == ([TAKEN[text]], []), text
        else:
            assert (box.value(), edits) == (BEFORE, []), text
            assert len(refusals) == 1 and "from 0 to 350" in refusals[0], text


def test_the_step_sizes_dialog_can_be_opened_again_and_again(application):
    output = Setpoint("ch0", "coil", "servo", lambda: None, {}, None, {}, "A", 0, 350, 0.1, 4)
    output.refuse = pytest.fail
    widget, steps = output.create_widget("coil"), []
    widget.show()
    for text in ("0.5", "0,25", "2"):

        def answer(text=text):
            gc.collect()
            dialog = application.activeModalWidget()
            QTest.keyClicks(application.focusWidget() or dialog, text)
            dialog.accept()

        QTimer.singleShot(50, answer)
        widget._stepsize_action.trigger()
        steps.append(output.get_step_size("A"))
    widget.close()
    assert steps == [0.5, 0.25, 2]
