"""A shot script compiled and run on the virtual rig, with no BLACS."""

import tempfile
import traceback
from collections.abc import Iterator, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import labscript_utils.h5_lock  # noqa: F401

# isort: split
import h5py
import numpy as np
from labscript import LabscriptError

from gateware_amaranth.interface.records import Drive

from .. import shot_file
from ..driver import Controller, Result
from ..driver.link.port import READ_TIMEOUT
from ..errors import FeshError, InputError
from ..files import replacing
from ..labscript_devices import FeshbachServo, script_of
from ..program import Program
from ..program.timeline import scripted_of
from ..script.coil_script import CoilScript
from ..script.requirements import asks_for_negative
from ..virtual.options import Options
from ..virtual.protocol_virtual import Serial
from .report import Array, ErrorReport
from .runner import compile_script
from .stand_in import StandIn

#: Seconds past the rig's own wait after which a trigger counts as missed.
_TRIGGER_MARGIN = 1.0


class CoilRun(NamedTuple):
    """One coil's part in a simulated shot. The arrays have a row for each of the result's."""

    servo: str
    coil: str
    port: str
    result: Result
    #: What the script asked for, and the field at the atoms as a current if the rig has more
    #: than the coil's own.
    asked: Array
    field_amps: Array | None
    report: ErrorReport
    #: What it says of negative currents, of the requirements that were met, and of the heat.
    notes: list[str]


def simulate(
    script: Path, out: Path, port: str | None, shot_globals: Mapping[str, Any]
) -> list[CoilRun]:
    """Write the shot file `out`. `port` replaces every servo's, and otherwise only real ones go."""
    if port is not None:
        Options.from_url(port)  # It refuses all but the virtual rig.
    _check_replaceable(out)
    out.parent.mkdir(parents=True, exist_ok=True)
    with replacing(out) as shot:
        try:
            devices = compile_script(script, shot, shot_globals)
        except (Exception, SystemExit) as error:
            raise FeshError(_described(error, script)) from error
        with h5py.File(shot, "r+") as file:
            names = shot_file.servo_names(file)
            file.attrs["run time"] = datetime.now().strftime("%Y%m%dT%H%M%S.%f")
            file.attrs["fesh_simulate"] = True
        if not names:
            raise InputError(f"{script} has no FeshbachServo in its connection table")
        return [run for name in names for run in _run(shot, devices[name], port)]


def _run(shot: Path, servo: FeshbachServo, port: str | None) -> list[CoilRun]:
    """The file stays closed while the rig runs: labscript's lock on it lapses after 45 s."""
    with h5py.File(shot, "r") as file:
        saver = shot_file.Saver(file, servo.name)
    coils, programs = saver.coils, saver.programs
    if not coils:
        return []
    by_name = {coil.name: script_of(coil) for coil in servo.child_devices}
    scripts = {channel: by_name[coil.name] for channel, coil in coils.items()}
    bench = StandIn(servo.com_port, port, coils)
    with tempfile.TemporaryDirectory() as folder:
        line = Serial(bench.url(Path(folder)), timeout=READ_TIMEOUT)
        bench.attach(line.rig, scripts, programs)
        with Controller(line) as controller:
            controller.upload({n: bench.rewired(program) for n, program in programs.items()})
            controller.arm()
            results = controller.finish_each(timeout=line.rig.options.wait + _TRIGGER_MARGIN)

    runs, fields = [], {}
    for channel, coil in coils.items():
        result, program = results[channel], programs[channel]
        seen = bench.field_amps(line.rig, channel, program, result)
        if seen is not None and coil.calibration is not None:
            gauss = coil.calibration.gauss(seen)
            fields[channel] = lambda _, gauss=gauss: gauss
        # After the stop or a trip, the controller ramps down by itself.
        end = servo.stop_time if result.fault_time is None else result.fault_time
        asked = np.where(result.t <= end, _asked(scripts[channel], program, result), np.nan)
        # With eddy currents to cancel, the current overshoots on purpose.
        amps = seen if coil.eddy_currents and seen is not None else result.current
        report = ErrorReport.of(
            result.t, amps, asked, (result.drive == Drive.CURRENT) | (asked < 0)
        )
        notes = [*_reversal(scripts[channel], program), *_met(program, result)]
        notes += bench.heat(line.rig, channel, program, result)
        runs.append(CoilRun(servo.name, coil.name, bench.port, result, asked, seen, report, notes))
    with h5py.File(shot, "r+") as file:
        saver.save(file, results, fields)
    return runs


def _asked(script: CoilScript, program: Program, result: Result) -> Array:
    """The script's current for each row. A row that is a mean gets the script's mean."""
    period, starts = program.settings.sample_period, np.array(program.section_starts)
    t = result.t[None, :]
    if result.counts is not None:
        t = t + (np.arange(8)[:, None] - 3.5) / 8 * (result.counts - 1) * period
    # The loop's steps fall between the script's samples.
    late = (t - starts[np.maximum(np.searchsorted(starts, t) - 1, 0)] + 1e-12) % period
    signed = asks_for_negative(program.settings)
    around = scripted_of(script.timeline).at([t - late + n * period for n in range(-1, 3)], signed)
    earlier, change, later = np.abs(np.diff(around, axis=0))
    # A step has no values in between, and counts from the loop step that takes it.
    is_smooth = change <= 2 * np.fmax(earlier, later)
    parts = around[2] - np.where(is_smooth, (around[2] - around[1]) * (1 - late / period), 0)
    return np.where(np.ptp(parts, axis=0) == 0, parts[0], parts.mean(axis=0))


def _reversal(script: CoilScript, program: Program) -> Iterator[str]:
    """The coil is off then, and so the record need not show it."""
    if asks_for_negative(program.settings):
        pieces = scripted_of(script.timeline).pieces(signed=True)
        lowest = min(each.value[each.drive != Drive.GATE].min(initial=0) for each in pieces)
        if lowest < -program.settings.amps_per_code:
            yield f"the script goes down to {lowest:.4g} A, and the coil is off for all below 0 A"


def _met(program: Program, result: Result) -> Iterator[str]:
    for requirement, finding in zip(program.requirements, result.findings, strict=True):
        if not finding.missed:
            amps = np.nanmax(np.abs([finding.error, finding.validation_error]))
            size = min(amps / requirement.tolerance.min(), 1) * requirement.within
            yield f"{requirement}: met, within {size:.3g} {requirement.unit}"


def _check_replaceable(out: Path) -> None:
    """Only an earlier simulation may be overwritten: a slip must not cost measured data."""
    if not out.exists() or (out.is_file() and not out.stat().st_size):
        return
    if out.is_file() and h5py.is_hdf5(out):
        with h5py.File(out, "r") as file:
            if "fesh_simulate" in file.attrs:
                return
    raise InputError(f"{out} exists, and fesh simulate did not make it: give another --out")


def _described(error: BaseException, script: Path) -> str:
    """A script's error in one line, with the last line of the user's own code that it passed."""
    if isinstance(error, FeshError | LabscriptError):
        words = str(error)
    elif isinstance(error, SystemExit):
        words = "the script exits before its end"
    else:
        words = f"{type(error).__name__}: {error}"
    if isinstance(error, NameError):
        words += ". If it is a runmanager global, give --global NAME=VALUE or --globals FILE"
    place = script.name
    for frame, line in traceback.walk_tb(error.__traceback__):
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        path = Path(frame.f_code.co_filename)
        if package in ("__main__", "labscriptlib") or path.parent == script.resolve().parent:
            place = f"{path.name}, line {line}"
    return f"{place}: {words}"
