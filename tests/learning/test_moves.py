"""Learning on the warm default coil, judged by the true current with no noise."""

import shutil

import numpy as np
import pytest

from labscript_fesh import Gains
from labscript_fesh.coil.loop import SENSOR_DELAY
from labscript_fesh.learning import learn
from labscript_fesh.program.learned.file import load_learned, save_learned
from labscript_fesh.program.wire.playback import Playback
from tests.learning.lab import AT, GAINS, Lab, quench, settling
from tests.steps import minimum_jerk


@pytest.fixture(scope="module")
def taught(tmp_path_factory):
    lab = Lab(tmp_path_factory.mktemp("taught"))
    lab.last_words = lab.rounds(4, quench(150), quench(130))
    return lab


@pytest.fixture
def lab(taught, tmp_path):
    lab = Lab(tmp_path)
    lab.count = taught.count
    shutil.copy(taught.file, lab.file)
    return lab


def corrected(lab, script):
    lab.compile(script)
    return lab.said[-1].partition(" moves have")[0]


@pytest.mark.parametrize("final", [150, 130, 140])
def test_a_quench_settles_also_between_two_that_were_learned(taught, final):
    before, slow = settling(*taught.replay(quench(final), learned=False), final)
    after, quick = settling(*taught.replay(quench(final)), final)
    assert before > 0.1 and slow > 2e-3
    assert after < before / 20 and quick < 1e-3


def test_it_says_how_wrong_each_move_was(taught, tmp_path):
    first = Lab(tmp_path).rounds(1, quench())
    assert "step from 200 to 150 A: off by 1." in first and "more rounds will help" in first
    assert "ramp from 0 to 200 A in 20 ms" in first
    assert "(at first 1." in taught.last_words and "only noise is left" in taught.last_words


def test_a_move_keeps_its_correction_in_another_script(lab):
    def script(coil):
        coil.current(0.002, 0.03, lambda t: 200 * t / 0.03)
        coil.wait(0.04)
        coil.step(0.06231, 150)
        coil.current(0.07231, 0.005, lambda t: 150 - 1e4 * t)
        return 0.08

    before, after = (settling(*lab.replay(script, it), 150, 0.02231, 0.01)[0] for it in (0, 1))
    assert after < before / 10
    assert corrected(lab, script) == "1 of 3"


def with_other_gains(coil):
    coil.set_gains(0.04, Gains(*(0.5 * it for it in vars(GAINS.at(150)).values())))
    return quench()(coil)


@pytest.mark.parametrize("script", [quench(100), quench(170), quench(250), with_other_gains])
def test_a_move_that_is_not_near_any_gets_none(lab, script):
    assert corrected(lab, script) == "1 of 2"
    program, samples = lab.compile(script)[0], np.arange(round(AT / 32e-6) + 1, 2100)
    (played,), (plain,) = (Playback(program, it).sections for it in (True, False))
    np.testing.assert_array_equal(played.at(samples), plain.at(samples))


def test_the_set_point_trace_is_the_plan(lab):
    learned, plain = (lab.compile(quench(), it) for it in (True, False))
    assert plain[0].path is None and len(learned[0].words) > len(plain[0].words)
    np.testing.assert_array_equal(learned[0].path, plain[0].words)
    first, second = (lab.play(it, "")[0][0].setpoint[:2200] for it in (learned, plain))
    np.testing.assert_array_equal(first, second)


WAVEFORMS = {
    "sine": (0.008, lambda t: 200 + 2 * np.sin(2 * np.pi * 1000 * t)),
    "slow sine": (0.02, lambda t: 200 + 10 * np.sin(2 * np.pi * 100 * t)),
    "ramp": (0.004, lambda t: 200 - 2e4 * t),
}


@pytest.mark.parametrize("name", WAVEFORMS)
def test_ramps_and_modulations_are_learned_wherever_they_fall(tmp_path, name):
    duration, waveform = WAVEFORMS[name]

    def script(at):
        def write(coil):
            coil.current(0.001, 0.02, minimum_jerk(200, 0.02))
            coil.current(at, duration, waveform)
            return at + duration + 0.005

        return write

    def error(learned, at=AT + 0.001013):
        t, current = lab.replay(script(at), learned)
        inside = (t > at + 3e-4) & (t < at + duration - 1e-4)
        # The true current is ahead of its reading by a fixed time.
        lag = SENSOR_DELAY + 16e-6
        return np.std(current[inside] - waveform(t[inside] - at + lag))

    lab = Lab(tmp_path)
    for shift in range(4):
        lab.rounds(1, script(AT + shift * 7e-6))
    assert error(True) < error(False) / 5


