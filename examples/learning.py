"""Four rounds of a quench scan on one of ngspice's benches, and the error before and after.

    python learning.py FOLDER

It measures and tunes the bench first, unless FOLDER has a response.csv. The bench's coil is on
a metal former, which acts as a shorted turn, and the planner's model knows nothing of that.
"""

import argparse
import itertools
import shutil
import subprocess
import sys
from pathlib import Path
from urllib.parse import quote

from matplotlib.figure import Figure

from labscript_fesh import analysis

HERE = Path(__file__).resolve().parent
RIG = f"virtual://spice?netlist={quote(str(HERE / 'benches' / 'tight_shorted_turn.cir'))}"
#: Amperes: the quenches that are learned from, and one that never is.
SCAN, UNSEEN = (150, 130), 140
ROUNDS = 4
seeds = itertools.count(1)


def fesh(folder: Path, *arguments: object) -> None:
    command = [sys.executable, "-m", "labscript_fesh", *map(str, arguments)]
    subprocess.run(command, cwd=folder, check=True)


def quench(folder: Path, amps: float, learned: str | None) -> Path:
    """Each shot has other noise, and its trigger falls elsewhere between the loop's samples."""
    seed = next(seeds)
    shot = folder / f"shot_{seed:02}.h5"
    values = [f"--global=final_current={amps}", f"--global=learned_file={learned!r}"]
    fesh(
        folder, "simulate", "quench_scan.py", "--out", shot, "--port", f"{RIG}&seed={seed}", *values
    )
    return shot


def draw(before: list[Path], after: list[Path], path: Path) -> None:
    """From the validation ADC, which is outside the loop."""
    figure = Figure((8, 3.4), layout="constrained")
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    titles = "Before learning", f"After {ROUNDS} rounds"
    for axes, shots, title in zip(panels, (before, after), titles, strict=True):
        for amps, file in zip((*SCAN, UNSEEN), shots, strict=True):
            shot, label = analysis.load_shot(file, "quench"), f"200 to {amps} A"
            label += ", not learned from" * (amps == UNSEEN)
            axes.plot(1e3 * (shot.t - shot.t[0]), 1e3 * (shot.validation - amps), lw=1, label=label)
        axes.axhspan(-15, 15, color="0.9", label="100 ppm")
        axes.set(title=title, xlabel="Time after the quench (ms)", xlim=(0, 8), ylim=(-400, 400))
    panels[0].set_ylabel("Current less its goal (mA)")
    panels[1].legend()
    figure.suptitle("A quench scan on a bench that is not its model (simulated by ngspice)")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="for the shots, the files and learning.png")
    folder = parser.parse_args().folder.resolve()
    folder.mkdir(parents=True, exist_ok=True)
    for name in ("connection_table.py", "field.csv", "quench_scan.py"):
        shutil.copy(HERE / name, folder)
    (folder / "coil.learned").unlink(missing_ok=True)
    if not (folder / "response.csv").exists():
        fesh(folder, "measure", RIG, "--max-current=350", "--duty-cycle=1", "--out=response.csv")
    fesh(folder, "tune", "response.csv", "--bandwidth=2000", "--out=gains.csv")

    before = shots = [quench(folder, amps, None) for amps in (*SCAN, UNSEEN)]
    for done in range(1, ROUNDS + 1):
        fesh(folder, "learn", *shots[: len(SCAN)], "--out=coil.learned")
        scan = (*SCAN, UNSEEN) if done == ROUNDS else SCAN
        shots = [quench(folder, amps, "coil.learned") for amps in scan]
    draw(before, shots, folder / "learning.png")


if __name__ == "__main__":
    main()
