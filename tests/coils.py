"""Coils for the virtual rig, and their schedules from `fesh measure` and `fesh tune`."""

import io
import tempfile
from contextlib import redirect_stderr, redirect_stdout
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np

from labscript_fesh import GainSchedule, cli
from labscript_fesh.program import CoilSettings
from labscript_fesh.virtual.plant import make_plant

_FOLDER = tempfile.TemporaryDirectory()


class Coil(NamedTuple):
    """The keys of a plant file, the highest current that is used, and the limit."""

    keys: tuple[tuple[str, float], ...] = (("supply", 12.5),)
    top: float = 337.5
    limit: float = 350.0

    def file(self) -> Path:
        path = Path(_FOLDER.name, f"{abs(hash(self.keys))}.toml")
        path.write_text("".join(f"{key} = {value}\n" for key, value in self.keys))
        return path

    def url(self, options: str = "") -> str:
        return f"virtual://coil?plant={quote(str(self.file()))}&{options}"

    def but(self, **keys: float) -> "Coil":
        return self._replace(keys=tuple((dict(self.keys) | keys).items()))

    def settings(self, **options: Any) -> CoilSettings:
        return CoilSettings(limits=(0, self.limit), **options)

    def mismatched(self, key: str, change: float) -> "Coil":
        """The threshold is moved by `change` volts, and any other key multiplied by it."""
        value = make_plant("coil", 32e-6, file=self.file()).values[key]
        return self.but(**{key: value + change if key == "threshold" else value * change})


DEFAULT = Coil()
LARGE = Coil((), 100, 105).but(inductance=1e-3, resistance=0.2, supply=24)
SMALL = DEFAULT.but(inductance=30e-6, resistance=0.01, supply=5)
COILS = {
    "Default": DEFAULT,
    "1 mH, 0.2 Ω, 24 V": LARGE,
    "30 µH, 10 mΩ, 5 V": SMALL,
    "Default, `channel_modulation = 0.005`": DEFAULT.but(channel_modulation=0.005),
}
DRIFTS = {
    "Threshold +0.1 V": ("threshold", 0.1),
    "Threshold −0.3 V": ("threshold", -0.3),
    "Supply +5 %": ("supply", 1.05),
    "Supply −5 %": ("supply", 0.95),
    "Resistance +10 %": ("resistance", 1.1),
    "Resistance −10 %": ("resistance", 0.9),
}
OTHER_INDUCTANCES = {
    "Inductance halved": ("inductance", 0.5),
    "Inductance doubled": ("inductance", 2),
}


def fesh(*arguments: object) -> None:
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()) as errors:
        failed = cli.main([str(each) for each in arguments])
    if failed:
        raise RuntimeError(errors.getvalue())


@cache
def response(coil: Coil) -> Path:
    path = coil.file().with_suffix(".csv")
    known = "--max-current", coil.limit, "--supply-voltage", dict(coil.keys)["supply"]
    fesh("measure", coil.url(), *known, "--duty-cycle", 1, "--out", path)
    return path


@cache
def schedule(coil: Coil, *options: object) -> GainSchedule:
    return GainSchedule.load(schedule_file(coil, *options))


def schedule_file(coil: Coil, *options: object) -> Path:
    path = Path(_FOLDER.name, "gains.csv")
    fesh("tune", response(coil), "--bandwidth", 2000, *options, "--out", path)
    return path


def slower(gains: GainSchedule, factor: float = 0.5) -> GainSchedule:
    """The same schedule with less bandwidth."""
    columns = {name: np.array(column) for name, column in gains.to_dict().items()}
    powers = {"kp": 1, "ki": 1, "kd": 1, "ki2": 2}
    return GainSchedule(**columns | {n: columns[n] * factor**power for n, power in powers.items()})
