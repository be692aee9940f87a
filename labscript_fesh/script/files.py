"""The keywords of a coil that take a file's name, or the numbers themselves."""

from numbers import Real
from os import PathLike
from typing import Any

import numpy as np

from ..calibration import FieldCalibration
from ..coil.eddy import as_eddy_currents
from ..coil.gains import Gains, GainSchedule
from ..coil.mains import as_mains
from ..errors import InputError
from .caller import load_named


def load_gains(gains: Any) -> Gains | GainSchedule:
    if isinstance(gains, str | PathLike):
        return load_named(GainSchedule.load, gains)
    if not isinstance(gains, Gains | GainSchedule):
        raise InputError(
            f"gains={gains!r}: give Gains(kp=, ki=, kd=), a GainSchedule, or the path of a "
            "schedule from `fesh tune`. For open loop alone, give Gains()"
        )
    return gains


def load_field(calibration: Any) -> FieldCalibration | None:
    if calibration is None or isinstance(calibration, FieldCalibration):
        return calibration
    if isinstance(calibration, str | PathLike):
        return load_named(FieldCalibration.load, calibration)
    numbers = list(calibration) if np.iterable(calibration) else [calibration]
    if len(numbers) not in (1, 2) or not all(isinstance(each, Real) for each in numbers):
        raise InputError(
            f"field_calibration={calibration!r}: give the path of a file, or (gauss per ampere, "
            "offset in gauss)"
        )
    return FieldCalibration(*numbers)


def load_mains(mains: Any, field: FieldCalibration | None) -> Any:
    gauss_per_amp = None if field is None else field.gauss_per_amp
    if isinstance(mains, str | PathLike):
        return load_named(as_mains, mains, gauss_per_amp)
    return as_mains(mains, gauss_per_amp)


def load_eddy_currents(terms: Any) -> Any:
    if isinstance(terms, str | PathLike):
        return load_named(as_eddy_currents, terms)
    return as_eddy_currents(terms)
