"""The figures in docs/learning.md. It learns with noise and a wired trigger, and judges the true
current in a replay with no noise.

BENCHES can name the benches, with commas between: `warm`, or ngspice's. RESPONSES can name a folder
that has their responses already, as NAME.csv. PARTS can name some of the tables.
"""

import os
import re
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np

from benchmarks.steps import row
from labscript_fesh import GainSchedule
from labscript_fesh.driver import Controller
from labscript_fesh.virtual.protocol_virtual import Serial
from tests.learning.lab import AT, Lab, coupled, disturbances, neighbour_steps, quench, settling
from tests.steps import minimum_jerk
from tests.tuning.benches import BENCHES

NAMES = "warm,tight_shorted_turn,slow_supply,combined_15v"
TWELVE = (100, 150, 140, 220, 60, 65, 200, 198, 250, 120, 30, 180, 150)
#: Seconds for which each of those is held.
LEVEL = 0.015
missed = []


def judge(met: bool, what: str) -> str:
    missed.extend([] if met else [what])
    return "met" if met else "MISSED"


def lab_for(name: str, folder: Path) -> Lab:
    folder = Path(tempfile.mkdtemp(dir=folder))
    if name == "warm":
        return Lab(folder)
    response = Path(os.environ.get("RESPONSES", folder.parent), f"{name}.csv")
    if not response.exists():
        BENCHES[name].measure(response)
    if not (gains := folder.with_name(f"{name}_gains.csv")).exists():
        BENCHES[name].tune(response, gains)
    return Lab(folder, BENCHES[name].url, GainSchedule.load(gains))


def quenches(names: list[str], folder: Path) -> None:
    row("Bench", "From 200 A to", "Worst error from 1.5 ms", "Time to 100 ppm", "The plan's", "")
    for name in names:
        lab = lab_for(name, folder)
        lab.rounds(4, quench(150), quench(130))
        for final in (150, 140):
            before = settling(*lab.replay(quench(final), learned=False), final)
            # The worst of three places of the trigger.
            replays = (lab.replay(quench(final), options=f"noise=0&seed={it}") for it in (0, 1, 2))
            after = np.max([settling(*it, final) for it in replays], axis=0)
            result = lab.play(lab.compile(quench(final)), "noise=0")[0][0]
            plan = settling(result.t, result.setpoint, final)[1]
            met = after[0] < max(before[0] / 20, 0.01) and after[1] <= max(1e-3, plan + 1e-4)
            row(
                f"`{name}`",
                f"{final} A" + ", never played" * (final == 140),
                f"{1e3 * before[0]:.0f}, then {1e3 * after[0]:.1f} mA",
                f"{1e3 * before[1]:.1f}, then {1e3 * after[1]:.2f} ms",
                f"{1e3 * plan:.2f} ms",
                judge(met, f"{name}'s quench to {final} A"),
            )


def twelve_steps(coil) -> float:
    coil.current(0.001, 0.02, minimum_jerk(TWELVE[0], 0.02))
    for number, level in enumerate(TWELVE[1:]):
        coil.step(AT + LEVEL * number, level)
    coil.off(AT + 12 * LEVEL)
    return AT + 12 * LEVEL + 0.001


def twelve_errors(lab: Lab, learned: bool = True) -> np.ndarray:
    """The rms and the worst of the true current less the plan, from each step's landing on."""
    results, rig = lab.play(lab.compile(twelve_steps, learned), "noise=0")
    truth, plan, errors = rig.truth(), results[0], []
    for number, level in enumerate(TWELVE[1:]):
        end = AT + LEVEL * (number + 1) - 1e-4
        landed = plan.t[(plan.t < end) & (np.abs(plan.setpoint - level) > 1e-3)][-1]
        errors.extend(truth.current[(truth.t > landed + 1e-4) & (truth.t < end)] - level)
    return 1e3 * np.array([np.sqrt(np.mean(np.square(errors))), np.abs(errors).max()])


def with_more_supply(lab: Lab, name: str) -> str:
    if name == "warm":
        return f"{lab.url}&supply={1.05 * 12.5}"
    bench = BENCHES[name]
    netlist = (bench.folder / f"{name}.cir").read_text("utf-8")
    supply = rf"(?<=volts=){bench.supply:g}|(?<=Vsupply plus 0 ){bench.supply:g}"
    netlist, count = re.subn(supply, f"{1.05 * bench.supply:g}", netlist)
    assert count == 1, f"{name} has no supply that can be raised"
    (lab.folder / f"{name}.cir").write_text(netlist, "utf-8")
    return bench._replace(folder=lab.folder).url


def many_rounds(names: list[str], folder: Path) -> None:
    rounds = "No learning", "5 rounds", "60 rounds", "Supply +5 %: no learning", "60 rounds"
    row("Twelve steps: rms and worst error (mA)", *rounds, "")
    for name in names:
        lab = lab_for(name, folder)
        found = [twelve_errors(lab)]
        for count in (5, 55):
            lab.rounds(count, twelve_steps)
            found.append(twelve_errors(lab))
        lab.url = with_more_supply(lab, name)
        found += [twelve_errors(lab, False), twelve_errors(lab)]
        met = found[2][0] <= found[1][0] and (found[4] <= found[3]).all()
        row(
            f"`{name}`", *(f"{a:.1f}, {b:.0f}" for a, b in found), judge(met, f"{name}'s 60 rounds")
        )


