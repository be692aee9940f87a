"""A multi-shot lyse routine: writes the file for `eddy_currents=` from the shots of eddy_scan.py.

Run single_shot.py beside it. It takes the newest sequence that scans the delay. If the shots had a
correction on, the new file is an improved one. Check each name below against your experiment.
"""

import sys
import warnings
from pathlib import Path

import lyse
import matplotlib.pyplot as plt
import numpy as np

from labscript_fesh import FeshError, analysis

DELAY = "eddy_delay"  # The global that the script scans, in seconds.
TRANSITION = ("Rb87", (1, -1), (2, 0))  # The atom, and (F, mF) of both states.
NAMES = {
    "frequency": "rf_frequency",  # The global that is scanned across the line, in hertz.
    "pulse_time": "rf_pulse_time",  # The global with the pulse's length, in seconds.
    "signal": ("atoms", "transferred_fraction"),  # Your routine, and its result.
    "label": "probe",  # The trace that the script records during the pulse.
}
CHANGE = "change"  # The trace that the script records from before the change to the end.
OUTPUT = "eddy_currents_fitted.csv"  # Written beside the shots. Check it, then copy it into use.

plt.rcParams["figure.figsize"] = 8, 7


def newest_readable(points: list[analysis.FieldPoint]) -> tuple:
    """A point, and both traces of one of its shots."""
    for point in reversed(points):
        for path in reversed(point.paths):
            try:
                return point, *(analysis.load_shot(path, each) for each in (NAMES["label"], CHANGE))
            except FeshError as error:
                cause = error
                print(f"Passed over a trace: {error}", file=sys.stderr)
    raise cause


def analyse(points: list[analysis.FieldPoint]) -> None:
    last, probe, shot = newest_readable(points)
    change_time = probe.t.mean() - last.pulse_time / 2 - last.value
    # What really flowed includes the planned path, and any correction that was on.
    fit = analysis.fit_eddy_currents(
        np.array([point.value for point in points]),
        [point.field for point in points],
        [point.uncertainty for point in points],
        drive=(shot.t - change_time, shot.drive_gauss),
        applied=shot.eddy_currents,
        pulse_time=last.pulse_time,
        weighting="rabi",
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
