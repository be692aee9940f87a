"""The compiler's eddy stage, judged by SciPy's simulation of the field that a program gives."""

import tracemalloc

import numpy as np
import pytest
from scipy import signal

from labscript_fesh.coil.eddy import EddyCurrents
from labscript_fesh.coil.mains import Mains
from labscript_fesh.errors import InputError
from labscript_fesh.program.plan import eddy_filter
from tests.bench import minimum_jerk
from tests.program.shots import PERIOD, PLAIN, STEP, TUNED, compiled, played, timeline

TERMS = EddyCurrents([0.05, 0.01], [2e-3, 20e-3])
FOUR = EddyCurrents([0.1, -0.04, 0.2, 0.03], [3e-4, 1e-3, 5e-3, 30e-3])


def field(amps, terms=TERMS, before=0.0):
    """The mean over each sample, in amperes, from eight steps to a sample."""
    fine = np.repeat(amps - before, 8)
    total = fine.copy()
    for fraction, tau in zip(terms.fraction, terms.time_constant, strict=True):
        kept = np.exp(-PERIOD / 8 / tau)
        lagged = signal.lfilter([(1 - kept) / 2] * 2, [1, -kept], fine)
        total -= fraction * (fine - lagged)
    return total.reshape(-1, 8).mean(axis=1) + before


def from_level(amps, gains=TUNED, terms=TERMS, **options):
    return timeline(gains, default_value=amps, eddy_currents=terms, **options)


@pytest.mark.parametrize("terms", [TERMS, FOUR], ids=["two", "four"])
@pytest.mark.parametrize("gains", [PLAIN, TUNED], ids=["plain", "tuned"])
def test_the_field_follows_the_script(terms, gains):
    line = from_level(100, gains, terms)
    line.current(0.01, 0.02, minimum_jerk(100, 200, 0.02))
    line.current(0.05, 0.03, lambda t: 200 + 2 * np.sin(2 * np.pi * 100 * t))
    program, warnings = compiled(line, 0.7)
    (shot,) = played(program)
    assert np.abs(field(shot.amps, terms, 100) - line.scripted(shot.t)).max() < 5e-4
    assert not warnings and shot.value[-1] == round(200 / STEP) and len(program.words) < 3000


@pytest.mark.parametrize(
    ("initial", "final"), [(200, 210), (210, 200), (20, 300), (300, 349), (200, 5)]
)
def test_a_step_gives_the_time_that_the_field_needs(initial, final):
    line = from_level(initial)
    time = line.step(0.01, final)
    program, warnings = compiled(line, 0.4)
    (shot,) = played(program)
    off = np.abs(field(shot.amps, before=initial) - final) > max(1e-4 * final, 0.01)
    settled = shot.t[off][-1] - 0.01
    assert settled <= time < 1.3 * settled + 3e-4
    assert 0 < shot.amps.min() and shot.amps.max() <= 350
    assert any("to cancel the eddy currents" in text for text in warnings) == (final in (349, 5))


def test_after_a_switch_off_the_field_takes_its_own_time():
    assert from_level(100).step(0.01, 0) == pytest.approx(0.02 * np.log(1 / 0.01), rel=0.03)


@pytest.mark.parametrize(
    ("options", "most"),
    [({"limits": (0, 201)}, 201), ({"supply_voltage": 6.4, "coil_resistance": 0.03}, 6.4 / 0.03)],
)
def test_with_no_room_it_does_what_it_can_and_warns(options, most):
    line = from_level(100, PLAIN, **options)
    line.current(0.01, 0.003, lambda t: 100 + t / 0.003 * 100, name="fast ramp")
    program, warnings = compiled(line, 0.2)
    (shot,) = played(program)
    assert len(warnings) == 1 and "fast ramp" in warnings[0] and "the field lags" in warnings[0]
    error, top = field(shot.amps, before=100) - line.scripted(shot.t), shot.amps.max()
    assert 200.9 < top <= most and error.min() < -0.1 and error.max() < 1e-3
    assert np.abs(error[shot.amps < top]).max() < 2e-3


