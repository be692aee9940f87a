"""The plants, against a literal ADC filter, SciPy's ODE solver and the paper's observations."""

import numpy as np
import pytest
from scipy import integrate, optimize, signal

from labscript_fesh.errors import InputError
from labscript_fesh.virtual.plant import PLANT_FAULTS, make_plant, step

PERIOD, LATENCY = 32e-6, 5.2e-6
ADC_STEP, DAC_STEP = 5 / 2**24, 10 / (2**20 - 1)
AMP_STEP = 150 * ADC_STEP


def drive(plant, volts, at=LATENCY):
    """Feedback and validation codes."""
    codes = np.rint(np.asarray(volts) / DAC_STEP).astype(int)
    return np.array([step(plant.parameters, plant.state, code, at) for code in codes]).T


def settled(plant, volts):
    return drive(plant, np.full(1500, volts))[0, -1] * AMP_STEP


def adc(analog, osr):
    """The data sheet's filter on a signal sampled at 16 MHz, 3.5 us late."""
    kernel = np.zeros(osr - 31)
    kernel[::32] = 32 / osr
    for _ in range(5):
        kernel = np.convolve(kernel, np.full(32, 1 / 32))
    late = np.concatenate([np.zeros(56), analog])
    return signal.fftconvolve(late, kernel)[osr : len(analog) + 1 : osr]


@pytest.mark.parametrize("osr", [128, 512, 2048])
@pytest.mark.parametrize("at_cycles", [0, 83, 120])
def test_rc_matches_a_literal_model_of_the_converters(osr, at_cycles):
    volts = np.rint(np.random.default_rng(osr).uniform(0, 2, 200) / DAC_STEP) * DAC_STEP
    held = np.concatenate([np.zeros(at_cycles + 16), np.repeat(volts, osr)])[: len(volts) * osr]
    kept = np.exp(-2 * np.pi * 324.7 / 16e6)
    expected = adc(signal.lfilter([0, 0.9945 * (1 - kept)], [1, -kept], held), osr)
    got = drive(make_plant("rc", osr / 16e6, noise=0), volts, at_cycles / 16e6)[0] * ADC_STEP
    # The short sinc stages are approximate for a DAC step within 2 us of a sample's edge.
    at_the_edge = osr == 128 and at_cycles != 83
    assert (
        np.abs(got - expected).max()
        < (1e-2 if at_the_edge else 2e-3) * np.abs(np.diff(expected)).max()
    )


def plant_with(folder, text="", **options):
    (folder / "p.toml").write_text(text)
    return make_plant("coil", PERIOD, file=folder / "p.toml", **{"noise": 0} | options)


def bank_current(gate, drain, modulation=0.05):
    """docs/plants.md's equations, with its default parameters."""
    soft = 0.5 / np.log(10)
    forward, reverse = (soft * np.logaddexp(0, (gate - 3 - v) / soft) for v in (0, drain))
    channel = 36.75 * (forward**2 - reverse**2) * (1 + modulation * max(drain, 0))
    return channel + 1e-7 * drain + 6 * max(drain - 52, 0)


@pytest.mark.parametrize(
    ("start", "end"), [(4.5, 4.51), (5.1, 5.11), (7.0, 7.5), (4.0, 5.5), (5.5, 0.0), (5.3, 4.5)]
)
def test_coil_matches_an_ode_solver_through_a_gate_step(start, end):
    ohms, times = 0.032 - 1 / (2 * 36.75 * 7), np.arange(60 * 512) / 16e6

    def slope(current, gate):
        drain = optimize.brentq(lambda v: bank_current(gate, v) - current, -1, 500, xtol=1e-13)
        return (7.2 - ohms * current - drain) / 100e-6

    start, end = (round(volts / DAC_STEP) * DAC_STEP for volts in (start, end))
    first = optimize.brentq(lambda i: bank_current(start, 7.2 - ohms * i) - i, 0, 230)
    solution = integrate.solve_ivp(
        lambda t, i: [slope(i[0], end) if i[0] > 1e-3 else 0],
        (0, times[-1]),
        [first],
        "LSODA",
        dense_output=True,
        rtol=1e-8,
    )
    expected = first + adc(solution.sol(np.maximum(times - 6.2e-6, 0))[0] - first, 512)

    plant = make_plant("coil", PERIOD, supply=7.2, noise=0)
    assert settled(plant, start) == pytest.approx(first, abs=1e-3)
    got = drive(plant, np.full(60, end))[0] * AMP_STEP
    assert np.abs(got - expected).max() < 0.005 * abs(expected[-1] - first)


