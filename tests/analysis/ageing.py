"""Shots of one script on the virtual rig, whose plant ages from day to day."""

from datetime import timedelta

import h5py

from labscript_fesh import GainSchedule
from labscript_fesh.driver import Controller, ShotError
from labscript_fesh.program import CoilSettings, Timeline
from labscript_fesh.shot_file import CoilDescription, save_results, write_device
from tests.analysis.shots import START
from tests.manual import ROOT

GAINS = GainSchedule.load(ROOT / "examples" / "gains.csv")
SETTINGS = CoilSettings(limits=(0, 350), validation=True)


def program(levels):
    timeline, t, before = Timeline(SETTINGS, GAINS), 0.002, 0
    for amps in levels:
        timeline.current(t, 0.03, lambda x, a=before, b=amps: a + (b - a) * x / 0.03)
        timeline.current(t + 0.03, 0, amps)
        t, before = t + 0.09, amps
    timeline.off(t)
    return timeline.compile(t + 0.03, warn=lambda _: None)


def run_days(folder, plants, scripts=((20, 320),), shots=1):
    """A day for each plant. The scripts, which are the currents to hold, take turns."""
    programs, paths = [program(levels) for levels in scripts], []
    coil = CoilDescription("coil", SETTINGS, GAINS, None)
    for day, plant in enumerate(plants):
        file = folder / "plant.toml"
        file.write_text("".join(f"{key} = {value}\n" for key, value in plant.items()))
        with Controller(f"virtual://coil?pace=stepped&heat=1&seed={day}&plant={file}") as rig:
            for number in range(shots):
                played = programs[len(paths) % len(programs)]
                try:
                    result = rig.run(played)
                except ShotError as error:
                    result = error.result
                paths.append(folder / f"day{day}_{number}.h5")
                with h5py.File(paths[-1], "w") as shot:
                    write_device(shot, "servo", {0: (coil, played, ())})
                    save_results(shot, "servo", {0: result})
                    when = START + timedelta(days=day, seconds=23 * number)
                    shot.attrs["run time"] = f"{when:%Y%m%dT%H%M%S}"
    return paths
