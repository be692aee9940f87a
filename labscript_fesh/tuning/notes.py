"""What `fesh tune` tells the user about a schedule that it has designed."""

import math
from dataclasses import replace

import numpy as np

from ..coil.gains import TERMS, GainSchedule
from ..coil.mosfets import CoilModel
from .chain import Chain
from .design import MAX_SENSITIVITY, MIN_PHASE_MARGIN, largest_gains, sampled_gains, variants
from .fitting import PlantFit
from .loop import Loop, Margins

Predicted = list[tuple[PlantFit, Margins]]

_MARGINS = (
    f"{MIN_PHASE_MARGIN:g} degrees of phase margin and a sensitivity peak under {MAX_SENSITIVITY:g}"
)


def at_currents(currents: list[float]) -> str:
    if len(currents) == 1:
        return f"at {currents[0]:.4g} A"
    return f"at {len(currents)} currents from {currents[0]:.4g} to {currents[-1]:.4g} A"


def weaknesses(predicted: Predicted) -> list[str]:
    notes = []
    if unstable := [p.current for p, m in predicted if not m.stable]:
        notes.append(f"the loop is UNSTABLE {at_currents(unstable)}: lower the bandwidth")
    if weak := [
        p.current
        for p, m in predicted
        if m.stable and (m.phase_margin < MIN_PHASE_MARGIN or m.sensitivity_peak > MAX_SENSITIVITY)
    ]:
        notes.append(f"the loop does not have {_MARGINS} {at_currents(weak)}: lower the bandwidth")
    return notes


def shortfalls(
    predicted: Predicted,
    bandwidth: float,
    chain: Chain,
    coil: CoilModel | None,
    tolerance: tuple[float, float],
) -> list[str]:
    """Where the loop cannot be as fast as was asked, and where the tolerance makes it slower."""
    unreachable, tolerant = [], []
    for plant, found in predicted:
        if found.bandwidth < 0.99 * bandwidth:
            alone = _reach(plant, chain, bandwidth, []) if coil else found.bandwidth
            if alone < 0.99 * bandwidth:
                unreachable.append((plant, found))
            if found.bandwidth < 0.95 * alone:
                tolerant.append((plant, found))
    notes = []
    if unreachable:
        notes.append(
            f"{bandwidth:g} Hz cannot be had {_where(unreachable)}, with {_MARGINS} and gains that "
            f"the controller can represent; the schedule gives the most that can, "
            f"{_hertz(unreachable)}"
        )
    if tolerant and coil:
        cure = "--tolerance 0 gives up that safety"
        if supply := _supply_needed(tolerant[-1][0], chain, bandwidth, coil, tolerance):
            cure = (
                f"a supply of {supply:.3g} V in place of {coil.supply:.3g} V would restore it; "
                + cure
            )
        notes.append(
            f"to keep its margins with the supply {100 * tolerance[0]:g} % off and the resistance "
            f"{100 * tolerance[1]:g} % off, the loop has a bandwidth of only {_hertz(tolerant)} "
            f"{_where(tolerant)}: {cure}"
        )
    return notes


def _where(predicted: Predicted) -> str:
    return at_currents([plant.current for plant, _ in predicted])


def _hertz(predicted: Predicted) -> str:
    least, *_, most = sorted(found.bandwidth for _, found in predicted * 2)
    return f"{least:.0f} Hz" if most - least < 1 else f"{least:.0f} to {most:.0f} Hz"


def _reach(plant: PlantFit, chain: Chain, bandwidth: float, others: list[PlantFit]) -> float:
    return Loop(plant, chain).margins(sampled_gains(plant, chain, bandwidth, others)).bandwidth


def _supply_needed(
    plant: PlantFit, chain: Chain, bandwidth: float, coil: CoilModel, tolerance: tuple[float, float]
) -> float | None:
    """The least voltage, up to twice the present, at which the tolerance costs nothing."""
    for supply in coil.supply * np.geomspace(1.01, 2, 70):
        raised = replace(coil, supply=float(supply))
        gain, lag = raised.holding(plant.current)
        there = PlantFit(plant.current, float(gain) / chain.amps_per_volt, 1 / float(lag))
        if _reach(there, chain, bandwidth, variants(there, raised, tolerance)) > 0.995 * bandwidth:
            return math.ceil(10 * supply) / 10
        if _reach(there, chain, bandwidth, []) < 0.99 * bandwidth:
            break
    return None


def beyond_the_controller(schedule: GainSchedule, chain: Chain) -> list[str]:
    largest = largest_gains(chain)
    return [
        f"{name} is more than the controller can represent "
        f"{at_currents(list(schedule.current[over]))}: lower the bandwidth, or remove those rows"
        for name in TERMS
        if (over := getattr(schedule, name) > getattr(largest, name)).any()
    ]
