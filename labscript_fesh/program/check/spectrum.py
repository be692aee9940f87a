"""A close look at part of a waveform, far finer than the loop's samples."""

from typing import NamedTuple

import numpy as np

from ...coil.power_stage import Array
from ..written.instructions import Instruction

#: Points in a look. Over a hundred samples, they reach twenty times the sample rate.
_POINTS = 4096
#: Padding to this many times the points finds a line between the window's own frequencies.
_PADDING = 8
#: A tone has more than this fraction of the power in its one line. A square wave has 81 %.
_TONE_POWER = 0.7


class Spectrum(NamedTuple):
    seconds: float
    hertz: Array
    amplitude: Array
    #: The value that the waveform oscillates about.
    mean: float
    #: It is mostly one frequency, and a function of the time alone.
    is_tone: bool


def spectrum(instruction: Instruction, middle: float, seconds: float) -> Spectrum:
    """Of `seconds` around `middle` seconds into an instruction, less the ramp that it rides on."""
    seconds = min(seconds, instruction.reach)
    start = np.clip(middle - seconds / 2, 0, instruction.reach - seconds)
    x = np.arange(_POINTS) / _POINTS
    times = start + seconds * x
    with np.errstate(all="ignore"):
        values = np.nan_to_num(instruction.after(times))
        pure = np.allclose(instruction.after(times[::3]), values[::3], rtol=1e-9, atol=0)
    window = np.hanning(_POINTS)
    trend = np.polynomial.Polynomial.fit(x, values, 2, w=np.sqrt(window))
    wave = values - trend(x)
    amplitude = 2 * np.abs(np.fft.rfft(wave * window, _PADDING * _POINTS)) / window.sum()
    hertz = np.arange(len(amplitude), dtype=float) / (_PADDING * seconds)
    tone = amplitude.max() ** 2 / 2 > _TONE_POWER * np.average(wave**2, weights=window)
    return Spectrum(seconds, hertz, amplitude, float(trend(0.5)), bool(pure and tone))
