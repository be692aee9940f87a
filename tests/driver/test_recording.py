"""What is recorded, and at what times it is said to be."""

import math
import tracemalloc

import numpy as np
import pytest

from labscript_fesh.coil.mains import Mains
from labscript_fesh.driver import DeviceError, Drive, Fault
from labscript_fesh.program import Timeline
from labscript_fesh.program.wire.playback import window_rows
from tests.bench import (
    SCHEDULE,
    TS,
    Bench,
    assert_same_traces,
    both_engines,
    minimum_jerk,
    settings,
)

TRACES = ("t", "current", "validation", "setpoint", "gate")


def shot(*windows, stop=0.05, wait=None, **changes):
    line = Timeline(settings(**changes), SCHEDULE)
    # No polynomial fits the ripple, so the samples are the same wherever a window cuts them.
    line.current(0.001, 0.01, lambda t: minimum_jerk(0, 50, 0.01)(t) + 0.01 * np.sin(4e4 * t) ** 2)
    line.off(stop - 0.001)
    if wait:
        line.wait(wait)
    for start, end, decimation in windows:
        line.acquire(start, end, decimation=decimation)
    return line.compile(stop)


def run(program, engine="twin", **options):
    with Bench(engine, **options) as bench:
        return bench.shot(program, timeout=None)


@both_engines
def test_windows_and_blocks_are_those_samples_of_the_whole_record(engine):
    whole = run(shot(stop=0.02, wait=0.014))
    windows = (0.002, 0.003, 1), (0.004, 0.0171, 12), (0.006, 0.0065, 1)
    part = run(shot(*windows, stop=0.02, wait=0.014), engine)
    assert (part.error, whole.counts, part.counts.max()) == (None, None, 12)
    inside = np.zeros(len(whole.t), bool)
    for start, end, _ in windows:
        rows = window_rows(shot(stop=0.02, wait=0.014), whole.t, start, end)
        assert whole.t[rows][[0, -1]] == pytest.approx([start, end - TS], abs=TS)
        inside[rows] = True
    assert part.counts.sum() == inside.sum()
    for got, full, rows in ((part, whole, inside), (part.waits[0], whole.waits[0], np.s_[:])):
        firsts = np.cumsum(got.counts) - got.counts
        for name in TRACES:
            means = np.add.reduceat(getattr(full, name)[rows], firsts) / got.counts
            np.testing.assert_allclose(getattr(got, name), means, atol=1e-11)


@pytest.mark.parametrize("window", [(0.02, 0.021, 1), (0.001, 0.9, 64)])
@pytest.mark.parametrize(
    ("options", "changes", "fault"),
    [
        ({"fault": "shorted_mosfet@0.7"}, {}, Fault.OVER_CURRENT),
        ({}, {"coil_resistance": 0.032, "coil_budget": (0, 100)}, Fault.COIL_HEAT),
    ],
)
def test_a_trip_is_shown_at_the_full_rate_whatever_was_asked_for(window, options, changes, fault):
    def tripped(*windows):
        with Bench(**options) as bench:
            # The budget is half used already, which the compiler cannot know.
            if changes:
                bench.shot(shot(stop=0.6, limits=(0, 100), **changes)).check()
            return bench.shot(shot(*windows, stop=1, limits=(0, 100), **changes))

    whole, part = tripped(), tripped(window)
    assert part.fault is fault and part.error == whole.error
    near, same = (result.t > whole.fault_time - 0.24 for result in (part, whole))
    assert near.sum() > 7500 and (np.diff(part.t) > 0).all()
    for name in TRACES:
        np.testing.assert_allclose(
            getattr(part, name)[near], getattr(whole, name)[same], atol=1e-11
        )


def test_traces_do_not_depend_on_when_they_are_decoded():
    program = shot((0.002, 0.2, 1), (0.2, 0.45, 20), stop=0.5, wait=0.15)
    with Bench(adc_ppm=170) as bench:
        bench.upload(program)
        bench.arm()
        lengths = []
        while bench.poll():
            lengths.append(len(bench.traces()[0].t))
        assert_same_traces(bench.finish(), run(program, adc_ppm=170))
    assert len(set(lengths)) > 5


def test_a_longer_hold_with_the_same_window_takes_no_more_memory():
    def peak(seconds):
        with Bench(memory="block") as bench:
            tracemalloc.start()
            result = bench.shot(shot((seconds - 0.2, seconds - 0.1, 1), stop=seconds))
            most = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        assert (result.error, len(result.t)) == (None, 3125)
        return most

    # A byte for each sample would be 125 kB.
    assert peak(1) + 60_000 > peak(5)


