"""`step` returns a time at which the true current has landed, or the compiler warns."""

import numpy as np
import pytest

from labscript_fesh.errors import InputError
from tests.bench import plant_file
from tests.coils import slower
from tests.program.shots import PERIOD, TUNED, compiled, flowed, played, timeline


def assert_lands(line, t, goal, size, switchings=(), spare=1.4):
    """Within 1 % of `size` when it said, and it did not say much more than it had to."""
    seconds = line.step(t, goal)
    program, warnings = compiled(line, t + seconds + 0.01)
    times, current = flowed(program, switchings)
    wrong = (np.abs(current - goal) > 0.01 * size) & (times < t + seconds + 0.009)
    assert not warnings
    assert times[wrong].max() - t <= seconds <= spare * (times[wrong].max() - t) + 5e-4


@pytest.mark.parametrize("start", [1, 0.01, 0.3137, 7.77])
@pytest.mark.parametrize("goal", [100, 33.3])
def test_a_step_to_where_a_ramp_ended_takes_one_sample(start, goal):
    line = timeline(TUNED)
    line.current(start, 0.02, lambda t: goal * (1 - 2**-50) * t / 0.02)
    assert line.step(start + 0.03, goal) == PERIOD


def test_a_move_that_no_board_could_hold_is_refused_at_once():
    with pytest.raises(InputError, match="would take more than.*max_slew"):
        timeline(TUNED, max_slew=1e-3).step(0, 100)
    line = timeline(TUNED, max_slew=1e-3, max_on_time=np.inf)
    line.current(0, 0, 100)
    with pytest.raises(InputError, match="would take more than.*max_slew"):
        line.compile(1000)


@pytest.mark.parametrize("left", [0.0, 8.5e-14, -8.5e-14, 1e-5, 1e-4])
def test_what_a_ramp_to_zero_leaves_in_its_floats_changes_nothing(left, tmp_path):
    line = timeline(TUNED)
    line.current(0.002, 0, 100)
    line.current(0.01, 0.02, lambda t: left + 100 * (1 - t / 0.02))
    seconds = line.step(0.5, 150)
    t, current = flowed(compiled(line, 0.52)[0], plant=plant_file(tmp_path, sensor_offset=0.005))
    assert np.interp(0.5 + seconds, t, current) == pytest.approx(150, rel=0.01)


@pytest.mark.parametrize("opened", [0.01, 2e-4])
def test_as_a_series_switch_closes(opened):
    line = timeline(TUNED)
    line.current(0.002, 0, 250)
    line.series_switch([(0, True), (0.02, False), (0.02 + opened, True)])
    assert_lands(line, 0.02 + opened, 240, 240, [(0.02, False), (0.0201 + opened, True)])


@pytest.mark.parametrize(("volts", "goal"), [(5.4, 20), (3.5, 200)])
def test_from_open_loop(volts, goal):
    line = timeline(TUNED)
    line.gate(0.002, 0, volts)
    assert_lands(line, 0.03, goal, 200)


@pytest.mark.parametrize("later", [4e-5, 1e-4, 3e-4, 6e-4, 2e-3])
@pytest.mark.parametrize("goal", [5, 240])
def test_just_after_off(later, goal):
    line = timeline(TUNED)
    line.current(0.002, 0, 250)
    line.off(0.02)
    assert_lands(line, 0.02 + later, goal, max(goal, 250 - 4e5 * later))


def test_while_an_earlier_move_is_under_way():
    line = timeline(TUNED)
    line.current(0.002, 0, 300)
    assert_lands(line, 0.003, 250, 170)


@pytest.mark.parametrize(("level", "goal"), [(0, 286), (0, 2), (250, 30), (100, 110)])
def test_without_feed_forward(level, goal):
    line = timeline(TUNED, feed_forward=False)
    if level:
        line.current(0.002, 0, level)
    assert_lands(line, 0.1, goal, abs(goal - level), spare=3)


def test_with_the_schedule_in_force():
    line = timeline(TUNED)
    line.set_gains(0.01, slower(TUNED, 0.15))
    line.current(0.002, 0, 100)
    assert_lands(line, 0.05, 110, 10)


@pytest.mark.parametrize(
    ("later_call", "words"),
    [
        (lambda line: line.off(0.0505), "off instruction at t = 0.0505 s cuts it short"),
        (lambda line: line.off(0.04), "calls that came after it make it need"),
        (lambda line: line.set_gains(0.03, slower(TUNED, 0.2)), "make it need"),
        (lambda line: line.series_switch([(0, 1), (0.04, 0), (0.05, 1)]), "make it need"),
        (lambda line: line.series_switch([(0, 1), (0.0501, 0), (0.06, 1)]), "switch opens at"),
        (lambda line: line.series_switch([(0, 1), (0.04, 0)]), "never closes"),
        (lambda line: line.wait(0.0502), "at the wait after it"),
        (lambda line: line.current(0.03, 0, 205), None),
        (lambda line: line.off(0.06), None),
    ],
)
def test_a_later_call_that_makes_the_time_untrue_is_warned_of(later_call, words):
    line = timeline(TUNED)
    line.current(0.002, 0, 200)
    line.step(0.05, 220)
    later_call(line)
    warnings = compiled(line, 0.1)[1]
    assert [words in each and "step at t = 0.05 s" in each for each in warnings] == [True] * bool(
        words
    )


def test_a_step_that_is_not_planned_says_that_its_time_means_nothing():
    line = timeline(TUNED, planning=False)
    line.step(0.01, 10)
    (warning,) = compiled(line, 0.02)[1]
    assert "is no settling time" in warning


def test_a_shot_that_ends_before_a_move_has_landed_is_warned_of():
    line = timeline(TUNED)
    line.current(0.01, 0, 300)
    program, (warning,) = compiled(line, 0.011)
    assert float(warning.split("has only reached ")[1].split()[0]) == pytest.approx(
        played(program)[0].amps[-1], abs=2
    )


@pytest.mark.parametrize("opened", [5e-5, 2.8e-4, 5e-4])
def test_max_slew_lets_the_current_be_taken_up_again_after_a_brief_opening(opened):
    line = timeline(TUNED, max_slew=12500)
    line.current(0.002, 0, 297)
    line.series_switch([(0, True), (0.05, False), (0.05 + opened, True)])
    t, current = flowed(compiled(line, 0.1)[0], [(0.05, False), (0.0501 + opened, True)])
    after = current[(t > 0.051 + opened) & (t < 0.099)]
    assert after[0] < 260 and after[-1] == pytest.approx(297, abs=0.01)
    assert np.abs(after[30:] - after[:-30]).max() < 1.05 * 12500 * 30 * PERIOD
