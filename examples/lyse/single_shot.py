"""A single-shot lyse routine: saves each coil trace's figures of merit, and draws it.

The results are called <label>_mean, <label>_rms_ppm and so on; docs/analysis.md lists them.
"""

import sys
from pathlib import Path

import lyse
import matplotlib.pyplot as plt

from labscript_fesh import FeshError
from labscript_fesh.analysis import load_shot, plot_shot, summarise, trace_labels

WINDOW = None  # (start, end) in seconds. None takes the first required one, or the longest hold.
TOLERANCE = None  # The band for the settling time, in amperes. None takes 100 ppm.
SAVE_PNG = False  # True saves each figure beside the shot, as <shot>_<label>.png.

plt.rcParams["figure.figsize"] = 8, 7


def analyse(run: lyse.Run, label: str) -> None:
    shot = load_shot(run, label)
    try:
        results = summarise(shot, WINDOW, TOLERANCE)
    except FeshError as error:
        print(f"{label}: {error}", file=sys.stderr)
        # A mean from another window must not pass for the one that was asked for.
        results = {
            name: getattr(shot, name) for name in ("ok", "fault", "error", "missed", "simulated")
        }
    with run.open("r+"):
        for name, value in results.items():
            run.save_result(f"{label}_{name}", value)

    window = None
    if "mean" in results:
        window = results["window_start"], results["window_end"]
        print(f"{label}: {results['mean']:.5f} A, {results['rms'] * 1e3:.3g} mA rms")
    if not shot.ok:
        print(
            f"{label}: {shot.error or shot.missed or 'the record is incomplete'}", file=sys.stderr
        )
    figure = plt.figure()  # With no name: lyse 3.3 crashes on a named figure.
    plot_shot(figure, shot, window)
    if SAVE_PNG:
        path = Path(run.h5_path)
        figure.savefig(path.with_name(f"{path.stem}_{label}.png"), dpi=100)


# An exception would pause lyse, and so every other routine, over one shot without the coil.
try:
    run = lyse.Run(lyse.path)
    for label in trace_labels(run):
        analyse(run, label)
except FeshError as error:
    print(error, file=sys.stderr)