def test_a_warming_coil_matches_an_ode_solver(tmp_path):
    rises, times = np.array([0.01, 0.04, 0.10, 0.09]), np.array([0.5e-3, 8e-3, 60e-3, 0.3])
    cold_ohms = 0.032 - 1 / (2 * 36.75 * 7)

    def operating_point(kelvin):
        ohms, gate = cold_ohms * (1 + 0.0039 * kelvin[4]), 4.5 + 6e-3 * kelvin[:4].sum()
        return optimize.brentq(lambda i: bank_current(gate, 12.5 - ohms * i) - i, 0, 400), ohms

    def warming(t, kelvin):
        amps, ohms = operating_point(kelvin)
        junction = ((12.5 - ohms * amps) * amps / 3 * rises - kelvin[:4]) / times
        return [*junction, amps**2 * ohms / 2000 - kelvin[4] / 20]

    at = [0.05, 0.2, 1.5]
    kelvin = integrate.solve_ivp(warming, (0, 1.5), np.zeros(5), "LSODA", at, rtol=1e-7).y.T
    plant = plant_with(tmp_path, "inductance = 1e-6", heat=True)  # The solver leaves it out.
    amps = drive(plant, np.full(46_876, 4.5))[0] * AMP_STEP
    expected = [operating_point(row)[0] for row in kelvin]
    assert amps[np.rint(np.divide(at, PERIOD)).astype(int)] == pytest.approx(expected, rel=5e-3)
    assert plant.state["kelvin"][0] == pytest.approx(kelvin[-1], rel=5e-3)
    assert amps[-1] > 1.5 * settled(make_plant("coil", PERIOD, noise=0), 4.5)


def test_heat_decays_between_shots_however_long_the_rig_idled():
    def next_shot(idle, time):
        plant = make_plant("coil", PERIOD, noise=0, heat=True)
        drive(plant, np.full(3125, 10.0))
        copper = plant.state["kelvin"][0, -1]
        drive(plant, np.zeros(idle))
        plant.rest(1, time)
        return plant.state["kelvin"][0, -1] / copper, drive(plant, np.full(100, 4.5)).tolist()

    assert next_shot(100, 20.1)[0] == pytest.approx(np.exp(-1), rel=0.01)
    assert next_shot(100, 0.3) == next_shot(3000, 0.3) != next_shot(100, 20.1)


@pytest.mark.parametrize(("ohms", "resonates"), [(10, False), (100, True)])
def test_a_gate_resistor_gives_the_small_signal_response(tmp_path, ohms, resonates):
    text = f"gate_resistance = {ohms}\nchannel_modulation = 0.005"
    plant, ohms_coil = plant_with(tmp_path, text), 0.032 - 1 / (2 * 36.75 * 7)
    bare = plant_with(tmp_path, "channel_modulation = 0.005")
    drain = 12.5 - ohms_coil * settled(plant, 4.5)
    here = bank_current(4.5, drain, 0.005)
    gm = (bank_current(4.5 + 1e-6, drain, 0.005) - here) / 1e-6
    gd = (bank_current(4.5, drain + 1e-6, 0.005) - here) / 1e-6

    def gain(plant, hertz):
        turns = 2 * np.pi * hertz * PERIOD * np.arange(2000)
        amps = drive(plant, 4.5 + 2e-3 * np.sin(turns))[0, 1000:]
        return abs(np.mean((amps - amps.mean()) * np.exp(1j * turns[1000:])))

    s, hertz = 2j * np.pi * 3000, 3000
    coil, lag = ohms_coil + s * 100e-6, 1 + s * ohms * 25e-9
    expected = abs((1 + gd * coil) / (lag * (1 + gd * coil) + gm * s * ohms * 2e-9 * coil))
    assert gain(plant, hertz) / gain(bare, hertz) == pytest.approx(expected, rel=0.05)
    assert (expected > 1.2) == resonates


def test_the_supplys_impedance_lowers_the_ceiling_and_slows_the_rise(tmp_path):
    plant = plant_with(tmp_path, "supply_resistance = 0.018\nsupply_inductance = 400e-6")
    amps = drive(plant, np.full(4000, 10.0))[0] * AMP_STEP
    assert amps[-1] == pytest.approx(12.5 / 0.05, rel=2e-3)
    assert amps[round(0.01 / PERIOD)] == pytest.approx(250 * (1 - np.exp(-1)), rel=0.01)


def test_an_offset_is_in_the_reading_and_not_in_the_current(tmp_path):
    plant = plant_with(tmp_path, "sensor_offset = 0.25\nvalidation_offset = -0.5")
    readings = drive(plant, np.full(500, 4.5))[:, -1] * AMP_STEP
    assert readings - plant.output == pytest.approx([0.25, -0.5], abs=1e-4)


