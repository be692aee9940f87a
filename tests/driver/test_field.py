"""The field at the atoms on the virtual rig, judged by the coil's true current."""

import numpy as np
import pytest

from gateware_amaranth.interface.faults import Fault
from gateware_amaranth.interface.records import Drive
from labscript_fesh import Gains
from labscript_fesh.coil.eddy import EddyCurrents
from labscript_fesh.coil.mains import Mains
from labscript_fesh.errors import InputError
from labscript_fesh.program import Timeline
from tests.bench import Bench, assert_same_traces, minimum_jerk, plant_file, settings
from tests.manual import ROOT
from tests.program.shots import TUNED, compiled

REAL_MAINS = ROOT.parent / "shared" / "data" / "mains_cycles.txt"
MAINS = Mains([1, 2, 3, 5], [0.9e-3, 0.6e-3, 0.55e-3, 0.4e-3], [30, -100, 170, 65], "A")
LARGE = Mains(MAINS.harmonic, 30 * MAINS.amplitude, MAINS.phase, "A")
EDDY = EddyCurrents([0.05, 0.01], [2e-3, 20e-3])


def hold(amps, mains=MAINS, eddy_currents=None, **changes):
    line = Timeline(settings(**changes), TUNED, mains=mains, eddy_currents=eddy_currents)
    line.current(0.001, 0.05, minimum_jerk(0, amps, 0.05))
    return line


def run(line, stop, /, **options):
    """The result, the true current, and the mains' phase at each of its times."""
    with Bench(**{"noise": 0.1, "line": 50, "line_jitter": 20e-6} | options) as bench:
        bench.rig.watch()
        result = bench.shot(compiled(line, stop)[0], timeout=2)
    truth = bench.rig.truth()
    return result, truth, bench.rig.ambient.line.turns(truth.time)


def times_less(amps, turns, mains=MAINS):
    """For what is left at all of the first 15 harmonics."""
    total, weights = amps + mains.at(turns), np.hanning(len(amps))
    waves = np.exp(2j * np.pi * np.outer(np.arange(1, 16), turns))
    left = 2 * waves @ (weights * (total - total.mean())) / weights.sum()
    return np.linalg.norm(mains.amplitude) / np.linalg.norm(left)


def between(truth, turns, start, stop, section=0):
    rows = (truth.section == section) & (truth.t > start) & (truth.t < stop)
    return truth.current[rows], turns[rows]


def cycles(folder, lengths):
    np.savetxt(path := folder / "line.txt", lengths)
    return path


@pytest.mark.parametrize(
    ("line", "amps", "least"),
    [(50, 20, 100), (60, 60, 80), (REAL_MAINS, 200, 50), (45, 60, 30), (65, 60, 30)],
    ids=["50", "60", "real", "45", "65"],
)
def test_a_few_milligauss_of_mains_are_cancelled(line, amps, least):
    if line == REAL_MAINS and not line.exists():
        pytest.skip("the recorded mains is not here")
    _, truth, turns = run(hold(amps), 2.3, line=line, adc_ppm=137)
    assert times_less(*between(truth, turns, 0.3, 2.3)) > least


def test_the_mains_are_cancelled_on_a_warm_coil_that_was_not_tuned(tmp_path):
    plant = plant_file(tmp_path, threshold=2.7, supply=13.125, resistance=0.0352)
    _, truth, turns = run(hold(150), 2.3, plant=plant, heat=1)
    assert times_less(*between(truth, turns, 0.3, 2.3)) > 30


def test_the_correction_goes_on_through_a_wait_and_is_in_the_saved_set_point():
    line = hold(100, LARGE)
    line.wait(0.1)
    result, truth, turns = run(line, 0.4, wait=0.333)
    assert times_less(*between(truth, turns, 0.11, 0.43), LARGE) > 100
    assert times_less(*between(truth, turns, 0, 0.29, section=1), LARGE) > 100
    late = (result.t > 0.08) & (result.t < 0.4)
    assert np.std((result.current - result.setpoint)[late]) < np.std(result.current[late]) / 30


def test_it_allows_for_eddy_currents_in_a_shot_and_in_manual_mode():
    _, truth, turns = run(hold(100, LARGE, EDDY), 0.8)
    truth = truth._replace(current=EDDY.seen(truth.time, truth.current, held=False))
    assert times_less(*between(truth, turns, 0.4, 0.8), LARGE) > 100
    with Bench(noise=0.1, line=60) as bench:
        bench.configure(settings(), TUNED, LARGE, EDDY)
        bench.set_current(100)
        rig, times, amps = bench.rig, [], []
        for _ in range(6000):
            rig.run(rig.period)
            times.append(rig.time - rig.plant.lag)
            amps.append(rig.plant.state[0]["mean"])
    seen = EDDY.seen(times, amps, 100, held=False)
    assert times_less(seen[2000:], rig.ambient.line.turns(times[2000:]), LARGE) > 100


