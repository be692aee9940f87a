"""The compiler refuses what the controller would trip on, and little more."""

import re
from dataclasses import replace

import numpy as np
import pytest

from labscript_fesh import GainSchedule
from labscript_fesh.driver import Controller, Fault
from labscript_fesh.errors import InputError
from labscript_fesh.program import CoilSettings, Timeline
from labscript_fesh.program.written.instructions import FromPresent
from tests.program.shots import TUNED, UNMODELLED, compiled, played, timeline

GAINS = GainSchedule(
    [1, 10, 40, 150, 350], [0.5, 0.85, 1.5, 3, 4], [1e5, 2.7e4, 1.2e4, 6e3, 4e3], 0
)
BENCH = {"limits": (0, 350), "supply_voltage": 12.5, "coil_resistance": 0.032}


def pulse(hold, **options):
    line = Timeline(CoilSettings(**BENCH | options), GAINS)
    line.current(
        0.01,
        0.1,
        lambda t: 200 * np.sin(np.pi * t / 0.2) ** 2,
        name="ramp",
        origin="shot.py, line 7",
    )
    line.off(0.11 + hold)
    return line.compile(0.12 + hold)


def longest_hold(**options):
    low, high = 0.0, 2.0
    while high - low > 1e-6:
        middle = (low + high) / 2
        try:
            pulse(middle, **options)
            low = middle
        except InputError:
            high = middle
    return low


def fault_of(program):
    with Controller("virtual://coil") as controller:
        controller.upload(program)
        controller.arm()
        return controller.finish().fault


@pytest.mark.parametrize(
    "options, fault, expected, margin",
    [
        ({"max_on_time": 0.3}, Fault.ON_TIME, 0.2, 2e-4),
        # 1280 W in the coil at 200 A, and 3/8 of that on the ramp; 1220 W in the MOSFETs.
        ({"coil_budget": (0, 500)}, Fault.COIL_HEAT, 490 / 1280 - 0.0375, 0.02),
        ({"mosfet_budget": (220, 500)}, Fault.MOSFET_HEAT, 0.432, 0.02),
    ],
)
def test_the_longest_shot_that_compiles_runs_and_a_longer_one_trips(
    options, fault, expected, margin
):
    hold = longest_hold(**options)
    assert hold == pytest.approx(expected, abs=0.003)
    assert fault_of(pulse(hold, **options)) == Fault.NONE
    (keyword,) = options
    with pytest.raises(InputError, match=rf"the ramp at t = 0.01 s \(shot.py, line 7\).*{keyword}"):
        pulse(hold + margin, **options)
    unchecked = replace(pulse(hold + margin), settings=CoilSettings(**BENCH | options))
    assert fault_of(unchecked) == fault


def test_the_ramp_down_after_the_stop_counts_as_on_time():
    line = Timeline(CoilSettings(limits=(0, 350), max_on_time=0.32, ramp_down_rate=1000), GAINS)
    line.current(0, 0.1, lambda t: 1000 * t)
    assert fault_of(line.compile(0.2199)) == Fault.NONE
    with pytest.raises(InputError, match="automatic ramp-down from 100 A.*max_on_time"):
        line.compile(0.2201)


def test_off_restarts_the_on_time_and_sheds_heat_but_saves_no_credit():
    def two_pulses(gap, **options):
        line = Timeline(CoilSettings(**BENCH | options), GAINS)
        for start in (50, 51 + gap):
            line.current(start, 0, 100)  # 320 W
            line.off(start + 1)
        return line.compile(60)

    two_pulses(0.001, max_on_time=1)
    two_pulses(1.0, coil_budget=(120, 300))
    with pytest.raises(InputError, match=r"at t = 51.5 s takes the stored heat to 3(39|40)"):
        two_pulses(0.5, coil_budget=(120, 300))


def test_slew_counts_ramps_and_steps_but_not_off():
    def shot(build):
        line = Timeline(CoilSettings(limits=(0, 350), max_slew=1000), GAINS)
        line.current(0.01, 0.1, lambda t: 1000 * t)
        build(line)
        line.compile(1)

    shot(lambda line: line.off(0.5))
    shot(lambda line: (line.wait(0.11), line.current(0.11, 0.1, lambda t: 100 - 1000 * t)))
    with pytest.raises(InputError, match="at t = 0.2 s changes the current at 1001 A/s"):
        shot(lambda line: line.current(0.2, 0.01, lambda t: 100 + 1001 * t))
    with pytest.raises(InputError, match="at t = 0.2 s changes the current at 31250 A/s"):
        shot(lambda line: line.current(0.2, 0, 99))
    with pytest.raises(InputError, match="at t = 0.3 s .*max_slew"):
        shot(lambda line: (line.off(0.2), line.current(0.3, 0, 100)))


def test_more_than_the_supply_can_give_is_refused():
    with pytest.raises(InputError, match="reaches 200 A.*only 156.2 A"):
        pulse(0.1, supply_voltage=5)


@pytest.mark.parametrize("budget", ["coil_budget", "mosfet_budget"])
def test_the_ramp_down_after_the_stop_counts_as_heat(budget):
    def shot(joules):
        line = timeline(**BENCH, **{budget: (0, joules)}, ramp_down_rate=200)
        line.current(0, 0, 200)
        line.compile(0.001)

    # The integrals of I * I * R and of I * (V - I * R), over a second from 200 A to nothing.
    exact = {"coil_budget": 1280 / 3, "mosfet_budget": 1250 - 1280 / 3}[budget]
    shot(1.01 * exact / 0.98)
    with pytest.raises(InputError, match=f"automatic ramp-down from 200 A.*{budget}"):
        shot(0.99 * exact / 0.98)


