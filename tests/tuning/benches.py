"""Measures, tunes and steps ngspice's benches. The judge is ngspice's own coil current."""

from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

import numpy as np

from labscript_fesh import GainSchedule
from labscript_fesh.program import CoilSettings, Timeline
from tests.coils import fesh
from tests.steps import true_current

FOLDER = Path(__file__).parents[2] / "examples" / "benches"
LIMIT, TOP = 350.0, 337.5
#: Seconds: at the level before a step, after the step's own time, and off before the next.
_BEFORE, _AFTER, _OFF = 0.045, 0.02, 0.08


class SpiceBench(NamedTuple):
    name: str
    supply: float = 12.5
    #: It has a resonance, or a gate slower than 20 µs.
    lively: bool = False
    folder: Path = FOLDER

    @property
    def url(self):
        netlist = quote(str(self.folder / f"{self.name}.cir"))
        return f"virtual://spice?netlist={netlist}"

    def measure(self, out):
        """The rests between pulses change nothing here, since each starts from cold."""
        options = "--max-current", LIMIT, "--supply-voltage", self.supply, "--duty-cycle", 1
        fesh("measure", self.url, *options, "--out", out)
        return out

    def tune(self, response, out):
        fesh("tune", response, "--bandwidth", 2000, "--out", out)
        return GainSchedule.load(out)


BENCHES = {
    bench.name: bench
    for bench in (
        SpiceBench("plain"),
        SpiceBench("shorted_turn"),
        SpiceBench("tight_shorted_turn"),
        SpiceBench("freewheel"),
        SpiceBench("damper", lively=True),
        SpiceBench("soft_supply"),
        SpiceBench("slow_supply"),
        SpiceBench("unequal_mosfets"),
        SpiceBench("igbt", 14),
        SpiceBench("gate_330_ohm"),
        SpiceBench("gate_1k", lively=True),
        SpiceBench("combined"),
        SpiceBench("combined_15v", 15),
        SpiceBench("everything", 14, lively=True),
    )
}


class Steps(NamedTuple):
    """For each step, in amperes, and in seconds from its instruction."""

    start: np.ndarray
    end: np.ndarray
    overshoot: np.ndarray
    #: What `step` returned, and when the current last left 1 % of the step.
    promised: np.ndarray
    settled: np.ndarray

    @property
    def size(self):
        return np.abs(self.end - self.start)

    @property
    def high(self):
        """Those that reach into the top quarter of the range."""
        return np.maximum(self.start, self.end) > 0.75 * TOP

    def misses(self, bench):
        low = (0.02 if bench.lively else 0.01) * self.size
        allowed = np.where(self.high, np.maximum(0.02 * self.size, 1.0), low)
        return (self.overshoot > allowed) | (self.settled > self.promised + 1e-4)


def run_steps(bench, gains, steps):
    """Each step is a start and an end, and a start of 0 is off. A trip raises `ShotError`."""
    timeline, t, windows = Timeline(CoilSettings(limits=(0, LIMIT)), gains), 0.001, []
    for start, end in steps:
        if start:
            t += timeline.step(t, start) + _BEFORE
        # The steps fall anywhere between two samples.
        t += 7e-6
        windows.append((t, timeline.step(t, end)))
        t += windows[-1][1] + _AFTER
        timeline.off(t)
        t += _OFF
    times, current = true_current(bench.url, timeline, t, lambda _: None)

    rows = []
    for (at, promised), (start, end) in zip(windows, steps, strict=True):
        inside = (times > at) & (times < at + promised + _AFTER - 2e-4)
        error, since = (current[inside] - end) / (end - start), times[inside] - at
        settled = since[min(np.flatnonzero(np.abs(error) > 0.01)[-1] + 1, len(since) - 1)]
        rows.append((start, end, max(error.max(), 0) * abs(end - start), promised, settled))
    return Steps(*np.transpose(rows))
