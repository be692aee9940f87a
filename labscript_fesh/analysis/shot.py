"""One coil's record, read from a shot file."""

import dataclasses
import json
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..calibration import FieldCalibration
from ..coil.eddy import EddyCurrents
from ..coil.mains import Mains, cycle_length, line_turns
from ..errors import FeshError, InputError
from ..shot_file.device import FORMAT_VERSION
from .inputs import Array

#: A `lyse.Run`, or the path of a shot file.
Source = str | PathLike[str] | Any
_COMPANIONS = ("validation", "setpoint", "gate", "field")
#: For each trace. Traces are read from start to end, so a larger cache would only fill memory.
_CHUNK_CACHE_BYTES = 1 << 20
#: What h5py raises, by where the damage lies.
_DAMAGE = (OSError, KeyError, RuntimeError, ValueError, TypeError)
_RUN_TIME_FORMATS = ("%Y%m%dT%H%M%S.%f", "%Y%m%dT%H%M%S")


@dataclass(frozen=True, kw_only=True, eq=False)
class ShotStatus:
    """What a shot file says about a trace, without the trace."""

    #: The file's name.
    name: str
    label: str
    #: None if the file has no time stamp.
    run_time: datetime | None
    #: The interlock that tripped, or ''.
    fault: str
    #: Any failure in words, or ''.
    error: str
    complete: bool
    overrun: bool
    feedback_clips: int
    validation_clips: int
    simulated: bool
    amps_per_volt: float
    calibration: FieldCalibration | None
    #: The name of the coil that the trace is of.
    coil: str = ""
    #: The corrections that were on. The mains' is in gauss if there is a calibration.
    mains: Mains | None = None
    eddy_currents: EddyCurrents | None = None
    #: What this coil, or else another of its servo, was to do and did not, in words, or ''.
    missed: str = ""

    @property
    def ok(self) -> bool:
        """The shot ran to its end, its record is whole, and it missed nothing."""
        return self.complete and not (self.fault or self.error or self.overrun or self.missed)

    def per_amp(self, unit: str) -> float:
        """What a change of one ampere is in 'A', in 'V' at the ADC, or in 'G'."""
        if unit == "G":
            if self.calibration is None:
                raise InputError(
                    f"{self.name} has no field calibration: give the coil field_calibration=, "
                    "or use the unit 'A'"
                )
            return abs(self.calibration.gauss_per_amp)
        if unit not in ("A", "V"):
            raise InputError(f"unit={unit!r}: choose 'A', 'V' or 'G'")
        return 1 / self.amps_per_volt if unit == "V" else 1.0


@dataclass(frozen=True, kw_only=True, eq=False)
class Shot(ShotStatus):
    """The traces are in amperes, but for `gate` in volts, at the script's times `t`."""

    t: Array
    current: Array
    #: None with no validation ADC.
    validation: Array | None
    #: 0 when off, and NaN in open loop.
    setpoint: Array
    gate: Array
    #: The field at the atoms in gauss, which only the virtual rig knows.
    field: Array | None = None
    #: When the line input rose, and when the script waited.
    line_edges: Array = dataclasses.field(default_factory=lambda: np.zeros(0))
    _waits: tuple[float, ...] = ()
    #: The rows of the status's table `required`, by their fields.
    _required: tuple[dict[str, float], ...] = ()

    @property
    def line_frequency(self) -> float:
        """In hertz, or NaN if the shot has too few line edges."""
        section = np.searchsorted(self._waits, self.line_edges, "right")
        period = cycle_length(np.diff(self.line_edges)[np.diff(section) == 0])
        return math.nan if period is None else 1 / period

    def line_delay(self, t: ArrayLike | None = None) -> Array:
        """Seconds since the line input last rose, at each time or else each sample.

        A trace against this is folded on the mains. It is NaN between two waits that have no edge.
        """
        if math.isnan(hertz := self.line_frequency):
            raise InputError(
                f"{self.name} has no cycle of the mains: connect the line input (on the virtual "
                "rig, give line=50), and let the shot run for 50 ms with no wait"
            )
        times = np.asarray(self.t if t is None else t, float)
        sections = np.searchsorted(self._waits, times)
        of_edges = np.searchsorted(self._waits, self.line_edges, "right")
        delays = np.full(times.shape, np.nan)
        for section in np.unique(sections):
            inside = sections == section
            if found := line_turns(times[inside], self.line_edges[of_edges == section], 1 / hertz):
                delays[inside] = found[0] % 1 / hertz
        return delays

    @property
    def drive_gauss(self) -> Array:
        """The current as a field, without the part that only cancels the mains."""
        self.per_amp("G")
        assert self.calibration is not None
        gauss = np.asarray(self.calibration.gauss(self.current))
        if self.mains is None:
            return gauss
        return gauss + self.mains.at(self.line_delay() * self.line_frequency)

    @property
    def tracking_error(self) -> Array:
        """Current minus set-point, and NaN where the loop is not closed."""
        return np.where(self.setpoint != 0, self.current - self.setpoint, np.nan)

    @property
    def witness(self) -> Array:
        """The validation current if there is one: the loop hides its own sensor's noise."""
        return self.current if self.validation is None else self.validation


def trace_labels(source: Source) -> list[str]:
    """The labels of the coil traces in a shot, or in the newest good one of a list of shots.

    Raises `InputError` if there are none.
    """
    if not isinstance(source, list):
        with opened(source) as file:
            return _labels(file)
    labels: list[str] = []
    for shot in reversed(source):
        with suppress(InputError), opened(shot) as file:
            labels = _labels(file)
            if read_status(file, labels[0]).ok:
                break
    if not labels:
        raise InputError(f"none of the {len(source)} shots has a trace from a FeshbachServo")
    return labels