def late_ramp(at, **options):
    line = Timeline(settings(max_on_time=math.inf), SCHEDULE)
    line.current(0.01, 0.05, minimum_jerk(0, 50, 0.05))
    line.current(at, 0.02, minimum_jerk(50, 100, 0.02))
    line.off(at + 0.1)
    line.acquire(at - 0.2, at + 0.09)
    return line.compile(at + 0.11, **options)


def half_way(t, amps):
    rising = (amps > 55) & (amps < 95) & (np.arange(len(t)) < np.argmax(amps > 99))
    return np.interp(75, amps[rising], t[rising])


@pytest.mark.parametrize("fpga_ppm", [100, -100])
def test_every_coil_keeps_the_masters_time_and_saves_true_times(fpga_ppm):
    """Counting its own samples would put a ramp at 2 s out by 400 us, and by 18 ms at 0.9 %."""
    exact = run(late_ramp(2))
    with Bench(coils=4, adc_ppm="200,-200,9000,-9000", fpga_ppm=fpga_ppm) as bench:
        bench.rig.watch()
        results = bench.shot(dict.fromkeys(range(4), late_ramp(2, reference_clock=10e6)))
        truths = [bench.rig.truth(channel) for channel in results]
    for result, (_, t, amps, *_) in zip(results.values(), truths, strict=True):
        result.check()
        expected = half_way(exact.t, exact.current)
        assert half_way(t, amps) == pytest.approx(expected, abs=64e-6)
        assert half_way(result.t, result.current) == pytest.approx(half_way(t, amps), abs=64e-6)
        scripted = minimum_jerk(50, 100, 0.02)(np.clip(result.t - 2, 0, 0.02))
        np.testing.assert_allclose(result.setpoint, scripted, atol=1e-3)
        error = np.interp(exact.t, result.t, result.current - result.setpoint)
        assert np.abs(error - (exact.current - exact.setpoint)).max() < 0.03


def test_the_saved_set_point_is_the_one_that_a_drifting_adc_was_given():
    with Bench(adc_ppm=-3000) as bench:
        bench._channel.record_setpoint = True
        result = bench.shot(shot(wait=0.02, validation=True, disagreement_tolerance=300))
    on = result.drive == Drive.CURRENT
    assert result.error is None and np.ptp(result.t % TS) > 0.9 * TS
    # One cycle of the clock is 0.2 mA on this ramp.
    np.testing.assert_allclose(result.setpoint[on], result.validation[on], atol=5e-4)


def test_a_shot_that_needs_an_absent_reference_or_line_is_not_armed():
    line = Timeline(settings(), SCHEDULE, mains=Mains([1], [0.01], [0], "A"))
    with Bench(fault="no_reference") as bench:
        with pytest.raises(DeviceError, match="10 MHz reference, but that input has no signal"):
            bench.upload(late_ramp(1, reference_clock=10e6))
        with pytest.raises(DeviceError, match="cannot lock to the line"):
            bench.upload(line.compile(0.01, warn=lambda _: None))
        status = bench.status()
    assert (status.reference_frequency, status.line_frequency) == (None, None)


@pytest.mark.parametrize("hertz", [50, 60])
def test_the_saved_set_point_has_the_mains_correction_on_the_lines_phase(hertz):
    line = Timeline(
        settings(), SCHEDULE, mains=Mains([1, 3], [0.05, 0.02], np.degrees([0.4, 2]), "A")
    )
    line.current(0.001, 0.02, minimum_jerk(0, 100, 0.02))
    line.wait(0.2)
    with Bench(line=hertz, wait=0.013, adc_ppm=150) as bench:
        result = bench.shot(line.compile(0.4, warn=lambda _: None))
        status = bench.status()
    assert status.line_locked and status.line_frequency == pytest.approx(hertz, abs=0.01)
    for start, end in ((0.1, 0.2), (0.2001, 0.399)):
        edges = result.line_edges[(result.line_edges > start) & (result.line_edges < end)]
        np.testing.assert_allclose(np.diff(edges), 1 / hertz, atol=1e-6)
        rows = (result.t > start) & (result.t < end)
        phase = math.tau * hertz * (result.t[rows] - edges[0])
        ambient = 0.05 * np.sin(phase + 0.4) + 0.02 * np.sin(3 * phase + 2)
        np.testing.assert_allclose(result.setpoint[rows] - 100, -ambient, atol=0.002)
