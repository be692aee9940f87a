"""Every AnalogOut method, against a stock AnalogOut in the same shot."""

import functools
import inspect
import itertools

import labscript
import numpy as np
import pytest
from labscript import AnalogOut, AnalogQuantity
from scipy.interpolate import CubicSpline, interp1d

from gateware_amaranth.interface.records import Drive
from labscript_fesh.labscript_devices import CoilCurrent
from tests.script.shots import GATE_STEP, STEP

T, DURATION = 0.0100137, 0.0731
RAMPS = ["ramp", "sine_ramp", "sine4_ramp", "sine4_reverse_ramp", "piecewise_accel_ramp"]


def parabola(t, duration, height, *, floor):
    return floor + height * (t / duration) ** 2


def calls(scale):
    """For each method, its arguments after the duration, positional and by keyword."""
    low, high = scale, 9 * scale
    return {
        **dict.fromkeys([*RAMPS, "exp_ramp"], ((high, low, 1e4), {})),
        "exp_ramp_t": ((low, high, 0.02, 1e4), {}),
        "sine": ((low, 900, 0.3, 5 * scale, 1e4), {}),
        "square_wave": ((low, 110, 0.1, 5 * scale, 0.3, 1e4), {}),
        "square_wave_levels": ((low, high, 110, 0.1, 0.3, 1e4), {}),
        "customramp": ((parabola, low), {"floor": scale, "samplerate": 1e4}),
    }


CASES = [(name, {}) for name in calls(1)]
CASES += [(name, {"truncation": 0.6}) for name in calls(1) if not name.startswith("exp")]
for name in ("exp_ramp", "exp_ramp_t"):
    CASES += [(name, {"truncation": 0.6, "truncation_type": "exponential"})]
    CASES += [(name, {"truncation": 8.5}), (name, {"trunc": 0.5, "trunc_type": "exponential"})]
CASES += [("exp_ramp", {"zero": -3})]


def test_no_method_is_missed_and_each_keeps_labscripts_signature():
    methods = {name for name in vars(AnalogQuantity) if name[0] != "_"}
    assert methods - {"description", "default_value"} == {*calls(1), "constant"}
    for name in [*calls(1), "constant", "add_instruction"]:
        theirs, ours = (
            inspect.signature(getattr(c, name)).parameters for c in (AnalogOut, CoilCurrent)
        )
        assert list(ours) == list(theirs)
        for key in theirs.keys() - {"samplerate"}:
            assert ours[key].default == theirs[key].default


@pytest.mark.parametrize("open_loop", [False, True])
@pytest.mark.parametrize("name, options", CASES)
def test_the_output_is_labscripts_own_function(lab, name, options, open_loop):
    stock = AnalogOut("stock", lab.card, "ao0")
    coil = lab.start(planning=False)
    scale = 1 if open_loop else 35
    args, kwargs = calls(scale)[name]
    if options.get("truncation", 0) > 1:
        options = {"truncation": options["truncation"] * scale}
    length = getattr(stock, name)(T, DURATION, *args, **kwargs, **options)
    function = stock.instructions[T]["function"]
    output = coil.gate if open_loop else coil
    assert getattr(output, name)(T, DURATION, *args, **kwargs, **options) == length

    played = lab.stop(0.1)
    on = played.t >= T
    assert np.array_equal(played.drive, on * (Drive.GATE if open_loop else Drive.CURRENT))
    wanted = function(np.minimum(played.t[on] - T, length)) / (GATE_STEP if open_loop else STEP)
    assert np.abs(played.code[on] - wanted).max() < 1


