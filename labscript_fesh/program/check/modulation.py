"""The amplitude that a modulation will really have, from the planner's own gate voltages."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gateware_amaranth.interface.records import Drive

from ...coil.gains import Gains, GainSchedule, model_of
from ...coil.loop import Law, inverse_response, loop_delay
from ...coil.power_stage import Array
from ...coil.settings import CoilSettings
from ..plan.planner import plan
from ..track import Track
from ..written.script import Script, silent

#: An amplitude that is wrong by more than this fraction gets a warning. It is about what the
#: samples alone take from a sine at a tenth of their rate.
_NOTICED = 0.03
#: A rehearsal has this many cycles, within these numbers of samples. Only its last half is judged.
_CYCLES, _SAMPLES = 12, (256, 1 << 14)
#: Volts for an ampere, where a `gate` column is flat and so says nothing.
_NO_VOLTS = 1e-9


class Modulation(NamedTuple):
    hertz: float
    #: Both in amperes.
    amplitude: float
    current: float


def warn_of_amplitude(
    script: Script, source: int, wave: Modulation, ticks: int, index: int
) -> None:
    """`index` is that of the schedule in force at `ticks`."""
    schedule = script.schedules[index]
    gains = [schedule, *(it.gains for it in script.gain_changes if it.ticks <= ticks)][-1]
    subject = f"modulates the current at {wave.hertz / 1e3:.3g} kHz"
    if model_of(schedule) is None and (schedule.gate is None or len(schedule) < 2):
        if np.sinc(wave.hertz * script.settings.sample_period) ** 4 < 1 - _NOTICED:
            script.warn_of(
                source,
                f"{subject}, and its gains do not say how much of that the coil will follow: use a "
                "schedule from `fesh tune`",
            )
        return
    gain = _gain(script, wave, index, gains)
    if abs(gain - 1) > _NOTICED:
        script.warn_of(
            source,
            f"{subject}, beyond the bandwidth there, so expect about {gain:.0%} of its amplitude: "
            f"{gain * wave.amplitude:.3g} A of {wave.amplitude:.3g} A. Lower the frequency, or "
            "allow for that and check it in the record",
        )


def _gain(script: Script, wave: Modulation, index: int, gains: Gains | GainSchedule) -> float:
    """The true current's amplitude over the one that was written, for small signals."""
    settings, schedule = script.settings, script.schedules[index]
    period = settings.sample_period
    setpoint, feed_forward, by_model = _played(script, wave, index)
    coil = 1 / _inverse_coil(schedule, settings, wave, by_model)
    # The DAC's hold and the ADC's mean each take this much. So, on average and twice over, does
    # the straight line by which the controller finds a set-point between two of the program's.
    sinc = float(np.sinc(wave.hertz * period))
    law = Law.of(gains, wave.current).response(wave.hertz, period) / settings.amps_per_volt
    delay = np.exp(-2j * math.pi * wave.hertz * loop_delay(settings.latency, period))
    loop = law * coil * sinc**2 * delay
    return float(
        abs(sinc**3 * coil * (feed_forward + law * setpoint) / (1 + loop)) / wave.amplitude
    )


def _inverse_coil(
    schedule: GainSchedule, settings: CoilSettings, wave: Modulation, by_model: bool
) -> complex:
    """Volts for an ampere. Where the columns and the model differ, the one in use is believed."""
    stage = model_of(schedule)
    if stage is not None and (by_model or schedule.slope is None or schedule.gate is None):
        amps_per_volt, lag = stage.holding(max(wave.current, wave.amplitude))
        inverse = complex((1 + 2j * math.pi * wave.hertz * lag) / amps_per_volt)
    else:
        inverse = inverse_response(schedule, settings, [wave.current], wave.hertz).item()
    if schedule.gate is None:
        return inverse
    swing = wave.current + np.array([-1, 1]) * wave.amplitude
    volts = np.ptp(np.interp(swing, schedule.current, schedule.gate))
    return complex(volts / (2 * wave.amplitude) or inverse.real or _NO_VOLTS, inverse.imag)


def _played(script: Script, wave: Modulation, index: int) -> tuple[complex, complex, bool]:
    """The phasors of the set-point and of the feed-forward, and whether that is the model's."""
    settings, schedule = script.settings, script.schedules[index]
    count = int(np.clip(_CYCLES * settings.sample_rate / wave.hertz, *_SAMPLES))
    phase = np.linspace(0, math.tau * wave.hertz * settings.sample_period * (count - 1), count)
    values = np.maximum(wave.current + wave.amplitude * np.sin(phase), settings.amps_per_code)
    track = Track.of(1, Drive.CURRENT, values, schedule=index)
    if settings.planning:
        track = plan(replace(script, warn=silent), track, values[0])
    volts = np.zeros(count)
    if settings.feed_forward and schedule.gate is not None:
        volts += np.interp(track.value, schedule.current, schedule.gate)
    if settings.feed_forward and schedule.slope is not None:
        rate = np.diff(track.value, prepend=values[0]) * settings.sample_rate
        by_slope = np.interp(track.value, schedule.current, schedule.slope) * rate
        volts += np.where(np.isnan(track.trim), by_slope, 0.0)
    volts += np.nan_to_num(track.trim)
    judged = slice(count // 2, -4)
    setpoint, gate = (_phasor(each[judged], phase[judged]) for each in (track.value, volts))
    return setpoint, gate, not np.isnan(track.trim).all()


def _phasor(values: Array, phase: Array) -> complex:
    terms = np.column_stack([np.sin(phase), np.cos(phase), np.ones(len(phase))])
    return complex(*np.linalg.lstsq(terms, values, rcond=None)[0][:2])
