"""A multi-shot lyse routine: the Allan deviation of the current from shot to shot.

It uses every good shot in lyse that has the newest one's set-point, and reads each file once.
"""

import sys
import warnings

import lyse
import matplotlib.pyplot as plt

from labscript_fesh import FeshError
from labscript_fesh.analysis import AnalysisWarning, ShotSeries, plot_stability, trace_labels

LABEL = None  # The trace's label. None takes each trace of the newest good shot.
WINDOW = None  # (start, end) in seconds. None takes the first required one, or the longest hold.
OFFSETS = 1000  # How many times in the window to follow from shot to shot.
TAU0 = None  # Seconds from shot to shot. None takes it from their run times.

plt.rcParams["figure.figsize"] = 8, 7


def analyse(paths: list[str], label: str) -> None:
    storage = lyse.routine_storage
    if getattr(storage, "settings", None) != (WINDOW, OFFSETS):
        storage.series, storage.settings = {}, (WINDOW, OFFSETS)
    series = storage.series.setdefault(label, ShotSeries(label, WINDOW, OFFSETS))
    try:
        with warnings.catch_warnings(action="ignore", category=AnalysisWarning):
            result = series.stability(paths, TAU0)
    except FeshError as error:
        print(f"{label}: {error}", file=sys.stderr)
        return
    for note in result.notes:
        print(note, file=sys.stderr)
    plot_stability(plt.figure(), result, label)
    best = result.deviation.argmin()
    print(
        f"{label}, {len(result.times)} shots at {result.mean_current:.4f} A: "
        f"{result.deviation[0] * 1e3:.3g} mA from shot to shot, "
        f"{result.deviation[best] * 1e3:.3g} mA at {result.taus[best]:.0f} s"
    )


try:
    shots = list(lyse.data()["filepath"])
    for each in [LABEL] if LABEL else trace_labels(shots):
        analyse(shots, each)
except FeshError as error:
    print(error, file=sys.stderr)
