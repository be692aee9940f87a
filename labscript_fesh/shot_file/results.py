"""`/data`: what a run leaves for the analysis."""

import json
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..program import Program
from ..program.wire.playback import Playback, window_rows
from ..record.conclusion import culprit
from ..record.result import Finding, Result, Samples
from .columns import Packed, write_attributes, write_columns
from .device import FORMAT_VERSION, CoilDescription, Window, read_shot

#: For each array of a result, the suffix of its trace's name and its unit.
_TRACES = {
    "current": ("", "A"),
    "validation": ("_validation", "A"),
    "setpoint": ("_setpoint", "A"),
    "gate": ("_gate", "V"),
    "field": ("_field", "G"),
}
_STATUS = (
    "complete",
    "overrun",
    "feedback_clips",
    "validation_clips",
    "sample_period",
    "trigger_offsets",
    "gateware_version",
    "simulated",
    "missed",
)
#: Seconds between rounds of compression, and the rows that make a trace worth them.
_INTERVAL, _LONG = 0.03, 4096

#: By channel, what gives the field at the atoms for each row of a result.
Fields = Mapping[int, Callable[[Result], NDArray[np.float64]]]


def trace_names(label: str) -> list[str]:
    """The datasets that one label may take in /data/traces."""
    return [label + suffix for suffix, _ in _TRACES.values()]


def whole_record_label(coil_name: str, windows: Sequence[Window]) -> str:
    taken = any(window.label == coil_name for window in windows)
    return f"{coil_name}_record" if taken else coil_name


def save_results(
    file: Any, servo_name: str, results: Mapping[int, Result], fields: Fields | None = None
) -> None:
    """Saves the status and traces of a run, whether or not it failed."""
    Saver(file, servo_name).save(file, results, fields)


def save_result(file: Any, servo_name: str, result: Result) -> None:
    """For a servo with one coil."""
    saver = Saver(file, servo_name)
    saver.save(file, dict.fromkeys(list(saver.coils)[:1], result))


class Saver:
    """Compresses a shot's traces while it runs, so that little is left to do once it has ended."""

    def __init__(self, file: Any, servo_name: str) -> None:
        self._servo, self._shot = servo_name, read_shot(file, servo_name)
        self.coils = {channel: coil for channel, (coil, _, _) in self._shot.items()}
        self.programs = {channel: program for channel, (_, program, _) in self._shot.items()}
        self._long: dict[int, list[tuple[Window, int]]] = {}
        self._packed: dict[str, Packed] = {}
        self._due = 0.0

    def advance(self, traces: Callable[[], Mapping[int, Samples]]) -> None:
        """Call it often with `Controller.traces`, but not during `save`."""
        if time.monotonic() < self._due:
            return
        for channel, samples in traces().items():
            if channel not in self._long:
                self._long[channel] = list(_long_windows(*self._shot[channel]))
            for window, expected in self._long[channel]:
                for name, _, columns in _traces(
                    self.programs[channel], window, samples, _arrays(samples)
                ):
                    self._packed.setdefault(name, Packed(expected)).extend(columns)
        self._due = time.monotonic() + _INTERVAL

    def save(self, file: Any, results: Mapping[int, Result], fields: Fields | None = None) -> None:
        if not results:
            return
        if f"data/{self._servo}" in file:
            raise InputError(f"{file.filename} has been run already: run a fresh copy of the shot")
        servo, traces = file.create_group(f"data/{self._servo}"), file.require_group("data/traces")
        failed, alone = culprit(results), len(results) == 1
        misses = [f"{self.coils[n].name}: {it.missed}" for n, it in results.items() if it.missed]
        # The oldest format that says it all, so that older analysis still reads a good shot.
        version = FORMAT_VERSION if misses else 1 if alone else 2
        if not alone:
            cause = results[min(results) if failed is None else failed]
            write_attributes(
                servo,
                format_version=version,
                error="" if failed is None else f"{self.coils[failed].name}: {cause.error}",
                missed="; ".join(misses),
                fault=_fault_name(cause),
                simulated=cause.simulated,
            )
        if len(edges := results[min(results)].line_edges):
            servo["line_edges"] = edges
        for channel, result in results.items():
            coil, program, windows = self._shot[channel]
            status = servo if alone else servo.create_group(f"ch{channel}")
            facts = _status(coil, result) | {"format_version": version}
            if failed not in (None, channel):
                facts["error"] = _error_beside(result, servo.attrs["error"])
            write_attributes(status, **facts)
            marks = {"servo": self._servo} | ({} if alone else {"status": status.name.lstrip("/")})
            arrays = _arrays(result)
            if fields and channel in fields:
                arrays["field"] = fields[channel](result)
            bad = failed is not None or bool(result.missed)
            for window in _saved_windows(coil.name, windows, bad):
                for name, unit, columns in _traces(program, window, result, arrays):
                    # After a trip, the history changes rows that were compressed already.
                    packed = self._packed.get(name) if failed is None else None
                    write_attributes(
                        write_columns(traces, name, columns, packed), **marks, units=unit
                    )
            _save_findings(status, result.findings)
            _save_waits(file, status.create_group("waits"), program, result)