@pytest.mark.parametrize("gains", [PLAIN, TUNED], ids=["plain", "tuned"])
@pytest.mark.parametrize("final", [50, 150])
def test_a_ramp_at_max_slew_still_compiles(gains, final):
    line = from_level(100, gains, max_slew=1000, ramp_down_rate=1000, manual_rate=1000)
    line.current(0.01, 0.05, lambda t: 100 + t / 0.05 * (final - 100))
    line.wait(0.0605)
    program, warnings = compiled(line, 0.1)
    shot, _ = played(program)
    assert np.abs(np.diff(shot.amps)).max() <= 1000 * PERIOD + 2 * STEP
    assert any("the field lags" in text for text in warnings)


@pytest.mark.parametrize(("pause", "warned"), [(0.003, True), (0.3, False)])
def test_a_wait_holds_the_written_current_and_warns_if_it_comes_early(pause, warned):
    line = from_level(100)
    line.current(0.01, 0.01, minimum_jerk(100, 150, 0.01))
    line.wait(0.02 + pause)
    program, warnings = compiled(line, 0.4)
    before, after = played(program)
    assert {before.value[-1], before.wait_value, *after.value} == {round(150 / STEP)}
    early = before.t < 0.019 + pause - 2 * PERIOD
    assert np.abs(field(before.amps, before=100) - line.scripted(before.t))[early].max() < 5e-4
    assert ["a wait before the eddy currents" in text for text in warnings] == [True] * warned


def test_a_shot_that_stays_on_is_left_at_the_written_current():
    line = from_level(100, hold_after_shot=True, continuous_current=200)
    line.current(0.01, 0.01, minimum_jerk(100, 150, 0.01))
    program, (warning,) = compiled(line, 0.023)
    assert played(program)[0].value[-1] == round(150 / STEP) and "the shot's end" in warning


def test_off_and_open_loop_are_left_alone_but_their_eddy_currents_count():
    def shot(terms):
        line = from_level(100, terms=terms)
        line.gate(0.01, 0, 4.0)
        line.off(0.02)
        line.current(0.025, 0.02, minimum_jerk(0, 50, 0.02))
        return played(compiled(line, 0.1)[0])[0]

    plain, corrected = shot(None), shot(TERMS)
    assert np.array_equal(plain.drive, corrected.drive)
    assert np.array_equal(*(each.value[each.t < 0.025] for each in (plain, corrected)))
    flowing = np.where(plain.t < 0.02, np.interp(4.0, TUNED.gate, TUNED.current), corrected.amps)
    flowing[plain.t < 0.01] = 100
    assert np.abs(field(flowing, before=100) - 50)[plain.t > 0.045].max() < 2e-3


def test_the_limits_still_apply_to_what_is_written():
    line = from_level(100, PLAIN, max_slew=1000, ramp_down_rate=1000, manual_rate=1000)
    line.step(0.01, 110)
    with pytest.raises(InputError, match="max_slew"):
        compiled(line, 0.1)


def test_the_correction_leaves_room_for_that_of_the_mains():
    line = from_level(90, limits=(0, 100), mains=Mains([1], [0.02], [0], "A"))
    line.current(0.01, 0, 99.9)
    program, _ = compiled(line, 0.1)
    assert 99.95 < played(program)[0].amps.max() <= 100 - 0.02


def test_a_move_that_outlasts_the_eddy_currents_leaves_no_correction_behind():
    line = timeline(TUNED, max_slew=5000, eddy_currents=EddyCurrents([0.05], [3e-4]))
    line.current(0.001, 0, 100)
    assert played(compiled(line, 0.1)[0])[0].amps[-1] == pytest.approx(100, abs=1e-4)


def test_small_pieces_give_the_same_path(monkeypatch):
    def amps():
        line = from_level(100)
        for n in range(6):
            line.step(0.01 + 0.011 * n, 100 + 10 * (n % 3))
        line.wait(0.0721)
        return np.concatenate([each.amps for each in played(compiled(line, 0.2)[0])])

    whole = amps()
    monkeypatch.setattr(eddy_filter, "_PIECE_ROWS", 500)
    assert np.abs(amps() - whole).max() < 2e-3


def test_an_hour_of_holding_costs_no_more_than_a_second():
    def cost(seconds):
        line = from_level(100, max_on_time=4000)
        line.current(0.01, 0.02, minimum_jerk(100, 200, 0.02))
        line.acquire(0, 0.1)
        tracemalloc.start()
        words = len(compiled(line, seconds)[0].words)
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return words, peak

    (short_words, short_bytes), (words, size) = cost(1), cost(3600)
    assert words < short_words + 100 and size < 1.2 * short_bytes
