"""A multi-shot lyse routine: writes the file for `mains=` from the shots of mains_scan.py.

Run single_shot.py beside it. It takes the newest sequence that scans the delay. If the shots had a
correction on, the new file is an improved one. Check each name below against your experiment.
"""

import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import lyse
import matplotlib.pyplot as plt
import numpy as np

from labscript_fesh import FeshError, analysis

DELAY = "mains_delay"  # The global that the script scans, in seconds.
TRANSITION = ("Rb87", (1, -1), (2, 0))  # The atom, and (F, mF) of both states.
NAMES = {
    "frequency": "rf_frequency",  # The global that is scanned across the line, in hertz.
    "pulse_time": "rf_pulse_time",  # The global with the pulse's length, in seconds.
    "signal": ("atoms", "transferred_fraction"),  # Your routine, and its result.
    "label": "probe",  # The trace that the script records during the pulse.
}
HARMONICS = None  # Such as (1, 2, 3, 5). None takes all that stand out from the noise.
OUTPUT = "mains_fitted.csv"  # Written beside the shots. Check it, then copy it into use.

plt.rcParams["figure.figsize"] = 8, 7


def readable(paths: tuple[str, ...]) -> Iterator[analysis.Shot]:
    for path in paths:
        try:
            yield analysis.load_shot(path, NAMES["label"])
        except FeshError as error:
            print(f"Passed over a trace: {error}", file=sys.stderr)


def analyse(points: list[analysis.FieldPoint]) -> None:
    pulse_time, delays, frequencies = points[0].pulse_time, [], []
    for point in points:
        # The correction follows the controller's own line input, so that is what delays count from.
        shots = list(readable(point.paths))
        turns = [s.line_delay(s.t.mean() - pulse_time / 2) * s.line_frequency for s in shots]
        phasor = np.exp(2j * np.pi * np.array(turns)).mean()
        if not abs(phasor) > 0.99:
            raise FeshError(
                f"The pulses at {DELAY} = {point.value:g} come at different phases of the mains: "
                "check that the shot's wait ends on the line trigger."
            )
        delays.append(np.angle(phasor) / (2 * np.pi) % 1)
        frequencies += [shot.line_frequency for shot in shots]
    hertz, shot = np.mean(frequencies), shots[-1]
    fit = analysis.fit_mains(
        np.array(delays) / hertz,
        [point.field for point in points],
        [point.uncertainty for point in points],
        hertz,
        HARMONICS,
        pulse_time=pulse_time,
        weighting="rabi",
        applied=shot.mains,
    )
    analysis.plot_scan_fit(plt.figure(), fit, shot.simulated)
    path = Path(points[-1].paths[-1]).with_name(OUTPUT)
    fit.save(path, "From simulated shots" if shot.simulated else "")
    print(*fit.describe(), f"Saved as {path}", sep="\n")


try:
    with warnings.catch_warnings(action="always", category=analysis.AnalysisWarning):
        warnings.showwarning = lambda note, *_: print(note, file=sys.stderr)
        analyse(analysis.measured_fields(lyse.data(), DELAY, TRANSITION, **NAMES))
except FeshError as error:
    print(error, file=sys.stderr)