def noise(names: list[str], folder: Path) -> None:
    """Noise that has been learned repeats. It shows between two files from other shots."""
    row("From 5 to 40 ms after a quench", "The hold's noise", "Learned in four rounds", "More", "")
    script = quench(hold=0.04)

    def hold(lab: Lab, options: str) -> np.ndarray:
        t, current = lab.replay(script, options=options)
        return np.interp(AT + np.arange(160, 1240) * 32e-6, t, current)

    for name in names:
        labs = lab_for(name, folder), lab_for(name, folder)
        own = np.std(hold(labs[0], "noise=1") - hold(labs[0], "noise=0"))
        labs[1].count = 100
        for lab in labs:
            lab.rounds(4, script)
        learned = np.std(hold(labs[0], "noise=0") - hold(labs[1], "noise=0")) / 2**0.5
        more = np.hypot(own, learned) / own - 1
        cells = f"{1e3 * own:.2f} mA", f"{1e3 * learned:.2f} mA", f"{more:.1%}"
        row(f"`{name}`", *cells, judge(more <= 0.05, f"{name}'s noise"))


def coupling(_: list[str], folder: Path) -> None:
    row("200 A held, k = 0.3: worst error (mA)", "+100 A", "-100 A", "Off from 100 A", "")
    netlist = (BENCHES["plain"].folder / "two_coils.cir").read_text("utf-8")
    (folder / "two.cir").write_text(netlist.replace("Lcoil1 0.1", "Lcoil1 0.3"), "utf-8")
    urls = {"warm": coupled(folder, 0.3), "plain": f"virtual://spice?netlist={folder / 'two.cir'}"}
    unseen = neighbour_steps(100, 200, 100, None)
    for name, url in urls.items():
        lab = lab_for(name, folder)
        lab.url, lab.coils = url, 2
        before = disturbances(lab, unseen, 3)
        lab.rounds(2, neighbour_steps(60, 130, 40, 160, 80))
        after = np.max([disturbances(lab, unseen, 3, seed) for seed in range(4)], axis=0)
        cells = (f"{1e3 * a:.0f}, then {1e3 * b:.0f}" for a, b in zip(before, after, strict=True))
        row(
            f"`{name}`", *cells, judge((before / after >= [15, 15, 10]).all(), f"{name}'s coupling")
        )


def one_second(coil) -> float:
    coil.current(0.01, 0.1, minimum_jerk(200))
    for number, level in enumerate((150, 170, 120, 180)):
        coil.step(0.25 + 0.15 * number, level)
    coil.off(0.99)
    return 1.0


def costs(_: list[str], folder: Path) -> None:
    lab = lab_for("warm", folder)
    lab.rounds(4, one_second)
    times = []
    for learned in (False, True):
        port = Serial("virtual://coil?baud=3000000&latency=0.016&pace=stepped")
        with Controller(port) as controller:
            programs, start = lab.compile(one_second, learned), port.rig.time
            controller.upload(programs)
            times.append(1e3 * (port.rig.time - start))
    more = times[1] - times[0]
    words = f"{len(programs[0].words)} words, {more:.0f} ms more of the link's time"
    row("Uploading a 1 s shot with five learned moves", words, judge(more <= 30, "the dead time"))

    shots, seconds = [lab.shot(one_second) for _ in range(4)], {}
    for number in range(4, 200):
        shots.append(shutil.copy(shots[number % 4], lab.folder / f"copy{number}.h5"))
        with h5py.File(shots[-1], "r+") as file:
            file.attrs["run time"] = f"20250101T000000.{number}"
    for count in (1, 100, 200):
        before, out = (
            resource.getrusage(resource.RUSAGE_CHILDREN),
            f"--out={folder}/{count}.learned",
        )
        command = [sys.executable, "-m", "labscript_fesh", "learn", *shots[:count], out]
        begun = time.perf_counter()
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        seconds[count] = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
        cells = f"{seconds[count]:.1f} s of CPU", f"{time.perf_counter() - begun:.1f} s in all"
        row(f"`fesh learn` on {count} shots of 1 s", *cells, f"{after.ru_maxrss / 1e3:.0f} MB")
    linear = seconds[200] - seconds[100] < 1.5 * (seconds[100] - seconds[1])
    judge(seconds[100] < 20 and after.ru_maxrss < 500e3 and linear, "the cost of learning")


def main() -> None:
    names = os.environ.get("BENCHES", NAMES).split(",")
    # First, while no ngspice has been a child whose memory would count.
    parts = {it.__name__: it for it in (costs, quenches, noise, coupling, many_rounds)}
    with tempfile.TemporaryDirectory() as folder:
        for part in os.environ.get("PARTS", ",".join(parts)).split(","):
            parts[part](names, Path(folder))
            print(flush=True)
    if missed:
        raise SystemExit(f"These miss their targets: {', '.join(missed)}")
