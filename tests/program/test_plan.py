"""What the planner makes of a script, read back from the program's words."""

import numpy as np
import pytest

from gateware_amaranth.interface.records import Kind
from labscript_fesh.coil.eddy import EddyCurrents
from tests.bench import Bench, minimum_jerk
from tests.program.shots import PERIOD, STEP, TUNED, UNMODELLED, compiled, played, timeline


def stepped(initial, final, gains=TUNED, **options):
    line = timeline(gains, **options)
    line.current(0, 0.05, minimum_jerk(0, initial, 0.05))
    return line, line.step(0.1, final)


@pytest.mark.parametrize(("initial", "final"), [(50, 200), (200, 50), (337.5, 335), (150, 151)])
def test_a_step_starts_on_time_goes_one_way_and_lands_when_step_says(initial, final):
    line, settles = stepped(initial, final)
    program, warnings = compiled(line, 0.15)
    (section,) = played(program)
    assert not warnings
    assert section.amps[(section.t > 0.06) & (section.t <= 0.1)] == pytest.approx(initial, abs=STEP)
    assert (np.diff(section.amps[section.t > 0.09]) * np.sign(final - initial) >= 0).all()
    landed = section.t[np.abs(section.amps - final) > STEP][-1] - 0.1
    assert settles - 4 * PERIOD < landed < settles


@pytest.mark.parametrize("tread", [1, 2, 3, 4])
def test_a_staircase_of_brief_steps_is_followed_as_it_goes(tread):
    line = timeline(TUNED, default_value=50)
    for n in range(100):
        line.current(0.001 + n * tread * PERIOD, 0, 50 + 0.1 * n)
    (section,) = played(compiled(line, 0.02)[0])
    assert np.interp(0.001 + 80 * tread * PERIOD, section.t, section.amps) == pytest.approx(
        58, abs=1
    )


def test_what_the_coil_can_follow_is_played_as_written_in_a_few_records():
    programs = []
    for planning in (True, False):
        line = timeline(TUNED, planning=planning)
        line.current(0.01, 0.1, minimum_jerk(0, 337.5, 0.1))
        line.off(1.01)
        programs.append(compiled(line, 1.03)[0])
    assert np.array_equal(programs[0].words, programs[1].words) and len(programs[0].words) < 30


def test_without_planning_a_step_is_played_as_written():
    (section,) = played(compiled(stepped(50, 200, planning=False)[0], 0.15)[0])
    assert set(section.amps[section.t > 0.06].round(3)) == {50, 200}


def test_a_slowed_ramp_gets_one_warning_that_says_how_late_it_lands():
    line = timeline(TUNED)
    line.current(0.01, 0.5e-3, minimum_jerk(0, 200, 0.5e-3))
    program, (warning,) = compiled(line, 0.05)
    (section,) = played(program)
    late = section.t[section.amps < 200 - STEP][-1] - 0.0105
    assert float(warning.split("lands ")[1].split()[0]) == pytest.approx(1e3 * late, abs=0.1)


def test_only_the_first_step_with_no_model_gets_a_warning():
    line, _ = stepped(50, 60, UNMODELLED)
    line.step(0.12, 70)
    (warning,) = compiled(line, 0.15)[1]
    assert "t = 0.1 s" in warning and "`fesh measure` and `fesh tune` again" in warning


def test_a_move_that_a_wait_interrupts_goes_on_from_where_it_was():
    line, _ = stepped(50, 300)
    line.wait(0.101)
    program, (warning,) = compiled(line, 0.15)
    before, after = played(program)
    assert "so the coil waits there" in warning
    assert 50 < before.amps[-1] <= before.wait_value * STEP <= after.amps[0] < 200
    assert after.amps[0] - before.amps[-1] < 4 and after.amps[-1] == pytest.approx(300)


def test_a_ramp_from_a_long_hold_at_zero_starts_as_well_as_one_from_off():
    ramp, errors = minimum_jerk(0, 100, 0.02), []
    for idling in (False, True):
        line = timeline(TUNED)
        if idling:
            line.current(0, 0, 0.0)
        line.current(1, 0.02, ramp)
        with Bench() as bench:
            bench.rig.watch()
            bench.shot(compiled(line, 1.03)[0]).check()
        truth = bench.rig.truth()
        inside = (truth.t > 1) & (truth.t < 1.02)
        errors.append(np.abs(truth.current[inside] - ramp(truth.t[inside] - 1)).max())
    assert errors[1] == pytest.approx(errors[0], rel=0.05)


def test_the_tail_of_an_eddy_correction_is_not_sent_sample_by_sample():
    line, _ = stepped(200, 210, eddy_currents=EddyCurrents([0.05, 0.01], [2e-3, 20e-3]))
    (section,) = played(compiled(line, 1)[0])
    assert 0.1 < section.t[section.kind == Kind.TRACK][-1] < 0.11