def test_each_channel_has_its_own_noise_and_its_own_table(tmp_path):
    text = "supply = 6\n[ch1]\nresistance = 0.06\n[ch2]\nsupply = 3"
    ceilings = [settled(plant_with(tmp_path, text, channel=n), 10) for n in range(4)]
    assert ceilings == pytest.approx([187.5, 100, 93.75, 187.5], rel=2e-3)
    noise = [drive(make_plant("rc", PERIOD, channel=n), np.zeros(5000))[0] for n in range(4)]
    assert np.abs(np.corrcoef(noise) - np.eye(4)).max() < 0.05


def test_the_peak_is_kept_until_it_is_taken():
    plant = make_plant("coil", PERIOD, noise=0)
    held = settled(plant, 4.5)
    assert plant.state["mean"][0] == pytest.approx(held, abs=1e-4)
    plant.rest(1, 23.0)
    assert (plant.take_peak(), plant.take_peak()) == pytest.approx((held, 0), abs=1e-3)


def test_a_noisy_adc_is_the_feedback_one():
    plant = make_plant("rc", PERIOD)
    plant.set_fault("noisy_adc", True)
    noise = drive(plant, np.zeros(5000)).std(axis=1) * ADC_STEP
    assert noise == pytest.approx([274e-6, 2.74e-6], rel=0.05)


def test_coil_has_the_papers_ceiling_and_a_gain_that_peaks_and_falls():
    plant = make_plant("coil", PERIOD, supply=7.2, noise=0)
    gates = np.concatenate([np.arange(3, 6, 0.1), np.arange(6, 10.1, 0.5)])
    currents = np.array([settled(plant, gate) for gate in gates])
    gain, middle = np.diff(currents) / np.diff(gates), (currents[1:] + currents[:-1]) / 2
    peak = gain.argmax()
    assert currents[-1] == pytest.approx(225, abs=0.5)
    assert 135 < middle[peak] < 165
    assert (np.diff(gain[:peak]) > 0).all() and (np.diff(gain[peak:]) < 0).all()
    assert gain[-1] < gain[peak] / 20


def test_noise_is_as_published_and_independent_between_the_adcs():
    feedback, validation = drive(make_plant("rc", PERIOD), np.zeros(20_000)) * ADC_STEP
    assert (feedback.std(), validation.std()) == pytest.approx((2.74e-6, 2.74e-6), rel=0.02)
    assert abs(np.corrcoef(feedback, validation)[0, 1]) < 0.03
    assert abs(np.corrcoef(feedback[1:], feedback[:-1])[0, 1]) < 0.03
    assert np.mean(np.abs(feedback) > 2 * 2.74e-6) == pytest.approx(0.0455, abs=0.012)


def test_a_resistive_load_shows_the_supplys_100_ppm(tmp_path):
    (tmp_path / "p.toml").write_text("inductance = 1e-7")
    plant = make_plant("coil", PERIOD, supply=7.2, file=tmp_path / "p.toml")
    current = drive(plant, np.full(20_000, 10.0))[0, 100:]
    assert current.std() / current.mean() == pytest.approx(100e-6, rel=0.07)


def test_transducers_drift_slowly_and_apart():
    plant = make_plant("coil", PERIOD)

    def offsets(time):
        plant.rest(0, time)
        return drive(plant, np.zeros(100)).mean(axis=1) * AMP_STEP

    days = np.array([offsets(time) for time in np.linspace(0, 2e6, 300)])
    assert days.std(axis=0) == pytest.approx(5e-4, rel=0.2)
    assert abs(np.corrcoef(days.T)[0, 1]) < 0.3
    assert np.abs(offsets(1.0) - offsets(0.0)).max() < 5e-5


def test_a_shot_depends_only_on_seed_number_and_time():
    volts = np.linspace(2, 6, 300)

    def shot(seed, number, used):
        plant = make_plant("coil", PERIOD, seed=seed)
        drive(plant, volts[:used])
        plant.rest(number, 23.0)
        return drive(plant, volts)

    assert np.array_equal(shot(1, 2, 0), shot(1, 2, 300))
    assert not np.array_equal(shot(1, 2, 0), shot(1, 3, 0))
    assert not np.array_equal(shot(1, 2, 0), shot(2, 2, 0))


def test_no_frame_leaves_the_gate_where_it_was():
    plant = make_plant("rc", PERIOD, noise=0)
    drive(plant, [1.0])
    codes = [step(plant.parameters, plant.state, -1, 0.0)[0] for _ in range(500)]
    assert codes[-1] * ADC_STEP == pytest.approx(0.9945, abs=1e-5)


