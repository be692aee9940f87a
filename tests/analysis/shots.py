"""Shot files with traces of known content, written by the product's own writer."""

from datetime import datetime, timedelta

import h5py
import numpy as np

from gateware_amaranth.interface.faults import Fault
from gateware_amaranth.interface.records import Drive
from labscript_fesh import Gains
from labscript_fesh.driver import Result
from labscript_fesh.program import CoilSettings, Timeline
from labscript_fesh.shot_file import CoilDescription, save_results, write_device

PERIOD = 32e-6
START = datetime(2025, 3, 1, 23, 50)
_SETTINGS, _GAINS = CoilSettings(limits=(0, 350)), Gains(1, 1000)
_PROGRAM = Timeline(_SETTINGS, _GAINS).compile(1.0)


def ramp_and_hold(amps=337.5, duration=0.1):
    """Times and set-points: a linear ramp for a tenth of `duration`, then a hold."""
    t = np.arange(1, round(duration / PERIOD) + 1) * PERIOD
    return t, amps * np.minimum(t / (duration / 10), 1)


def made_up(t, setpoint, current, **changes):
    fields = {
        "validation": current,
        "gate": np.full(len(t), 4.0),
        "drive": np.full(len(t), Drive.CURRENT, np.uint8),
        "waits": [],
        "error": None,
        "fault": Fault(0),
        "fault_time": None,
        "complete": True,
        "overrun": False,
        "trigger_offsets": np.zeros(1),
        "sample_period": PERIOD,
        "feedback_clips": 0,
        "validation_clips": 0,
        "simulated": True,
        "gateware_version": 1,
    }
    return Result(t=t, setpoint=setpoint, current=current, **fields | changes)


def write_shot(
    path, t, setpoint, current, *, seconds=0, calibration=None, windows=(), mains=None, **changes
):
    """`seconds` is the run time after START, or None for none; `changes` go into the result."""
    coil = CoilDescription("coil", _SETTINGS, _GAINS, calibration, mains), _PROGRAM, windows
    return _write(path, {0: coil}, {0: made_up(t, setpoint, current, **changes)}, seconds)


def write_coils(path, seconds=0, **results):
    """Each keyword is a coil's name. They are on channels 1, 2 and so on."""
    coils = [(CoilDescription(name, _SETTINGS, _GAINS, None), _PROGRAM, ()) for name in results]
    return _write(path, dict(enumerate(coils, 1)), dict(enumerate(results.values(), 1)), seconds)


def _write(path, coils, results, seconds):
    with h5py.File(str(path), "w") as file:
        write_device(file, "servo", coils)
        save_results(file, "servo", results)
        if seconds is not None:
            file.attrs["run time"] = f"{START + timedelta(seconds=float(seconds)):%Y%m%dT%H%M%S.%f}"
    return path


def write_other_shot(path):
    """A shot of an experiment with no servo."""
    with h5py.File(str(path), "w") as file:
        file["data/traces/photodiode"] = np.zeros(3, [("t", "f8"), ("values", "f8")])
    return path
