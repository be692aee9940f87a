"""Draws docs/images/planned-step.png: one step from off, with the planner's parts marked."""

import numpy as np
from matplotlib.figure import Figure

from benchmarks._release import ROOT
from gateware_amaranth.interface.law import MOVE
from labscript_fesh.program.plan import constants
from labscript_fesh.program.plan.pace import pace_of
from tests.program.shots import TUNED, compiled, flowed, played, timeline

START, GOAL = 0.001, 80.0
COLOURS = {"Delay": "0.85", "Growth": "#fde3c0", "Travel": "#d3e6f5", "Landing": "#d8efd0"}


def main() -> None:
    line = timeline(TUNED)
    seconds = line.step(START, GOAL)
    program, _ = compiled(line, 0.004)
    (section,), (t, current) = played(program), flowed(program)
    ms, amps, pace = 1e3 * (section.t - START), section.amps, pace_of(TUNED, program.settings)

    speed = np.diff(amps, prepend=0)
    travel = constants.BRIEF_FRACTION * constants.RISE_FRACTION
    travelling = ms[speed > travel * np.take(pace.rises, (amps * pace.entries_per_amp).astype(int))]
    edges = [0, ms[amps > 0][0], travelling[0], travelling[-1], ms[amps < GOAL - 1e-3][-1]]

    figure = Figure((7.5, 5.6), layout="constrained")
    top, middle, bottom = figure.subplots(3, sharex=True, height_ratios=[5, 3, 1.2])
    for (name, colour), first, last in zip(COLOURS.items(), edges, edges[1:], strict=False):
        for axes in (top, middle):
            axes.axvspan(first, last, color=colour, linewidth=0)
        upright = 90 * (last - first < 0.2)
        top.text((first + last) / 2, 1.28 * GOAL, name, ha="center", va="top", rotation=upright)
    top.plot([-0.2, 0, 0, 3], [0, 0, GOAL, GOAL], ":", color="0.3", label="The script")
    top.plot(ms, amps, ".", label="The planned set-point")
    top.plot(1e3 * (t - START), current, label="The true current")
    top.axvline(1e3 * seconds, color="0.3", linewidth=1)
    top.text(1e3 * seconds + 0.02, 1.1 * GOAL, "The time that\nstep returns")
    top.set(ylabel="Current (A)", ylim=(-4, 1.32 * GOAL), title="A step from off (simulated)")
    top.legend(loc="lower right")

    on = ms > 0
    steady = np.interp(amps, TUNED.current, TUNED.gate)[on]
    trim = section.trim[on] * program.settings.volts_per_gate_code
    middle.plot(ms[on], steady + trim, label="With the trim")
    middle.plot(ms[on], steady, "--", label="The gate column alone")
    middle.set(ylabel="Feed-forward (V)")
    middle.legend(loc="lower right")

    held, paused = section.move & MOVE.largest("closing"), section.move & MOVE.pack(pause=1)
    for height, word in enumerate((paused, held)):
        bottom.fill_between(ms, height - 0.3, height + 0.3, where=word > 0, color="0.5")
    bottom.set_yticks([0, 1], ["Second integrator paused", "First integrator held"])
    bottom.set(xlabel="Time after the instruction (ms)", xlim=(-0.15, 2.2))
    figure.savefig(ROOT / "docs" / "images" / "planned-step.png", dpi=110)
