"""A coil's health over many shots, each of which is read once."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np

from ..errors import InputError
from .inputs import Array
from .series import shot_paths
from .shot import Source
from .vitals import HoldVitals, Vitals, read_vitals

#: Holds are at one current within this share, or these amperes. That is a millivolt or so at the
#: gate, and leaves room for a new calibration.
_SAME_SHARE, _SAME_AMPS = 5e-4, 1e-3
#: More curves than this cannot be told apart in a plot.
_MOST_HOLDS = 6
#: The first and the newest shots are compared, by the median of this many of each.
_FEWEST_COMPARED, _MOST_COMPARED = 3, 10
#: A change is reported beyond this many times the scatter from one shot to the next.
_BEYOND_SCATTER = 5.0
#: For each quantity: its words, its unit, and the least change that matters in that unit.
_QUANTITIES = {
    "gate": ("the gate voltage", "mV", 5.0),
    "headroom": ("the headroom", "mV", 100.0),
    "difference": ("the sensors' difference", "mA", 3.0),
    "noise": ("the noise", "mA", 0.2),
    "zero": ("the zero", "mA", 3.0),
}


@dataclass(frozen=True, eq=False)
class HealthReport:
    """One coil's shots, in the order in which they ran. A value that a shot lacks is NaN."""

    coil: str
    #: None unless every shot has one.
    run_times: list[datetime] | None
    #: By each hold's current: 'gate' and 'headroom' in V, and 'difference' and 'noise' in A.
    holds: dict[str, dict[str, Array]]
    #: In amperes, for 'feedback' and 'validation'.
    zeros: dict[str, Array]
    #: For each shot: what it missed, and why it failed, or ''.
    missed: list[str]
    failed: list[str]
    simulated: bool
    #: What was left out.
    notes: tuple[str, ...]

    def describe(self) -> list[str]:
        """The count of bad shots, and whatever has changed since the first shots."""
        missed, failed = (list(filter(None, each)) for each in (self.missed, self.failed))
        lines = [
            f"{len(self.missed)} shots, of which {len(missed)} missed and {len(failed)} failed"
        ]
        lines += [f"the newest miss: {text}" for text in missed[-1:]]
        curves = [
            (quantity, f"at {hold}", values)
            for hold, quantities in self.holds.items()
            for quantity, values in quantities.items()
        ] + [("zero", f"of the {sensor} sensor", values) for sensor, values in self.zeros.items()]
        for quantity, where, values in curves:
            words, unit, least = _QUANTITIES[quantity]
            if abs(change := _clear_change(values) * 1e3) >= least:
                went = "risen" if change > 0 else "fallen"
                lines.append(f"{words} {where} has {went} by {abs(change):.4g} {unit}")
        return lines


class HealthLog:
    """Remembers a few numbers of each shot that it has seen. Keep it in `lyse.routine_storage`."""

    def __init__(self) -> None:
        self._cache: dict[Path, tuple[object, dict[str, Vitals]]] = {}

    def reports(self, shots: Iterable[Source]) -> list[HealthReport]:
        """One for each coil in `shots`, which are paths or `lyse.Run`s.

        A shot that cannot be read is left out, and the reports' notes say so.
        """
        paths, errors, cache = shot_paths(shots), [], {}
        for path in paths:
            try:
                cache[path] = self._read(path)
            except InputError as error:
                errors.append(error)
        self._cache = cache
        if not cache:
            cause = f": {errors[-1]}" if errors else ""
            raise InputError(f"none of the {len(paths)} shots has a coil's trace to read{cause}")
        notes = [
            f"left out {len(errors)} of {len(paths)} shots; the last: {e}" for e in errors[-1:]
        ]
        by_coil = [vitals for _, vitals in cache.values()]
        return [
            _report(coil, [vitals[coil] for vitals in by_coil if coil in vitals], notes)
            for coil in sorted({coil for vitals in by_coil for coil in vitals})
        ]

    def _read(self, path: Path) -> tuple[object, dict[str, Vitals]]:
        try:
            stat = path.stat()
        except OSError as error:
            raise InputError(f"cannot open {path.name}: {error.strerror}") from None
        version, known = (stat.st_mtime_ns, stat.st_size), self._cache.get(path)
        return known if known and known[0] == version else (version, read_vitals(path))


def _report(coil: str, shots: list[Vitals], notes: list[str]) -> HealthReport:
    times = [shot.run_time for shot in shots if shot.run_time]
    if dated := len(times) == len(shots):
        shots = sorted(shots, key=lambda shot: str(shot.run_time))
    holds = _same_holds(shots)
    # Those that most shots have, and of those the newest.
    shown = sorted(holds, key=lambda key: (len(holds[key]), max(holds[key])))[-_MOST_HOLDS:]
    if len(shown) < len(holds):
        notes = [*notes, f"left out {len(holds) - len(shown)} holds that fewer shots have"]
    zeros = np.transpose([shot.zeros for shot in shots])
    return HealthReport(
        coil=coil,
        run_times=sorted(times) if dated else None,
        holds={_name(*key): _curves(holds[key], len(shots)) for key in sorted(shown)},
        zeros={"feedback": zeros[0], "validation": zeros[1]},
        missed=[shot.missed for shot in shots],
        failed=[shot.failure for shot in shots],
        simulated=any(shot.simulated for shot in shots),
        notes=tuple(notes),
    )


def _same_holds(shots: list[Vitals]) -> dict[tuple[float, int], dict[int, HoldVitals]]:
    """By current and visit, and then by shot. A second visit finds the MOSFETs warm."""
    currents = np.empty(0)
    holds: dict[tuple[float, int], dict[int, HoldVitals]] = {}
    for number, shot in enumerate(shots):
        visits: Counter[float] = Counter()
        for hold in shot.holds:
            same = currents[np.isclose(currents, hold.amps, _SAME_SHARE, _SAME_AMPS)]
            if not len(same):
                currents = np.append(currents, hold.amps)
            amps = float(same[0]) if len(same) else hold.amps
            visits[amps] += 1
            holds.setdefault((amps, visits[amps]), {})[number] = hold
    return holds


def _name(amps: float, visit: int) -> str:
    return f"{amps:.5g} A" + (f" (visit {visit})" if visit > 1 else "")


def _curves(holds: dict[int, HoldVitals], shots: int) -> dict[str, Array]:
    table = np.full((shots, len(HoldVitals._fields)), np.nan)
    table[list(holds)] = list(holds.values())
    return dict(zip(HoldVitals._fields[1:], table.T[1:], strict=True))


def _clear_change(values: Array) -> float:
    """From the first shots to the newest, or 0 if their scatter could explain it."""
    values = values[np.isfinite(values)]
    count = min(max(len(values) // 4, _FEWEST_COMPARED), _MOST_COMPARED)
    if len(values) < 2 * count:
        return 0.0
    change = float(np.median(values[-count:]) - np.median(values[:count]))
    # Second differences, which a steady drift does not enter. For Gaussian noise, their median
    # size is 1.65 times its rms.
    scatter = np.median(np.abs(np.diff(values, 2))) / 1.65
    return (
        change
        if abs(change) > _BEYOND_SCATTER * scatter * math.sqrt(_FEWEST_COMPARED / count)
        else 0.0
    )
