"""A shot script compiled and run on the virtual rig, with no BLACS."""

import tempfile
import traceback
from collections.abc import Mapping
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
from ..labscript_devices import script_of
from ..virtual.options import Options
from ..virtual.protocol_virtual import Serial
from .report import Array, Verdict
from .runner import compile_script
from .stand_in import StandIn

#: Seconds past the rig's own wait after which a trigger counts as missed.
_TRIGGER_MARGIN = 1.0


class Run(NamedTuple):
    """One coil's part in a simulated shot. The arrays have a row for each of the result's."""

    servo: str
    coil: str
    port: str
    result: Result
    #: What the script asked for, and the field at the atoms as a current if the rig has more
    #: than the coil's own.
    asked: Array
    field_amps: Array | None
    verdict: Verdict


def simulate(
    script: Path, out: Path, port: str | None, shot_globals: Mapping[str, Any]
) -> list[Run]:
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
        return [run for name in names for run in _run(shot, name, devices, port)]


def _run(shot: Path, servo: str, devices: Mapping[str, Any], port: str | None) -> list[Run]:
    """The file stays closed while the rig runs: labscript's lock on it lapses after 45 s."""
    with h5py.File(shot, "r") as file:
        saver = shot_file.Saver(file, servo)
    coils, programs = saver.coils, saver.programs
    if not coils:
        return []
    bench = StandIn(devices[servo].com_port, port, coils)
    with tempfile.TemporaryDirectory() as folder:
        line = Serial(bench.url(Path(folder)), timeout=READ_TIMEOUT)
        bench.attach(
            line.rig, {n: script_of(devices[coil.name]) for n, coil in coils.items()}, programs
        )
        with Controller(line) as controller:
            controller.upload({n: bench.rewired(program) for n, program in programs.items()})
            controller.arm()
            results = controller.finish_each(timeout=line.rig.options.wait + _TRIGGER_MARGIN)

    runs, fields = [], {}
    for channel, coil in coils.items():
        result = results[channel]
        seen = bench.field_amps(line.rig, channel, programs[channel], result)
        if seen is not None and coil.calibration is not None:
            gauss = coil.calibration.gauss(seen)
            fields[channel] = lambda _, gauss=gauss: gauss
        # After the stop or a trip, the controller ramps down by itself.
        end = devices[servo].stop_time if result.fault_time is None else result.fault_time
        asked = np.where(
            result.t <= end, _asked(script_of(devices[coil.name]).timeline, result), np.nan
        )
        # With eddy currents to cancel, the current overshoots on purpose.
        judged = seen if coil.eddy_currents and seen is not None else result.current
        verdict = Verdict.of(result.t, judged, asked, result.drive == Drive.CURRENT)
        runs.append(Run(servo, coil.name, bench.port, result, asked, seen, verdict))
    with h5py.File(shot, "r+") as file:
        saver.save(file, results, fields)
    return runs


def _asked(timeline: Any, result: Result) -> Array:
    """The script's current for each row. A row that is a mean gets the script's mean."""
    if result.counts is None:
        return np.asarray(timeline.scripted(result.t))
    shares = (np.arange(8) - 3.5) / 8
    spans = (result.counts - 1) * result.sample_period
    parts = np.array([timeline.scripted(result.t + share * spans) for share in shares])
    return np.where(np.ptp(parts, axis=0) == 0, parts[0], parts.mean(axis=0))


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
