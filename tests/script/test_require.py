"""`coil.require`, from real labscript scripts on the virtual rig."""

import labscript
import numpy as np
import pytest
from labscript import LabscriptError
from labscript_utils.unitconversions import UnidirectionalCoilDriver, UnitConversion

from labscript_fesh import Gains, shot_file
from labscript_fesh.analysis import load_shot
from labscript_fesh.coil.eddy import EddyCurrents
from labscript_fesh.coil.mains import Mains
from labscript_fesh.program.wire.playback import Playback
from tests.bench import TS, Bench, plant_file, url

QUIET = url(noise=0)


def judged_rows(result, start, end):
    """Those between the first and the last of the program's samples in the window."""
    first, last = np.ceil(np.array([start, end]) / TS - 1e-6) - [0, 1]
    return (result.t >= first * TS) & (result.t <= last * TS)


def probe(lab, within, units=None, amps=100, port=QUIET, decimation=1, **options):
    """A ramp, and 10 ms of the hold after it that are required."""
    coil = lab.start(**options)
    coil.minjerk_ramp(0.001, 0.01, 0, amps, units="A")
    assert coil.require(0.03, 0.04, within, units, decimation=decimation) == pytest.approx(0.01)
    coil.off(0.04)
    lab.stop(0.045)
    return lab.run(port)


@pytest.mark.parametrize("decimation", [1, 7, 100, 300])
def test_the_tolerance_is_the_worst_point_of_the_record(lab, decimation):
    result = probe(lab, 1.0, port=url(noise=5), decimation=decimation)
    rows = judged_rows(result, 0.03, 0.04)
    whole = rows.sum() // decimation * decimation
    errors = [
        (trace[rows][:whole] - 100).reshape(-1, decimation).mean(axis=1)
        for trace in (result.current, result.validation)
    ]
    (finding,) = result.findings
    found = [finding.error, finding.validation_error]
    assert found == pytest.approx([max(each, key=abs) for each in errors], abs=1e-4)
    assert finding.mean == pytest.approx(result.current[rows].mean(), abs=1e-4)
    assert finding.rms == pytest.approx(result.current[rows].std(), rel=0.02)
    for factor, missed in ((1.05, False), (0.95, True)):
        lab = lab.again()
        again = probe(lab, factor * np.abs(found).max(), port=url(noise=5), decimation=decimation)
        assert bool(again.missed) == missed and again.error is None
        with lab.open() as file:
            assert file["data/servo"].attrs["missed"] == again.missed
            assert file["data/servo/required"]["missed"].tolist() == [missed]
        shot = load_shot(lab.path)
        assert (shot.ok, shot.missed) == (not missed, again.missed)


class Squared(UnitConversion):
    base_unit, derived_units = "A", ["W"]

    def W_to_base(self, watts):
        return np.sqrt(watts / 0.03)

    def W_from_base(self, amps):
        return 0.03 * amps**2


OLD_DRIVER = {
    "unit_conversion_class": UnidirectionalCoilDriver,
    "unit_conversion_parameters": {"slope": 40, "shift": -4},
}


@pytest.mark.parametrize(
    ("units", "per_amp", "options"),
    [
        (None, 1, {}),
        ("mA", 1000, {}),
        ("G", 1.6, {"field_calibration": (1.6, 30)}),
        ("mG", 1600, {"field_calibration": (-1.6, 30)}),
        ("W", 6, {"unit_conversion_class": Squared}),
        (None, 1 / 40, OLD_DRIVER),
    ],
)
def test_the_validation_adc_is_judged_too_in_any_unit(lab, tmp_path, units, per_amp, options):
    port = url(noise=0, plant=plant_file(tmp_path, validation_offset=-0.1))
    assert not probe(lab, 0.103 * per_amp, units, port=port, **options).missed
    missed = probe(lab.again(), 0.097 * per_amp, units, port=port, **options).missed
    size, unit, side = missed.partition("the validation ADC read ")[2].split()[:3]
    assert float(size) == pytest.approx(0.1 * per_amp, rel=0.01) and side == "low"
    assert unit == (units or ("V" if options is OLD_DRIVER else "A"))


@pytest.mark.parametrize("decimation", [1, 8])
@pytest.mark.parametrize(("lateness", "missed"), [(0.3, True), (1.3, False)])
def test_a_step_that_is_on_its_plan_but_has_not_landed_misses(lab, lateness, missed, decimation):
    coil = lab.start()
    coil.constant(0.001, 50)
    start = 0.02 + lateness * coil.step(0.02, 250)
    coil.require(start, 0.04, 5, decimation=decimation)
    lab.stop(0.041)
    result = lab.run(QUIET)
    rows = judged_rows(result, start, 0.04)
    assert np.abs(result.current - result.setpoint)[rows].max() < 5
    assert bool(result.missed) == missed
    if missed:
        expected = result.current[rows][:decimation].mean() - 250
        assert result.findings[0].error == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("ppm", [0, 90, -90])
