"""A few cases of each row of benchmarks/steps.py, judged by the plant's true current."""

from dataclasses import replace

import numpy as np
import pytest

from labscript_fesh import GainSchedule
from labscript_fesh.coil.gains import model_of
from labscript_fesh.tuning import Response, tune
from tests.coils import DEFAULT, DRIFTS, LARGE, OTHER_INDUCTANCES, response, schedule
from tests.program.shots import TUNED
from tests.steps import hold_error, run_steps, sine_gain, some_steps

both_coils = pytest.mark.parametrize("coil", [DEFAULT, LARGE], ids=["default", "1 mH"])


def gains(coil):
    return TUNED if coil is DEFAULT else schedule(coil)


def test_the_model_is_the_coil():
    model = model_of(gains(LARGE))
    # Its sweep stops short of the supply's ceiling, so the ratios are known better than the parts.
    found = model.supply / model.inductance, model.ceiling
    assert found == pytest.approx((24e3, 121.1), rel=0.01)
    told = replace(Response.load(response(LARGE)), supply_voltage=24)
    model = model_of(tune(told, 2000).schedule)
    assert (model.inductance, model.resistance) == pytest.approx((1e-3, 0.2), rel=0.02)


@both_coils
def test_steps_on_the_coil_as_tuned(coil):
    found = run_steps(coil, gains(coil), some_steps(coil.top, 30, seed=1))
    assert (found.overshoot <= 0.01 * found.size).all()
    assert (found.coarse <= found.allowed(coil)).all()
    assert (found.fine <= found.allowed(coil) + 1e-3).all()


@both_coils
@pytest.mark.parametrize("case", DRIFTS)
def test_steps_on_a_coil_that_has_drifted(coil, case):
    steps = some_steps(coil.top * 250 / 337.5, 12, seed=2)
    found = run_steps(coil.mismatched(*DRIFTS[case]), gains(coil), steps)
    assert (found.overshoot <= np.maximum(0.01 * found.size, 0.1)).all()


@pytest.mark.parametrize("change", (DRIFTS | OTHER_INDUCTANCES).values(), ids=str)
def test_near_the_ceiling_a_mismatched_coil_neither_trips_nor_rings(change):
    found = run_steps(DEFAULT.mismatched(*change), TUNED, some_steps(337.5, 12, seed=3))
    assert found.overshoot.max() <= 12
    assert found.fine.max() <= 0.03
    assert found.ripple.max() < 0.03


@pytest.mark.parametrize("amps", [50, 150, 337.5])
def test_the_second_integrator_follows_a_warming_coil(amps):
    assert hold_error(DEFAULT.url("heat=1&noise=0"), TUNED, amps, hold=0.3) < 10e-6


def test_without_it_the_coil_lags_its_drift():
    columns = {name: column for name, column in TUNED.to_dict().items() if name != "ki2"}
    error = hold_error(DEFAULT.url("heat=1&noise=0"), GainSchedule(**columns), 150, hold=0.3)
    assert error > 100e-6


@both_coils
@pytest.mark.parametrize(("share", "hertz"), [(0.1, 2000), (0.5, 300), (0.5, 2000), (1, 1000)])
def test_a_small_sine_has_its_amplitude(coil, share, hertz):
    assert sine_gain(coil, gains(coil), share * coil.top, hertz) == pytest.approx(1, abs=0.05)


def test_a_schedule_with_no_model_has_lost_the_slopes_kick():
    columns = TUNED.to_dict()
    old = GainSchedule(*(columns[name] for name in ("current", "kp", "ki", "kd", "gate", "slope")))
    # The first release dipped by 27 A here.
    assert run_steps(DEFAULT, old, [(337.5, 335)]).overshoot[0] < 1
