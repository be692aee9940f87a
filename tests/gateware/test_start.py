"""A section plays from its trigger's edge, wherever that falls between the ADC's samples."""

import numpy as np
import pytest

from gateware_amaranth.interface.law import MOVE
from gateware_amaranth.interface.records import HEADER, Drive, Kind
from labscript_fesh.program import Timeline
from labscript_fesh.program.wire.playback import window_rows
from tests import records
from tests.bench import TS, Bench, both_engines, code, handmade, settings
from tests.program.shots import TUNED

#: Amperes a second, and the sweeps' starts, before and after the wait.
SLOPE, SWEEPS, WAIT, SWEEP = 2000.0, (0.003, 0.0075), 0.0071, 0.004


def sweeps(rate=31250, **options):
    line = Timeline(settings(sample_rate=rate, ramp_down_rate=5e4), TUNED)
    line.step(0, 50)
    for start, first in zip(SWEEPS, (50, 58), strict=True):
        line.current(start, SWEEP, lambda t, first=first: first + SLOPE * t)
    line.wait(WAIT)
    return line.compile(0.012, **options)


def crossings(t, amps):
    """When each sweep is half done, from a line through its middle."""
    middles = [(abs(t - start - SWEEP / 2) < 0.001) for start in SWEEPS]
    fits = [np.polyfit(amps[rows], t[rows], 1) for rows in middles]
    return [np.polyval(fit, level) for fit, level in zip(fits, (54, 62), strict=True)]


@both_engines
@pytest.mark.parametrize(
    ("options", "reference"),
    [({}, None), ({"sample_rate": 125000}, None), ({"adc_ppm": 300, "fpga_ppm": -900}, 10e6)],
    ids=str,
)
def test_a_sweep_repeats_within_a_microsecond_and_t_is_the_masters_time(engine, options, reference):
    program = sweeps(options.get("sample_rate", 31250), reference_clock=reference)
    true, saved, phases = [], [], []
    with Bench(engine, noise=0, **options) as bench:
        bench.rig.watch()
        for _ in range(5):
            result, truth = bench.shot(program), bench.rig.truth()
            result.check()
            assert abs(result.trigger_offsets).max() < 0.1e-6
            played = (truth.section == 1) | (truth.t < WAIT)
            true.append(crossings((truth.t + WAIT * truth.section)[played], truth.current[played]))
            saved.append(crossings(result.t - bench.rig.plant.lag, result.current))
            phases.append(result.t[0] / bench.rig.period)
    assert np.ptp(phases) > 0.3
    assert np.ptp(true, axis=0).max() < 0.3e-6
    assert np.abs(np.subtract(saved, true)).max() < 0.3e-6


@both_engines
def test_the_saved_set_point_is_the_one_that_was_played(engine):
    with Bench(engine) as bench:
        bench._channel.record_setpoint = True
        result = bench.shot(sweeps())
    np.testing.assert_array_equal(result.setpoint, result.validation)
    assert crossings(result.t, result.setpoint) == pytest.approx([0.005, 0.0095], abs=0.05e-6)


@both_engines
def test_a_trigger_that_comes_before_its_wait_says_how_late_its_section_played(engine):
    words = records.hold(Drive.OFF, 0, 100) + records.wait(Drive.OFF, 0)
    program = handmade(words + records.hold(Drive.OFF, 0, 7) + records.end(), starts=(0, 101 * TS))
    with Bench(engine, fault="missed_trigger") as bench:
        bench.upload(program)
        bench.arm()
        board, edges = bench.rig.wiring.board[0], []
        for periods in (98, 1):
            bench.rig.trigger()
            edges.append(board["trigger_at"] * 20e-9)
            bench.rig.run(periods * TS)
        result = bench.finish(0.02)
    result.check()
    # The steps go on evenly, so the first of the second section is one after the last of the first.
    last, first = result.t[98:100]
    assert result.trigger_offsets[1] > 0
    late = edges[0] + last + TS - edges[1] - (first - 101 * TS)
    assert result.trigger_offsets == pytest.approx([0, late], abs=1e-9)


@both_engines
def test_the_law_starts_afresh_even_if_the_first_step_passes_the_sample_that_says_so(engine):
    def hold(fresh):
        move = [HEADER.pack(kind=Kind.MOVE), MOVE.pack(fresh=fresh)]
        return move + records.hold(Drive.CURRENT, code(20), 1 if fresh else 9)

    # In open loop the law follows the gate, and would go on from these 2 V.
    words = records.hold(Drive.GATE, 209_715, 9) + records.wait(Drive.GATE, 209_715)
    program = handmade(words + hold(1) + hold(0) + records.end(), TUNED, starts=(0, 10 * TS))
    with Bench(engine) as bench:
        result = bench.shot(program)
    assert result.gate[result.drive == Drive.CURRENT][0] > 3


def test_a_window_has_as_many_rows_in_every_shot():
    line = Timeline(settings(), TUNED)
    line.wait(WAIT)
    line.acquire(0, 0.012)
    program, windows = line.compile(0.012), [(0.001, 0.00201), (0.007, 0.008), (WAIT, 0.009)]
    with Bench() as bench:
        times = [bench.shot(program).t for _ in range(8)]
    for start, end in windows:
        found = [t[window_rows(program, t, start, end)] for t in times]
        assert len({len(t) for t in found}) == 1
        assert all(start - TS < t[0] < start + 2 * TS and end - 2 * TS < t[-1] < end for t in found)