def test_the_adc_clips_and_the_coil_does_not():
    plant = make_plant("coil", PERIOD, noise=0)
    assert drive(plant, np.full(1500, 10.0))[0, -1] == 2**23 - 1
    assert plant.output == pytest.approx(12.5 / 0.032, rel=2e-3)


@pytest.mark.parametrize("fault", PLANT_FAULTS)
def test_each_fault_shows_in_the_readings_and_can_be_mended(fault):
    plant = make_plant("coil", PERIOD, supply=7.2, noise=0)
    healthy = settled(plant, 4.5)
    expected = {
        "supply_off": (0, 0),
        "reversed_sensor": (-healthy, healthy),
        "open_gate": (0, 0),
        "shorted_mosfet": (225, 225),
        "open_sense_resistor": (375, healthy),
        "validation_gain": (healthy, 0.9 * healthy),
        "open_circuit": (0, 0),
        "sensor_unpowered": (0, healthy),
        "reversed_validation": (healthy, -healthy),
        "noisy_adc": (healthy, healthy),
        "stuck_dac_bit": (settled(plant, 4.5 - 2**12 * DAC_STEP),) * 2,
        "bipolar_dac": (0, 0),
    }[fault]
    plant.set_fault(fault, True)
    assert drive(plant, np.full(1500, 4.5))[:, -1] * AMP_STEP == pytest.approx(expected, abs=0.2)
    plant.set_fault(fault, False)
    assert settled(plant, 4.5) == pytest.approx(healthy)


@pytest.mark.parametrize("period", [8e-6, 32e-6, 128e-6])
def test_wild_gate_voltages_keep_the_current_physical(period):
    plant, random = make_plant("coil", period, supply=7.2, noise=0), np.random.default_rng(0)
    volts = np.repeat(random.uniform(0, 10, 400), random.integers(1, 60, 400))
    current = drive(plant, volts)[0] * AMP_STEP
    assert current.min() > -0.2 and current.max() < 225
    assert np.diff(current).max() < 1.02 * 7.2 / 100e-6 * period


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_plant_file_from_any_editor(tmp_path, encoding):
    path = tmp_path / "ma bobine à moi.toml"
    path.write_bytes("# 400 µH\r\nsupply = 6\r\nresistance = 0.06\r\n".encode(encoding))
    assert settled(make_plant("coil", PERIOD, file=path), 10) == pytest.approx(100, rel=1e-3)
    overridden = make_plant("coil", PERIOD, file=path, supply=3)
    assert settled(overridden, 10) == pytest.approx(50, rel=1e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("inductence = 1e-4", "no parameter 'inductence': did you mean 'inductance'"),
        ("[coil]\nsupply = 3", "no parameter 'coil'"),
        ("inductance = 100", "inductance = 100: give 1e-07 to 1"),
        ("inductance = nan", "inductance = nan"),
        ("supply = '12 V'", "plain number"),
        ("supply = true", "plain number"),
        ("mosfets = 2.5", "whole number"),
        ("\nsupply = 12,5", "not valid TOML.*line 2"),
        ("resistance = 0.001", "MOSFETs alone"),
        ("supply = 60", "clamp"),
        ("[ch4]\nsupply = 3", "only tables are .ch0. to .ch3."),
        ("[ch3]\nsuply = 3", "did you mean 'supply'"),
        ("gate_capacitance = 1e-9", "must be smaller"),
        pytest.param("#" * 100_001, "larger than 100 kB", id="huge"),
    ],
)
def test_bad_plant_file_is_refused(tmp_path, text, message):
    (tmp_path / "p.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        make_plant("coil", PERIOD, file=tmp_path / "p.toml")


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("coil", {"file": "absent.toml"}, "cannot read absent.toml"),
        ("coil", {"noise": -1}, "noise=-1"),
        ("coil", {"seed": -1}, "seed=-1"),
        ("coil", {"supply": -3}, "supply = -3"),
        ("rc", {"supply": 7.2}, "rc plant has no parameter 'supply'"),
        ("lc", {}, "choose coil, rc, spice"),
    ],
)
def test_bad_option_is_refused(kind, options, message):
    with pytest.raises(InputError, match=message):
        make_plant(kind, PERIOD, **options)


@pytest.mark.parametrize("text", ["", " \n", "# supply = 15", "[ch1]"])
def test_a_file_that_sets_nothing_is_refused(tmp_path, text):
    (tmp_path / "plant.toml").write_text(text)
    with pytest.raises(InputError, match="sets no parameter"):
        make_plant("coil", 32e-6, file=tmp_path / "plant.toml")