@pytest.mark.parametrize("start", [0.02, 0.020013, 0.032])
def test_a_window_may_touch_the_instructions_beside_it(lab, start, ppm):
    coil = lab.start()
    coil.constant(0.001, 100)
    t = start + coil.require(start, start + 0.0064, 0.01)
    t += coil.step(t, 200) + 0.015
    t += coil.require(t, t + 0.0032, 0.01)
    coil.require(t, t + 0.02, 0.5)
    t += coil.minjerk_ramp(t, 0.02, None, 100) + 0.01
    t += coil.require(t, t + 0.001, 0.01)
    coil.off(t)
    coil.require(t + 0.002, t + 0.03, 0.01)
    lab.stop(t + 0.03)
    result = lab.run(url(noise=0, adc_ppm=ppm))
    assert result.missed == "" and len(result.findings) == 5


@pytest.mark.parametrize(
    "options",
    [
        {"mains": Mains([1, 3], [0.2, 0.1], [30, 170], "A")},
        {"eddy_currents": EddyCurrents([0.05, 0.02, 0.1], [2e-3, 3e-2, 1e-5])},
    ],
)
def test_a_deliberate_correction_is_no_miss(lab, options):
    coil = lab.start(**options)
    coil.constant(0.001, 30)
    coil.off(0.004)
    coil.minjerk_ramp(0.006, 0.01, 0, 100)
    coil.require(0.022, 0.05, 0.05)
    coil.require(0.022, 0.05, 0.05, decimation=20)
    played = lab.stop(0.051)
    assert not any(each.plan_error.any() for each in played.program.requirements)
    result = lab.run(url(noise=0, line=50))
    assert np.abs(result.current[(result.t > 0.022) & (result.t < 0.05)] - 100).max() > 0.2
    assert result.missed == ""


def test_an_eddy_current_that_the_limit_leaves_uncancelled_is_a_miss(lab):
    coil = lab.start(limits=(0, 100), eddy_currents=EddyCurrents([0.05], [0.02]))
    coil.ramp(0.001, 0.01, 0, 100)
    coil.require(0.03, 0.04, 0.1)
    lab.stop(0.041)
    (finding,) = lab.run(QUIET).findings
    # What a ramp of length T leaves after it: f I (tau / T) (1 - exp(-T / tau)), decaying.
    assert finding.error == pytest.approx(-5 * 2 * -np.expm1(-0.5) * np.exp(-0.019 / 0.02), rel=0.1)


@pytest.mark.parametrize("decimation", [1, 16])
@pytest.mark.parametrize("fault", [None, "supply_off"])
def test_a_wait_in_the_window_is_judged(lab, fault, decimation):
    coil = lab.start()
    coil.constant(0.001, 100)
    coil.acquire("elsewhere", 0.001, 0.002)
    labscript.wait("pause", 0.02, timeout=1)
    coil.require(0.015, 0.025, 0.05, decimation=decimation)
    program = lab.stop(0.03).program
    with Bench(noise=0, wait=0.1) as bench:
        bench.upload(program)
        bench.arm()
        bench.rig.run(0.04)
        for present in (True, False) if fault else ():
            bench.rig.set_fault(fault, present)
            bench.rig.run(0.001)
        result = bench.finish(1)
    outside_the_wait = result.current[(result.t > 0.015) & (result.t < 0.025)]
    assert result.error is None and np.abs(outside_the_wait - 100).max() < 0.05
    assert ("during the wait at t = 0.02" in result.missed) if fault else not result.missed


def test_a_required_window_is_recorded_beside_the_default_record_or_any_acquisition(lab):
    result = probe(lab, 1.0)
    assert result.t[0] < 0.0011 and load_shot(lab.path).t[0] == result.t[0]
    for within, label in ((1.0, "rise"), (1e-9, "coil")):
        lab = lab.again()
        coil = lab.start()
        coil.ramp(0.001, 0.01, 0, 100)
        coil.acquire("rise", 0.002, 0.004)
        coil.require(0.03, 0.04, within, decimation=32)
        lab.stop(0.041)
        assert lab.run(url()).findings[0].mean == pytest.approx(100, abs=0.01)
        assert load_shot(lab.path).label == label


def test_what_was_not_recorded_does_not_pass(lab):
    for fault, words in (("missed_trigger", "gap at t = 0.03"), ("shorted_mosfet@0.005", "")):
        result = probe(lab := lab.again(), 1000, port=url(fault=fault))
        assert result.error and "required within 1000 A" in result.missed and words in result.missed


