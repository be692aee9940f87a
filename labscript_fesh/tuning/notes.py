"""The warnings about a schedule: one for each kind of trouble, however many currents have it."""

import math
from typing import NamedTuple

from ..coil.gains import TERMS, GainSchedule
from .chain import Chain
from .design import MAX_SENSITIVITY, MIN_PHASE_MARGIN, largest_gains, sampled_gains
from .fitting import PlantFit
from .loop import Loop, Margins, resonance
from .plants import Drift

Predicted = list[tuple[PlantFit, Margins]]

_MARGINS = (
    f"{MIN_PHASE_MARGIN:g} degrees of phase margin and a sensitivity peak under {MAX_SENSITIVITY:g}"
)
#: Bandwidths above these shares count as what was asked for, and as not lowered by the tolerance.
_REACHED, _UNHARMED = 0.99, 0.9


class Note(NamedTuple):
    trouble: str
    cure: str

    def __str__(self) -> str:
        return f"{self.trouble}: {self.cure}"


def at_currents(currents: list[float]) -> str:
    if len(currents) == 1:
        return f"at {currents[0]:.4g} A"
    return f"at {len(currents)} currents from {currents[0]:.4g} to {currents[-1]:.4g} A"


def bad_fits(fits: list[PlantFit]) -> list[str]:
    """One for those that are left out, and one for the rest, each with its worst's problem."""
    notes = []
    for usable, fate in ((False, "which is left out"), (True, "where the data take its place")):
        if bad := [each for each in fits if each.problem and each.usable == usable]:
            worst = max(bad, key=lambda each: each.misfit)
            where = at_currents([each.current for each in bad])
            notes.append(f"bad fit {where}, {fate}: {worst.problem}")
    return notes


def weaknesses(predicted: Predicted) -> list[Note]:
    notes = []
    if unstable := [p.current for p, m in predicted if not m.stable]:
        notes.append(Note(f"the loop is UNSTABLE {at_currents(unstable)}", "lower the bandwidth"))
    if weak := [
        p.current
        for p, m in predicted
        if m.stable and (m.phase_margin < MIN_PHASE_MARGIN or m.sensitivity_peak > MAX_SENSITIVITY)
    ]:
        trouble = f"the loop does not have {_MARGINS} {at_currents(weak)}"
        notes.append(Note(trouble, "lower the bandwidth"))
    return notes


def shortfalls(
    predicted: Predicted, bandwidth: float, chain: Chain, drift: Drift, volts: float | None
) -> list[Note]:
    """Where the loop cannot be as fast as was asked, and why. The widest trouble comes first."""
    resonant, unreachable, tolerant = [], [], []
    for plant, found in predicted:
        if found.bandwidth < _REACHED * bandwidth:
            if resonance(plant, chain):
                resonant.append((plant, found))
                continue
            alone = _reach(plant, chain, bandwidth, [])
            if found.bandwidth < _UNHARMED * alone:
                tolerant.append((plant, found))
            if alone < _REACHED * bandwidth:
                unreachable.append((plant, found))
    notes = []
    if resonant:
        peaks = _hertz([resonance(plant, chain) or 0.0 for plant, _ in resonant])
        trouble = f"a resonance at {peaks} holds the bandwidth to {_reached(resonant)}"
        cure = "damp the resonance, with a smaller gate resistor or another damper across the coil"
        notes.append((resonant, Note(trouble, cure)))
    if unreachable:
        trouble = (
            f"{bandwidth:g} Hz cannot be had {_where(unreachable)}, with {_MARGINS} and gains that "
            "the controller can represent; the schedule gives the most that can, "
            + _hertz([found.bandwidth for _, found in unreachable])
        )
        cure = "ask for less bandwidth, or use a faster gate drive or sample rate"
        notes.append((unreachable, Note(trouble, cure)))
    if tolerant:
        supply, resistance = (100 * share for share in drift.tolerance)
        trouble = (
            f"to keep its margins with the supply {supply:g} % off and the resistance "
            f"{resistance:g} % off, the loop has a bandwidth of only {_reached(tolerant)}"
        )
        cure = "--tolerance 0 gives up the allowance for drift, and has more bandwidth"
        if tolerant[-1] == predicted[-1] and (
            amps := _full_up_to(predicted, bandwidth, chain, drift)
        ):
            trouble += ", unless --tolerance 0 gives up that safety"
            higher = _higher_supply(predicted[-1][0].current / amps, volts)
            cure = f"{higher} would restore the bandwidth above {amps:.3g} A"
        notes.append((tolerant, Note(trouble, cure)))
    return [note for _, note in sorted(notes, key=lambda each: -_span(each[0]))]


def _span(predicted: Predicted) -> float:
    return predicted[-1][0].current - predicted[0][0].current


def _reach(plant: PlantFit, chain: Chain, bandwidth: float, others: list[PlantFit]) -> float:
    return Loop(plant, chain).margins(sampled_gains(plant, chain, bandwidth, others)).bandwidth


def _full_up_to(predicted: Predicted, bandwidth: float, chain: Chain, drift: Drift) -> float | None:
    """The highest current that has the whole bandwidth, if it is in the upper half of the range."""
    sound = [i for i, (_, found) in enumerate(predicted) if found.bandwidth >= _REACHED * bandwidth]
    if not sound:
        return None
    low, high = (plant.current for plant, _ in predicted[sound[-1] : sound[-1] + 2])
    while high - low > 0.005 * high:
        plant = drift.plants.at(middle := (low + high) / 2)
        reached = _reach(plant, chain, bandwidth, drift.variants(plant)) >= _REACHED * bandwidth
        low, high = (middle, high) if reached else (low, middle)
    return low if 2 * low > predicted[-1][0].current else None


def _higher_supply(factor: float, volts: float | None) -> str:
    """A supply that is higher by some factor moves the trouble to currents higher by as much."""
    if volts is None:
        return f"a supply {math.ceil(100 * (factor - 1))} % higher"
    return f"a supply of {math.ceil(10 * factor * volts) / 10:g} V in place of {volts:g} V"


def _where(predicted: Predicted) -> str:
    return at_currents([plant.current for plant, _ in predicted])


def _reached(predicted: Predicted) -> str:
    return f"{_hertz([found.bandwidth for _, found in predicted])} {_where(predicted)}"


def _hertz(frequencies: list[float]) -> str:
    least, most = min(frequencies), max(frequencies)
    return f"{least:.0f} Hz" if most - least < 1 else f"{least:.0f} to {most:.0f} Hz"


def beyond_the_controller(schedule: GainSchedule, chain: Chain) -> list[Note]:
    largest = largest_gains(chain)
    return [
        Note(
            f"{name} is more than the controller can represent "
            f"{at_currents(list(schedule.current[over]))}",
            "lower the bandwidth, or remove those rows",
        )
        for name in TERMS
        if (over := getattr(schedule, name) > getattr(largest, name)).any()
    ]
