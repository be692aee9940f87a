"""Readings in the chosen unit, and the count of missed shots."""

import math

import numpy as np
import pytest

from labscript_fesh.blacs_parts.reports import Missed
from labscript_fesh.blacs_parts.tab.misses import Misses
from labscript_fesh.blacs_parts.tab.units import AMPERES, Unit


@pytest.mark.parametrize(
    ("unit", "reading", "error"),
    [
        (AMPERES, "100.0020 A", "2.00 mA"),
        (Unit("mA", lambda amps: 1000 * amps, 175), "100002.0 mA", "2.00 mA"),
        (Unit("G", lambda amps: 3 - 1.6 * amps, 175), "-157.0032 G", "-3.20 mG"),
        (Unit("mG", lambda amps: 4160 * amps, 175), "416008.3 mG", "8.32 mG"),
        # A lab's own, which takes one number at a time.
        (Unit("Hz", lambda amps: 20 * math.sqrt(amps), 175), "200.00200 Hz", "0.002000 Hz"),
    ],
)
def test_a_reading_keeps_its_resolution_in_any_unit(unit, reading, error):
    assert (unit.reading(100.002), unit.error(100.002, 100)) == (reading, error)
    assert unit.reading(None) == unit.error(100, None) == "–"


def test_a_unit_that_has_no_value_for_a_reading_shows_none():
    unit = Unit("Hz", math.sqrt, 175)
    assert unit.reading(-0.001) == "–"
    np.testing.assert_array_equal(unit.convert(np.array([4, -1, np.nan])), [2, np.nan, np.nan])


def test_each_third_miss_in_a_row_is_too_many():
    misses, pauses = Misses(), ""
    for mark in "xx.xxxxxx.x":
        misses.add(Missed("shot.h5", {"coil": "low"}) if mark == "x" else None)
        assert bool(misses.sentences) == (mark == "x")
        pauses += "!" if misses.too_many else "-"
    assert pauses == "-----!--!--" and misses.tally.startswith("Missed: 9 of 11 shots")
