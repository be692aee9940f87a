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
            alone = Loop(plant, chain).margins(sampled_gains(plant, chain, bandwidth)).bandwidth
            if found.bandwidth < _UNHARMED * alone:
                tolerant.append((plant, found))
            if alone < _REACHED * bandwidth:
                (resonant if resonance(plant, chain) else unreachable).append((plant, found))
    notes = []
    if resonant:
        peaks = _hertz([resonance(plant, chain) or 0.0 for plant, _ in resonant])
        trouble = f"a resonance at {peaks} holds the bandwidth to {_reached(resonant)}"
        cure = "drive the gates through less resistance, or damp the coil more strongly"
        notes.append((resonant, Note(trouble, cure)))
    if unreachable:
        trouble = (
            f"{bandwidth:g} Hz cannot be had {_where(unreachable)}, with {_MARGINS} and gains that "
            "the controller can represent; the schedule gives the most that can, "
            + _hertz([found.bandwidth for _, found in unreachable])
        )
        cure = "ask for less, or use a faster gate drive or sample rate"
        notes.append((unreachable, Note(trouble, cure)))
    if tolerant:
        supply, resistance = (100 * share for share in drift.tolerance)
        trouble = (
            f"to keep its margins with the supply {supply:g} % off and the resistance "
            f"{resistance:g} % off, the loop has a bandwidth of only {_reached(tolerant)}"
        )
        cure = "--tolerance 0 gives up that safety"
        if tolerant[-1] == predicted[-1]:
            cure = _more_volts(predicted, bandwidth, volts) + cure
        notes.append((tolerant, Note(trouble, cure)))
    return [note for _, note in sorted(notes, key=lambda each: -_span(each[0]))]


def _span(predicted: Predicted) -> float:
    return predicted[-1][0].current - predicted[0][0].current


def _more_volts(predicted: Predicted, bandwidth: float, volts: float | None) -> str:
    """A supply that is higher by some share moves the trouble to currents higher by that share."""
    sound = [plant.current for plant, found in predicted if found.bandwidth >= _REACHED * bandwidth]
    highest = predicted[-1][0].current
    if not sound or highest > 2 * sound[-1]:
        return ""
    factor = highest / sound[-1]
    supply = f"a supply {math.ceil(100 * (factor - 1))} % higher"
    if volts is not None:
        supply = f"a supply of {math.ceil(10 * factor * volts) / 10:g} V in place of {volts:g} V"
    return f"{supply} would restore it; "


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
