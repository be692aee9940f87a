import math
import tracemalloc
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest

from gateware_amaranth.interface.records import Drive, Kind
from labscript_fesh import Gains, GainSchedule
from labscript_fesh.errors import InputError
from labscript_fesh.program.timeline import calls_of, compile_together
from labscript_fesh.program.wire.records import parse
from labscript_fesh.program.written import sample as stage1_sample
from labscript_fesh.program.written.instructions import FromPresent
from tests.program.shots import PERIOD, STEP, compiled, played, timeline


def kinds(program):
    return [record.kind.name for record in parse(program.words)]


def test_an_instruction_on_a_sample_takes_that_sample_whatever_its_float_error():
    for t in (10 * PERIOD, 10 * PERIOD + 1e-13, 10 * PERIOD - 1e-13, 9.01 * PERIOD):
        line = timeline()
        line.current(t, 0, 1)
        assert played(line.compile(0.001))[0].drive.argmax() == 9


def test_a_wait_holds_the_value_from_just_before_it():
    line = timeline()
    line.current(0, 0.0032, lambda t: 1000 * t)
    line.wait(0.0032)
    line.current(0.0032, 0, 9)
    before, after = played(line.compile(0.004))
    assert len(before.t) == 99
    assert before.wait_value == round(3.2 / STEP)
    assert after.t[0] == pytest.approx(0.0032 + PERIOD)
    assert after.value[0] == round(9 / STEP)


def test_an_edge_at_a_ramps_very_end_comes_after_the_wait():
    line = timeline()
    line.current(0, 0.01, lambda t: np.where(t < 0.01, 5, 7))
    line.wait(0.01)
    before, after = played(line.compile(0.02))
    assert (before.wait_value, after.value[0]) == (round(5 / STEP), round(7 / STEP))


def test_the_sequencer_never_meets_more_records_at_once_than_it_has_time_for():
    line = timeline()
    for k in range(1, 9):
        line.wait(0.001 + k * 3e-6)
        for t in (0.001 + k * 3e-6, 0.001 + k * 3e-6 - 1e-6):
            line.set_gains(t, GainSchedule([0], k, 1, 0))
            line.set_gains(t, Gains(k))
    between = "".join(kind[0] for kind in kinds(line.compile(0.002))).split("H")
    assert "".join(between).count("W") == 8
    assert set(between) <= {"", "W", "SG", "WSG", "E"}


def test_gains_change_at_their_sample_and_a_schedule_is_stored_once():
    line = timeline()
    schedule = GainSchedule([0, 100], [1, 2], 5, 0)
    line.set_gains(30 * PERIOD, schedule)
    line.set_gains(10 * PERIOD, schedule)
    line.set_gains(19.5 * PERIOD, Gains(3))
    program = line.compile(0.01)
    changes = played(program)[0].changes
    assert changes == [(9, Kind.SCHEDULE), (19, Kind.GAINS), (29, Kind.SCHEDULE)]
    assert (len(program.gain_table), program.default_rows) == (3, 1)


@pytest.mark.parametrize("rate", [31250, 125000])
def test_only_the_windows_are_recorded(rate):
    line = timeline(sample_rate=rate)
    line.current(0.10001, 0.1, lambda t: 100 * t)
    line.off(0.30001)
    line.acquire(0.05001, 0.12001)
    line.acquire(0.50001, 0.60001)
    (section,) = played(line.compile(1))
    t = section.t
    expected = ((t > 0.05001) & (t < 0.12001)) | ((t > 0.50001) & (t < 0.60001))
    assert np.array_equal(section.record, expected)


@pytest.mark.parametrize("window, recorded", [((1.5, 2.5), 1), (None, 2)])
def test_a_wait_is_recorded_if_a_window_spans_it_or_by_default_if_the_coil_is_on(window, recorded):
    line = timeline()
    if window:
        line.acquire(*window)
    line.current(2.9, 0, 1)
    for t in (1, 2, 3):
        line.wait(t)
    flags = [section.wait.recorded for section in played(line.compile(4))[:-1]]
    assert flags == [wait == recorded for wait in range(3)]


