from fractions import Fraction

import numpy as np
import pytest

from gateware_amaranth.interface.records import GAIN_ROW
from labscript_fesh import Gains, GainSchedule
from labscript_fesh.errors import InputError
from labscript_fesh.program import CoilSettings
from labscript_fesh.program.wire.gain_table import gain_rows, schedule_from_rows

SETTINGS = CoilSettings(limits=(0, 350))
SCHEDULE = GainSchedule([100, 0, 300], [2, 1, 4], [20, 1000 / 3, 40], 0, [4, 3, 5], 1e-4)


def test_a_schedule_is_linear_between_rows_and_flat_outside():
    assert SCHEDULE.at(200) == Gains(3, 30)
    assert SCHEDULE.at(1000) == Gains(4, 40)
    assert SCHEDULE.at(-5) == Gains(1, 1000 / 3)


def test_a_saved_schedule_comes_back_exactly(tmp_path):
    SCHEDULE.save(tmp_path / "gains.csv")
    assert GainSchedule.load(tmp_path / "gains.csv") == SCHEDULE
    assert GainSchedule([0], 1, 2, 0) != SCHEDULE


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda: Gains(kp=-1), "polarity=-1"),
        (lambda: Gains(ki=np.nan), "finite"),
        (lambda: Gains(kd="1"), "finite"),
        (lambda: GainSchedule([], [], [], []), "at least one"),
        (lambda: GainSchedule([1, 2], [1], 0, 0), "one number for each"),
        (lambda: GainSchedule([1, 2, 1], 1, 0, 0), "two rows for 1 A"),
        (lambda: GainSchedule([1, 2], 1, [1, -1], 0), "ki = -1"),
        (lambda: GainSchedule([1, 2], 1, None, 0), "finite"),
        (lambda: gain_rows(Gains(kp=5000), SETTINGS), "kp = 5000 is more than"),
        (lambda: gain_rows(Gains(ki=0.01), SETTINGS), "ki = 0.01 is less than"),
        (lambda: gain_rows(GainSchedule([1, 1.001], 1, 1, 0), SETTINGS), "too close"),
        (lambda: gain_rows((1, 2, 3), SETTINGS), "give Gains"),
    ],
)
def test_unusable_gains_are_refused(make, words):
    with pytest.raises(InputError, match=words):
        make()


@pytest.mark.parametrize("rate", [7812.5, 31250, 125000])
@pytest.mark.parametrize("lowest", [0, -10])
def test_codes_are_the_papers_gains(rate, lowest):
    settings = CoilSettings(limits=(0, 350), sample_rate=rate, dac_range=(lowest, 10))
    scale = Fraction(5, 2**24) / Fraction(10 - lowest, 2**20 - 1) * 2**25
    period = 1 / Fraction(rate)
    row = GAIN_ROW.unpack(gain_rows(Gains(3, 7000, 1 / 1024), settings)[0])
    assert row["kp"] == round(3 * scale)
    assert row["ki"] == round(7000 * period / 2 * scale)
    assert row["kd"] == round(scale / 1024 / period)


def test_rows_hold_the_feed_forward_unless_it_is_switched_off():
    back = schedule_from_rows(gain_rows(SCHEDULE, SETTINGS), SETTINGS)
    assert back.gate == pytest.approx([3, 4, 5], abs=1e-5)
    assert back.slope == pytest.approx(1e-4, rel=1e-6)
    plain = CoilSettings(limits=(0, 350), gate_limits=(1, 9), feed_forward=False)
    back = schedule_from_rows(gain_rows(SCHEDULE, plain), plain)
    assert back.gate == pytest.approx(1, abs=1e-5)
    assert not back.slope.any()


def test_rows_past_the_adcs_range_still_shape_the_gains_below_it():
    wide = GainSchedule([0, 500, 900], [0, 10, 0], 0, 0)
    back = schedule_from_rows(gain_rows(wide, SETTINGS), SETTINGS)
    assert back.at(350).kp == pytest.approx(7, rel=1e-5)
