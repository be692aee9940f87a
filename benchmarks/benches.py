"""The figures in docs/steps.md for ngspice's benches, which are not the planner's model.

The environment variable BENCHES can name some of them, with commas between.
"""

import os
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.steps import row
from tests.steps import some_steps
from tests.tuning.benches import BENCHES, TOP, SpiceBench, run_steps

#: Of these, one half stays in the lower three quarters of the range.
STEPS = [*some_steps(0.75 * TOP, 24, seed=1), *some_steps(TOP, 24, seed=2)]
FAULTY = ("oscillating", "sensor_outside_freewheel", "current_limit")


def stepped(bench: SpiceBench, response: Path) -> int:
    """Prints the bench's row, and gives the number of steps that miss a target."""
    found = run_steps(bench, bench.tune(response, response.with_name("gains.csv")), STEPS)
    share, high = found.overshoot / found.size, found.high
    row(
        f"`{bench.name}`",
        f"{share[~high].max():.2%}",
        f"{share[high].max():.2%}, {found.overshoot[high].max():.2f} A",
        f"{1e3 * np.median(found.promised):.1f}, {1e3 * found.promised.max():.1f} ms",
        f"{1e3 * (found.promised - found.settled).min():.2f} ms",
        missed := np.count_nonzero(found.misses(bench)),
    )
    return int(missed)


def main() -> None:
    names = os.environ.get("BENCHES", ",".join([*BENCHES, *FAULTY])).split(",")
    overshoots = "Overshoot to 75 % of the range", "Above"
    row("Bench", *overshoots, "`step`'s time: median, longest", "Least to spare", "Misses")
    missed = 0
    with tempfile.TemporaryDirectory() as folder:
        response = Path(folder, "response.csv")
        for name in names:
            if name in BENCHES:
                missed += stepped(BENCHES[name], BENCHES[name].measure(response))
                continue
            try:
                SpiceBench(name).measure(response)
                row(f"`{name}`", "measured")
            except RuntimeError as error:
                row(f"`{name}`", str(error).splitlines()[-1])
    if missed:
        raise SystemExit(f"{missed} steps miss their targets")
