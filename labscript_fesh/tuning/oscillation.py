"""Finds a power stage that oscillates at a steady gate, and its true frequency."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..coil.gains import Gains
from ..coil.power_stage import Array
from ..errors import InputError
from .bench import Bench, MeasurementError, Pulse
from .curve import Curve

#: An oscillation is at least this share of the current, which a supply's ripple is not.
_LEAST_SHARE = 0.005
#: Hertz. Anything slower may be the mains or a rectifier.
_SLOWEST = 1500.0
#: Ringing falls to less than this share in a quarter of a hold.
_SUSTAINED = 0.8
#: Seconds after the gate opens: when the oscillation has built up, and when the pulse ends.
_BUILT_UP, _PULSE = 0.001, 0.004
#: The damper's resistance is the coil's reactance at the oscillation's frequency, or at this one
#: if it is lower, in Hz. Its capacitor's reactance there is that resistance over `_DAMPER_RATIO`.
_DAMPER_HERTZ, _DAMPER_RATIO = 12e3, 2.3


class Oscillation(NamedTuple):
    """Its amplitude and frequency as the ADC reads them, and the gate and current that it is at."""

    amplitude: float
    frequency: float
    gate: float
    current: float


def oscillation_in(held: Array, gate: float, rate: float, noise: float) -> Oscillation | None:
    """`held` is the current at a steady gate. Amplitudes up to `noise` amperes do not count."""
    late = held[len(held) // 2 :]
    frequency, spectrum = _spectrum(late, rate)
    peak, current = int(np.argmax(np.abs(spectrum))), float(late.mean())
    amplitude = float(np.abs(spectrum[peak]))
    before, after = (np.diff(half).std() for half in np.array_split(late, 2))
    large = amplitude > max(_LEAST_SHARE * current, noise)
    if large and frequency[peak] > _SLOWEST and after > _SUSTAINED * before:
        return Oscillation(amplitude, float(frequency[peak]), gate, current)
    return None


def refusal(bench: Bench, curve: Curve, found: Oscillation) -> MeasurementError:
    """Runs two more short pulses, for the frequency and the coil's inductance."""
    settings = bench.settings
    hertz = None if settings.max_slew else _true_frequency(bench, curve, found.gate)
    if hertz is None:
        rate, read = settings.sample_rate / 1e3, found.frequency / 1e3
        where = f"{read:.3g} kHz or one that the ADC takes for it, such as {rate - read:.3g} kHz"
    else:
        where = f"{hertz / 1e3:.3g} kHz"
    damper = "such as 3.3 ohms with 10 uF for a coil of 50 uH"
    if settings.supply_voltage and not settings.max_slew:
        omega = math.tau * min(hertz or found.frequency, _DAMPER_HERTZ)
        ohms = omega * settings.supply_voltage / curve.fastest_rise
        microfarads = float(f"{1e6 * _DAMPER_RATIO / (omega * ohms):.2g}")
        damper = f"about {float(f'{ohms:.2g}'):g} ohms with {microfarads:g} uF"
    return MeasurementError(
        f"the power stage oscillates by itself at {where}, with a steady gate and "
        f"{found.current:.3g} A flowing. No gains can cure that. Try a damper across the coil, a "
        f"resistor in series with a film capacitor: {damper}. Then measure again"
    )


def _true_frequency(bench: Bench, curve: Curve, gate: float) -> float | None:
    """The ADC reads every frequency as one under half its rate. But a slower DAC bus opens the gate
    a few microseconds later, and the phase that this costs tells them apart.
    """
    settings, rate = bench.settings, bench.settings.sample_rate
    try:
        slower = replace(settings, dac_spi_rate=settings.dac_spi_rate / 2)
    except InputError:
        return None
    spectra = []
    for each in (settings, slower):
        pulse = Pulse(each, Gains())
        pulse.gate(_BUILT_UP, settings.gate_limits[0])
        pulse.gate(_PULSE, gate)
        pulse.slide(curve.ramp_time(gate), gate, curve.threshold)
        result = bench.run(pulse)
        curve.saw(result.current)
        edge = int(np.argmax(np.diff(result.gate)))
        steady = slice(edge + round(_BUILT_UP * rate), edge + round(_PULSE * rate))
        frequency, spectrum = _spectrum(result.current[steady], rate)
        spectra.append(spectrum)
    peak = int(np.argmax(np.abs(spectra[0])))
    if not _SLOWEST / 2 < frequency[peak] < (rate - _SLOWEST) / 2:
        # A tone and its mirror image overlap there, so it has no phase of its own.
        return None
    lost = float(np.angle(spectra[0][peak] / spectra[1][peak]))
    rough = lost / (math.tau * (slower.latency - settings.latency))
    nearest = frequency[peak] + rate * round((rough - frequency[peak]) / rate)
    return float(abs(nearest)) if abs(nearest - rough) < rate / 4 else None


def _spectrum(trace: Array, rate: float) -> tuple[Array, NDArray[np.complex128]]:
    """Frequencies, finely spaced, and the amplitudes there once a slow drift has been taken out."""
    x, window, points = np.linspace(-1, 1, len(trace)), np.hanning(len(trace)), 16 * len(trace)
    wiggle = trace - np.polyval(np.polyfit(x, trace, 2), x)
    frequency = np.asarray(np.fft.rfftfreq(points, 1 / rate), float)
    return frequency, 2 * np.fft.rfft(wiggle * window, points) / window.sum()
