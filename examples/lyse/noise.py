"""A multi-shot lyse routine: overlays the noise spectra of the newest shots.

For a baseline, run a shot that calls coil.acquire() with the coil off, and name it below.
"""

import sys

import lyse
import matplotlib.pyplot as plt

from labscript_fesh import FeshError
from labscript_fesh.analysis import (
    load_shot,
    noise_spectrum,
    plot_noise,
    steady_window,
    trace_labels,
)

LABEL = None  # The trace's label. None takes each trace of the newest good shot.
SHOTS = 3  # How many of the newest shots to overlay.
BASELINE = None  # The path of a shot at zero current.
UNIT = "A"  # "A", "V" at the ADC, or "G".
WINDOW = None  # (start, end) in seconds. None takes the settled part of the longest hold.
RESOLUTION = None  # In hertz. None takes 8 over the window's length.

plt.rcParams["figure.figsize"] = 8, 7


def spectrum_of(shot, window, per_amp):
    if not shot.ok:
        raise FeshError(
            f"the shot failed: {shot.error or shot.missed or 'its record is incomplete'}"
        )
    window = window or steady_window(shot.t, shot.setpoint)
    return noise_spectrum(shot.t, shot.witness * per_amp, window, RESOLUTION)


def analyse(paths: list[str], label: str) -> None:
    spectra, simulated = {}, False
    for path in paths:
        try:
            shot = load_shot(path, label)
            spectrum = spectrum_of(shot, WINDOW, shot.per_amp(UNIT))
        except FeshError as error:
            print(f"Left out {path}: {error}", file=sys.stderr)
            continue
        name = f"{label} in {shot.name}"
        spectra[name], per_amp, coil = spectrum, shot.per_amp(UNIT), shot.coil
        simulated |= shot.simulated
        lines = [f"{line.rms:.3g} {UNIT} at {line.frequency:.1f} Hz" for line in spectrum.lines()]
        print(f"{name}: {spectrum.rms:.3g} {UNIT} rms; lines: {', '.join(lines) or 'none'}")
    if not spectra:
        print(f"There is no shot with a spectrum of {label} to draw.", file=sys.stderr)
        return
    baseline = None
    if BASELINE:
        try:
            shot = load_shot(BASELINE, LABEL or coil)
            baseline = spectrum_of(shot, None, per_amp)
            simulated |= shot.simulated
        except FeshError as error:
            print(f"Left out the baseline: {error}", file=sys.stderr)
    plot_noise(plt.figure(), spectra, UNIT, baseline, simulated)


try:
    newest = list(lyse.data()["filepath"])[-SHOTS:]
    for each in [LABEL] if LABEL else trace_labels(newest):
        analyse(newest, each)
except FeshError as error:
    print(error, file=sys.stderr)
