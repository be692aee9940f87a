"""The thermal budgets of the coil and the MOSFETs."""

from gateware_amaranth.interface import registers

from ..registers import Record, core, record_of

HEAT = record_of("coil mosfets")
#: What `level` gives: past the budget, and past its grace as well.
HOT, SCORCHED = 1, 2


@core
def level(heat: int, budget: int) -> int:
    excess = (heat >> registers.HEAT_BUDGET_SHIFT) - budget
    return (excess > 0) + (excess > budget >> registers.HEAT_GRACE_SHIFT)


@core
def _added(heat: int, power: int, cooling: int) -> int:
    net = (power >> registers.HEAT_POWER_SHIFT) - cooling
    return heat if net > 0 and heat >> registers.HEAT_BITS else max(heat + net, 0)


@core
def add(r: Record, config: Record, current: int) -> None:
    drop = max(config.full_current - current, 0)
    r.coil = _added(r.coil, current * current, config.coil_cooling)
    r.mosfets = _added(r.mosfets, current * drop, config.mosfet_cooling)
