"""What the schedule shows of the currents that the coil can carry, and of those that linger."""

import re

import numpy as np
import pytest

from labscript_fesh import Gains, GainSchedule
from labscript_fesh.errors import InputError
from tests.coils import slower
from tests.program.shots import PLAIN, TUNED, compiled, flowed, timeline, without
from tests.script.shots import EXAMPLES

LOW_SUPPLY = GainSchedule.load(EXAMPLES / "gains_7v2.csv")


def amps_in(warning):
    return float(re.search(r"than the ([\d.]+) A", warning)[1])


@pytest.mark.parametrize("duration", [0, 0.1])
def test_more_than_the_supply_can_drive_is_warned_of(duration):
    def warnings(amps):
        line = timeline(LOW_SUPPLY)
        line.current(0.01, duration, lambda t: amps * (t / duration if duration else 1))
        return [each for each in compiled(line, 0.3)[1] if "asks for more" in each]

    # 7.2 V over 32 mΩ.
    (warning,) = warnings(240)
    assert amps_in(warning) == pytest.approx(225, rel=0.02)
    assert not warnings(205)


@pytest.mark.parametrize("gains", [TUNED, without(TUNED, "model_"), without(TUNED, "gate")])
@pytest.mark.parametrize(("limits", "amps"), [((4.2, 10), 20), ((3.2, 10), 0), ((0, 4.2), 100)])
def test_a_gate_limit_that_keeps_the_current_from_its_set_point(gains, limits, amps):
    line = timeline(gains, gate_limits=limits, tracking_tolerance=100, saturation_time=1)
    line.current(0.001, 0, amps)
    program, warnings = compiled(line, 0.05)
    (warning,) = (each for each in warnings if "asks for" in each)
    assert amps_in(warning) == pytest.approx(np.interp(0.049, *flowed(program)), rel=0.05)


def test_a_gate_floor_under_the_threshold_is_no_cause_for_a_warning():
    line = timeline(TUNED, gate_limits=(2.5, 10))
    line.current(0.001, 0.1, lambda t: 1000 * t)
    assert not compiled(line, 0.2)[1]


def test_a_gate_voltage_that_must_trip_is_warned_of():
    line = timeline(TUNED, limits=(0, 100))
    line.gate(0.001, 0, 5)
    assert "reaches over_current=102 A" in compiled(line, 0.1)[1][0]


def flipped(at, gains, fall=0.01, law=None, **options):
    line = timeline(gains, **options)
    line.current(0.002, 0.05, lambda t: 4000 * t)
    line.current(0.1, fall, lambda t: 200 * (1 - t / fall) if fall else 0 * t)
    if law:
        line.set_gains(0.09, law)
    line.bridge([(0, False), (at, True)])
    return compiled(line, 0.5)[0]


@pytest.mark.parametrize("fall", [0.01, 0])
@pytest.mark.parametrize(
    "options",
    [
        {"gains": TUNED},
        {"gains": TUNED, "feed_forward": False},
        {"gains": slower(without(TUNED, "gate", "slope"), 0.1)},
        {"gains": slower(without(TUNED, "model_"), 0.1), "feed_forward": False},
        {"gains": TUNED, "feed_forward": False, "law": Gains(0.3, 20000)},
    ],
)
def test_at_zero_amperes_a_bridge_may_change_only_once_the_current_has_gone(options, fall):
    with pytest.raises(InputError, match="while current flows") as refusal:
        flipped(0.1 + fall, fall=fall, **options)
    allowed = float(re.search(r"change the line at t = ([\d.]+)", str(refusal.value))[1])
    t, current = flowed(flipped(allowed, fall=fall, **options))
    gone = t[current > 0.03].max()
    assert gone < allowed < gone + (0.004 if options == {"gains": TUNED} else 0.04)


@pytest.mark.parametrize(
    "options", [{"gains": TUNED, "gate_limits": (3.2, 10)}, {"gains": PLAIN, "planning": False}]
)
def test_where_it_may_never_go_the_cure_is_off(options):
    with pytest.raises(InputError, match=r"turn the coil off.*slower than off\(t\)"):
        flipped(0.4, **options)


def test_without_feed_forward_a_current_that_lags_its_ramp_takes_longer_to_go_after_off():
    def shot(at):
        line = timeline(slower(TUNED, 0.02), tracking_tolerance=300, feed_forward=False)
        line.current(0.002, 0.1, lambda t: 2500 * t)
        line.current(0.2, 0.002, lambda t: 250 - 124e3 * t)
        line.off(0.202)
        line.bridge([(0, False), (at, True)])
        return compiled(line, 0.25)[0]

    with pytest.raises(InputError) as refusal:
        shot(0.2)
    allowed = float(re.search(r"change the line at t = ([\d.]+)", str(refusal.value))[1])
    assert np.interp(allowed - 1e-4, *flowed(shot(allowed))) < 0.03


def test_a_gate_floor_above_the_threshold_is_a_current_in_open_loop_too():
    line = timeline(TUNED, gate_limits=(3.2, 10))
    line.gate(0.01, 0, 3.2)
    line.bridge([(0, False), (0.1, True)])
    with pytest.raises(InputError, match="while current flows"):
        line.compile(0.2)


def test_zero_amperes_from_off_is_no_current():
    line = timeline(PLAIN)
    line.current(0, 0, 0.0)
    line.bridge([(0, False), (0.001, True)])
    assert flowed(compiled(line, 0.01)[0])[1].max() < 1e-3


def test_the_current_at_the_start_must_have_gone_too():
    def shot(at):
        line = timeline(TUNED, default_value=200)
        line.off(0)
        line.bridge([(0, False), (at, True), (0.005, False)])
        return line.compile(0.01)

    assert np.interp(0.001, *flowed(shot(0.001))) < 0.03
    with pytest.raises(InputError, match="while current flows"):
        shot(2e-4)


def test_a_current_that_is_held_only_after_the_shot_meets_the_next_shots_bridge():
    def shot(hold_after_shot):
        line = timeline(TUNED, hold_after_shot=hold_after_shot, continuous_current=25)
        line.current(0.02, 0, 25)
        line.bridge([(0, False), (0.01, True)])
        return compiled(line, 0.05)[0]

    assert shot(False).start_current == 0
    with pytest.raises(InputError, match="the next shot would switch it under current"):
        shot(True)