@pytest.mark.parametrize("hold, last, drive", [(0, 5, 0), (1, 5, Drive.CURRENT), (1, -1, 0)])
def test_the_end_holds_only_if_asked_and_sees_an_instruction_at_the_stop(hold, last, drive):
    line = timeline(hold_after_shot=bool(hold), limits=(-1, 350), continuous_current=5)
    line.current(0, 0, 1)
    line.current(0.01001, 0, last)
    program = line.compile(0.01001)
    assert list(parse(program.words))[-1].drive == drive
    assert played(program)[0].value[-1] == round(max(last, 0) / STEP)


def test_a_hold_longer_than_a_record_can_count():
    program = timeline().compile(1000)
    assert sum(record.samples for record in parse(program.words)) == 31_250_000


@pytest.mark.parametrize(
    "duration, stop, words",
    [(1, 1e5, "the shot lasts 100000 s.*8589 s"), (2000, 2001, "the record lasts 2001 s.*1073 s")],
)
def test_what_is_too_long_is_refused_before_memory_is_spent(duration, stop, words):
    line = timeline(max_on_time=math.inf)
    line.current(0, duration, np.sqrt)
    tracemalloc.start()
    with pytest.raises(InputError, match=words):
        line.compile(stop)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 1e6


def test_a_program_that_outgrows_the_board_is_refused_without_evaluating_the_rest():
    asked = []

    def noise(t):
        asked.append(len(t))
        return np.random.default_rng(0).random(len(t))

    line = timeline(max_on_time=math.inf)
    line.current(0, 1000, noise)
    with pytest.raises(InputError, match="too big for the board, which holds 40,960 words"):
        line.compile(1000, board="saturn")
    assert sum(asked) < 0.1 * 31_250_000


@pytest.mark.filterwarnings("ignore:.*cannot reverse")
@pytest.mark.parametrize("seed", range(20))
def test_random_shots_follow_a_sample_by_sample_reading_of_the_script(seed, monkeypatch):
    if seed % 2:
        monkeypatch.setattr(stage1_sample, "PIECE_ROWS", seed**2)
    rng = np.random.default_rng(seed)
    line = timeline(limits=(-50, 350))
    microseconds = np.cumsum(rng.choice([3, 32, 50, 700, 6400], 40)).tolist()
    script, waits = [(0, 0, Drive.OFF, 0, 0)], []
    for start, following in zip(microseconds, microseconds[1:], strict=False):
        drive, length = Drive(rng.integers(3)), int(rng.integers(following - start + 1))
        a, b = rng.uniform(-20 * (drive == Drive.CURRENT), 10, 2)
        script.append((start, length, drive, a, (b - a) / max(length, 1)))
        if rng.random() < 0.2 and start > max(waits, default=0) + 32:
            waits.append(start)
            line.wait(start / 1e6)
    for index in rng.permutation(len(script) - 1) + 1:
        start, length, drive, a, slope = script[index]
        if drive == Drive.OFF:
            line.off(start / 1e6)
        else:
            add = line.current if drive == Drive.CURRENT else line.gate
            add(start / 1e6, length / 1e6, lambda t, a=a, slope=slope: a + slope * t * 1e6)

    for section in played(line.compile(microseconds[-1] / 1e6)):
        for t, found, code in zip(
            np.rint(section.t * 1e6), section.drive, section.value, strict=True
        ):
            start, length, drive, a, slope = max(each for each in script if each[0] <= t)
            wanted = a + slope * min(t - start, length)
            wanted /= STEP if drive == Drive.CURRENT else 10 / (2**20 - 1)
            if drive == Drive.OFF or wanted < -0.5:
                assert (found, code) == (Drive.OFF, 0)
            else:
                assert found == drive and abs(code - wanted) < 1


def test_an_hour_of_holding_and_a_long_ramp_take_bounded_memory():
    def peak(ramp, hold):
        line = timeline(max_on_time=math.inf)
        line.current(0, ramp, lambda t: t)
        line.acquire(1, 1.1)
        tracemalloc.start()
        line.compile(ramp + hold)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    assert peak(0.1, 3600) < 2e6
    assert peak(280, 1) < 1.1 * peak(140, 1) < 400e6


def test_the_default_record_goes_on_after_off_but_not_for_ever():
    line = timeline()
    line.current(0.01, 0, 5)
    line.off(0.1)
    (section,) = played(line.compile(1))
    assert section.t[section.record][[0, -1]] == pytest.approx([0.01, 0.12], abs=2 * PERIOD)


