"""The set-point is within one ADC step of the script's function at every sample."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline, PchipInterpolator

from gateware_amaranth.interface.records import MAX_COUNT, Drive, Kind
from labscript_fesh import Gains, GainSchedule
from labscript_fesh.driver import Controller
from labscript_fesh.program import CoilSettings, Timeline, compiler
from labscript_fesh.program.wire.records import parse
from tests.program.shots import PERIOD, UNMODELLED, played, timeline

START = 0.0100137  # between two samples


def minimum_jerk(duration, initial, final):
    shape = np.polynomial.Polynomial([0, 0, 0, 10, -15, 6])
    return lambda t: initial + (final - initial) * shape(t / duration)


def compiled(function, duration, **options):
    """The program, once its every sample has been compared with the function."""
    coil = CoilSettings(limits=(0, 374), max_on_time=math.inf, **options)
    line = Timeline(coil, Gains(1, 1000))
    line.current(START, duration, function)
    program = line.compile(START + duration + 0.001)
    (section,) = played(program)
    on = section.t >= START
    assert np.array_equal(section.drive == Drive.CURRENT, on)
    wanted = function(np.minimum(section.t[on] - START, duration)) / (150 * 5 / 2**24)
    assert np.abs(section.value[on] - wanted).max() < 1
    return program


@pytest.mark.parametrize("duration", [1e-3, 3.3e-3, 0.01, 0.1, 1, 10, 100])
@pytest.mark.parametrize("initial, final", [(0, 337.5), (374, 0), (200, 200.01)])
def test_minimum_jerk_is_a_record_or_a_few(duration, initial, final):
    assert len(compiled(minimum_jerk(duration, initial, final), duration).words) <= 31


@pytest.mark.parametrize("rate", [7812.5, 125000])
def test_other_sample_rates(rate):
    assert len(compiled(minimum_jerk(0.1, 0, 337.5), 0.1, sample_rate=rate).words) <= 13


@pytest.mark.parametrize("hertz", [0.3, 7, 50, 330, 1000, 5000, 15000])
@pytest.mark.parametrize("amplitude", [0.001, 3, 187])
def test_sines_are_never_bigger_than_raw_samples(hertz, amplitude):
    program = compiled(lambda t: 187 + amplitude * np.sin(2 * np.pi * hertz * t), 1)
    assert len(program.words) <= (31250 + 6 if hertz > 7 else 3000)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.sampled_from([CubicSpline, PchipInterpolator]),
    st.integers(2, 200),
    st.floats(-4, 0),
    st.integers(0, 2**32),
)
def test_splines(kind, knots, decades, seed):
    duration = round(10**decades, 9)
    heights = np.random.default_rng(seed).uniform(150, 220, knots)
    compiled(kind(np.linspace(0, duration, knots), heights), duration)


def test_a_spike_between_the_fitted_nodes_is_not_lost():
    # Too gentle for the sixth difference, and too narrow for the nodes.
    compiled(lambda t: 100 + t + 0.01 * np.exp(-(((t - 0.5) / 5e-4) ** 2)), 1)


def test_a_square_wave_is_a_hold_for_each_level():
    program = compiled(lambda t: 100 + 5 * (t % 0.02 < 0.01), 0.095)
    assert [record.kind for record in parse(program.words)] == [Kind.HOLD] * 11 + [Kind.END]


def test_noise_longer_than_a_record_can_count_is_raw():
    def noise(t):
        return 100 + np.sin(np.rint(t * 1e7) ** 2 % 1009)

    program = compiled(noise, 135)
    counts = [record.samples for record in parse(program.words) if record.kind == Kind.RAW]
    assert sum(counts) == 135 * 31250 > MAX_COUNT and len(counts) <= 6


def test_only_a_slope_gets_feed_forward_and_a_jump_gets_no_kick():
    line = timeline(UNMODELLED, planning=False)
    line.current(0.01, 0.01, lambda t: 100 + 500 * t)
    line.current(0.02, 0.01, lambda t: 110 + 5 * (t % 0.002 < 0.001) + np.sin(1000 * t))
    line.current(0.04 + PERIOD / 2, 0.01, lambda t: 50 + 5000 * t)
    (section,) = played(line.compile(0.06, warn=lambda _: None))
    change = np.abs(np.diff(section.amps))
    sloped = section.kind[1:] != Kind.HOLD
    assert np.count_nonzero(change > 1) == 13 and not sloped[change > 1].any()
    after_a_jump = np.append(False, change[:-1] > 1)
    assert sloped[(change > 0.001) & (change < 1) & ~after_a_jump].all()


@pytest.mark.parametrize("planning", [False, True])
def test_a_step_into_a_ramp_gets_no_kick_when_the_adc_samples_between_the_programs(planning):
    """With no feedback and no `gate` column, the gate shows the slope's feed-forward alone."""
    line = timeline(GainSchedule([0], 0, 0, 0, slope=1e-5), planning=planning)
    for start in 0.001 + 0.0021 * np.arange(8):
        line.current(start, 0.002, lambda t: 1 + 1000 * t)
    with Controller("virtual://coil?adc_ppm=3000&pace=stepped") as controller:
        gate = controller.run(line.compile(0.018)).gate
    assert gate.max() == pytest.approx(1000 * 1e-5, rel=0.02)


def test_trims_and_moves_reach_their_own_samples(monkeypatch):
    rng = np.random.default_rng(0)
    trims = np.where(rng.random(400) < 0.5, rng.uniform(-1, 1, 400), np.nan)
    moves = np.repeat(rng.integers(0, 3, 40) << 22, 10).astype(np.uint32)

    def plan(pieces, script):
        (track,) = pieces
        track = track.changed(trim=trims, move=moves)
        return iter([track[:155], track[155:]])

    monkeypatch.setattr(compiler, "plan", plan)
    line = timeline()
    line.current(0, 400 * PERIOD, lambda t: 100 * t)
    (section,) = played(line.compile(400 * PERIOD))
    assert np.array_equal(section.kind == Kind.TRACK, ~np.isnan(trims))
    assert section.trim * 10 / (2**20 - 1) == pytest.approx(np.nan_to_num(trims), abs=5e-6)
    assert np.array_equal(section.move, moves)
    assert section.amps == pytest.approx(100 * section.t, abs=45e-6)


@pytest.mark.slow
def test_the_gateware_plays_what_the_decoder_says():
    """With kp alone and a coil that carries nothing, the gate is proportional to the set-point."""
    coil = CoilSettings(limits=(0, 350), tracking_tolerance=350)
    ratio = 5 / 2**24 / coil.volts_per_gate_code
    line = Timeline(coil, Gains(kp=1 / ratio))
    spline = CubicSpline([0, 0.002, 0.005, 0.008], [0, 20, 8, 30])
    shapes = [minimum_jerk(0.008, 0, 40), lambda t: 20 + 9 * np.sin(900 * t), spline]
    for index, shape in enumerate(shapes):
        line.current(0.008 * index, 0.008, shape)
    line.off(0.024)
    line.acquire(0, 0.024)
    with Controller("virtual://coil?engine=gateware&supply=0&noise=0") as controller:
        result = controller.run(line.compile(0.024))
    assert len(result.t) == 749
    index, elapsed = np.divmod(np.rint(result.t * 1e6), 8000)
    wanted = np.choose(index.astype(int), [shape(elapsed / 1e6) for shape in shapes])
    setpoint = result.gate / coil.volts_per_gate_code + result.current / coil.amps_per_code
    assert np.abs(setpoint - wanted / coil.amps_per_code).max() < 1
