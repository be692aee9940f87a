"""The fit, on the authors' real data and on plants whose parameters are known."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from labscript_fesh.errors import InputError
from labscript_fesh.program import CoilSettings
from labscript_fesh.tuning import Chain, PlantFit, Response, Sweep, fit, tune
from tests.tuning.rig import measure

REAL_DATA = Path(__file__).parents[3] / "shared" / "data" / "rc_open_loop.csv"
needs_real_data = pytest.mark.skipif(not REAL_DATA.exists(), reason="../shared/data is absent")
FREQUENCY = np.geomspace(15, 10_000, 24)


def sweep_of(plant, noise=0.005, seed=0):
    random = np.random.default_rng(seed)
    scatter = noise * (random.standard_normal(24) + 1j * random.standard_normal(24))
    values = plant.response(FREQUENCY, Chain.of()) * (1 + scatter)
    return Sweep(plant.current, FREQUENCY, values, np.full(24, noise))


def fitted(sweep, **options):
    return fit(Response((sweep,)), **options)[0]


@needs_real_data
def test_the_authors_model_gives_their_figures_from_their_data():
    (found,) = fit(Response.load(REAL_DATA), gain_only=True, model="paper")
    assert found.g0 == pytest.approx(0.9945, rel=0.02)
    assert found.w1 / math.tau == pytest.approx(324.7, rel=0.02)
    assert found.w2 < math.inf and not found.problem


@needs_real_data
def test_with_the_hold_in_the_model_their_data_need_no_second_order():
    tuning = tune(Response.load(REAL_DATA), 1000)
    (found,) = tuning.fits
    assert found.w2 == math.inf
    assert found.w1 / math.tau == pytest.approx(324.7, rel=0.02)
    assert "gain alone was fitted" in tuning.notes[0]
    assert len(tuning.schedule) == 1 and tuning.schedule.gate is None


@needs_real_data
def test_the_rigs_rc_plant_matches_the_real_bench():
    (real,) = Response.load(REAL_DATA).sweeps
    (rig,) = measure("virtual://rc", currents=[150]).response.sweeps
    wanted = real.frequency <= 5000
    # The inverse square of a low-pass's gain is nearly straight against f squared.
    gain = np.interp(real.frequency**2, rig.frequency**2, np.abs(rig.values) ** -2) ** -0.5
    assert gain[wanted] == pytest.approx(np.abs(real.values[wanted]), rel=0.05)


@pytest.mark.parametrize("rate", [7812.5, 31250, 125_000])
def test_measuring_and_fitting_recovers_the_rigs_rc_filter(rate):
    settings = CoilSettings(limits=(0, 200), sample_rate=rate, dac_spi_rate=20e6)
    response = measure(f"virtual://rc?sample_rate={rate}", settings, currents=[150]).response
    (found,) = fit(response)
    assert (found.g0, found.w1 / math.tau) == pytest.approx((0.9945, 324.7), rel=2e-3)
    assert found.w2 == math.inf and found.misfit < 5e-3


@pytest.mark.parametrize("gain_only", [False, True])
@pytest.mark.parametrize(("f1", "f2"), [(50, math.inf), (5000, math.inf), (300, 900), (3000, 800)])
def test_fit_recovers_a_plant_and_its_order(f1, f2, gain_only):
    plant = PlantFit(10, 0.4, math.tau * f1, math.tau * f2)
    found = fitted(sweep_of(plant), gain_only=gain_only)
    assert (found.g0, found.w1, found.w2) == pytest.approx((0.4, plant.w1, plant.w2), rel=0.02)
    assert not found.problem


def test_uncertainties_match_the_scatter_of_repeats():
    plant = PlantFit(10, 0.4, 2000, 6000)
    repeats = [fitted(sweep_of(plant, 0.02, seed)) for seed in range(80)]
    for name in ("g0", "w1", "w2"):
        scatter = np.std([getattr(each, name) for each in repeats])
        claimed = np.mean([getattr(each, f"{name}_error") for each in repeats])
        assert claimed == pytest.approx(scatter, rel=0.25)


def test_an_analyser_that_sees_the_plant_alone():
    f = np.geomspace(1, 1e5, 30)
    sweep = Sweep(0, f, 2 / (1 + 1j * f / 80))
    found = fitted(sweep, model="analog")
    assert (found.g0, found.w1, found.w2) == pytest.approx((2, math.tau * 80, math.inf), rel=1e-4)
    with pytest.raises(InputError, match="past half the sample rate.*'analog'"):
        fitted(sweep)


GOOD = sweep_of(PlantFit(20, 0.5, 2000))
NOTCHED = GOOD.values * (1 - 0.9 / (1 + 1j * (FREQUENCY / 400 - 400 / FREQUENCY)))


@pytest.mark.parametrize(
    ("change", "problem"),
    [
        ({"values": abs(NOTCHED) * (1 + 2 * (FREQUENCY > 2000))}, "rms from the model"),
        ({"values": -GOOD.values}, "180 degrees"),
        ({"uncertainty": np.ones(24)}, "lost in noise"),
        ({"values": sweep_of(PlantFit(20, 5e3, 0.01)).values}, "G0 is uncertain"),
    ],
)
def test_a_bad_fit_is_flagged_and_not_designed_on(change, problem):
    bad = replace(GOOD, current=40, **change)
    tuning = tune(Response((GOOD, bad)), 500)
    assert problem in tuning.fits[1].problem and not tuning.fits[0].problem
    assert "bad fit at 40 A, which is left out" in tuning.notes[0]
    assert tuning.schedule.at(40) == tuning.schedule.at(20)
    with pytest.raises(InputError, match="no fit is good enough"):
        tune(Response((bad,)), 500)


def test_a_response_that_cannot_be_fitted_is_refused():
    with pytest.raises(InputError, match="without --gains"):
        fit(Response((GOOD,), closed_loop=True))
    with pytest.raises(InputError, match="has 3 frequencies"):
        fitted(Sweep(1, FREQUENCY[:3], GOOD.values[:3]))
    with pytest.raises(InputError, match="no frequency above 0"):
        fit(Response(()))