def load_shot(source: Source, label: str | None = None) -> Shot:
    """From a `lyse.Run` or a path. `label` may be left out if the shot has one coil trace.

    The name of a coil that has one trace will do as well.
    """
    with opened(source) as file:
        status = read_status(file, label)
        traces = datasets(file, status.label)
        values = {name: trace["values"] for name, trace in traces.items()}
        values.setdefault("validation", None)
        current = traces["current"]
        if (edges := file["data"][current.attrs["servo"]].get("line_edges")) is not None:
            waits = _status_of(file, current).get("waits", {}).values()
            values["line_edges"] = edges[()]
            values["_waits"] = tuple(sorted(wait.attrs["time"] for wait in waits))
        if (required := _status_of(file, current).get("required")) is not None:
            names, rows = required.dtype.names, required[()].tolist()
            values["_required"] = tuple(dict(zip(names, row, strict=True)) for row in rows)
        return Shot(**vars(status), t=current["t"], **values)


@contextmanager
def opened(source: Any) -> Iterator[Any]:
    """The shot's file. Whatever cannot be read of it in the block is an `InputError`."""
    try:
        with _file(source) as file:
            yield file
    except FeshError:
        raise
    except _DAMAGE as error:
        path = getattr(source, "h5_path", source)
        raise InputError(
            f"cannot read the shot {path}, which is damaged or gone ({error}): restore it from a "
            "copy, or leave it out"
        ) from error


@contextmanager
def _file(source: Any) -> Iterator[Any]:
    if hasattr(source, "h5_path"):
        with source.open("r"):
            yield source.h5_file
        return
    if not isinstance(source, str | PathLike):
        raise InputError(f"{source!r} is not a shot: give a lyse.Run, or a shot file's path")
    # Not at the top: labscript refuses to start once h5py has been imported without its locks.
    import h5py

    try:
        file = h5py.File(str(source), "r", rdcc_nbytes=_CHUNK_CACHE_BYTES)
    except OSError as error:
        cause = error if Path(source).exists() else "there is no such file"
        raise InputError(f"cannot open the shot {source}: {cause}") from None
    with file:
        yield file


def datasets(file: Any, label: str) -> dict[str, Any]:
    traces = file["data/traces"]
    names = {"current": label} | {kind: f"{label}_{kind}" for kind in _COMPANIONS}
    return {kind: traces[name] for kind, name in names.items() if name in traces}


def read_status(file: Any, label: str | None) -> ShotStatus:
    name = Path(file.filename).name
    # Listing the traces for each of a thousand windows would take minutes.
    if label is None or not _is_label(file.get("data/traces", {}), label):
        label = _only_label(file, label)
    trace = file["data/traces"][label]
    status, servo = _status_of(file, trace).attrs, file["data"][trace.attrs["servo"]].attrs
    if (version := status["format_version"]) > FORMAT_VERSION:
        raise InputError(
            f"{name} was run by a newer labscript-fesh (shot format {version}, and this one reads "
            f"up to {FORMAT_VERSION}): upgrade labscript-fesh on this computer"
        )
    calibration = None
    if "gauss_per_amp" in status:
        calibration = FieldCalibration(status["gauss_per_amp"], status["offset_gauss"])
    mains = Mains(**json.loads(status["mains"])) if "mains" in status else None
    if mains and calibration:
        mains = mains.converted("G", calibration.gauss_per_amp)
    terms = status.get("eddy_currents")
    return ShotStatus(
        name=name,
        label=label,
        run_time=_run_time(file),
        fault=status["fault"],
        error=status["error"],
        complete=bool(status["complete"]),
        overrun=bool(status["overrun"]),
        feedback_clips=int(status["feedback_clips"]),
        validation_clips=int(status["validation_clips"]),
        simulated=bool(status["simulated"]),
        amps_per_volt=float(status["amps_per_volt"]),
        calibration=calibration,
        coil=status["coil"],
        mains=mains,
        eddy_currents=EddyCurrents(**json.loads(terms)) if terms else None,
        missed=status.get("missed") or servo.get("missed", ""),
    )


def _status_of(file: Any, trace: Any) -> Any:
    return file[trace.attrs.get("status", f"data/{trace.attrs['servo']}")]


def _only_label(file: Any, coil: str | None) -> str:
    labels, traces = _labels(file), file["data/traces"]
    groups = {label: _status_of(file, traces[label]) for label in labels}
    own = [label for label, group in groups.items() if coil in (None, group.attrs["coil"])]
    # A failed or missed shot has its whole record beside the windows that were asked for.
    if len({groups[label].name for label in own}) == 1:
        if len(own) == 1 or any(map(groups[own[0]].attrs.get, ("error", "missed"))):
            return max(own, key=lambda label: len(traces[label]))
    problem = "several coil traces" if own else f"no coil trace {coil!r}"
    raise InputError(
        f"{Path(file.filename).name} has {problem}: give one of the labels {own or labels}"
    )


def _is_label(traces: Any, name: object) -> bool:
    return f"{name}_gate" in traces and f"{name}" in traces and "servo" in traces[f"{name}"].attrs


def _labels(file: Any) -> list[str]:
    traces = file.get("data/traces", {})
    names = set(traces)
    labels = [name for name in names if f"{name}_gate" in names and _is_label(traces, name)]
    if not labels:
        raise InputError(
            f"{Path(file.filename).name} has no trace from a FeshbachServo: the shot has no such "
            "device, or it has not been run, or its coil was never on. To record a coil that is "
            "off, call acquire()"
        )
    return sorted(labels)


def _run_time(file: Any) -> datetime | None:
    stamp = file.attrs.get("run time", "")
    for form in _RUN_TIME_FORMATS:
        try:
            return datetime.strptime(stamp, form)
        except ValueError:
            continue
    return None