def test_open_loop_counts_with_its_ramp_down_and_with_the_current_that_the_schedule_expects():
    def shot(stop, **options):
        line = timeline(UNMODELLED, **BENCH, **options)
        line.gate(0, 0, 6)
        line.compile(stop)

    shot(0.69, max_on_time=1)
    with pytest.raises(InputError, match="ramp-down from 6 V at gate_ramp_down_rate=20 V/s"):
        shot(0.71, max_on_time=1)
    with pytest.raises(InputError, match="gate instruction at t = 0 s takes .* to 392. J"):
        shot(1, coil_budget=(0, 1000))


def test_the_ramp_to_a_default_value_counts():
    timeline(default_value=200, manual_rate=400, max_on_time=1).compile(0.4)
    with pytest.raises(InputError, match="default_value.*counted from before the shot"):
        timeline(default_value=200, manual_rate=400, max_on_time=1).compile(0.6)


@pytest.mark.parametrize(
    "build, words",
    [
        (lambda line: (line.gate(0.01, 0, 2), line.current(0.02, 0, 200)), "open loop"),
        (lambda line: line.current(0, 0, 200), "at t = 0 s"),
        (lambda line: (line.current(0.09999, 0, 1), line.wait(0.1), line.off(0.1)), "0.09999"),
        (lambda line: (line.wait(0.1), line.current(0.1, 0, 1)), "at t = 0.1 s"),
        (lambda line: line.current(0, 0.1, lambda t: 900 * t), "automatic ramp-down"),
    ],
)
def test_no_way_leads_round_max_slew(build, words):
    line = timeline(max_slew=1000, ramp_down_rate=2000)
    build(line)
    with pytest.raises(InputError, match="max_slew") as refusal:
        compiled(line, 0.2)
    assert words in str(refusal.value)


def test_time_at_or_below_the_continuous_current_is_no_on_time():
    def shot(idle, **options):
        line = timeline(max_on_time=1, **options)
        for start in (0, 16):
            line.current(start, 0, 100)
            line.current(start + 0.9, 0, idle)
        compiled(line, 40)

    shot(0)
    shot(25, continuous_current=25)
    with pytest.raises(InputError, match="at t = 0.9 s keeps the coil on.*continuous_current"):
        shot(25.001, continuous_current=25)


@pytest.mark.parametrize(
    "options, words",
    [
        ({}, "trip max_on_time 7.53 s after it stops.*continuous_current=25"),
        ({"continuous_current": 25}, None),
        ({"max_on_time": np.inf}, None),
        # 20 W in the coil, of which it keeps 10: 24 J in the shot.
        ({"continuous_current": 25, "coil_budget": (10, 100)}, r"trip coil_budget 7\.[56]\d* s"),
        ({"continuous_current": 25, "coil_budget": (21, 100)}, None),
    ],
)
def test_a_hold_that_is_bound_to_trip_is_warned_of(options, words):
    line = timeline(**BENCH, hold_after_shot=True, **options)
    line.current(0, 0, 25)
    program, warnings = compiled(line, 2.4)
    assert program.start_current == 25
    assert [bool(re.search(words, each)) for each in warnings] == [True] * bool(words)


@pytest.mark.parametrize("default", [None, 25])
def test_a_held_current_lasts_until_a_late_first_instruction_or_there_is_a_warning(default):
    line = timeline(hold_after_shot=True, continuous_current=25, default_value=default)
    line.current(1e-3, 0, 25)
    program, warnings = compiled(line, 0.5)
    assert program.start_current == (default or 0)
    assert played(program)[0].amps[0] == pytest.approx(default or 0, abs=1e-4)
    assert any("give default_value=25" in each for each in warnings) == (default is None)


def test_a_ramp_starts_from_the_default_value_which_obeys_the_limits():
    line = timeline(default_value=25, max_slew=1000)
    line.current(0.01, 0.01, FromPresent(lambda now: lambda t: now + 500 * t))
    assert played(line.compile(0.03))[0].amps[[0, -1]] == pytest.approx([25, 30], abs=1e-4)
    with pytest.raises(InputError, match="default_value.*400 A, above its limit"):
        timeline(default_value=400)


def test_the_limit_includes_the_mains_correction(tmp_path):
    (tmp_path / "mains.csv").write_text("harmonic,amplitude (A),phase (deg)\n1,0.01,30\n")

    def shot(amps, mains):
        line = timeline(UNMODELLED, limits=(0, 100), mains=mains)
        line.current(0, 0.1, lambda t: amps * t / 0.1)
        return compiled(line, 0.2)[0]

    corrected, plain = shot(99.9, tmp_path / "mains.csv"), shot(99.9, None)
    assert np.array_equal(corrected.words, plain.words)
    assert corrected.mains.any() and plain.mains is None
    shot(99.995, None)
    with pytest.raises(InputError, match="with its corrections, above its limit of 100 A"):
        shot(99.995, tmp_path / "mains.csv")


def test_the_decay_after_off_counts_as_heat():
    def pulses(joules):
        line = timeline(TUNED, **BENCH, mosfet_budget=(0, joules))
        for start in 0.01 * np.arange(30):
            line.current(start, 0, 200)
            line.off(start + 0.004)
        return line.compile(0.3)

    with Controller("virtual://coil") as controller:
        result = controller.run(pulses(1000))
    joules = (result.current * (12.5 - 0.032 * result.current)).sum() * result.sample_period
    assert fault_of(pulses(1.04 * joules)) == Fault.NONE
    with pytest.raises(InputError, match="mosfet_budget"):
        pulses(joules)
