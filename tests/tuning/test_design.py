"""Margins and designs, against python-control on a state-space model of the sampled loop."""

import math
import re

import control
import numpy as np
import pytest
from scipy import linalg, optimize, signal

from labscript_fesh import Gains, GainSchedule
from labscript_fesh.errors import InputError
from labscript_fesh.program import CoilSettings, Timeline
from labscript_fesh.tuning import Chain, PlantFit, Response, Sweep, closed_loop, margins, tune
from labscript_fesh.tuning.chain import paths

PERIOD = 32e-6
#: Latency, DAC, front end, and what the ADC's 19.84 us has beyond half a sample.
DELAY = Chain.of().latency + 1e-6 + 3.5e-6 + 3.84e-6
PLANTS = [
    PlantFit(100, 0.9945, math.tau * 324.7),
    PlantFit(100, 0.1, math.tau * 55),
    PlantFit(100, 0.4, math.tau * 3000),
    PlantFit(100, 0.8, math.tau * 400, math.tau * 1500),
]


def reference_loop(plant, gains, ki2=0.0, more=([1], [1])):
    """The held input, the plant, and the mean over a sample as a difference of its integral.

    `more` is a further factor of the plant, as polynomials in s times the period.
    """
    poles = np.trim_zeros([(plant.w2 * PERIOD) ** -2, 1 / (plant.w1 * PERIOD), 1, 0], "f")
    a, b, c, _ = signal.tf2ss(plant.g0 * np.array(more[0]), np.polymul(poles, more[1]))
    n = len(a)

    def held(samples):
        both = linalg.expm(np.block([[a, b], [np.zeros((1, n + 1))]]) * samples)
        return both[:n, :n], both[:n, n:]

    (early, old), (late, new) = held(DELAY / PERIOD), held(1 - DELAY / PERIOD)
    z = control.tf([1, 0], [1], PERIOD)
    old_part, new_part = (
        control.tf(control.ss(late @ early, column, c, 0, PERIOD)) for column in (late @ old, new)
    )
    num = np.polyadd(np.polymul(new_part.num[0][0], [1, 0]), old_part.num[0][0])
    mean = control.tf(num, np.polydiv(new_part.den[0][0], [1, -1])[0], PERIOD) / z**2
    kp, ki, kd = gains.kp, gains.ki * PERIOD / 2, gains.kd / PERIOD
    law = control.tf([kp + ki + kd, ki - kp - 2 * kd, kd], [1, -1, 0], PERIOD)
    if ki2:
        # The second integrator's sum reaches the first one sample later.
        law += control.tf([ki2 * PERIOD**2, 0], [1, -2, 1], PERIOD)
    return law * mean


def reference_margins(plant, schedule, more=([1], [1])):
    loop = reference_loop(plant, schedule.at(100), schedule.ki2[0], more)
    omega = np.geomspace(10, 0.999 * np.pi / PERIOD, 3000)
    gain_margin, phase_margin, *_ = control.stability_margins(control.frd(loop, omega))
    values = loop(np.exp(1j * omega * PERIOD))
    edge = omega[np.argmax(np.abs(values / (1 + values)) < 0.5**0.5)] / math.tau
    return edge, phase_margin, gain_margin, np.abs(1 / (1 + values)).max()


def tuned(plant, bandwidth, **options):
    f = np.geomspace(5, 10_000, 30)
    sweep = Sweep(plant.current, f, plant.response(f, Chain.of()))
    return tune(Response((sweep,)), bandwidth, **options)


@pytest.mark.parametrize("bandwidth", [100, 2000, 3500])
@pytest.mark.parametrize("plant", PLANTS)
def test_design_has_the_bandwidth_and_margins_that_python_control_finds(plant, bandwidth):
    tuning = tuned(plant, bandwidth)
    edge, phase_margin, gain_margin, peak = reference_margins(plant, tuning.schedule)
    assert edge == pytest.approx(bandwidth, rel=0.01)
    assert phase_margin > 50 and peak < 1.7
    (ours,) = tuning.margins
    assert ours.phase_margin == pytest.approx(phase_margin, abs=0.1)
    assert (ours.gain_margin, ours.sensitivity_peak) == pytest.approx((gain_margin, peak), rel=5e-3)
    assert not tuning.notes


def lag(seconds):
    return [seconds / PERIOD, 1]


def ringing(hertz, quality):
    omega = math.tau * hertz * PERIOD
    return [omega**-2, 1 / (quality * omega), 1]


#: What a two-pole fit misses, on a plant with a lag of 0.5 ms.
BEYOND_TWO_POLES = {
    "shorted turn": (lag(3e-3), lag(7e-3)),
    "three more lags": ([1], np.polymul(np.polymul(lag(1e-3), lag(7e-4)), lag(4e-4))),
    "resonance": ([1], ringing(3000, 4)),
    "notch": (ringing(400, 2), ringing(500, 0.7)),
}


def tuned_beyond(more, bandwidth):
    chain, f = Chain.of(), np.geomspace(5, 14_000, 60)
    s, weight = paths(chain, f)
    factor = np.polyval(more[0], s * PERIOD) / np.polyval(more[1], s * PERIOD)
    values = (weight * factor * PLANTS[0].g0 / (1 + s / PLANTS[0].w1)).sum(axis=1)
    return tune(Response((Sweep(100, f, values, np.full(len(f), 0.003)),)), bandwidth)


