"""From fits at some currents to a gain schedule for all of them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from numbers import Real
from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import PchipInterpolator

from gateware_amaranth.interface.records import MIN_ROW_SPACING

from ..coil.gains import TERMS, GainSchedule, model_columns
from ..errors import InputError
from .chain import Chain, Model, settings_for
from .design import paper_gains, sampled_gains
from .fitting import PlantFit, fit
from .loop import Margins, margins
from .notes import bad_fits, beyond_the_controller, shortfalls, weaknesses
from .plants import TOLERANCE, Drift, PlantCurve
from .response import Response, significant
from .study import Study

Method = Literal["sampled", "paper"]
METHODS: tuple[Method, ...] = get_args(Method)

#: Three schedules of this size fit in the controller together.
_MAX_ROWS = 80
#: Rows are added until straight lines between them are this close to the curves: as a share of
#: the gains, and in gate volts.
_ROW_TOLERANCE, _GATE_TOLERANCE = 3e-3, 3e-4
#: The share of the volts between two sweeps by which a point of the static curve may lie off their
#: curve. One that a slow supply had not settled for lies further, and makes steps overshoot.
_KINK = 0.01


@dataclass(frozen=True)
class Tuning:
    """`margins` has what `schedule` is predicted to give on each of `fits`; None for a useless fit.

    `notes` are the warnings that a user should read, and `advice` is the most pressing cure.
    """

    response: Response
    fits: list[PlantFit]
    schedule: GainSchedule
    margins: list[Margins | None]
    notes: list[str]
    advice: str = ""


def tune(
    response: Response,
    bandwidth: float,
    *,
    method: Method = "sampled",
    feed_forward: bool = True,
    gain_only: bool = False,
    model: Model = "sampled",
    tolerance: float | None = None,
) -> Tuning:
    """Fit an open-loop response, and design a schedule for `bandwidth` in Hz.

    `method` 'paper' is the paper's Eq. 6, which leaves out the loop's delay. `gain_only` and
    `model` are `fit`'s. The schedule has feed-forward if the response has gate voltages.
    `tolerance` is the share by which the supply and the resistance may each be off with the margins
    kept; by default 5 % and 10 %.
    """
    if not isinstance(bandwidth, Real) or not 0.1 <= bandwidth < math.inf:
        raise InputError(f"bandwidth={bandwidth!r}: give a frequency of at least 0.1 Hz")
    if method not in METHODS:
        raise InputError(f"method={method!r}: choose {' or '.join(METHODS)}")
    if tolerance is not None and not (isinstance(tolerance, Real) and 0 <= tolerance <= 0.5):
        raise InputError(f"tolerance={tolerance!r}: give a share from 0 to 0.5; 0.1 is 10 %")
    if tolerance and method == "paper":
        raise InputError("the paper's method has no tolerance: leave out one or the other")
    shares = TOLERANCE if tolerance is None else (float(tolerance), float(tolerance))
    fits, chain = fit(response, gain_only=gain_only, model=model), response.chain
    usable = [each for each in fits if each.usable]
    if not usable:
        raise InputError(f"no fit is good enough to design on: {bad_fits(fits)[0]}")
    plants = PlantCurve(usable, chain)
    holding = _holding_gates(response, usable) if feed_forward else None
    study, notes = _study(response, model, gain_only)
    coil = study.model if study else None
    drift = Drift(usable, chain, coil, shares)

    @cache
    def row(current: float) -> dict[str, float]:
        plant = plants.at(current)
        if method == "paper":
            columns = dict(zip(TERMS, paper_gains(plant, bandwidth), strict=False))
        else:
            columns = sampled_gains(plant, chain, bandwidth, drift.variants(plant))._asdict()
        if holding is not None:
            # A lag and a delay each cost a ramp its slope times their time.
            lead = 1 / plant.w1 + chain.delay
            columns["gate"] = float(holding(min(current, holding.x[-1])))
            columns["slope"] = lead / (plant.g0 * chain.amps_per_volt)
        return columns

    currents = _row_currents(row, plants.currents, holding, chain)
    rows = [row(current) for current in currents]
    columns = {name: significant([each[name] for each in rows], 8) for name in rows[0]}
    schedule = GainSchedule(
        significant(currents, 8),
        **columns,
        **model_columns(coil),
        supply_voltage=response.supply_voltage,
    )
    if study:
        schedule, notes = study.cautious(schedule)
    predicted = [margins(p, schedule, chain) if p.usable else None for p in fits]
    pairs = [(p, m) for p, m in zip(fits, predicted, strict=True) if m is not None]
    warnings = weaknesses(pairs) + beyond_the_controller(schedule, chain)
    if method != "paper":
        warnings += shortfalls(pairs, bandwidth, chain, drift, response.supply_voltage)
    notes = [*bad_fits(fits), *map(str, warnings), *notes]
    return Tuning(response, fits, schedule, predicted, notes, warnings[0].cure if warnings else "")


def _study(response: Response, model: Model, gain_only: bool) -> tuple[Study | None, list[str]]:
    if not len(response.static):
        return None, []
    try:
        return Study.of(response, model, with_phase=not gain_only), []
    except InputError as error:
        return None, [
            f"the schedule has no model of the coil, so its steps are not planned, because {error}"
        ]


def _holding_gates(response: Response, fits: list[PlantFit]) -> PchipInterpolator | None:
    """Gate volts against current: the sweeps' own, and away from them the static curve's."""
    used = {each.current for each in fits}
    points = [
        (s.current, s.gate) for s in response.sweeps if s.current in used and s.gate is not None
    ]
    if not points:
        return None
    swept, swept_gates = np.transpose(points)
    # The two kinds of pulse warm the MOSFETs differently, which would put kinks in the curve.
    points += [
        (amps, volts)
        for volts, amps in response.static
        if np.abs(swept - amps).min() > min(0.3 * amps, 0.05 * swept[-1]) or amps > 1.01 * swept[-1]
        if _in_line(amps, volts, swept, swept_gates)
    ]
    current, gate = np.transpose(sorted(dict(points).items()))
    if len(current) < 2 or current[0] > 0.05 * current[-1]:
        # With no threshold, the gate would start at a voltage that gives a large current.
        return None
    gate = np.maximum.accumulate(gate)
    if current[0] > 0:
        foot = gate[0] - current[0] * (gate[1] - gate[0]) / (current[1] - current[0])
        current, gate = np.append(0, current), np.append(foot, gate)
    return PchipInterpolator(current, gate)


def _in_line(
    amps: float, volts: float, swept: NDArray[np.float64], gates: NDArray[np.float64]
) -> bool:
    """False for a point between two sweeps that would put a kink in the curve through them."""
    after = int(np.searchsorted(swept, amps))
    # Sweeps that are far apart say too little of the curve between them.
    if not 0 < after < len(swept) or swept[after] > 2.5 * swept[after - 1]:
        return True
    expected = PchipInterpolator(np.sqrt(swept.clip(0)), gates)(math.sqrt(amps))
    return bool(abs(volts - expected) < _KINK * (gates[after] - gates[after - 1]))


def _row_currents(
    row: Callable[[float], dict[str, float]],
    measured: NDArray[np.float64],
    holding: PchipInterpolator | None,
    chain: Chain,
) -> list[float]:
    """The measured currents, and more wherever the controller's straight lines would stray."""
    spacing = 2 * MIN_ROW_SPACING * settings_for(chain).amps_per_code
    wanted = _at_most(measured, _MAX_ROWS - 20)
    if holding is not None:
        wanted += _at_most(holding.x[holding.x < measured[0]], 10)
        wanted += _at_most(holding.x[holding.x > measured[-1]], 10)
    rows: list[float] = []
    for current in wanted:
        if all(abs(current - other) >= spacing for other in rows):
            rows.append(float(current))

    def stray(low: float, high: float) -> float:
        if high - low < 2 * spacing:
            return 0.0
        three = [row(current) for current in (low, (low + high) / 2, high)]
        terms = np.array([[r["ki"], r["kp"] + chain.delay * r["ki"]] for r in three]) + 1e-300
        gains = float(np.abs((terms[0] + terms[2]) / (2 * terms[1]) - 1).max())
        volts = abs(np.dot([0.5, -1, 0.5], [r.get("gate", 0) for r in three]))
        # The lowest currents are only passed through, and would take all the rows.
        weight = min(1.0, high / (0.05 * measured[-1]))
        return weight * max(gains, _ROW_TOLERANCE * volts / _GATE_TOLERANCE)

    rows.sort()
    strays = [stray(low, high) for low, high in zip(rows, rows[1:], strict=False)]
    while len(rows) < _MAX_ROWS and max(strays, default=0) > _ROW_TOLERANCE:
        worst = int(np.argmax(strays))
        low, high = rows[worst : worst + 2]
        middle = (low + high) / 2
        rows.insert(worst + 1, middle)
        strays[worst : worst + 1] = stray(low, middle), stray(middle, high)
    return rows


def _at_most(values: NDArray[np.float64], count: int) -> list[float]:
    return list(
        values[np.linspace(0, len(values) - 1, min(count, len(values))).round().astype(int)]
    )