def test_the_saved_setpoint_trace_is_labscripts_function_for_every_method(lab):
    stock = AnalogOut("stock", lab.card, "ao0")
    coil = lab.start(tracking_tolerance=300, planning=False)
    functions = {}
    for index, (name, (args, kwargs)) in enumerate(calls(5).items()):
        t = round(T + index * DURATION, 10)
        getattr(stock, name)(t, DURATION, *args, **kwargs)
        coil.acquire(name, t, t + getattr(coil, name)(t, DURATION, *args, **kwargs))
        functions[name] = t, stock.instructions[t]["function"]
    lab.stop(1)
    assert lab.run().error is None
    with lab.open() as file:
        for name, (t, function) in functions.items():
            trace = file[f"data/traces/{name}_setpoint"][()]
            assert len(trace) in (2284, 2285)
            # The loop's steps fall between the program's samples, and play the line between them.
            # So the first and the last step have a part of the neighbouring instruction.
            times, values = trace["t"][1:-1], trace["values"][1:-1]
            before = np.floor(times / 32e-6) * 32e-6
            ends = function(before - t), function(before + 32e-6 - t)
            line = ends[0] + (ends[1] - ends[0]) * (times - before) / 32e-6
            # Each sample is within a step, and the controller rounds the line to half a step more.
            # It knows the time to one cycle of its clock.
            allowed = 1.5 * STEP + np.abs(ends[1] - ends[0]) * 20e-9 / 32e-6
            assert (np.abs(values - line) < allowed).all(), name


def test_the_papers_shot(lab, coil):
    assert coil.minjerk_ramp(0.01, duration=0.1, initial=0, final=337.5) == 0.1
    coil.off(1.01)
    played = lab.stop(1.03)
    s = np.clip((played.t - 0.01) / 0.1, 0, 1)
    wanted = 337.5 * (10 * s**3 - 15 * s**4 + 6 * s**5) * (played.t < 1.01)
    assert np.abs(played.amps - wanted).max() < STEP
    assert played.program.words.nbytes <= 1000


@pytest.mark.parametrize("order", list(itertools.permutations(range(4))))
def test_initial_none_in_any_order_of_calls(lab, coil, order):
    script = [
        lambda: coil.ramp(0.01, 0.02, None, 100, truncation=0.5),
        lambda: coil.minjerk_ramp(0.02, 0.02, None, 162, units="G"),
        lambda: coil.constant(0.05, 20),
        lambda: coil.exp_ramp(0.05, 0.02, None, 5),
    ]
    for index in order:
        script[index]()
    played = lab.stop(0.08)
    expected = {0.015: 25, 0.02: 50, 0.03: 75, 0.045: 100, 0.06: 10, 0.075: 5}
    assert {t: played.at(t) for t in expected} == pytest.approx(expected, abs=0.16)


def test_initial_none_after_off_starts_at_the_bottom(lab):
    coil = lab.start(gate_limits=(1, 9))
    coil.constant(0, 50)
    coil.off(0.01)
    coil.ramp(0.02, 0.01, None, 10)
    coil.off(0.04)
    coil.gate.ramp(0.04, 0.01, None, 3000, units="mV")
    played = lab.stop(0.06)
    assert played.at(0.02) < 0.04
    assert played.volts[played.drive == Drive.GATE][[0, -1]] == pytest.approx([1, 3], abs=0.007)


def test_a_ramp_from_the_present_value_may_be_truncated_at_a_value(lab, coil):
    coil.constant(0, 80)
    assert coil.exp_ramp(0.01, 0.03, None, 10, truncation=40) == pytest.approx(0.01)
    assert lab.stop(0.05).at(0.03) == pytest.approx(40, abs=STEP)


@pytest.mark.parametrize("name", ["ramp", "minjerk_ramp", "sine_ramp", "exp_ramp"])
@pytest.mark.parametrize("duration", [0, 1e-12, 1e-6])
@pytest.mark.parametrize("initial", [5, None])
def test_a_zero_length_ramp_is_a_step(lab, coil, name, duration, initial):
    coil.constant(0, 5)
    t = 0.01 + getattr(coil, name)(0.01, duration, initial, 7)
    coil.ramp(t, 0.01, None, 7)
    played = lab.stop(0.03)
    assert played.amps == pytest.approx(np.where(played.t < 0.01, 5, 7), abs=STEP)


def test_zero_length_waves_and_truncation_to_nothing(lab, coil):
    assert coil.sine(0.01, 0, 1, 100, np.pi / 2, 5) == 0
    assert coil.customramp(0.02, 0, parabola, 3, floor=1) == 0
    assert coil.ramp(0.03, 0.01, 100, 200, truncation=0) == 0
    assert coil.ramp(0.03, 0.01, None, 200, truncation=0) == 0
    played = lab.stop(0.05)
    assert [played.at(t) for t in (0.01, 0.02, 0.04)] == pytest.approx([6, 4, 4], abs=STEP)


