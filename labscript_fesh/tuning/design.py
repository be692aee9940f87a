"""The gains for one plant, and for the plants that it may turn into."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from gateware_amaranth.interface.records import GAIN_ROW

from ..coil.loop import Law
from ..program.wire.gain_table import code_scales
from .chain import Chain, settings_for
from .fitting import PlantFit
from .loop import Loop, open_loop
from .plants import detuned

MIN_PHASE_MARGIN = 50.0
MAX_SENSITIVITY = 1.7
#: Room for the interpolation between a schedule's rows.
_GUARD = 1.005
#: Time constants of an extra zero, in samples, tried in turn. Each wins back some of the delay,
#: and passes more of the ADC's noise to the gate.
_LEADS = np.linspace(0, 1.4, 15)
#: The second integrator takes over below this share of the bandwidth, if the margins allow it.
_CORNER = 1 / 14
#: A duller plant may lower that corner to this share, and after that lowers the first's gain.
_LEAST_CORNER = 1 / 30

Found = TypeVar("Found")


def paper_gains(plant: PlantFit, bandwidth: float) -> Law:
    """The paper's Eq. 6."""
    return _cancelling(plant).times(2 * math.pi * bandwidth / plant.g0)


def _cancelling(plant: PlantFit, lead: float = 0.0) -> Law:
    """Zeros on the plant's poles, and one more at `lead` seconds as far as a PID has room."""
    return Law(1 / plant.w1 + lead, 1.0, 1 / plant.w2**2 + lead / plant.w1, 0.0)


def _following_drift(pid: Law, corner: float) -> Law:
    """Times 1 + corner / s. Its zeros stay real, so the second integrator adds no ringing."""
    return Law(pid.kp + corner * pid.kd, pid.ki + corner * pid.kp, pid.kd, corner * pid.ki)


def largest_gains(chain: Chain) -> Law:
    """The most that the controller can represent."""
    scales = code_scales(settings_for(chain))
    return Law(*(GAIN_ROW.largest(name) / scales[name] / _GUARD for name in Law._fields))


def sampled_gains(
    plant: PlantFit, chain: Chain, bandwidth: float, others: Sequence[PlantFit] = ()
) -> Law:
    """Gains that put the sampled loop's -3 dB point at `bandwidth`, within the margins.

    If there are none, those for the highest bandwidth below it that has some. The margins also
    hold on the `others`: a livelier one costs bandwidth, and a duller one costs integral gain.
    """
    loop, largest = Loop(plant, chain), largest_gains(chain)
    others = [*others, *detuned(plant)]
    loops = [Loop(other, chain) for other in others]
    lively = [loops[i] for i, other in enumerate(others) if _livelier(other, plant)]

    def scaled(pid: Law, frequency: float, share: float = 1.0, most: float = math.inf) -> Law:
        shape = _following_drift(pid, share * _CORNER * math.tau * frequency)
        unit = open_loop(plant, shape, frequency, chain)[0]
        # The positive root of 2 |k L|**2 = |1 + k L|**2.
        gains = shape.times((unit.real + math.hypot(unit.real, abs(unit))) / abs(unit) ** 2)
        return gains.times(most / gains.kp) if gains.kp > most else gains

    def alone(frequency: float) -> tuple[float, Law] | None:
        for lead in _LEADS / chain.sample_rate:
            shape = _cancelling(plant, lead)
            gains = scaled(shape, frequency)
            if all(np.less_equal(gains, largest)) and _sound(loop, gains, frequency):
                return frequency, shape
        return None

    best = _highest(alone, chain.sample_rate * 1e-7, min(bandwidth, chain.sample_rate / 2))
    if best is None:
        return Law(0, 0, 0, 0)
    reached, shape = best

    def on_lively(frequency: float) -> float | None:
        gains = scaled(shape, frequency)
        return frequency if all(_sound(each, gains) for each in lively) else None

    # Less integral gain takes more `kp` for the same bandwidth, which the livelier plants bound.
    edge = _highest(on_lively, reached / 100, 1.5 * reached) or reached / 100
    reached, most = min(reached, edge), scaled(shape, edge).kp

    def on_all(share: float, ki: float = 1.0) -> Law | None:
        gains = scaled(shape._replace(ki=ki), reached, share, most)
        return gains if all(_sound(each, gains) for each in loops) else None

    return (
        _highest(on_all, _LEAST_CORNER, 1.0)
        or _highest(lambda ki: on_all(_LEAST_CORNER, ki), 0.01, 1.0)
        or scaled(shape, reached, 0.0, most)
    )


def _livelier(other: PlantFit, plant: PlantFit) -> bool:
    """Whether only less gain keeps it sound, as it does a resonance that has moved."""
    return other.g0 * other.w1 > plant.g0 * plant.w1 or bool(detuned(other))


def _sound(loop: Loop, gains: Law, bandwidth: float | None = None) -> bool:
    found = loop.margins(gains)
    return (
        found.stable
        and found.phase_margin >= MIN_PHASE_MARGIN * _GUARD
        and found.sensitivity_peak <= MAX_SENSITIVITY / _GUARD
        and (bandwidth is None or math.isclose(found.bandwidth, bandwidth, rel_tol=2e-3))
    )


def _highest(attempt: Callable[[float], Found | None], low: float, high: float) -> Found | None:
    """What `attempt` gives for the highest number at which it gives anything, by bisection."""
    best = attempt(high)
    if best is None:
        while high / low > 1.002:
            middle = math.sqrt(low * high)
            if (found := attempt(middle)) is not None:
                best, low = found, middle
            else:
                high = middle
    return best
