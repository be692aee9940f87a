"""The few lines with which `fesh tune` ends: bandwidth, steps, heat, and what would help most."""

import math
from typing import NamedTuple

import numpy as np

from ..coil.gains import model_of
from ..errors import InputError
from ..program import Timeline
from .bench import USUAL_PULSE
from .chain import settings_for
from .measurement import DUTY_CYCLE
from .schedule import Tuning

#: Watts that about four of the largest MOSFETs can shed on a water-cooled block.
_MUCH_HEAT = 2000.0
#: A supply is generous if the coil takes less than this share of it at the highest current. Advice
#: is to let it take `_TIGHT`, which leaves the loop its voltage on a warm coil.
_GENEROUS, _TIGHT = 0.6, 0.75
#: The large step is from off to this share of the highest current. The small one is of that share,
#: down from there.
_LARGE_STEP, _SMALL_STEP = 0.75, 0.03
#: Bandwidths within this share of the highest count as the same.
_ALIKE = 0.95


class Heat(NamedTuple):
    """The steady current that heats the MOSFETs most, and the watts if the volts are known."""

    amps: float
    watts: float | None


def summary(tuning: Tuning) -> dict[str, str]:
    """Sentences, by their headings."""
    return {
        "Bandwidth": _bandwidth(tuning),
        "Steps": _steps(tuning),
        "Heat": _heat(tuning),
        "What would help most": _advice(tuning),
    }


def worst_heat(tuning: Tuning) -> Heat | None:
    """None without a model of the coil."""
    if (stage := model_of(tuning.schedule)) is None:
        return None
    currents = np.linspace(0, tuning.schedule.current[-1], 1001)
    watts = stage.heat(currents)
    known = tuning.schedule.supply_voltage is not None
    return Heat(float(currents[watts.argmax()]), float(watts.max()) if known else None)


def _bandwidth(tuning: Tuning) -> str:
    pairs = zip(tuning.fits, tuning.margins, strict=True)
    currents, hertz = np.transpose([(p.current, m.bandwidth) for p, m in pairs if m is not None])
    if np.isnan(hertz).any():
        return "none, since the loop is unstable. Do not use this schedule."
    best = hertz >= _ALIKE * hertz.max()
    if best.all():
        return f"{np.median(hertz):.0f} Hz at every current that was measured."
    least = f"{hertz.min():.0f} Hz at {currents[hertz.argmin()]:.4g} A"
    if (count := int(np.argmin(best))) and not best[count:].any():
        most = f"{np.median(hertz[:count]):.0f} Hz up to {currents[count - 1]:.4g} A"
        return f"{most}, falling to {least}."
    return f"up to {hertz.max():.0f} Hz, but only {least}."


def _steps(tuning: Tuning) -> str:
    schedule, settings = tuning.schedule, settings_for(tuning.response.chain)
    if model_of(schedule) is None:
        return "they are not planned and may overshoot, so write ramps."
    highest = min(float(schedule.current[-1]), 0.99 * settings.full_scale)
    large, small = (float(f"{share * highest:.2g}") for share in (_LARGE_STEP, _SMALL_STEP))
    try:
        timeline = Timeline(settings_for(tuning.response.chain, highest), schedule)
        up = timeline.step(0, large)
        down = timeline.step(up + 0.1, large - small)
    except InputError as error:
        return f"they cannot be planned, since {error}."
    return (
        f"{1e3 * up:.2g} ms from off to {large:g} A, and {1e3 * down:.2g} ms from there down by "
        f"{small:g} A."
    )


def _heat(tuning: Tuning) -> str:
    heat, stage = worst_heat(tuning), model_of(tuning.schedule)
    volts, highest = tuning.schedule.supply_voltage, tuning.schedule.current[-1]
    if heat is None or stage is None:
        if volts is None or not highest:
            return "not known."
        return f"the MOSFETs take less than {volts * highest:.0f} W."
    if heat.watts is None or volts is None:
        return (
            f"the MOSFETs take most at {heat.amps:.3g} A. For the watts, measure with "
            "--supply-voltage."
        )
    budget = DUTY_CYCLE * heat.watts, USUAL_PULSE * heat.watts
    return (
        f"the MOSFETs take up to {heat.watts:.0f} W, at {heat.amps:.3g} A. To allow them about as "
        f"much as the measurement did, give CoilCurrent supply_voltage={volts:g}, "
        f"coil_resistance={volts / stage.ceiling:.3g}, mosfet_budget=({budget[0]:.0f}, "
        f"{budget[1]:.0f}). Raise that as far as their data sheet and their cooling allow."
    )


def _advice(tuning: Tuning) -> str:
    """An unstable loop comes first, then heat that can destroy, and then speed."""
    heat, stage = worst_heat(tuning), model_of(tuning.schedule)
    volts = tuning.schedule.supply_voltage
    stable = all(each is None or each.stable for each in tuning.margins)
    if stable and stage and volts and heat and heat.watts and heat.watts > _MUCH_HEAT:
        taken = tuning.schedule.current[-1] / stage.ceiling
        if taken < _GENEROUS:
            lower = math.ceil(volts * taken / _TIGHT)
            return (
                f"lower the supply to about {lower} V, and measure again. That much heat destroys "
                "a few MOSFETs within a second; the price is slower steps up."
            )
        return "share the current among more MOSFETs, since that much heat can destroy a few."
    if tuning.advice:
        return f"{tuning.advice}."
    if volts is None and stage is not None:
        return "measure with --supply-voltage, to learn how hot the MOSFETs get."
    return "nothing needs changing. Check the loop with `fesh measure --gains`."
