"""The heat that a simulated shot puts into the MOSFETs and their clamps."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface.records import Drive

from ..coil.gains import as_schedule, model_of
from ..coil.mosfets import CoilModel
from ..coil.settings import CoilSettings
from ..driver import Result
from ..program import Program
from ..program.wire.playback import Playback
from ..shot_file import CoilDescription
from ..virtual.truth import Truth
from .report import Array

#: Seconds over which the peak is a mean. A MOSFET's die follows nothing much shorter.
_PEAK_TIME = 1e-3
#: Turning off less than this fraction of the upper limit is no cut to speak of.
_LEAST_CUT = 0.01
#: Cuts that get a line each.
_CUTS_TOLD = 5
#: The suggested budget is this many times what the shot needs, if it runs once in these seconds.
_BUDGET_MARGIN, _CYCLE = 1.25, 10.0
#: Watts that one large, water-cooled MOSFET stands, and the seconds in which it warms through.
_WATTS_EACH, _WARMING_TIME = 300.0, 0.1

UNKNOWN = (
    "no watts are given, since the supply's voltage is not known: give the coil supply_voltage= "
    "and coil_resistance=, or run `fesh measure --supply-voltage` and `fesh tune`"
)


class Circuit(NamedTuple):
    """What lies in series with the MOSFETs, in volts, ohms and henries."""

    supply: float
    resistance: float
    inductance: float | None

    def steady_watts(self, amps: Array) -> Array:
        return np.maximum(amps * (self.supply - self.resistance * amps), 0)


class Cut(NamedTuple):
    t: float
    amps: float
    joules: float


def described_circuit(coil: CoilDescription) -> Circuit | None:
    """By the connection table and the schedule. None unless one of them has true volts."""
    settings, schedule = coil.settings, as_schedule(coil.gains)
    supply, ohms = settings.supply_voltage or schedule.supply_voltage, settings.coil_resistance
    if supply is None:
        return None
    if not isinstance(model := model_of(schedule), CoilModel):
        return None if ohms is None else Circuit(supply, ohms, None)
    # A fit finds the ceiling and the time constant, whatever it takes the supply to be.
    ohms = ohms or (schedule.supply_voltage or supply) / model.ceiling
    return Circuit(supply, ohms, ohms * model.inductance / model.resistance)


@dataclass(frozen=True)
class Heat:
    circuit: Circuit
    peak_watts: float
    peak_time: float
    joules: float
    cuts: list[Cut]
    #: Keywords of `CoilCurrent` that the shot would just fit, if it has no `mosfet_budget`.
    suggestion: str
    #: The MOSFETs that its highest lasting dissipation needs.
    mosfets: int

    @classmethod
    def of(cls, truth: Truth, circuit: Circuit, program: Program, result: Result) -> "Heat":
        """What the supply gives and neither the copper takes nor the field stores is heat."""
        settings, spans = program.settings, np.diff(truth.time)
        steady_watts = circuit.steady_watts(truth.current)
        steady = (steady_watts[1:] + steady_watts[:-1]) / 2 * spans
        released = -np.diff((circuit.inductance or 0) / 2 * truth.current**2)
        t = np.array(program.section_starts)[truth.section] + truth.t
        # The gate shuts within two samples of its time, and the current shows when.
        off = _is_off(truth, program, result)
        clamped = off[:-1] | (np.append(off[3:], off[-2:])[: len(spans)] & (released > steady))

        in_mosfets = np.append(0, np.cumsum(np.where(clamped, 0, steady + released)))
        watts = _mean_rate(truth.time, in_mosfets, _PEAK_TIME)
        cuts = [
            Cut(t[first], truth.current[first], (steady + released)[first:stop].sum())
            for first, stop in np.flatnonzero(np.diff(clamped, prepend=0, append=0)).reshape(-1, 2)
            if truth.current[first] > _LEAST_CUT * settings.limits[1]
        ]
        return cls(
            circuit,
            watts.max(),
            t[watts.argmax()],
            in_mosfets[-1],
            cuts,
            "" if settings.mosfet_budget else _suggestion(truth, circuit, settings),
            math.ceil(_mean_rate(truth.time, in_mosfets, _WARMING_TIME).max() / _WATTS_EACH),
        )

    def lines(self) -> Iterator[str]:
        if self.joules < 1e-3 and not self.cuts:
            return
        yield (
            f"heat in the MOSFETs, from {self.circuit.supply:.4g} V: {_figure(self.joules)} J, and "
            f"at most {_figure(self.peak_watts)} W at t = {self.peak_time:.4f} s"
        )
        largest = sorted(self.cuts, key=lambda cut: -cut.joules)
        for cut in sorted(largest[:_CUTS_TOLD]):
            energy = f"{_figure(cut.joules)} J into the clamps"
            if self.circuit.inductance is None:
                energy = "its energy into the clamps: tune the coil to learn how much"
            yield f"the cut of {cut.amps:.4g} A at t = {cut.t:.4f} s puts {energy}"
        if rest := largest[_CUTS_TOLD:]:
            total = f", with {_figure(sum(cut.joules for cut in rest))} J in all"
            yield f"{len(rest)} more cuts are no larger{total if self.circuit.inductance else ''}"
        if self.suggestion:
            fits = f"One such shot in {_CYCLE:g} s fits {self.suggestion}"
            yield f"no budget guards the MOSFETs. {fits}"
            yield (
                f"check that against their data sheet: at {_WATTS_EACH:g} W each, this shot needs "
                f"{max(self.mosfets, 1)} in parallel"
            )


def _mean_rate(t: Array, total: Array, span: float) -> Array:
    """Over the `span` seconds before each time."""
    return (total - np.interp(t - span, t, total)) / span


def _is_off(truth: Truth, program: Program, result: Result) -> NDArray[np.bool_]:
    """Whether the gate had been told to shut, for each row of the truth."""
    off, period = np.zeros(len(truth.t), bool), program.settings.sample_period
    cuts = np.searchsorted(truth.section, np.arange(len(program.section_starts) + 1))
    for number, section in enumerate(Playback(program).sections):
        rows = slice(*cuts[number : number + 2])
        drive, _ = section.at(np.maximum(truth.t[rows] // period - 1, 0).astype(np.int64))
        off[rows] = drive == Drive.OFF
    if result.fault_time is not None:
        t = np.array(program.section_starts)[truth.section] + truth.t
        shut = result.t[(result.t >= result.fault_time - period) & (result.drive == Drive.OFF)]
        off = np.where(t < result.fault_time, off, t >= shut.min(initial=np.inf))
    return off


def _suggestion(truth: Truth, circuit: Circuit, settings: CoilSettings) -> str:
    """The controller reckons with the connection table's volts and ohms, so this does too."""
    wiring = {"supply_voltage": circuit.supply, "coil_resistance": circuit.resistance}
    missing = {key: float(f"{x:.3g}") for key, x in wiring.items() if not getattr(settings, key)}
    supply, ohms = (missing.get(key) or getattr(settings, key) for key in wiring)
    watts = Circuit(supply, ohms, None).steady_watts(truth.current)
    joules = (watts[1:] * np.diff(truth.time)).sum()
    # A current that is held between shots has to be shed for ever.
    shed = max(joules / max(_CYCLE, np.ptp(truth.time)), watts[-1] * settings.hold_after_shot)
    budget = f"mosfet_budget=({_round_up(shed):g}, {_round_up(joules):g})"
    return ", ".join([budget, *(f"{key}={value:g}" for key, value in missing.items())])


def _round_up(value: float) -> float:
    """With the margin, and to two figures."""
    value = max(_BUDGET_MARGIN * value, 1.0)
    step = 10.0 ** (math.floor(math.log10(value)) - 1)
    return round(math.ceil(value / step) * step, 1)


def _figure(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"
