"""What is typed is either read whole or not at all, whatever the computer's language."""

import pytest
from PyQt5.QtCore import QLocale, Qt
from PyQt5.QtTest import QTest
from PyQt5.QtWidgets import QApplication, QDoubleSpinBox

from labscript_fesh.blacs_parts.tab.number_box import guard_number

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
        QTest.keyClick(box, Qt.Key_Return)
        if text in TAKEN:
            assert (edits, refusals) == ([TAKEN[text]], []), text
        else:
            assert (box.value(), edits) == (BEFORE, []), text
            assert len(refusals) == 1 and "from 0 to 350" in refusals[0], text
