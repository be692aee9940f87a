"""Seeded trials of awkward scans: a fit is right within its error bars, or it is refused."""

from contextlib import suppress

import numpy as np
import pytest

from labscript_fesh import GainSchedule, analysis
from labscript_fesh.analysis import AnalysisWarning
from labscript_fesh.coil.eddy import EddyCurrents
from labscript_fesh.coil.mains import Mains
from labscript_fesh.driver import Controller
from labscript_fesh.errors import DeviceError, InputError
from labscript_fesh.program import CoilSettings, Timeline
from tests.manual import ROOT

CYCLE = np.arange(400) / 400


def answers(trial, count):
    """What the trials that were not refused return. Every other one states its uncertainties."""
    random, results = np.random.default_rng(0), []
    for number in range(count):
        with suppress(InputError):
            results.append(trial(random, bool(number % 2)))
    return results


def assert_covered(pulls):
    """Errors over their error bars, which are neither too short nor so long as to say nothing."""
    pulls = np.abs(np.hstack(pulls))
    assert np.mean(pulls < 2) >= 0.8 and np.mean(pulls < 3) >= 0.93 and np.median(pulls) > 0.2


def rabi_trial(first, last, points, area, height, noise, **options):
    turns = np.linspace(first, last, points)
    line = analysis.rabi_line(turns, 0, area, 1)

    def trial(random, stated):
        signal = random.binomial(100, line) / 100 if noise is None else random.normal(line, noise)
        sigma = noise * abs(height) if stated and noise else None
        fit = analysis.fit_rabi(6.8e9 + turns / 50e-6, height * signal, 50e-6, sigma, **options)
        return np.array([fit.centre - 6.8e9, fit.centre_uncertainty]) * 50e-6

    return trial


@pytest.mark.parametrize(
    ("scan", "least"),
    [
        pytest.param((-0.7, 1.3, 21, 0.5, 0.9, 0.055), 36, id="off-centre"),
        pytest.param((-0.7, 1.3, 21, 0.5, -9e4, 0.055), 12, id="off-centre dip in counts"),
        pytest.param((-0.2, 2, 21, 0.5, 0.9, 0.04), 12, id="at the edge"),
        pytest.param((-2, 2.4, 31, 1, 0.9, 0.03), 40, id="2 pi"),
        pytest.param((-1.1, 0.9, 7, 0.5, 1, 0.03), 36, id="seven points"),
        pytest.param((-2.5, 2, 31, 0.5, 1, None), 40, id="projection noise"),
    ],
)
def test_rabi_centres(scan, least):
    misses, errors = np.transpose(answers(rabi_trial(*scan), 40))
    assert len(misses) >= least and np.abs(misses).max() < 0.1
    assert_covered(misses / errors)


@pytest.mark.parametrize(
    "scan",
    [(0.25, 2.25, 21, 1, 0.9, 0.03), (0.3, 2.5, 21, 0.5, 0.9, 0.03), (-1, 1, 8, 1e-3, 1, 0.04)],
    ids=["one lobe of a 2 pi line", "one flank", "noise"],
)
def test_a_scan_without_the_centre_is_refused(scan):
    assert answers(rabi_trial(*scan), 20) == []


def test_a_rough_rabi_frequency_settles_an_ambiguous_scan():
    trial = rabi_trial(-0.3, 1.7, 21, 0.5, 9e4, 0.05, rabi_frequency=12e3)
    misses, errors = np.transpose(answers(trial, 30))
    assert len(misses) == 30
    assert_covered(misses / errors)


def mains_trial(turns, milligauss, harmonics=None):
    def trial(random, stated):
        phases = random.uniform(-180, 180, len(milligauss))
        true = Mains(np.arange(len(milligauss)) + 1, np.multiply(milligauss, 1e-3), phases)
        at = random.random(turns) if np.isscalar(turns) else turns
        fields = random.normal(300 + true.at(at), 8e-5)
        fit = analysis.fit_mains(at / 60, fields, 8e-5 if stated else None, 60, harmonics)
        left = np.std(true.at(CYCLE) - fit.mains.at(CYCLE)) / np.std(true.at(CYCLE))
        wanted = np.pad(true.phasors, (0, 15))[fit.harmonic.astype(int) - 1]
        turned = np.angle(fit.mains.phasors * wanted.conj(), deg=True) / fit.phase_uncertainty
        return left, np.append((fit.amplitude - abs(wanted)) / fit.amplitude_uncertainty, turned)

    return trial


