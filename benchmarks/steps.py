"""The figures in docs/steps.md: steps, heat and modulation, judged by the plant's true current."""

from pathlib import Path
from urllib.parse import quote

import numpy as np

from benchmarks._release import RELEASE, ROOT, release, run_in
from labscript_fesh import GainSchedule
from tests.coils import COILS, DEFAULT, DRIFTS, OTHER_INDUCTANCES, schedule, schedule_file
from tests.steps import hold_error, run_steps, sine_gain, some_steps

STEPS = 200

PAPER_SHOT = """
import json, sys
import numpy as np
from labscript_fesh import GainSchedule
from labscript_fesh.driver import Controller
from labscript_fesh.program import CoilSettings, Timeline

line = Timeline(CoilSettings(limits=(0, 350)), GainSchedule.load(sys.argv[1]))
line.current(0, 0.1, lambda t: 337.5 * (x := t / 0.1) ** 3 * (10 - 15 * x + 6 * x**2))
line.off(1)
figures = []
for seed in range(10):
    with Controller(f"virtual://coil?pace=stepped&seed={seed}&{sys.argv[2]}") as controller:
        r = controller.run(line.compile(1.01))
    # The noise is from the validation ADC, since the loop hides its own sensor's.
    error = np.abs(r.current - r.setpoint)[r.t < 0.99].max()
    figures.append([error, r.validation[(r.t > 0.15) & (r.t < 0.99)].std()])
print(json.dumps(np.mean(figures, axis=0).tolist()))
"""


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def as_tuned() -> None:
    row("Coil", "Overshoot", "Least time to spare, to 1 %", "To 100 ppm", "Steps that miss")
    for name, coil in COILS.items():
        found = run_steps(coil, schedule(coil), some_steps(coil.top, STEPS))
        spare = found.allowed(coil) + [[0], [1e-3]] - [found.coarse, found.fine]
        share = found.overshoot / found.size
        missed = np.count_nonzero((share > 0.01) | (spare < 0).any(axis=0))
        row(name, f"{share.max():.2%}", *(f"{1e3 * t:.2f} ms" for t in spare.min(axis=1)), missed)


def mismatched() -> None:
    row("Coil", "Change", "To 74 %: overshoot over what is allowed", "To the top", "100 ppm by")
    for name, coil in COILS.items():
        for case, change in (DRIFTS | OTHER_INDUCTANCES).items():
            low, high = (
                run_steps(coil.mismatched(*change), schedule(coil), some_steps(top, STEPS))
                for top in (coil.top * 250 / 337.5, coil.top)
            )
            share = (low.overshoot / np.maximum(0.01 * low.size, 0.1)).max()
            cells = f"{high.overshoot.max():.2g} A", f"{1e3 * high.fine.max():.0f} ms"
            slow = f"{np.count_nonzero(high.fine > 0.03)} over 30 ms"
            row(name, case, f"{share:.2f}" if case in DRIFTS else "", *cells, slow)


def warm() -> None:
    currents, gains = (50, 150, 250, 337.5), schedule(DEFAULT)
    columns = {name: column for name, column in gains.to_dict().items() if name != "ki2"}
    row("Worst 1 ms mean, ppm", *currents)
    for options, each in (
        ("heat=1&noise=0", gains),
        ("heat=1&noise=0", GainSchedule(**columns)),
        ("heat=1", gains),
        ("heat=0", gains),
    ):
        errors = (hold_error(DEFAULT.url(options), each, amps) for amps in currents)
        row(options + ", no ki2" * (each.ki2 is None), *(f"{1e6 * e:.1f}" for e in errors))
    found = run_steps(DEFAULT, gains, some_steps(250, 40), "heat=1&noise=0")
    share = (found.overshoot / np.maximum(0.01 * found.size, 0.1)).max()
    print(f"Warm steps: {share:.2f} of the overshoot allowed, 100 ppm by {found.fine.max():.4f} s")


def modulated() -> None:
    row("Coil", "A sine's amplitude, from 20 Hz to 2 kHz")
    for name, coil in COILS.items():
        errors = [
            sine_gain(coil, schedule(coil), share * coil.top, hertz) - 1
            for share in (0.1, 0.5, 0.9, 1)
            for hertz in (20, 100, 300, 1000, 2000)
        ]
        row(name, f"{min(errors):+.1%} to {max(errors):+.1%}")


def papers_shot() -> None:
    row("The paper's shot, mean of 10", "Largest error", "Noise in the hold, rms")

    def show(name: str, tree: Path, gains: Path, options: str = "") -> None:
        row(name, *(f"{1e3 * amps:.2f} mA" for amps in run_in(tree, PAPER_SHOT, gains, options)))

    show(f"Release {RELEASE}", release(), Path("examples", "gains.csv"))
    show("--tolerance 0", ROOT, schedule_file(DEFAULT, "--tolerance", 0))
    show("Default", ROOT, gains := schedule_file(DEFAULT))
    show("Default, heat=1", ROOT, gains, "heat=1")
    for case in ("Supply +5 %", "Resistance +10 %"):
        plant = quote(str(DEFAULT.mismatched(*DRIFTS[case]).file()))
        show(f"Default, heat=1, {case}", ROOT, gains, f"heat=1&plant={plant}")


def main() -> None:
    for table in (as_tuned, mismatched, warm, modulated, papers_shot):
        table()
        print()
