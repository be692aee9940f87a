"""The loop's gains in SI units: fixed, or scheduled by current."""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import asdict, dataclass
from numbers import Real
from os import PathLike
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError
from ..tables import read_table, write_table
from .mosfets import UNITS, CoilModel

_REQUIRED = {"current": "A", "kp": "", "ki": "1/s", "kd": "s"}
_OPTIONAL = {"gate": "V", "slope": "V s/A", "ki2": "1/s^2"}
# The same in every row. As columns they survive a spreadsheet, which comments do not.
_MODEL = {f"model_{name}": unit for name, unit in UNITS.items()}
_CAUTION = {"model_travel": "", "model_landing": "", "model_settling": "s"}
_SUPPLY = {"supply_voltage": "V"}
_COLUMNS = _REQUIRED | _OPTIONAL | _MODEL | _CAUTION | _SUPPLY
#: A slower landing could outlast what a board holds.
_LEAST_SPEED = 0.01
TERMS = ("kp", "ki", "kd")
_SIGN_CURE = "if the current reads negative, set polarity=-1 instead"


@dataclass(frozen=True)
class Gains:
    """PID gains: `kp` in gate volts per sense volt, `ki` in 1/s and `kd` in s."""

    kp: float = 0.0
    ki: float = 0.0
    kd: float = 0.0

    def __post_init__(self) -> None:
        for name in TERMS:
            value = getattr(self, name)
            if isinstance(value, np.ndarray) and value.ndim == 0:
                value = value.item()
            if not isinstance(value, Real) or isinstance(value, bool) or not math.isfinite(value):
                raise InputError(f"{name}={value!r}: give a finite number")
            if value < 0:
                raise InputError(f"{name}={value:g}: gains cannot be negative; {_SIGN_CURE}")
            object.__setattr__(self, name, float(value))


class Caution(NamedTuple):
    """For a step to each of a schedule's currents, on a bench that is not quite its model."""

    #: Fractions of the speeds at which the model alone would let the step travel, and land.
    travel: NDArray[np.float64]
    landing: NDArray[np.float64]
    #: Seconds after the landing that the current takes to come within 1 % of the step.
    settling: NDArray[np.float64]


class GainSchedule:
    """Gains against the set-point: linear between the given currents, and flat outside them.

    The feed-forward is optional. `gate` is the gate voltage that holds each current (V), and
    `slope` the extra gate voltage for each A/s of the set-point's slope (V s/A). A single number
    stands for a whole column.

    So are the second integrator's gain `ki2` (1/s**2), and the `model_` columns in which
    `fesh tune` describes the coil to the planner. `supply_voltage` is what the supply was set to
    for the measurement. Without it, the model's volts, ohms and henries share an unknown factor:
    its currents and times hold, but it gives no watts.
    """

    current: NDArray[np.float64]
    kp: NDArray[np.float64]
    ki: NDArray[np.float64]
    kd: NDArray[np.float64]
    gate: NDArray[np.float64] | None
    slope: NDArray[np.float64] | None
    ki2: NDArray[np.float64] | None
    supply_voltage: float | None

    def __init__(
        self,
        current: ArrayLike,
        kp: ArrayLike,
        ki: ArrayLike,
        kd: ArrayLike,
        gate: ArrayLike | None = None,
        slope: ArrayLike | None = None,
        *,
        ki2: ArrayLike | None = None,
        supply_voltage: ArrayLike | None = None,
        **model: ArrayLike,
    ) -> None:
        currents = _column("current", current, None)
        order = np.argsort(currents)
        repeated = currents[order][1:][np.diff(currents[order]) == 0]
        if repeated.size:
            raise InputError(f"the gain schedule has two rows for {repeated[0]:g} A: keep one")
        self._caution = _caution(model, order)
        self._model = _model({k: v for k, v in model.items() if k not in _CAUTION}, len(currents))
        self.supply_voltage = _supply(supply_voltage, len(currents))
        given = currents, kp, ki, kd, gate, slope, ki2
        for name, values in zip(_REQUIRED | _OPTIONAL, given, strict=True):
            column = None
            if values is not None or name in _REQUIRED:
                column = _column(name, values, len(currents))[order]
                column.flags.writeable = False
                if name != "gate" and column.min() < 0:
                    raise InputError(
                        f"the gain schedule has {name} = {column.min():g}, which cannot be "
                        f"negative, in its row for {currents[order][column.argmin()]:g} A; "
                        + _SIGN_CURE
                    )
            setattr(self, name, column)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "GainSchedule":
        """From a table with the columns current, kp, ki and kd, and perhaps the optional ones."""
        columns = read_table(
            path, _REQUIRED, _OPTIONAL | _MODEL | _CAUTION | _SUPPLY, unique="current"
        )
        try:
            return cls(**columns)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def save(self, path: str | PathLike[str]) -> None:
        """As a CSV file that `load` reads back exactly."""
        write_table(path, self.to_dict(), _COLUMNS)

    def at(self, current: float) -> Gains:
        return Gains(*(np.interp(current, self.current, getattr(self, name)) for name in TERMS))

    def to_dict(self) -> dict[str, list[float]]:
        """The columns that it has, as the constructor's keywords."""
        columns = {name: getattr(self, name) for name in _REQUIRED | _OPTIONAL}
        shared = model_columns(self._model) | {"supply_voltage": self.supply_voltage}
        for name, value in shared.items():
            columns[name] = None if value is None else np.full(len(self), value)
        columns |= dict(zip(_CAUTION, self._caution or (), strict=False))
        return {name: column.tolist() for name, column in columns.items() if column is not None}

    def __len__(self) -> int:
        return len(self.current)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, GainSchedule) and self.to_dict() == other.to_dict()

    def __repr__(self) -> str:
        return f"<GainSchedule: {len(self)} rows, {self.current[0]:g} to {self.current[-1]:g} A>"


