"""Waveforms that are too fast for the samples, or for the loop."""

import re

import numpy as np
import pytest
from scipy.signal import square

from labscript_fesh.errors import InputError
from labscript_fesh.program.timeline import calls_of
from tests.bench import minimum_jerk
from tests.coils import slower
from tests.program.shots import PLAIN, TUNED, compiled, flowed, timeline, without


def sine(hertz, amplitude=0.03):
    return lambda t: amplitude * np.sin(2 * np.pi * hertz * t)


def shot(wave, gains=TUNED, duration=0.04, amps=150, **options):
    line = timeline(gains, default_value=amps, **options)
    line.current(0.01, duration, lambda t: amps + wave(t))
    return compiled(line, duration + 0.02)


@pytest.mark.parametrize("duration", [0.001, 0.04, 1])
@pytest.mark.parametrize("hertz", [16e3, 30e3, 31250, 62500, 125e3, 1e6, 13.56e6])
def test_a_tone_that_would_alias_is_refused(hertz, duration):
    with pytest.raises(InputError, match="would alias.*sample_rate"):
        shot(sine(hertz), duration=duration)


def test_the_refusal_says_what_would_have_played():
    with pytest.raises(InputError, match=r"at 30 kHz, above the 15.62 kHz.*about 1.[23] kHz"):
        shot(sine(30e3))
    assert "expect about" in shot(sine(30e3), sample_rate=125000)[1][0]


def test_in_open_loop_too():
    line = timeline(TUNED)
    line.gate(0.01, 0.01, lambda t: 4 + sine(30e3)(t))
    with pytest.raises(InputError, match="would alias"):
        line.compile(0.03)


@pytest.mark.parametrize(
    "wave",
    [
        lambda t: sine(300, 1)(t) + sine(29e3, 0.005)(t),
        lambda t: 2000 * t + sine(31250)(t),
        lambda t: sine(30e3)(t) * (np.abs(t - 0.023) < 1e-3),
        lambda t: 0.05 * np.sin(2 * np.pi * 4e5 * t**2),
        lambda t: 0.05 * square(2 * np.pi * 20e3 * t),
        lambda t: 0.5 * (t % 3.1e-4 < 1e-5),
    ],
    ids=["beside a slow wave", "on a ramp", "a burst", "a chirp", "a square wave", "pulses"],
)
def test_any_other_waveform_that_would_alias_is_refused_or_warned_of(wave):
    try:
        said = shot(wave)[1]
    except InputError as refusal:
        said = [str(refusal)]
    assert any("alias" in each for each in said)


@pytest.mark.parametrize(
    "wave",
    [
        sine(20, 5),
        sine(300),
        sine(2000),
        minimum_jerk(0, 20, 0.04),
        lambda t: square(2 * np.pi * 200 * t),
        lambda t: 5 * np.abs(t % 0.01 - 0.005) * 200,
        lambda t: 2 * np.exp(-t / 3e-4),
    ],
)
def test_what_is_played_well_gets_no_warning(wave):
    assert shot(wave)[1] == []


@pytest.mark.parametrize(
    ("hertz", "options"),
    [
        (5000, {}),
        (8000, {}),
        (12000, {}),
        (3000, {"feed_forward": False}),
        (500, {"gains": slower(TUNED, 0.1), "feed_forward": False}),
        (5000, {"planning": False}),
        (5000, {"gains": without(TUNED, "model_")}),
    ],
)
def test_above_the_bandwidth_the_warning_gives_the_amplitude(hertz, options):
    program, (warning,) = shot(sine(hertz), **options)
    # The ADC's clock drifts against the program's, so the run sees every phase between them.
    t, current = flowed(program, adc_ppm=1000)
    inside = (t > 0.016) & (t < 0.048)
    phasor = np.mean((current - 150)[inside] * np.exp(2j * np.pi * hertz * t[inside]))
    # The rig gives the mean over each sample.
    true = 2 * abs(phasor) / np.sinc(hertz * 32e-6)
    assert float(re.search(r"amplitude: ([\d.]+) A", warning)[1]) == pytest.approx(true, abs=0.003)


def test_gains_that_say_nothing_of_the_coil_promise_no_amplitude():
    (warning,) = shot(sine(5000), PLAIN)[1]
    assert "do not say how much" in warning


def test_a_quiet_instruction_is_not_warned_of():
    line = timeline(TUNED, default_value=150)
    calls_of(line).quiet = True
    line.current(0.01, 0.01, lambda t: 150 + sine(8000)(t))
    assert compiled(line, 0.03)[1] == []
