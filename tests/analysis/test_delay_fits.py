"""The fits of the mains and of eddy currents, on scans made by SciPy's integrators."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import integrate, signal

from labscript_fesh.analysis import fit_eddy_currents, fit_mains, plot_scan_fit
from labscript_fesh.coil.eddy import EddyCurrents
from labscript_fesh.coil.mains import Mains
from labscript_fesh.errors import InputError

AMBIENT = {1: (1.5e-3, 30), 2: (1e-3, -100), 3: (0.9e-3, 170), 5: (0.6e-3, 65)}
CYCLE = np.arange(60) / 60 * 0.02
DELAYS = np.geomspace(2e-4, 0.1, 60)
TERMS = ((0.05, 2e-3), (0.01, 20e-3))


def ambient(t, terms=AMBIENT, hertz=50):
    waves = (a * np.sin(2 * np.pi * h * hertz * t + np.radians(p)) for h, (a, p) in terms.items())
    return 546 + sum(waves)


def test_mains_comes_back_exactly_through_a_long_pulse(tmp_path):
    fields = [integrate.quad(ambient, t, t + 1e-3, (AMBIENT, 60))[0] / 1e-3 for t in CYCLE]
    fit = fit_mains(CYCLE, fields, 1e-6, 60, [1, 2, 3, 4, 5, 7], pulse_time=1e-3)
    assert fit.harmonic.tolist() == [1, 2, 3, 5] and fit.offset == pytest.approx(546, abs=1e-9)
    assert np.c_[fit.amplitude, fit.phase] == pytest.approx(np.array([*AMBIENT.values()]), 1e-6)
    fit.save(tmp_path / "mains.csv", "from a test")
    assert Mains.load(tmp_path / "mains.csv") == fit.mains


def test_rabi_weighting_is_what_the_schroedinger_equation_gives():
    pulse, hertz_per_gauss, steps = 2e-3, 1e4, 200

    def centre(delay):
        """Between the two flanks of the line of a pi pulse."""
        detunings = np.linspace(-60, 60, 13)[:, None] + np.array([-0.4, 0.4]) / pulse
        lower, upper = np.ones(detunings.shape, complex), np.zeros(detunings.shape, complex)
        for t in delay + (np.arange(steps) + 0.5) / steps * pulse:
            shift = hertz_per_gauss * (ambient(t) - 546)
            half = np.exp(1j * np.pi * (detunings - shift) * pulse / steps)
            cos, sin = np.cos(np.pi / 2 / steps), 1j * np.sin(np.pi / 2 / steps)
            lower, upper = (
                cos * lower + sin * upper * half,
                (sin * lower + cos * upper * half) * half,
            )
        imbalance = -np.diff(np.abs(upper) ** 2)[:, 0]
        return 546 + np.interp(0, imbalance, np.linspace(-60, 60, 13)) / hertz_per_gauss

    fields = [centre(delay) for delay in CYCLE[::3]]
    fifth = {
        kind: fit_mains(CYCLE[::3], fields, 1e-6, 50, AMBIENT, pulse_time=pulse, weighting=kind)
        for kind in ("rabi", "flat")
    }
    assert fifth["rabi"].amplitude[-1] == pytest.approx(0.6e-3, rel=0.02)
    assert fifth["flat"].amplitude[-1] > 0.7e-3


@pytest.mark.parametrize("stated", [1e-4, None])
def test_mains_uncertainties_are_the_scatter_and_noise_makes_no_harmonics(stated):
    random = np.random.default_rng(0)
    fits = [fit_mains(CYCLE, random.normal(ambient(CYCLE), 1e-4), stated, 50) for _ in range(30)]
    right = [fit for fit in fits if fit.harmonic.tolist() == [1, 2, 3, 5]]
    assert len(right) >= 28
    amplitudes, phases = np.array([*AMBIENT.values()]).T
    pulls = [(fit.amplitude - amplitudes) / fit.amplitude_uncertainty for fit in right]
    turns = [(fit.phase - phases) / fit.phase_uncertainty for fit in right]
    assert (np.std(pulls), np.std(turns)) == pytest.approx((1, 1), abs=0.2)


def test_a_scan_with_the_correction_on_refines_it():
    rough = {1: (1.2e-3, 40), 3: AMBIENT[3], 4: (2e-4, 0)}
    applied = Mains(list(rough), *np.array([*rough.values()]).T)
    fit = fit_mains(CYCLE, 546 + ambient(CYCLE) - ambient(CYCLE, rough), 1e-6, 50, applied=applied)
    assert fit.refined and fit.mains.at(CYCLE * 50) == pytest.approx(ambient(CYCLE) - 546, abs=1e-9)
    assert fit_mains(
        CYCLE, np.full(60, 546.0), 1e-6, 50, applied=fit
    ).mains.phasors == pytest.approx(fit.mains.phasors)


def test_the_eight_largest_harmonics_are_kept():
    many = {h: (1e-3 / h, 10 * h) for h in range(1, 13)}
    assert fit_mains(CYCLE, ambient(CYCLE, many), 1e-6, 50).harmonic.tolist() == [*range(1, 9)]


@pytest.mark.parametrize(
    ("delays", "options", "message"),
    [
        (CYCLE / 4, {}, "cannot tell harmonic 1"),
        (np.tile(CYCLE[::10], 10), {}, "cannot tell harmonic 1, 2, 3, 5"),
        (CYCLE[::8], {}, "at least 12 different delays"),
        (CYCLE, {"pulse_time": 4e-3}, "harmonic 5 from.*pulse under 2 ms"),
        (CYCLE * 1e3, {}, "give them in seconds"),
        (CYCLE, {"harmonics": [1, 16]}, "whole numbers from 1 to 15"),
        (CYCLE, {"line_frequency": 314}, "in hertz"),
        (CYCLE, {"uncertainties": 1.0}, "nothing to cancel"),
        (CYCLE, {"uncertainties": 0}, "zero or negative"),
        (CYCLE[:0], {}, "cannot tell"),
    ],
)
def test_a_mains_scan_that_cannot_serve_is_refused(delays, options, message):
    with pytest.raises(InputError, match=message):
        fit_mains(
            delays,
            ambient(delays),
            **{"uncertainties": 1e-5, "harmonics": AMBIENT, "line_frequency": 50} | options,
        )


def transfer(terms):
    """The field over the current, as polynomials in s (per millisecond)."""
    top, bottom = np.poly1d([1.0]), np.poly1d([1.0])
    for fraction, tau in terms:
        pole = np.poly1d([tau * 1e3, 1])
        top, bottom = top * pole - bottom * np.poly1d([fraction * tau * 1e3, 0]), bottom * pole
    return top, bottom


def after_a_ramp(delays, applied=(), pulse=0.0):
    """A minimum-jerk ramp of -20 G in 5 ms, to 546 G."""
    t = np.arange(0, 110, 0.01)
    x = np.minimum(t / 5, 1)
    (top, bottom), (under, over) = transfer(TERMS), transfer(applied)
    system = (top * over).coeffs, (bottom * under).coeffs
    field = 566 + signal.lsim(system, -20 * x**3 * (10 - 15 * x + 6 * x**2), t)[1]
    moments = delays[:, None] + (np.arange(50) + 0.5) / 50 * pulse
    return np.interp(5 + moments * 1e3, t, field).mean(axis=1)


def after_a_step(delays, terms=TERMS):
    return 546 - 16 * sum(fraction * np.exp(-delays / tau) for fraction, tau in terms)


@pytest.mark.filterwarnings("ignore:.*The applied correction is kept as it is")
@pytest.mark.parametrize("applied", [(), ((0.04, 3e-3),), TERMS])
def test_eddy_terms_come_back_from_a_ramp_whatever_correction_was_on(applied, tmp_path):
    fields, before = after_a_ramp(DELAYS, applied, 1e-3), None
    if applied:
        before = EddyCurrents(*np.transpose(applied))
    options = {"shape": "minjerk", "pulse_time": 1e-3, "applied": before}
    fit = fit_eddy_currents(DELAYS, fields, 1e-4, -20, 5e-3, **options)
    assert np.c_[fit.fraction, fit.time_constant] == pytest.approx(np.array(TERMS), rel=1e-3)
    assert fit.offset == pytest.approx(546, abs=1e-4) and np.abs(fit.residuals).max() < 1e-4
    fit.save(tmp_path / "eddy.csv")
    assert EddyCurrents.load(tmp_path / "eddy.csv") == fit.eddy_currents


def test_a_recorded_current_may_stand_for_the_ramp():
    t = np.arange(-0.01, 0.11, 32e-6)
    x = np.clip(t / 5e-3 + 1, 0, 1)
    drive = t, 566 - 20 * x**3 * (10 - 15 * x + 6 * x**2)
    fit = fit_eddy_currents(DELAYS, after_a_ramp(DELAYS), 1e-4, drive=drive)
    assert np.c_[fit.fraction, fit.time_constant] == pytest.approx(np.array(TERMS), rel=1e-3)
    assert fit.offset == pytest.approx(546, abs=1e-4)


@pytest.mark.parametrize(
    "terms", [TERMS[:1], TERMS, ((0.08, 4e-4), (-0.03, 3e-3), (0.01, 30e-3))], ids=len
)
def test_eddy_uncertainties_are_the_scatter_and_noise_makes_no_terms(terms):
    random, pulls = np.random.default_rng(0), []
    for _ in range(5):
        fit = fit_eddy_currents(DELAYS, random.normal(after_a_step(DELAYS, terms), 2e-3), None, 16)
        errors = np.c_[fit.fraction_uncertainty, fit.time_constant_uncertainty]
        pulls.append((np.c_[fit.fraction, fit.time_constant] - terms) / errors)
    assert 0.5 < np.sqrt(np.mean(np.square(pulls))) < 1.6


@pytest.mark.parametrize(
    ("delays", "options", "message"),
    [
        (DELAYS[:30], {}, "go on to longer ones"),
        (DELAYS[:3], {}, "at least 4 different delays"),
        (DELAYS * 1e3, {}, "in seconds"),
        (DELAYS, {"uncertainties": 10}, "no eddy current stands out"),
        (DELAYS, {"step": None}, "give either step="),
        (DELAYS, {"step": 0.5}, "check the step's size"),
        (DELAYS, {"shape": "cubic"}, "choose from"),
        (DELAYS, {"step": None, "drive": ([-1, 0.01], [0, 1])}, "record more"),
    ],
)
def test_an_eddy_scan_that_cannot_serve_is_refused(delays, options, message):
    with pytest.raises(InputError, match=message):
        fit_eddy_currents(
            delays, after_a_step(delays), **{"uncertainties": 1e-4, "step": 16} | options
        )


def test_both_fits_are_drawn_with_their_residuals():
    for fit in (
        fit_mains(CYCLE, ambient(CYCLE), 1e-5, 50),
        fit_eddy_currents(DELAYS, after_a_step(DELAYS), 1e-3, 16),
    ):
        plot_scan_fit(figure := Figure(), fit, simulated=True)
        figure.draw_without_rendering()
        assert np.array_equal(figure.axes[1].lines[0].get_ydata(), fit.normalised_residuals)
        assert "(simulated)" in figure.get_suptitle() and "60 points" in figure.get_suptitle()
