"""A coil's set-point box, and the unit chosen in it, which its readings and plots follow."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from blacs.output_classes import AO
from qtutils.qt import QtWidgets

from ...calibration import FieldCalibration
from ...outline import Array
from .labels import NO_VALUE
from .number_box import Refuse, guard_output

#: Amperes in the last digit of a reading, and of an error. The ADC's step is 45 µA at 150 A/V.
_READING_DIGIT, _ERROR_DIGIT = 1e-4, 1e-5
#: How many of each unit make a gauss.
_FIELD_UNITS = {"G": 1, "mG": 1000}


class Unit(NamedTuple):
    name: str
    #: A lab's own unit class may be curved, and may take only one number at a time.
    from_amps: Callable[[Any], Any]
    #: A current within the limits, at which the unit's size is taken.
    typical_amps: float

    @property
    def quantity(self) -> str:
        if self.name in _FIELD_UNITS:
            return "Field"
        return "Current" if self.name in ("A", "mA") else "Output"

    @property
    def per_amp(self) -> float:
        low, high = self.convert(self.typical_amps * np.array([0.99, 1.01]))
        return float(abs(high - low) / (0.02 * self.typical_amps)) or 1.0

    @property
    def for_errors(self) -> "Unit":
        if self.name not in ("A", "G"):
            return self
        return self._replace(name=f"m{self.name}", from_amps=lambda x: 1e3 * self.from_amps(x))

    def convert(self, amps: Array) -> Array:
        """NaN where the unit has no value, as for the root of a reading just below zero."""
        with np.errstate(all="ignore"):
            try:
                values = np.broadcast_to(self.from_amps(amps), amps.shape)
            except Exception:  # It is the lab's code, and may raise anything.
                values = np.array([self._convert_one(each) for each in amps])
        return np.where(np.isnan(amps), np.nan, values)

    def difference(self, amps: Array, reference: Array) -> Array:
        return self.convert(amps) - self.convert(reference)

    def reading(self, amps: float | None) -> str:
        if amps is None:
            return NO_VALUE
        return self._text(self.convert(np.array([amps]))[0], _READING_DIGIT)

    def error(self, amps: float, setpoint: float | None) -> str:
        if setpoint is None:
            return NO_VALUE
        unit = self.for_errors
        return unit._text(unit.difference(np.array([amps]), np.array([setpoint]))[0], _ERROR_DIGIT)

    def _convert_one(self, amps: float) -> float:
        try:
            return float(self.from_amps(amps))
        except Exception:
            return math.nan

    def _text(self, value: float, digit_amps: float) -> str:
        if not math.isfinite(value * self.per_amp):
            return NO_VALUE
        decimals = max(math.ceil(-math.log10(digit_amps * self.per_amp) - 1e-6), 0)
        return f"{value:z.{decimals}f} {self.name}"


AMPERES = Unit("A", lambda amps: amps, 1.0)


class Setpoint(AO):
    """BLACS's analogue output, with every box that BLACS or a plugin makes for it guarded."""

    refuse: Refuse
    #: Called whenever `unit_name` or its meaning has changed.
    on_unit: Callable[[], None] | None = None
    unit_name = "A"
    #: The latest shot's. Until there is one, gauss are the connection table's.
    _field: FieldCalibration | None = None

    def unit(self, typical_amps: float) -> Unit:
        name = self.unit_name
        return Unit(name, lambda amps: self.convert_value_from_base(amps, name), typical_amps)

    def recalibrate(self, field: FieldCalibration | None) -> None:
        """The current stays as it is, and its value in gauss moves."""
        if field != self._field:
            self._field = field
            self.change_unit(self.unit_name, program=False)

    def add_widget(self, widget: QtWidgets.QWidget) -> bool:
        if added := super().add_widget(widget):
            guard_output(widget, self.refuse)
        return bool(added)

    def change_unit(self, unit: str, program: bool = True) -> None:
        super().change_unit(unit, program)
        self.unit_name = unit
        if self.on_unit:
            self.on_unit()

    def convert_value_from_base(self, value: Any, unit: str) -> Any:
        if self._field and unit in _FIELD_UNITS:
            return self._field.gauss(value) * _FIELD_UNITS[unit]
        return super().convert_value_from_base(value, unit)

    def convert_value_to_base(self, value: Any, unit: str) -> Any:
        if self._field and unit in _FIELD_UNITS:
            return self._field.amps(value / _FIELD_UNITS[unit])
        return super().convert_value_to_base(value, unit)
