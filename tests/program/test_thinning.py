"""Schedules that overfill the controller's table."""

import re

import numpy as np
import pytest

from labscript_fesh import GainSchedule
from labscript_fesh.errors import InputError
from labscript_fesh.program.wire.gain_table import gain_rows, schedule_from_rows
from tests.bench import settings
from tests.coils import slower
from tests.program.shots import TUNED, compiled, flowed, timeline


def switched(count):
    schedules = [TUNED, *(slower(TUNED, each) for each in np.linspace(0.9, 0.5, count - 1))]
    line = timeline(TUNED)
    for index, schedule in enumerate(schedules):
        line.set_gains(0.02 * index, schedule)
        line.current(0.02 * index + 0.001, 0, 40 + 30 * (index % 4))
    return schedules, compiled(line, 0.02 * count)


@pytest.mark.parametrize("count", [4, 5])
def test_they_are_thinned_within_the_error_that_the_warning_states(count):
    schedules, (program, (warning,)) = switched(count)
    percent, millivolts = map(float, re.findall(r"at most ([\d.]+)", warning))
    assert len(program.gain_table) == 256 and 0 < percent <= 5 and 0 < millivolts <= 10
    starts = program.gain_table[:, 0] & (2**23 - 1)
    parts = np.split(program.gain_table, np.flatnonzero(starts == 0)[1:])
    for schedule, rows in zip(schedules, parts, strict=True):
        thin = schedule_from_rows(rows, program.settings)
        ki, gate = (np.interp(schedule.current, thin.current, it) for it in (thin.ki, thin.gate))
        assert ki == pytest.approx(schedule.ki, rel=percent / 100 + 1e-3)
        assert gate == pytest.approx(schedule.gate, abs=1.05e-3 * millivolts + 1e-4)


def test_steps_with_thinned_schedules_land_without_overshoot():
    _, (program, _) = switched(4)
    t, current = flowed(program)
    for index in range(4):
        held = current[(t > 0.02 * index) & (t < 0.02 * index + 0.019)]
        assert [held.max(), held[-1]] == pytest.approx([40 + 30 * index] * 2, abs=0.3)


def test_too_many_to_thin_are_refused_with_a_cure():
    with pytest.raises(InputError, match="cannot be thinned.*use fewer schedules"):
        switched(20)


def test_one_long_schedule_is_thinned_for_manual_mode_too():
    current = np.linspace(0, 350, 1000)
    rows = gain_rows(GainSchedule(current, 1, 1e5 / np.sqrt(1 + current), 0), settings())
    thin = schedule_from_rows(rows, settings())
    assert np.interp(current, thin.current, thin.ki) == pytest.approx(
        1e5 / np.sqrt(1 + current), rel=1e-3
    )
