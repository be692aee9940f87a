"""Rounds of learning on the virtual rig, through shot files, and judged by the true current."""

from pathlib import Path
from urllib.parse import quote

import h5py
import numpy as np

from labscript_fesh import GainSchedule, shot_file
from labscript_fesh.driver import Controller
from labscript_fesh.learning import learn
from labscript_fesh.program import CoilSettings, Timeline
from labscript_fesh.program.learned.file import load_learned
from labscript_fesh.program.timeline import compile_together
from labscript_fesh.virtual.protocol_virtual import Serial
from tests.steps import minimum_jerk

#: From `fesh measure` and `fesh tune` on the cold default coil.
GAINS = GainSchedule.load(Path(__file__).parents[2] / "examples" / "gains.csv")
WARM = "virtual://coil?heat=1"
#: When `quench` steps, and for how long it then holds.
AT, HOLD = 0.05, 0.02
#: Seconds between the steps of `neighbour_steps`.
GAP = 0.012


def quench(final=150, start=200, at=AT, hold=HOLD):
    """A script: it takes a timeline for each coil, and gives the stop time."""

    def script(coil):
        coil.current(0.001, 0.02, minimum_jerk(start, 0.02))
        coil.step(at, final)
        coil.off(at + hold)
        return at + hold + 0.001

    return script


def neighbour_steps(*levels):
    """ch1 holds 200 A, and from `AT` on ch0 steps to each level in turn. None is off."""

    def script(mover, holder):
        holder.current(0.001, 0.02, minimum_jerk(200, 0.02))
        mover.current(0.001, 0.02, minimum_jerk(levels[0], 0.02))
        for number, level in enumerate(levels[1:]):
            mover.off(AT + GAP * number) if level is None else mover.step(AT + GAP * number, level)
        end = AT + GAP * (len(levels) - 1)
        holder.off(end)
        mover.off(end + 0.002)
        return end + 0.003

    return script


class Lab:
    """Each shot has other noise, and a wired trigger that falls elsewhere between two samples."""

    def __init__(self, folder, url=WARM, gains=GAINS, coils=1, **settings):
        self.folder, self.url, self.gains, self.coils = Path(folder), url, gains, coils
        self.settings = CoilSettings(**{"limits": (0, 350), **settings})
        self.folder.mkdir(exist_ok=True)
        self.file, self.count, self.said = self.folder / "coil.learned", 0, []

    def compile(self, script, learned=True):
        files = [self.file if learned and self.file.exists() else None] * self.coils
        if self.coils > 1 and files[0]:
            files = load_learned(self.file)
        timelines = [Timeline(self.settings, self.gains, learned=it) for it in files]
        stop, self.said = script(*timelines), []
        return compile_together(
            dict(enumerate(timelines)), stop, warn=lambda _, text: self.said.append(text)
        )

    def play(self, programs, options):
        port = Serial(f"{self.url}&pace=stepped&coils={self.coils}&{options}")
        port.rig.watch()
        with Controller(port) as controller:
            controller.upload(programs)
            controller.arm()
            return controller.finish_each(timeout=1), port.rig

    def shot(self, script, options="", learned=True, windows=()):
        self.count += 1
        programs, path = self.compile(script, learned), self.folder / f"{self.count:04}.h5"
        results, _ = self.play(programs, f"seed={self.count}&{options}")
        coils = {
            n: (shot_file.CoilDescription(f"coil{n}", self.settings, self.gains, None), it, windows)
            for n, it in programs.items()
        }
        with h5py.File(path, "w") as file:
            shot_file.write_device(file, "servo", coils)
            shot_file.save_results(file, "servo", results)
        return path

    def rounds(self, count, *scripts, options=""):
        """A round is one shot of each script. Gives what the last one said."""
        for _ in range(count):
            report = learn([self.shot(script, options) for script in scripts], self.file)
        return "\n".join(report.describe())

    def replay(self, script, learned=True, options="noise=0", channel=0):
        """The true current against the time since the last trigger."""
        results, rig = self.play(self.compile(script, learned), options)
        results[channel].check()
        truth = rig.truth(channel)
        last = truth.section == truth.section[-1]
        return truth.t[last], truth.current[last]


def settling(t, current, final, at=AT, hold=HOLD):
    """The worst error from 1.5 ms after a step, and the seconds until it stays within 100 ppm."""
    inside = (t > at) & (t < at + hold - 1e-4)
    since, error = t[inside] - at, np.abs(current[inside] - final)
    last = min(np.flatnonzero(error > 1e-4 * final).max() + 1, len(since) - 1)
    return error[since >= 1.5e-3].max(), since[last]


def coupled(folder, coupling):
    """The URL of two warm coils."""
    Path(folder, "coupled.toml").write_text(f"[ch1]\ncoupling = {coupling}\n")
    return f"{WARM}&plant={quote(str(Path(folder, 'coupled.toml')))}"


def disturbances(lab, script, count, seed=0):
    """The holding coil's worst error after each of a `neighbour_steps` script's steps."""
    t, current = lab.replay(script, options=f"noise=0&seed={seed}", channel=1)
    starts = AT + GAP * np.arange(count) - 3e-4
    return np.array([np.abs(current[(t > it) & (t < it + GAP)] - 200).max() for it in starts])