PLAIN, RICH = (0.4, 0, 0.5), (1, 0.3, 0.7, 0.1, 0.6, 0, 0.3)


@pytest.mark.parametrize(
    ("turns", "milligauss", "least"),
    [
        pytest.param(np.arange(12) / 12, PLAIN, 20, id="twelve delays"),
        pytest.param(np.linspace(0, 0.82, 40), RICH, 5, id="a gap"),
        pytest.param(24, RICH, 8, id="random delays"),
        pytest.param(np.arange(60) / 60, (0.1, 0, 0.1), 15, id="weak"),
    ],
)
def test_mains_corrections_help(turns, milligauss, least):
    left, pulls = zip(*answers(mains_trial(turns, milligauss), 20), strict=True)
    assert len(left) >= least and max(left) < 1
    assert_covered(pulls)


@pytest.mark.parametrize("harmonics", [None, [1]])
@pytest.mark.parametrize(
    "turns",
    [CYCLE[:130:8], CYCLE[:240:8], CYCLE[::100], np.arange(18) / 6],
    ids=["a third", "60 %", "four delays", "six delays, three times"],
)
def test_a_mains_scan_that_cannot_see_the_whole_cycle_is_refused(turns, harmonics):
    assert answers(mains_trial(turns, (0.4, 0, 0.5, 0, 0.5), harmonics), 6) == []


def test_a_short_mains_scan_may_have_uneven_uncertainties():
    random, turns = np.random.default_rng(0), np.arange(8) / 8
    for _ in range(10):
        sigma = 2e-5 * random.uniform(0.4, 2, 8)
        fields = random.normal(Mains(1, 3e-3, 40).at(turns), sigma)
        fit = analysis.fit_mains(turns / 50, fields, sigma, 50)
        assert fit.amplitude[0] == pytest.approx(3e-3, rel=0.03)


@pytest.mark.parametrize("hertz", [50, 60])
def test_a_line_frequency_that_is_left_out_is_warned_of_and_kept(hertz, tmp_path):
    true, turns = Mains([1, 3], [4e-4, 5e-4], [-45, -90]), np.linspace(0, 1, 60)
    fields = np.random.default_rng(0).normal(true.at(turns), 8e-5)
    with pytest.warns(AnalysisWarning, match=f"left out, so the fit takes {hertz} Hz"):
        analysis.fit_mains(turns / hertz, fields, 8e-5).save(tmp_path / "mains.csv")
    saved = Mains.load(tmp_path / "mains.csv")
    assert saved.line_frequency == hertz and saved.phasors == pytest.approx(true.phasors, abs=5e-5)
    with pytest.raises(InputError, match=f"repeats at about {hertz} Hz"):
        analysis.fit_mains(turns / hertz, fields, 8e-5, 110 - hertz)
    with pytest.raises(InputError, match=f"was fitted at {hertz} Hz"):
        analysis.fit_mains(turns / (110 - hertz), fields, 8e-5, 110 - hertz, applied=saved)


@pytest.mark.parametrize(("fitted", "runs"), [(50, False), (59.9, True), (None, True)])
def test_a_correction_that_was_fitted_at_another_frequency_is_not_played(fitted, runs):
    mains = Mains(1, 1e-3, 0, "A", fitted)
    gains = GainSchedule.load(ROOT / "examples" / "gains.csv")
    program = Timeline(CoilSettings(limits=(0, 350)), gains, mains=mains).compile(0.01)
    with Controller("virtual://coil?line=60&pace=stepped") as controller:
        if runs:
            assert controller.run(program).error is None
        else:
            with pytest.raises(DeviceError, match="fitted at 50 Hz.*line_frequency=60"):
                controller.run(program)


