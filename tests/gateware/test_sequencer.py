"""The set-point from the real sequencer, against the script's own function."""

import ctypes
from pathlib import Path

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from gateware_amaranth.channel.sequencer import Sequencer
from labscript_fesh.program import Timeline
from labscript_fesh.virtual.gateware.build import load
from tests.bench import SCHEDULE, TS, Bench, both_engines, minimum_jerk, settings

STEP = settings().amps_per_code
START = 0.0003127  # Between two samples.


@pytest.fixture(scope="module")
def play():
    def design():
        core = Sequencer()
        return core, {"": core}

    library = load("sequencer", design, Path(__file__).with_name("sequencer_harness.cpp"))
    library.play.restype = size = ctypes.c_int64

    def run(words, room):
        values = np.zeros(room, np.int32)
        pointers = [array.ctypes.data_as(ctypes.c_void_p) for array in (words, values)]
        return values[: library.play(pointers[0], size(len(words)), pointers[1], size(room))]

    return run


def compiled(function, duration, **changes):
    line = Timeline(settings(max_on_time=200, **changes), SCHEDULE)
    line.current(START, duration, function)
    return line.compile(START + duration)


def assert_follows(t, amps, function, duration):
    during = (t >= START) & (t < START + duration)
    assert during.sum() >= duration / TS - 1
    assert np.abs(amps[during] - function(t[during] - START)).max() <= STEP


def spline(duration):
    knots = np.linspace(0, duration, 12)
    return CubicSpline(knots, np.random.default_rng(3).uniform(100, 200, len(knots)))


WAVEFORMS = {
    **{
        f"minimum jerk, {duration} s": (minimum_jerk(0, 337.5, duration), duration)
        for duration in (0.001, 0.0137, 0.1, 1.0, 10.0, 100.0)
    },
    "minimum jerk down": (minimum_jerk(350, 0, 0.075), 0.075),
    **{
        f"sine, {hertz} Hz": (lambda t, f=hertz: 150 + 30 * np.sin(2 * np.pi * f * t + 1), 1.0)
        for hertz in (0.7, 50, 1000, 9000)
    },
    "spline": (spline(2.0), 2.0),
}


@pytest.mark.parametrize("name", WAVEFORMS)
@pytest.mark.slow
def test_the_core_is_within_one_adc_step_at_every_sample(play, name):
    function, duration = WAVEFORMS[name]
    values = play(compiled(function, duration).words, round(duration / TS) + 100)
    assert_follows(np.arange(1, len(values) + 1) * TS, values * STEP, function, duration)


@both_engines
def test_the_top_level_plays_what_the_host_reports(engine):
    function = minimum_jerk(0, 120, 0.01)
    with Bench(engine) as bench:
        bench._channel.record_setpoint = True
        result = bench.run(compiled(function, 0.01, ramp_down_rate=30000))
    result.check()
    assert_follows(result.t, result.validation, function, 0.01)
    # The ramp-down at the end is the controller's own, and the host works it out.
    assert result.t[-1] > START + 0.01 + 0.9 * 120 / 30000
    np.testing.assert_array_equal(result.setpoint, result.validation)
