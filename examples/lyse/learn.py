"""A multi-shot lyse routine: does what `fesh learn` does, with the newest sequence's shots.

It prints how wrong each move was and whether more rounds would help, and draws the worst moves.
Give the same file to the coil as learned=, and each new scan uses what the last one has taught.
"""

import sys
from pathlib import Path

import lyse
import matplotlib.pyplot as plt

from labscript_fesh import FeshError
from labscript_fesh.learning import learn, plot_learning

OUTPUT = "coils.learned"  # A relative path is beside the shots. Give a full one to keep one file.

plt.rcParams["figure.figsize"] = 8, 7

# An exception would pause lyse, and so every other routine, over one scan without the coil.
try:
    shots = list(lyse.data(n_sequences=1)["filepath"])
    report = learn(shots, Path(shots[-1]).parent / Path(OUTPUT).expanduser())
    for line in report.left_out:
        print(f"Left out: {line}.", file=sys.stderr)
    print(*report.describe(), sep="\n")
    plot_learning(plt.figure(), report)
except (FeshError, OSError) as error:
    print(error, file=sys.stderr)