TERMS = ((0.05, 2e-3), (0.01, 20e-3))


def lag(terms, delays):
    return sum(fraction * np.exp(-delays / time) for fraction, time in terms)


def eddy_trial(delays, terms, noise, ripple=0.0, outlier=0.0):
    def trial(random, stated):
        fields = random.normal(500 - 16 * lag(terms, delays), noise)
        fields += ripple * np.sin(2 * np.pi * (50 * delays + random.random()))
        fields[0] -= outlier
        fit = analysis.fit_eddy_currents(delays, fields, noise if stated else None, 16)
        found, times = np.c_[fit.fraction, fit.time_constant], np.geomspace(1e-4, 1, 100)
        left = np.linalg.norm(lag(terms, times) - lag(found, times))
        errors = np.c_[fit.fraction_uncertainty, fit.time_constant_uncertainty]
        pulls = ((found - terms) / errors).ravel() if len(found) == len(terms) else []
        return left / np.linalg.norm(lag(terms, times)), pulls

    return trial


@pytest.mark.parametrize(
    "scan",
    [
        pytest.param((np.geomspace(4e-3, 0.1, 20), TERMS, 5e-3), id="starts late"),
        pytest.param((np.geomspace(2e-4, 2e-3, 20), TERMS[:1], 0.01), id="ends early"),
        pytest.param((np.geomspace(1e-3, 0.03, 6), TERMS[:1], 3e-3), id="six delays"),
        pytest.param((np.linspace(1e-3, 0.1, 25), TERMS, 0.01), id="even steps"),
        pytest.param((np.geomspace(5e-4, 0.1, 30), TERMS, 2e-3, 0.02), id="under the mains"),
    ],
)
def test_eddy_corrections_help(scan):
    left, pulls = zip(*answers(eddy_trial(*scan), 24), strict=True)
    assert len(left) >= 16 and max(left) < 1
    assert_covered(pulls)


@pytest.mark.parametrize("disturbance", [{"ripple": 0.02}, {"outlier": 0.03}])
def test_the_mains_or_one_bad_line_is_not_taken_for_an_eddy_current(disturbance):
    trial = eddy_trial(np.geomspace(5e-4, 0.02, 20), [(1e-5, 2e-3)], 2e-3, **disturbance)
    assert answers(trial, 10) == []


def test_a_short_scan_does_not_throw_away_an_applied_slow_term():
    delays, applied = np.geomspace(2e-4, 4e-3, 20), EddyCurrents([0.05, 0.01], [2e-3, 0.2])
    fields = np.random.default_rng(0).normal(500, 0.005, 20)
    with pytest.warns(AnalysisWarning, match="kept as it is"):
        fit = analysis.fit_eddy_currents(delays, fields, 0.005, 16, applied=applied)
    assert fit.eddy_currents == applied


def test_a_step_of_the_wrong_sign_is_warned_of():
    delays = np.geomspace(2e-4, 0.1, 30)
    with pytest.warns(AnalysisWarning, match="check the signs"):
        analysis.fit_eddy_currents(delays, 500 - 16 * lag(TERMS, delays), 1e-3, -16)


@pytest.mark.parametrize("points", [3, 4, 6, 12])
def test_the_fields_line_and_its_drift(points):
    current, days = np.linspace(250, 340, points), np.arange(points) % 2 * 9.0

    def trial(random, stated):
        fields = random.normal(1.6 * current + 0.5, 2e-3)
        fit = analysis.fit_field(current, fields, 2e-3 if stated else None, days)
        pulls = [(fit.calibration.gauss(20) - 32.5) / fit.prediction_uncertainty(20)]
        return pulls + ([fit.drift_gauss_per_month / fit.drift_uncertainty] if points > 3 else [])

    assert_covered(answers(trial, 200))


def test_points_that_are_on_no_line_are_not_saved(tmp_path):
    current = np.array([1.0, 3, 10, 15])
    with pytest.raises(InputError, match="not on a straight line.*sign"):
        analysis.fit_field(current, abs(1.6 * current - 10), 1e-3).save(tmp_path / "field.csv")
    assert not list(tmp_path.iterdir())
