"""The keywords of a coil that take a file's name, or the numbers themselves."""

from numbers import Real
from os import PathLike
from typing import Any

import numpy as np

from ..calibration import FieldCalibration
from ..coil.eddy import EddyCurrents, as_eddy_currents
from ..coil.gains import Gains, GainSchedule
from ..coil.mains import Mains, as_mains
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


def load_mains(mains: Any, field: FieldCalibration | None) -> Mains | None:
    """In the unit that it was measured in, since a shot may have its own calibration."""
    is_file = isinstance(mains, str | PathLike)
    measured = load_named(Mains.load, mains) if is_file else getattr(mains, "mains", mains)
    try:
        mains_in_amps(measured, field)
    except InputError as error:
        raise InputError(f"{mains}: {error}" if is_file else str(error)) from None
    return measured


def mains_in_amps(mains: Mains | None, field: FieldCalibration | None) -> Mains | None:
    gauss_per_amp = None if field is None else field.gauss_per_amp
    return mains.converted("A", gauss_per_amp) if isinstance(mains, Mains) else as_mains(mains)


def load_eddy_currents(terms: Any) -> EddyCurrents | None:
    if isinstance(terms, str | PathLike):
        return load_named(as_eddy_currents, terms)
    return as_eddy_currents(terms)