def _status(coil: CoilDescription, result: Result) -> dict[str, Any]:
    corrections = {"mains": coil.mains, "eddy_currents": coil.eddy_currents}
    return {
        **{name: getattr(result, name) for name in _STATUS},
        "coil": coil.name,
        "fault": _fault_name(result),
        "error": result.error or "",
        "protections": ", ".join(result.protections),
        "wait_lengths": np.array([wait.length for wait in result.waits], float),
        "amps_per_volt": coil.settings.amps_per_volt,
        **(asdict(coil.calibration) if coil.calibration else {}),
        **{name: json.dumps(terms.to_dict()) for name, terms in corrections.items() if terms},
        **({} if result.fault_time is None else {"fault_time": result.fault_time}),
    }


def _fault_name(result: Result) -> str:
    return result.fault.name.lower() if result.fault else ""


def _error_beside(result: Result, cause: str) -> str:
    """A shot that failed on one coil is no good shot of another."""
    return f"{result.error}. The shot failed on {cause}" if result.error else cause


def _saved_windows(coil_name: str, windows: Sequence[Window], bad: bool) -> list[Window]:
    if windows and not bad:
        return list(windows)
    # What led to a failure or a miss may lie outside every window.
    return [*windows, Window(whole_record_label(coil_name, windows), -np.inf, np.inf, 1)]


def _long_windows(
    coil: CoilDescription, program: Program, windows: Sequence[Window]
) -> Iterator[tuple[Window, int]]:
    """Those worth compressing ahead, each with the rows that it should get."""
    recorded = Playback(program).recorded_rows
    for window in _saved_windows(coil.name, windows, bad=False):
        rows = min((window.end_time - window.start_time) * program.settings.sample_rate, recorded)
        if window.decimation == 1 and rows >= _LONG:
            yield window, int(rows)


def _traces(
    program: Program, window: Window, samples: Samples, arrays: Mapping[str, NDArray[np.float64]]
) -> Iterator[tuple[str, str, dict[str, NDArray[np.float64]]]]:
    """Each dataset's name, unit and columns."""
    rows = window_rows(program, samples.t, window.start_time, window.end_time)
    counts = None if samples.counts is None else samples.counts[rows]
    t = _averaged(samples.t[rows], counts, window.decimation)
    for name, values in arrays.items():
        suffix, unit = _TRACES[name]
        columns = {"t": t, "values": _averaged(values[rows], counts, window.decimation)}
        yield window.label + suffix, unit, columns


def _save_findings(status: Any, findings: Sequence[Finding]) -> None:
    if findings:
        kinds = [(name, "?" if name == "missed" else "<f8") for name in Finding._fields]
        rows = [tuple(bool(x) if isinstance(x, str) else x for x in each) for each in findings]
        status["required"] = np.array(rows, kinds)


def _save_waits(file: Any, group: Any, program: Program, result: Result) -> None:
    if not result.waits:
        return
    labels = {round(row["time"], 10): row["label"].decode() for row in file.get("waits", ())}
    for index, (wait, at) in enumerate(zip(result.waits, program.section_starts[1:], strict=False)):
        dataset = write_columns(group, str(index), {"t": wait.t, **_arrays(wait)})
        write_attributes(dataset, label=labels.get(round(at, 10), ""), time=at, length=wait.length)


def _arrays(samples: Samples) -> dict[str, NDArray[np.float64]]:
    arrays = {name: getattr(samples, name, None) for name in _TRACES}
    return {name: values for name, values in arrays.items() if values is not None}


def _averaged(
    values: NDArray[np.float64], counts: NDArray[Any] | None, decimation: int
) -> NDArray[np.float64]:
    """Means of `decimation` samples each, so that every point has the same noise and spacing.

    A row is the mean of `counts` samples already.
    """
    if decimation == 1 or not len(values):
        return values
    if counts is None:
        return values[: len(values) // decimation * decimation].reshape(-1, decimation).mean(axis=1)
    weights = counts.astype(np.int64)
    points = (np.cumsum(weights) - (weights + 1) // 2) // decimation
    firsts = np.flatnonzero(np.diff(points, prepend=-1))
    totals = np.add.reduceat(weights, firsts)
    means = np.add.reduceat(values * weights, firsts) / totals
    return means if totals[-1] >= decimation else means[:-1]