def as_schedule(gains: Gains | GainSchedule) -> GainSchedule:
    """Fixed gains are a schedule of one row."""
    if isinstance(gains, Gains):
        return GainSchedule([0.0], gains.kp, gains.ki, gains.kd)
    if not isinstance(gains, GainSchedule):
        raise InputError(f"gains={gains!r}: give Gains(kp=, ki=, kd=) or a GainSchedule")
    return gains


def with_rows(schedule: GainSchedule, kept: NDArray[np.bool_]) -> GainSchedule:
    return GainSchedule(**{name: np.array(it)[kept] for name, it in schedule.to_dict().items()})


def model_of(schedule: GainSchedule) -> CoilModel | None:
    return schedule._model


def caution_of(schedule: GainSchedule) -> Caution:
    ones = np.ones(len(schedule))
    return schedule._caution or Caution(ones, ones, 0 * ones)


def with_caution(schedule: GainSchedule, caution: Sequence[ArrayLike]) -> GainSchedule:
    """A single number stands for a whole column."""
    changed = copy(schedule)
    changed._caution = _caution(dict(zip(_CAUTION, caution, strict=True)), np.arange(len(schedule)))
    return changed


def model_columns(model: CoilModel | None) -> dict[str, float]:
    return {} if model is None else dict(zip(_MODEL, asdict(model).values(), strict=True))


def _model(columns: dict[str, ArrayLike], rows: int) -> CoilModel | None:
    if not columns:
        return None
    for name in columns.keys() - _MODEL:
        raise TypeError(f"GainSchedule() got an unexpected keyword argument {name!r}")
    cure = "run `fesh tune` again, or remove all the model_ columns to do without planning"
    values = []
    for name in _MODEL:
        if name not in columns:
            raise InputError(f"the gain schedule's model of the coil has no {name}: {cure}")
        column = _column(name, columns[name], rows)
        if np.ptp(column):
            raise InputError(f"the gain schedule's {name} is not the same in every row: {cure}")
        if not (-100 if name == "model_threshold" else 1e-12) < column[0] < 1e9:
            raise InputError(f"the gain schedule's {name} cannot be {column[0]:g}: {cure}")
        values.append(float(column[0]))
    model = CoilModel(*values)
    if model.clamp_voltage <= model.supply:
        raise InputError(
            f"the gain schedule's model_clamp_voltage is not above its model_supply: {cure}"
        )
    return model


def _caution(columns: dict[str, ArrayLike], order: NDArray[np.intp]) -> Caution | None:
    """None if it would change nothing. A column that is left out changes nothing either."""
    travel, landing, settling = (
        _column(name, columns.get(name, plain), len(order))[order]
        for name, plain in zip(_CAUTION, (1.0, 1.0, 0.0), strict=True)
    )
    speeds = np.append(travel, landing)
    if not (
        _LEAST_SPEED <= speeds.min() <= speeds.max() <= 1
        and 0 <= settling.min() <= settling.max() <= 10
    ):
        raise InputError(
            f"the gain schedule's model_travel and model_landing must be from {_LEAST_SPEED:g} to "
            "1, and its model_settling from 0 to 10 s: run `fesh tune` again"
        )
    return Caution(travel, landing, settling) if speeds.min() < 1 or settling.any() else None


def _supply(values: ArrayLike | None, rows: int) -> float | None:
    if values is None:
        return None
    column = _column("supply_voltage", values, rows)
    if np.ptp(column) or column[0] <= 0:
        raise InputError(
            "the gain schedule's supply_voltage must be above 0 and the same in every row: run "
            "`fesh tune` again, or remove that column"
        )
    return float(column[0])


def _column(name: str, values: object, rows: int | None) -> NDArray[np.float64]:
    try:
        column = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"the gain schedule's {name} is not a list of numbers") from None
    if column.ndim == 0:
        column = np.full(rows or 1, column)
    if column.ndim != 1 or not column.size or len(column) != (rows or len(column)):
        raise InputError(
            f"the gain schedule's {name} has the shape {column.shape}: give one number for each "
            "current, and at least one current"
        )
    if not np.isfinite(column).all():
        raise InputError(f"the gain schedule's {name} has a value that is not a finite number")
    return column
