"""Draws docs/images/quench.png: examples/quench.py on a warm coil."""

import tempfile
from importlib import import_module
from pathlib import Path

from matplotlib.figure import Figure

from labscript_fesh.sandbox.profile import throwaway_profile

ROOT = Path(__file__).parents[1]


def field(script: Path) -> tuple:
    """From the validation ADC, which is outside the loop."""
    from labscript_fesh import analysis
    from labscript_fesh.simulate.simulation import simulate

    simulate(script, path := script.with_suffix(".h5"), "virtual://coil?heat=1", {})
    shot = analysis.load_shot(path, "quench")
    return 1e3 * (shot.t - 0.16), shot.calibration.gauss(shot.validation)


def main() -> None:
    throwaway_profile()
    import_module("labscript_utils.h5_lock")
    figure = Figure((7, 3.2), layout="constrained")
    axes = figure.subplots()
    with tempfile.TemporaryDirectory() as folder:
        for name in ("connection_table.py", "gains.csv", "field.csv", "quench.py"):
            Path(folder, name).write_bytes((ROOT / "examples" / name).read_bytes())
        axes.plot(*field(Path(folder, "quench.py")), label="The field")
    axes.axhline(546.6, color="0.4", linestyle=":", label="The resonance")
    axes.set(xlabel="Time after the first step (ms)", ylabel="Field (G)")
    axes.set_title("examples/quench.py on a warm coil that was tuned cold (simulated)")
    axes.legend()
    figure.savefig(ROOT / "docs" / "images" / "quench.png", dpi=110)
