"""What is marked with no `require`, and above all what is not."""

import re

import numpy as np
import pytest

from labscript_fesh import Gains, GainSchedule
from labscript_fesh.coil.eddy import EddyCurrents
from labscript_fesh.program import Timeline
from tests.bench import SCHEDULE, Bench, minimum_jerk, plant_file, settings, url
from tests.script.shots import EXAMPLES

TUNED = GainSchedule.load(EXAMPLES / "gains.csv")
PAPER = {"feed_forward": False, "planning": False}
#: The default coil then reaches 294 A and no more.
SAGGED = 9.4


def run(line, stop, **rig):
    with Bench(**rig) as bench:
        result = bench.shot(line.compile(stop, warn=lambda _: None), timeout=1)
    assert result.error is None
    return result


def short_hold(hold, gains=TUNED, eddy_currents=None, **changes):
    line = Timeline(settings(**changes), gains, eddy_currents=eddy_currents)
    line.step(0.001, 100)
    end = 0.02 + line.step(0.02, 300) + hold
    line.step(end, 130)
    line.off(end + 0.02)
    return line, end


@pytest.mark.parametrize(
    ("hold", "options"),
    [
        (0.03, {}),
        (0.015, {}),
        (0.03, PAPER),
        (0.04, {"gains": Gains(1, 5000)}),
        (0.03, {"eddy_currents": EddyCurrents([0.02], [0.02])}),
    ],
)
def test_a_hold_that_ends_two_percent_short_is_marked(hold, options):
    line, end = short_hold(hold, **options)
    assert run(line, end + 0.025).missed == ""
    result = run(line, end + 0.025, supply=SAGGED)
    asked, short = re.fullmatch(
        r"the current never reached the (\S+) A that was set at t = \S+ s: it stayed (\S+) A short",
        result.missed,
    ).groups()
    assert float(asked) - float(short) == pytest.approx(result.current.max(), abs=0.1)
    assert 290 < result.current.max() < 294.5


@pytest.mark.parametrize(("seconds", "decimation"), [(0.002, 1), (0.01, 64)])
def test_it_is_marked_if_only_its_end_is_recorded(seconds, decimation):
    line, end = short_hold(0.03)
    line.acquire(end - seconds, end, decimation=decimation)
    assert run(line, end + 0.025).missed == ""
    assert "never reached the 300 A" in run(line, end + 0.025, supply=SAGGED).missed


def test_it_is_marked_if_it_is_spent_in_a_wait():
    line, end = short_hold(0.001)
    line.wait(end)
    assert run(line, end + 0.025, wait=0.03).missed == ""
    assert "never reached the 300 A" in run(line, end + 0.025, wait=0.03, supply=SAGGED).missed


@pytest.mark.parametrize("rate", [7812.5, 31250, 125000])
@pytest.mark.parametrize("shape", [50.0, lambda t: 50 * np.sin(np.pi * t / 0.003)])
def test_short_pulses_with_the_supply_off_are_marked(shape, rate):
    line = Timeline(settings(sample_rate=rate), TUNED if rate > 1e4 else Gains(0.3, 2000))
    for n in range(3):
        line.current(0.002 + 0.01 * n, 0.003, shape)
        line.off(0.005 + 0.01 * n)
    assert "never reached" in run(line, 0.03, fault="supply_off", sample_rate=rate).missed


def test_a_current_that_leaves_a_hold_is_marked_although_it_comes_back():
    line = Timeline(settings(), TUNED)
    line.step(0.001, 100)
    with Bench() as bench:
        bench.upload(line.compile(0.2))
        bench.arm()
        for present, seconds in ((False, 0.1), (True, 0.008), (False, 0)):
            bench.rig.set_fault("supply_off", present)
            bench.rig.run(seconds)
        result = bench.finish(1)
    assert result.error is None and abs(result.current[result.t < 0.2][-1] - 100) < 0.1
    assert "left its set-point of 100 A by -" in result.missed


def test_a_loop_that_oscillates_within_the_tracking_tolerance_is_marked(tmp_path):
    line = Timeline(settings(tracking_tolerance=100), Gains(0, 60000))
    line.current(0.001, 0.01, minimum_jerk(0, 30, 0.01))
    result = run(line, 0.08, plant=plant_file(tmp_path, gate_resistance=3000))
    assert np.ptp(result.current[(result.t > 0.07) & (result.t < 0.08)]) > 5
    assert "left its set-point of 30 A" in result.missed


def test_a_validation_adc_that_is_far_off_is_marked_below_its_own_trip():
    line = Timeline(settings(), TUNED)
    line.step(0.001, 60)
    missed = run(line, 0.02, fault="validation_gain").missed
    assert missed.startswith("the validation ADC's reading never reached the 60 A")


def test_inside_a_required_window_the_scripts_own_tolerance_rules(lab):
    for start, missed in ((0.001, False), (0.045, True)):
        coil = (lab := lab.again()).start()
        coil.constant(0.001, 300)
        coil.constant(0.035, 100)
        coil.require(start, 0.05, 400)
        lab.stop(0.05)
        assert bool(lab.run(url(supply=SAGGED)).missed) == missed


def test_a_slow_loop_that_gets_there_in_the_end_is_not_marked():
    line = Timeline(settings(saturation_time=0.01), Gains(0.3, 1000))
    line.step(0.001, 5)
    result = run(line, 0.25)
    assert result.current[result.t < 0.07].max() < 1 and result.missed == ""


def random_script(seed, gains, changes):
    """Every pulse is large or long enough for a loop with no feed-forward to open the gate."""
    rng, line = np.random.default_rng(seed), Timeline(settings(**changes), gains)
    t, level = 0.001 + line.step(0.001, 80) + 0.005, 80.0
    for kind in rng.choice(["step", "ramp", "zero", "sine", "wait"], 6):
        final, length = rng.uniform(20, 280) * (kind != "zero"), 10 ** rng.uniform(-3, -1.5)
        if kind == "step":
            t, level = t + line.step(t, final), final
        elif kind == "sine":
            angfreq, size = 10 ** rng.uniform(2.3, 4), min(level, 3)
            line.current(t, length, lambda x, a=level, b=size, w=angfreq: a + b * np.sin(w * x))
            line.current(t := t + length, 0, level)
        elif kind == "wait":
            line.wait(t)
        else:
            line.current(t, length, minimum_jerk(level, final, length))
            t, level = t + length, final
        t += 10 ** rng.uniform(-4, -1.7)
    return line.compile(t, warn=lambda _: None)


@pytest.mark.parametrize(
    ("gains", "changes", "plant"),
    [
        (TUNED, {}, {}),
        (TUNED, {}, {"threshold": 2.8, "resistance": 0.033}),
        (TUNED, {}, {"inductance": 200e-6, "gate_resistance": 330}),
        (TUNED, {"planning": False}, {"inductance": 400e-6}),
        (SCHEDULE, PAPER, {}),
        (Gains(1, 5000), {}, {}),
    ],
)
def test_no_shot_that_follows_its_script_is_marked(tmp_path, gains, changes, plant):
    with Bench(heat=1, plant=plant_file(tmp_path, **{"mosfets": 3} | plant)) as bench:
        for seed in range(8):
            result = bench.shot(random_script(seed, gains, changes))
            assert (result.error, result.missed) == (None, ""), seed