def test_each_current_is_corrected_for_the_gains_that_hold_it():
    line, gentle = hold(100, LARGE), Gains(0.5, 1500)
    line.current(0.4, 0.05, minimum_jerk(100, 200, 0.05))
    line.set_gains(0.46, gentle)
    _, truth, turns = run(line, 0.8)
    for start in (0.1, 0.5):
        assert times_less(*between(truth, turns, start, start + 0.3), LARGE) > 50
    assert not compiled(line, 0.8)[1]
    line.set_gains(0.7, TUNED)
    (warning,) = compiled(line, 0.8)[1]
    assert "at 200 A" in warning and "t = 0.7 s" in warning


def test_it_coasts_over_missing_edges_and_recovers_from_a_jump(tmp_path):
    lengths = [20000] * 20 + [80000] + [20000] * 20 + [30000] + [20000] * 100
    result, truth, turns = run(hold(100, LARGE), 2, line=cycles(tmp_path, lengths))
    assert result.error is None
    assert times_less(*between(truth, turns, 0.2, 0.5), LARGE) > 50
    assert times_less(*between(truth, turns, 1.2, 2), LARGE) > 100


def test_a_lost_lock_fades_the_correction_and_fails_only_a_shot_that_needs_it():
    result, truth, _ = run(hold(100, LARGE, ramp_down_rate=100), 0.6, fault="no_line@0.2")
    assert result.fault == Fault.MAINS and "lost mains lock" in result.error
    assert 0.3 < result.fault_time < 0.33

    def ripple(start):
        rows = (truth.t > start) & (truth.t < start + 0.02)
        t, amps = truth.t[rows], truth.current[rows]
        return np.std(amps + 100 * t)

    first, faded = (ripple(result.fault_time + delay) for delay in (0.005, 0.04))
    assert 0.005 < first < 0.025 and faded < 3e-4
    assert run(hold(100, None), 0.6, fault="no_line@0.2")[0].error is None
    line = hold(100, LARGE)
    line.off(0.1)
    assert run(line, 0.6, fault="no_line@0.2")[0].error is None


def test_there_is_no_correction_near_zero_or_off():
    results = []
    for mains in (None, LARGE):
        line = hold(1.0, mains)
        line.off(0.1)
        results.append(run(line, 0.12)[0])
    plain, corrected = results
    assert np.array_equal(plain.setpoint, corrected.setpoint)
    assert np.std(corrected.current[(corrected.t > 0.06) & (corrected.t < 0.1)]) < 2e-4
    assert not corrected.gate[corrected.drive == Drive.OFF].any()


def test_in_manual_mode_the_correction_stops_at_the_limit():
    with Bench(noise=0, line=50) as bench:
        bench.configure(settings(limits=(0, 100)), TUNED, LARGE)
        bench.set_current(100)
        bench.rig.run(0.02)
        bench.rig.plant.take_peak()
        bench.rig.run(0.05)
        assert 100 < bench.rig.plant.take_peak() < 100.005


def test_a_correction_that_is_too_large_for_the_coil_is_refused():
    with pytest.raises(InputError, match="can cancel at most 0.05 A"):
        compiled(hold(2, LARGE, limits=(0, 5)), 0.1)


@pytest.mark.slow
def test_the_engines_agree_with_a_correction_on():
    line = Timeline(settings(), TUNED, mains=LARGE, eddy_currents=EDDY)
    line.step(0.0005, 40)
    line.wait(0.008)
    line.off(0.02)
    twin, gateware = (
        run(line, 0.021, engine=engine, line=60, adc_ppm=137)[0] for engine in ("twin", "gateware")
    )
    assert_same_traces(twin, gateware)
    assert np.array_equal(twin.line_edges, gateware.line_edges) and len(twin.line_edges)
    assert twin.error is gateware.error is None
    assert np.ptp(twin.current[(twin.t > 0.01) & (twin.t < 0.02)]) > 0.03


@pytest.mark.parametrize(
    ("initial", "final", "duration", "after"), [(300, 200, 0.02, 1e-3), (100, 110, 0, 2.5e-3)]
)
def test_eddy_currents_are_cancelled(initial, final, duration, after):
    errors = []
    for terms in (None, EDDY):
        line = hold(initial, None, terms)
        line.current(0.3, duration, minimum_jerk(initial, final, duration) if duration else final)
        _, truth, _ = run(line, 0.4, adc_ppm=137)
        field = EDDY.seen(truth.time, truth.current, held=False)
        rows = (truth.t > 0.3 + duration + after) & (truth.t < 0.4)
        errors.append(np.abs(field[rows] - final).max())
    assert errors[0] > 100 * errors[1]


def test_a_line_signal_changes_nothing_in_a_shot_with_neither_file():
    program = compiled(hold(100, None), 0.1)[0]
    results = []
    for options in ({}, {"line": 50}):
        with Bench(noise=0, **options) as bench:
            if options:
                bench.shot(compiled(hold(100, LARGE), 0.1)[0], timeout=1)
            results.append(bench.run(program))
    assert program.mains is None
    assert_same_traces(*results)