@pytest.mark.parametrize("bandwidth", [200, 2000])
@pytest.mark.parametrize("name", BEYOND_TWO_POLES)
def test_margins_are_those_of_the_true_plant_where_two_poles_miss_it(name, bandwidth):
    more = BEYOND_TWO_POLES[name]
    tuning = tuned_beyond(more, bandwidth)
    assert tuning.fits[0].misfit > 0.05
    edge, phase_margin, _, peak = reference_margins(PLANTS[0], tuning.schedule, more)
    (ours,) = tuning.margins
    assert ours.bandwidth == pytest.approx(edge, rel=0.05)
    assert ours.phase_margin == pytest.approx(phase_margin, abs=2)
    assert ours.sensitivity_peak == pytest.approx(peak, rel=0.04)
    assert phase_margin > 48 and peak < 1.76
    assert edge > 100


@pytest.mark.parametrize("moved", [0.88, 1.14])
def test_the_gain_is_lowered_so_that_a_resonance_may_move(moved):
    plant = PlantFit(100, 1.0, 5 * math.tau * 1500, math.tau * 1500)
    tuning = tuned(plant, 3000)
    assert re.match(r"a resonance at 14\d\d Hz holds the bandwidth to", tuning.notes[0])
    other = PlantFit(100, 1.0, moved * plant.w1, moved * plant.w2)
    assert reference_margins(other, tuning.schedule)[3] < 1.7


def test_stability_and_response_agree_with_python_control_for_any_gains():
    random, verdicts = np.random.default_rng(0), []
    for plant in PLANTS * 15:
        gains = Gains(*10 ** random.uniform([-1, 3, -7], [2, 5, -3.3]))
        closed = control.feedback(reference_loop(plant, gains))
        verdicts.append(np.abs(closed.poles()).max() < 1)
        assert margins(plant, gains).stable == verdicts[-1]
        expected = closed(np.exp(1j * math.tau * 300 * PERIOD))
        assert closed_loop(plant, gains, 300)[0] == pytest.approx(expected, rel=2e-3)
    assert 10 < sum(verdicts) < 50


def test_the_papers_method_is_its_equation_6():
    plant, omega = PLANTS[3], math.tau * 1000
    gains = tuned(plant, 1000, method="paper").schedule.at(100)
    expected = omega / (plant.g0 * plant.w1), omega / plant.g0, omega / (plant.w2**2 * plant.g0)
    assert (gains.kp, gains.ki, gains.kd) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("bandwidth", "warning"), [(3000, "phase margin"), (8000, "UNSTABLE")])
def test_the_papers_method_warns_where_the_delay_spoils_it(bandwidth, warning):
    assert warning in tuned(PLANTS[0], bandwidth, method="paper").notes[0]


def test_too_much_bandwidth_gives_about_the_most_that_any_pid_can():
    plant = PLANTS[0]
    tuning = tuned(plant, 12_000)
    edge, phase_margin, _, peak = reference_margins(plant, tuning.schedule)
    assert phase_margin > 50 and peak < 1.7
    assert "12000 Hz cannot be had at 100 A" in tuning.notes[0]
    assert f"{tuning.margins[0].bandwidth:.0f} Hz" in tuning.notes[0]

    def cost(exponents):
        found = margins(plant, Gains(*10**exponents))
        if found.stable and found.phase_margin > 50 and found.sensitivity_peak < 1.7:
            return -found.bandwidth
        return found.sensitivity_peak + 100 * (not found.stable)

    bounds = [(0, 1.3), (3, 4.5), (-5, -3.5)]
    best = optimize.differential_evolution(cost, bounds, seed=0, maxiter=25, polish=False)
    assert edge > 0.95 * -best.fun > 5000


def test_gains_stay_within_what_the_controller_can_represent():
    weak = PlantFit(100, 0.002, math.tau * 40)
    tuning = tuned(weak, 2000)
    Timeline(CoilSettings(limits=(0, 350)), tuning.schedule)
    assert "cannot be had" in tuning.notes[0]
    assert "kp is more than the controller" in tuned(weak, 1000, method="paper").notes[0]


@pytest.mark.parametrize("bandwidth", [0, -5, math.nan, math.inf, "2 kHz"])
def test_bad_bandwidth_is_refused(bandwidth):
    with pytest.raises(InputError, match="bandwidth="):
        tuned(PLANTS[0], bandwidth)


def test_a_notebooks_lists_and_schedules_are_taken():
    plant, f = PlantFit(50, 2.0, 600.0), np.geomspace(5000, 5, 12)
    sweep = Sweep(50, f.tolist(), plant.response(f, Chain.of()).tolist())
    assert sweep.frequency[0] == 5 and abs(sweep.values[0]) == pytest.approx(2, rel=0.01)
    assert tune(Response((sweep,)), 500).fits[0].w1 == pytest.approx(600, rel=1e-3)
    schedule, middle = GainSchedule([0, 100], [1, 3], [1000, 2000], 0), Gains(2, 1500)
    assert margins(plant, schedule) == margins(plant, middle)
    assert closed_loop(plant, schedule, [9, 99]) == pytest.approx(
        closed_loop(plant, middle, [9, 99])
    )
    with pytest.raises(InputError, match="one number for each frequency"):
        Sweep(50, [1, 2], [1])
    with pytest.raises(InputError, match="Response.load"):
        tune("response.csv", 500)
