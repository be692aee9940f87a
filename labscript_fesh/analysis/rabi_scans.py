"""From lyse's table of spectroscopy shots to the field at each value of a scanned global."""

import math
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .breit_rabi import State, field_from_frequency, field_sensitivity
from .inputs import Array, warn
from .line_shape import RabiFit, fit_rabi
from .shot import Shot, load_shot


@dataclass(frozen=True, eq=False)
class FieldPoint:
    """One Rabi line. The field and its uncertainty are in gauss."""

    #: Of the scanned global.
    value: float
    field: float
    uncertainty: float
    pulse_time: float
    #: The line's shots. The last one's trace can be read.
    paths: tuple[str, ...]


def measured_fields(
    frame: Any,
    scanned: str,
    transition: tuple[str, State, State],
    *,
    frequency: str,
    pulse_time: str,
    signal: tuple[str, str],
    label: str,
) -> list[FieldPoint]:
    """Fits a Rabi line to the shots at each value of `scanned`, in the newest sequence that has it.

    `frame` is `lyse.data()`, and the names are of its columns. `label` is the trace that
    single_shot.py has summarised. What is left out comes as an `AnalysisWarning`.
    """
    names = {"value": scanned, "frequency": frequency, "pulse_time": pulse_time, "signal": signal}
    names["ok"] = "single_shot", f"{label}_ok"
    for name in names.values():
        if name not in frame:
            raise InputError(
                f"the shots have no {name!r}: check the names at the top of the routine, and run "
                "single_shot.py on the shots"
            )
    sequences = frame["sequence"].to_numpy()
    taken = sequences[frame[scanned].notna().to_numpy()]
    newest = frame[sequences == taken.max()] if len(taken) else frame[:0]
    shots = {key: np.asarray(newest[name].to_numpy(), float) for key, name in names.items()}
    good = np.isfinite(list(shots.values())).all(axis=0) & (shots["ok"] == 1)
    if not good.all():
        warn(f"left out {np.sum(~good)} shots that failed or lack a value")
    files = newest["filepath"].to_numpy()
    if (deleted := good & ~np.array([Path(path).exists() for path in files], bool)).any():
        warn(
            f"left out {deleted.sum()} shots that are no longer there, such as {files[deleted][0]}"
        )
        good &= ~deleted
    if len(set(shots["pulse_time"][good])) > 1:
        raise InputError(f"{pulse_time} varies within the sequence: scan with one pulse")

    rows = {value: good & (shots["value"] == value) for value in np.unique(shots["value"][good])}
    scans = {value: (shots["frequency"][r], shots["signal"][r]) for value, r in rows.items()}
    length = float(shots["pulse_time"][good][:1].sum())
    points = []
    for value, line in _lines(scans, length).items():
        paths = list(files[rows[value]])
        while paths:
            try:
                probe = load_shot(paths[-1], label)
                break
            except InputError as error:
                warn(f"passed over the trace of {paths.pop()}: {error}")
        if isinstance(line, InputError) or not paths:
            warn(f"left out {scanned} = {value:g}: {line if paths else 'no shot can be read'}")
            continue
        near = _rough_field(probe)
        try:
            size = field_from_frequency(line.centre, *transition, near_gauss=abs(near))
        except InputError as error:
            warn(f"left out {scanned} = {value:g}: {error}")
            continue
        uncertainty = line.centre_uncertainty / abs(field_sensitivity(size, *transition))
        # The atoms measure the field's size, and a coil may be calibrated with either sign.
        field = math.copysign(size, near)
        points.append(FieldPoint(float(value), field, uncertainty, length, tuple(paths)))
    if not points:
        raise InputError(f"no value of {scanned} has a whole Rabi line yet")
    return points


def _lines(
    scans: dict[float, tuple[Array, Array]], pulse_time: float
) -> dict[float, RabiFit | InputError]:
    """Each scan's line, or why it has none. The clear ones tell the others the pulse's area."""
    lines: dict[float, RabiFit | InputError] = {}
    for value, scan in scans.items():
        try:
            lines[value] = fit_rabi(*scan, pulse_time)
        except InputError as error:
            lines[value] = error
    clear = [line.rabi_frequency for line in lines.values() if isinstance(line, RabiFit)]
    for value, line in lines.items():
        if isinstance(line, InputError) and len(clear) >= 2:
            with suppress(InputError):
                usual = float(np.median(clear))
                lines[value] = fit_rabi(*scans[value], pulse_time, rabi_frequency=usual)
    return lines


def _rough_field(probe: Shot) -> float:
    """A probe pulse may be too short, or too soon after a step, to count as a hold."""
    if probe.calibration is None:
        raise InputError(f"{probe.name} has no field calibration: give the coil field_calibration=")
    return float(probe.calibration.gauss(probe.current.mean()))