def test_a_round_that_made_it_worse_is_taken_back(lab):
    coils = load_learned(lab.file)
    lesson = next(it for it in coils[0].lessons if it.move["size"] == 50)
    lesson.correction = -2 * lesson.correction
    save_learned(lab.file, coils)
    assert settling(*lab.replay(quench()), 150)[0] > 0.3
    assert "made it worse and is taken back" in lab.rounds(1, quench())
    assert settling(*lab.replay(quench()), 150)[0] < 0.01


def test_an_error_that_creeps_up_is_taken_back(lab):
    good = load_learned(lab.file)[0].lessons[1].correction
    bump = np.exp(-(((np.arange(len(good)) - 70) / 10) ** 2))
    for amps in 0.015 * np.arange(1, 9):
        coils = load_learned(lab.file)
        coils[0].lessons[1].correction = good + amps * bump
        save_learned(lab.file, coils)
        said = lab.rounds(1, quench()).splitlines()[2]
    assert "step from 200 to 150 A" in said and "taken back" in said
    assert settling(*lab.replay(quench()), 150)[0] < 0.02


def test_it_follows_a_bench_that_has_changed(lab):
    lab.url = "virtual://coil?heat=0"
    assert settling(*lab.replay(quench()), 150)[0] > 0.1
    lab.rounds(5, quench())
    assert settling(*lab.replay(quench()), 150)[0] < 0.01


def test_a_move_that_is_too_fast_is_planned_more_slowly(tmp_path):
    (tmp_path / "plant.toml").write_text("inductance = 250e-6")
    lab, rise = Lab(tmp_path, f"virtual://coil?plant={tmp_path}/plant.toml"), quench(250, 100)
    times = []

    def timed(coil):
        coil.current(0.001, 0.02, minimum_jerk(100, 0.02))
        times.append(coil.step(AT, 250))
        return AT + 0.02

    lab.compile(timed)
    assert "planned more slowly" in lab.rounds(1, rise)
    assert "planned more slowly" not in lab.rounds(7, rise)
    lab.compile(timed)
    t, current = lab.replay(rise)
    assert times[1] > 1.5 * times[0]
    assert current.max() < 250.5
    assert np.abs(current[(t > AT + times[1]) & (t < AT + 0.019)] - 250).max() < 0.5


@pytest.mark.parametrize("settings", [{"limits": (0, 200)}, {"max_slew": 5e4}])
def test_a_correction_is_bounded_and_keeps_the_limits(tmp_path, settings):
    lab, rise = Lab(tmp_path, **settings), quench(200, 150)
    lab.rounds(1, rise)
    coils = load_learned(lab.file)
    for lesson in coils[0].lessons:
        lesson.correction = 1e3 * np.cos(np.arange(2000) / 5)
    save_learned(lab.file, coils)
    program, samples = lab.compile(rise)[0], np.arange(2150)
    played, plain = (
        Playback(program, it).sections[0].at(samples)[1] * lab.settings.amps_per_code
        for it in (True, False)
    )
    assert 1 < np.abs(played - plain)[round(AT / 32e-6) :].max() <= 12.501
    assert played.max() <= lab.settings.limits[1] + 1e-3
    assert np.abs(np.diff(played)).max() <= settings.get("max_slew", np.inf) * 32e-6 + 1e-3


def test_rounds_given_at_once_teach_as_much_as_one_by_one(taught, tmp_path):
    lab, shots = Lab(tmp_path), sorted(taught.folder.glob("*.h5"))
    learn(shots, lab.file)
    assert settling(*lab.replay(quench()), 150)[0] < 0.005
    content = lab.file.read_bytes()
    assert "8 of the shots had been learned from already." in learn(shots, lab.file).describe()
    assert lab.file.read_bytes() == content
