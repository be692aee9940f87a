"""A multi-shot lyse routine: each coil's health over all the shots in lyse.

Load a few of last week's shots beside today's, to see what has changed since. It reads each file
once. docs/analysis.md says what each change may mean.
"""

import sys

import lyse
import matplotlib.pyplot as plt

from labscript_fesh import FeshError
from labscript_fesh.analysis import HealthLog, plot_health

COIL = None  # A coil's name. None takes every coil.

plt.rcParams["figure.figsize"] = 8, 7

if not hasattr(lyse.routine_storage, "log"):
    lyse.routine_storage.log = HealthLog()

try:
    reports = lyse.routine_storage.log.reports(lyse.data()["filepath"])
    wanted = [report for report in reports if COIL in (None, report.coil)]
    if not wanted:
        raise FeshError(f"No shot has the coil {COIL!r}: choose from {[r.coil for r in reports]}.")
    for report in wanted:
        plot_health(plt.figure(), report)
        for line in report.describe():
            print(f"{report.coil}: {line}")
        for note in report.notes:
            print(f"{report.coil}: {note}", file=sys.stderr)
except FeshError as error:
    print(error, file=sys.stderr)
