"""The replica and the caution that `fesh tune` finds with it."""

import numpy as np
import pytest

from labscript_fesh import FeshError, GainSchedule
from labscript_fesh.coil.gains import caution_of, with_caution
from labscript_fesh.program import Timeline
from labscript_fesh.tuning import Response, Sweep
from labscript_fesh.tuning.chain import Chain, paths
from labscript_fesh.tuning.trials.network import fit_network
from tests.coils import DEFAULT, LARGE, schedule
from tests.program.shots import TUNED
from tests.steps import run_steps, some_steps
from tests.tuning import benches


def test_the_network_of_a_known_circuit():
    """A coil with a shorted turn and a damper, behind a slow gate, by Kirchhoff's laws."""
    frequency, sweeps = np.geomspace(8, 1e4, 24), []
    s, weight = paths(Chain.of(), frequency)
    impedance = 0.03 + 100e-6 * s * (1 - 0.4 * s * 2e-3 / (1 + s * 2e-3))
    for amps in (5, 20, 60, 120, 200, 300):
        siemens = 0.02 * amps + 1 / (3 + 1 / (s * 10e-6))
        plant = 10 * amps**0.5 / (1 + s * 15e-6) / (1 + siemens * impedance)
        sweeps.append(Sweep(amps, frequency, (weight * plant).sum(axis=1) / 150))
    found = fit_network(Response(tuple(sweeps)), "sampled", with_phase=True)
    assert found.misfit < 0.01
    assert (found.gate_lag, found.damper_time) == pytest.approx((15e-6, 30e-6), rel=0.1)
    assert found.damper == pytest.approx(60e-6 * 10e-6, rel=0.1)
    assert found.effective_inductance == pytest.approx(1.03, abs=0.02)


def test_a_coil_that_is_the_model_is_not_slowed():
    travel, landing, settling = caution_of(schedule(LARGE))
    assert travel.min() == landing.min() == 1 and not settling.any()
    assert "model_travel" not in schedule(LARGE).to_dict()


@pytest.mark.slow
def test_a_slow_gate_costs_time_and_not_overshoot():
    coil, steps = DEFAULT.but(gate_resistance=1000), some_steps(250, 16, seed=4)
    gains = schedule(coil)
    found = run_steps(coil, gains, steps)
    assert (found.overshoot <= 0.01 * found.size).all()
    for (start, end), took in zip(steps, found.coarse, strict=True):
        line = Timeline(coil.settings(), gains, default_value=start)
        assert took <= line.step(1, end) < took + 1.5e-3
    reckless = run_steps(coil, with_caution(gains, (1, 1, 0)), steps)
    assert (reckless.overshoot > 0.02 * reckless.size).any()


def test_the_caution_is_saved_and_sets_the_time_of_a_step(tmp_path):
    def seconds(gains):
        return Timeline(DEFAULT.settings(), gains, default_value=100).step(1, 200)

    with_caution(TUNED, (1, 1, TUNED.current * 1e-5)).save(tmp_path / "gains.csv")
    late = GainSchedule.load(tmp_path / "gains.csv")
    assert seconds(late) - seconds(TUNED) == pytest.approx(2e-3, rel=0.01)
    assert seconds(with_caution(TUNED, (0.5, 0.5, 0))) == pytest.approx(2 * seconds(TUNED), rel=0.1)


@pytest.mark.parametrize(
    ("name", "value"), [("model_travel", 0), ("model_landing", 1.5), ("model_settling", -1e-3)]
)
def test_a_caution_that_cannot_be_is_refused(name, value):
    with pytest.raises(FeshError, match=f"{name}.*fesh tune"):
        GainSchedule(**TUNED.to_dict() | {name: value})


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gate_1k", "slow_supply", "everything"])
def test_steps_on_one_of_ngspices_benches(name, tmp_path):
    bench = benches.BENCHES[name]
    gains = bench.tune(bench.measure(tmp_path / "response.csv"), tmp_path / "gains.csv")
    steps = [*some_steps(250, 10, seed=5), *some_steps(benches.TOP, 10, seed=6)]
    found = benches.run_steps(bench, gains, steps)
    assert not found.misses(bench).any()
    # A time that is true need not be tight. With the slow supply it is three times what is needed.
    assert np.median(found.promised) < 4 * np.median(found.settled)