def test_a_negative_current_that_cannot_flow_is_a_miss_unless_it_only_means_off(lab):
    for limits, error in (((-350, 350), 3), ((-5, 350), 0)):
        coil = (lab := lab.again()).start(limits=limits)
        coil.constant(0.001, -3)
        coil.require(0.005, 0.01, 0.1)
        lab.stop(0.011)
        result = lab.run(QUIET)
        assert result.findings[0].error == pytest.approx(error, abs=0.01)
        assert bool(result.missed) == bool(error)


def test_one_coils_miss_makes_the_shot_no_good_for_the_other(lab):
    servo = lab.servo()
    coils = [lab.coil(f"c{n}", servo, connection=f"ch{n}") for n in range(2)]
    labscript.start()
    for coil, within in zip(coils, (1.0, 1e-9), strict=True):
        coil.constant(0.001, 20)
        coil.require(0.01, 0.02, within)
    labscript.stop(0.021)
    with lab.open("r+") as file, Bench(coils=2) as bench:
        saver = shot_file.Saver(file, "servo")
        saver.save(file, bench.run(saver.programs))
        own = [file[f"data/servo/ch{n}"].attrs["missed"] for n in range(2)]
    assert own[0] == "" and own[1].startswith("required within 1e-09 A")
    assert not load_shot(lab.path, "c0").ok
    assert load_shot(lab.path, "c0").missed == f"c1: {own[1]}"


def test_a_long_window_has_a_short_table(lab):
    coil = lab.start(max_on_time=np.inf)
    coil.sine(0.01, 3, 5, 100, 0, 100)
    coil.require(0.1, 1000, 0.01, decimation=256)
    program = lab.stop(1000).program
    assert len(program.requirements[0].times) < 300
    assert Playback(program).recorded_rows > 1000 * 31250 / 256


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda coil: coil.require(0.02, 0.01, 1), "give an end_time after"),
        (lambda coil: coil.require(0.01, 0.02, 0), "give a distance above 0"),
        (lambda coil: coil.require(0.01, 0.02, np.nan), "give a finite number"),
        (lambda coil: coil.require(0.01, 0.02, 1, "G"), "give the coil a field_calibration"),
        (lambda coil: coil.require(0.01, 0.02, 1, decimation=400), "1 to its 312 samples"),
        (lambda coil: coil.require(0.01, 0.01001, 1), "at least 128 us long"),
        (lambda coil: coil.require(0.01, 0.2, 1), "not within the shot"),
        (lambda coil: coil.require(0.01, 0.06, 1), r"line \d+\) covers t = 0.05.* open loop"),
    ],
)
def test_a_requirement_that_cannot_be_judged_is_refused(lab, call, words):
    coil = lab.start()
    coil.constant(0.001, 10)
    coil.gate.constant(0.05, 1)
    with pytest.raises(LabscriptError, match=f"coil: .*{words}"):
        call(coil)
        lab.stop(0.1)


@pytest.mark.parametrize("seed", range(6))
def test_any_window_is_judged_against_the_scripts_own_function(lab, seed):
    rng, rate = np.random.default_rng(seed), (31250, 125000, 7812.5)[seed % 3]
    coil = lab.start(sample_rate=rate, **({"gains": Gains(0.3, 2000)} if rate < 1e4 else {}))
    # Ramps from corner to corner, some of which are too fast for the coil and are planned.
    corners = np.cumsum(10 ** rng.uniform(-3.3, -1.8, 9)).round(6)
    amps = np.append(0, rng.uniform(20, 150, 8))
    for n in range(8):
        coil.ramp(corners[n], corners[n + 1] - corners[n], amps[n], amps[n + 1])
    labscript.wait("pause", corners[4], timeout=1)
    windows = np.sort(rng.uniform(corners[0], corners[-1] - 0.002, (5, 2))) + [0, 0.001]
    for window in windows:
        coil.require(*window, 0.01)
    lab.stop(corners[-1] + 0.001)
    result = lab.run(url(sample_rate=rate, adc_ppm=rng.uniform(-100, 100)))
    error = result.current - np.interp(result.t, corners, amps)
    assert result.error is None and len(result.findings) == 5
    for finding in result.findings:
        start, end = finding.start_time, finding.end_time
        waited = result.waits[0].current - amps[4] if start < corners[4] < end else []
        sure, possible = (
            np.abs([*error[(result.t > start + edge) & (result.t < end - edge)], *waited]).max()
            for edge in (2 / rate, 0)
        )
        # The program cuts a corner that falls between two of its samples.
        slack = 0.002 + np.abs(np.diff(amps) / np.diff(corners)).max() / rate / 2
        assert sure - slack <= abs(finding.error) <= possible + slack
        assert "gap" not in finding.missed