def test_each_averaged_window_and_each_side_of_a_wait_begins_a_block():
    line = timeline()
    line.acquire(10.5 * PERIOD, 50.5 * PERIOD, decimation=8)
    line.acquire(60.5 * PERIOD, 200 * PERIOD, decimation=16)
    line.wait(100 * PERIOD)
    before, after = played(line.compile(0.01))
    assert [at for at, _ in before.changes] == [10, 50, 60, 99]
    assert before.average[[9, 10, 49, 50, 60]].tolist() == [0, 8, 8, 0, 16]
    assert after.changes[0] == (0, Kind.AVERAGE) and after.average[[0, -1]].tolist() == [16, 0]


@pytest.mark.parametrize(
    "kind", [np.float32, np.float16, np.longdouble, Fraction, Decimal, np.array, np.atleast_1d]
)
def test_numbers_of_any_type(kind):
    def words(convert):
        line = timeline()
        line.current(convert(0.125), convert(0.25), lambda t: convert(3.5))
        line.current(convert(0.5), convert(0), convert(7.25))
        line.wait(convert(0.625))
        line.acquire(convert(0.25), convert(0.75))
        return line.compile(convert(1)).words.tolist()

    assert words(kind) == words(float)


def test_asking_for_the_present_value_evaluates_each_instruction_once():
    line, calls = timeline(), []

    def rise(now):
        calls.append(now)
        return now + 1

    for index in range(1, 101):
        line.current(index, 0, FromPresent(rise))
        assert calls_of(line).present(Drive.CURRENT, index + 0.5, "ramp") == index
    assert len(calls) == 100
    line.current(90.5, 0, 7)
    assert calls_of(line).present(Drive.CURRENT, 100, "ramp") == 17
    assert calls_of(line).present(Drive.CURRENT, 50, "ramp") == 50


@pytest.mark.parametrize(
    "lower, final, duration, words",
    [
        (-350, 10, 0.1, "limits=(-350.0, 350.0) reach far below zero"),
        (-100, -60, 0.1, "at t = 0.1 s goes down to -60 A"),
        (-100, -1, 0.1, None),
        (-100, -60, 0, None),
    ],
)
def test_a_script_that_seems_to_reverse_the_current_is_warned(lower, final, duration, words):
    line = timeline(limits=(lower, 350))
    line.current(0.1, duration, (lambda t: 60 + (final - 60) * t / 0.1) if duration else final)
    _, warnings = compiled(line, 0.3)
    found = [each for each in warnings if "cannot reverse" in each]
    assert [words in each for each in found] == [True] * bool(words)


def test_zero_may_mean_off():
    line = timeline(zero_is_off=True)
    line.current(0, 0.0032, lambda t: np.maximum(1 - 500 * t, 0))
    (section,) = played(line.compile(0.01))
    assert np.array_equal(section.drive == Drive.CURRENT, section.t < 0.002)


@pytest.mark.parametrize("piece", [1 << 20, 50])
def test_what_was_scripted_can_be_asked_for(piece, monkeypatch):
    monkeypatch.setattr(stage1_sample, "PIECE_ROWS", piece)
    line = timeline()
    line.current(0.0032, 0.0064, lambda t: 1000 * t)
    line.wait(0.01)
    line.gate(0.02, 0, 1)
    line.off(0.03)
    line.compile(0.04)
    times = [0.001, 0.0064 - 1e-6, 0.0064 + 1e-6, 0.01 + 1e-6, 0.025, 0.05]
    assert line.scripted(times) == pytest.approx([0, 3.2, 3.2, 6.4, np.nan, 0], nan_ok=True)


def test_coils_share_a_boards_memory_by_need():
    def noisy(seconds):
        line = timeline()
        line.current(0, seconds, lambda t: np.random.default_rng(0).random(len(t)))
        line.acquire(0, 0.01)
        return line

    options = {"board": "saturn", "names": {0: "bias", 2: "quad"}}
    programs = compile_together({0: noisy(1.1), 2: noisy(0.05)}, 2, **options)
    assert len(programs[0].words) > 0.8 * 40960
    with pytest.raises(InputError, match="^bias and quad: the programs have 46,"):
        compile_together({0: noisy(1.1), 2: noisy(0.4)}, 2, **options)
    with pytest.raises(InputError, match="^quad: the current instruction at t = 0 s makes"):
        compile_together({0: noisy(0.1), 2: noisy(1.5)}, 2, **options)
