"""What a schedule shows of the current that each gate voltage holds, and what follows from it."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .gains import GainSchedule, model_of
from .loop import Law
from .power_stage import Array
from .settings import CoilSettings

#: A `gate` column of fewer rows is a rough guess, on which nothing may rest.
_MEASURED_ROWS = 8
#: Volts at which the model is read: the DAC's whole range, finely beside the MOSFETs' knee.
_GATES = np.linspace(0, 10, 501)
#: Parts into which `feedback_time` cuts the way. Each then halves the error at most.
_PARTS = 40


class StaticCurve(NamedTuple):
    """Volts and amperes, both rising. Outside its points, all we know is that 0 V is off."""

    gate: Array
    current: Array

    def most_current(self, gate: float) -> float:
        if gate <= min(0.0, self.gate[0]):
            return 0.0
        return float(np.interp(gate, self.gate, self.current, right=math.inf))

    def least_current(self, gate: ArrayLike) -> Array:
        return np.interp(np.asarray(gate, float), self.gate, self.current, left=0.0)

    def gate_within(self, current: ArrayLike) -> Array:
        """The most volts that surely hold no more than this."""
        return np.interp(np.asarray(current, float), self.current, self.gate, left=0.0)

    def gate_reaching(self, current: float) -> float:
        """The fewest volts that surely hold this much."""
        return float(np.interp(current, self.current, self.gate, right=math.inf))


def has_measured_gate(schedule: GainSchedule) -> bool:
    gate = schedule.gate
    return gate is not None and len(gate) >= _MEASURED_ROWS and gate[-1] > gate[0]


def static_curve(schedule: GainSchedule) -> StaticCurve:
    """The measured `gate` column, and beyond its ends the model, as far as it has either."""
    gate = current = np.empty(0)
    if schedule.gate is not None and has_measured_gate(schedule):
        gate, current = np.maximum.accumulate(schedule.gate), schedule.current
    if (stage := model_of(schedule)) is not None:
        modelled = stage.steady_current(_GATES)
        below = (_GATES < gate.min(initial=math.inf)) & (modelled < current.min(initial=math.inf))
        above = ~below & (_GATES > gate.max(initial=0)) & (modelled > current.max(initial=0))
        gate = np.concatenate([_GATES[below], gate, _GATES[above]])
        current = np.concatenate([modelled[below], current, modelled[above]])
    return StaticCurve(gate, current) if len(gate) else StaticCurve(np.zeros(1), np.zeros(1))


def feedback_time(
    curve: StaticCurve, law: Law, settings: CoilSettings, gate: float, goal: float, within: float
) -> float:
    """Seconds for feedback alone to bring the current from `gate` volts to `within` of `goal`.

    The law moves the gate by (kp de + ki e dt) / amps_per_volt. This sums dt along the curve, with
    the least error of each part, so it is an upper bound if the coil itself is quick.
    """
    error = min(curve.most_current(gate), settings.full_scale) - goal
    if abs(error) <= within:
        return 0.0
    gates = curve.gate_within(goal + np.geomspace(error, math.copysign(within, error), _PARTS))
    if law.ki == 0 or (error > 0 and gates[-1] < settings.gate_limits[0]):
        return math.inf
    errors = np.maximum(np.abs(curve.least_current(gates) - goal), within)
    volts = np.abs(np.diff(gates, prepend=gate))
    proportional = law.kp * math.log(abs(error) / within)
    return float(settings.amps_per_volt * (volts / errors).sum() + proportional) / law.ki