def test_interpolants_that_refuse_any_time_past_their_end(lab, coil):
    t = 0.1 + 0.2
    for duration in (0.1, 0.07, 1 / 30):
        absolute = interp1d([0, duration], [1, 2])
        relative = interp1d([0, 1], [2, 3])
        t += coil.customramp(t, duration, lambda t, _, f: f(t), absolute, samplerate=5e5)
        t += coil.customramp(t, duration, lambda t, d, f: f(t / d), f=relative, units="A")
    spline = CubicSpline([0, 0.05, 0.1], [3, 9, 4])
    t += coil.customramp(t, 0.1, functools.partial(lambda f, t, _: f(t), spline))
    t += coil.customramp(t, 0.1, lambda t, _: 6)
    played = lab.stop(t)
    assert [played.at(t - 0.15), played.at(t - 0.05)] == pytest.approx([9, 6], abs=0.01)


def test_numpy_scalars_and_time_that_runs_backwards(lab, coil):
    t = np.float64(0.5)
    coil.off(t)
    t -= coil.ramp(t - 0.25, np.float32(0.25), np.int64(8), np.array(4.0), np.int32(500_000))
    coil.constant(np.int64(0), np.float32(8), units=np.str_("A"))
    played = lab.stop(np.float64(0.6))
    assert t == 0.25
    assert [played.at(t) for t in (0.1, 0.375, 0.55)] == pytest.approx([8, 6, 0], abs=0.001)


def test_a_loop_of_short_ramps_gathers_no_rounding_error(lab, coil):
    t, levels = 0.1, 100 + np.random.default_rng(0).random(501)
    for level in levels[1:]:
        t += coil.ramp(t, 1e-3 / 3, None if t > 0.1 else levels[0], level)
    played = lab.stop(t)
    on = played.t >= 0.1
    wanted = np.interp(played.t[on], 0.1 + np.arange(501) * 1e-3 / 3, levels)
    assert np.abs(played.amps[on] - wanted).max() < 1.01 * STEP


def test_a_negative_value_that_the_limits_allow_means_off(lab):
    coil = lab.start(limits=(-10, 350))
    coil.constant(0, -1)
    coil.ramp(0.01, 0.02, -5, 5)
    coil.constant(0.04, -10)
    played = lab.stop(0.05)
    on = (played.t > 0.02 - 1e-9) & (played.t < 0.04 - 1e-9)
    assert np.array_equal(played.drive == Drive.CURRENT, on)


def test_rounding_error_at_a_limit_is_no_mistake(lab, coil):
    coil.customramp(0, 0.01, lambda t, d: 350 * (1 - t / d) + 1e-9 * (t == 0) - 4e-14)
    coil.constant(0.02, 350 + 1e-9)
    played = lab.stop(0.03)
    assert (played.drive == Drive.CURRENT).all()
    assert played.at(0.015) == 0


def test_as_in_labscript_a_later_call_replaces_a_constant_at_the_same_time(lab, coil, capsys):
    coil.constant(0, 0)
    coil.ramp(0, 0.01, 1, 2)
    coil.constant(0.02, 3)
    coil.constant(0.02, 4)
    assert lab.stop(0.03).at(0.02) == pytest.approx(4, abs=STEP)
    (warning,) = capsys.readouterr().err.splitlines()
    assert warning.startswith("WARNING: coil: the constant at t = 0.02 s") and "replaces" in warning


def test_add_instruction(lab, coil):
    ramp = {
        "function": labscript.functions.ramp(0.01, 0, 1000),
        "description": "own",
        "units": "mA",
    }
    coil.add_instruction(0.01, ramp | {"initial time": 0.01, "end time": 0.02, "clock rate": 1e3})
    coil.add_instruction(0.03, 18, "G")
    played = lab.stop(0.04)
    assert [played.at(0.025), played.at(0.03)] == pytest.approx([1, 10], abs=STEP)
