"""How fast the current rises with the gate thrown open, and falls with it shut."""

from collections.abc import Callable

import numpy as np

from ..coil.power_stage import Array
from .bench import Bench, MeasurementError, Pulse
from .curve import SETTLING, Curve
from .trips import FREEWHEELING, outside_the_loop

#: Shares of the highest current. The fall is from less, since the clamps take its energy.
_RISE_TO, _FALL_FROM = 0.95, 0.6
#: Seconds: the gate is shut for this long before an edge, and the first try lasts this long.
_SHUT, _FIRST_TRY = 0.001, 0.001
#: Each try of an edge is this many times as long as the last, up to the longest in seconds.
_LONGER, _LONGEST_TRY = 1.5, 1.0
#: Shares of a current: what counts as little of it, and more than eddy currents can bring back.
_LITTLE, _CAME_BACK = 0.1, 0.4


def measure_edges(
    bench: Bench, curve: Curve, safe_gate: float, held: Callable[[float], Pulse]
) -> tuple[Array, Array]:
    """Gives `Response.edges`, and the readings of the rise.

    `held` starts a pulse that ends steady at a current. The gate goes no higher than `safe_gate`,
    so that the current cannot pass the limit.
    """
    currents, period = np.array(curve.currents), bench.settings.sample_period
    edges = np.zeros((len(currents), 2))
    top = curve.row_under(min(_RISE_TO * currents[-1], curve.current_at(safe_gate)))
    rising = throw_open(bench, curve, curve.gates[top], currents[max(top - 1, 0)])
    edges[:top, 0] = passing(rising, currents[:top], period)
    top = curve.row_under(_FALL_FROM * currents[-1])
    falling, gate = cut(bench, held, currents[top])
    edges[:top, 1] = passing(-falling, -currents[:top], period)
    if falling.min() < _LITTLE * currents[top]:
        _check_it_has_gone(bench, held(currents[top]), curve, gate, rising, falling)
    return edges, rising


def _check_it_has_gone(
    bench: Bench, pulse: Pulse, curve: Curve, gate: float, rising: Array, falling: Array
) -> None:
    """Shuts the gate until the reading has fallen, and opens it again to `gate`, where it was.

    A current that has really gone must rise as it does from rest. One that comes straight back has
    been going round a loop that the sensor is not in.
    """
    period, current = bench.settings.sample_period, falling[0]
    gone, begun = np.argmax(falling < _LITTLE * current), np.argmax(rising > _LITTLE * current)
    pulse.gate(period * (gone + round(FREEWHEELING / period)), bench.settings.gate_limits[0])
    reopened = pulse.time
    pulse.gate(period * (begun + 2), gate)
    pulse.slide(curve.ramp_time(gate) / 2, gate, curve.threshold)
    result = bench.run(pulse)
    edge = int(np.searchsorted(result.t, reopened - period / 2))
    if result.current[edge + begun] - rising[begun] > _CAME_BACK * current:
        evidence = (
            f"it reads nothing once the gate shuts, yet {result.current[edge + begun]:.3g} A is "
            "back as soon as the gate opens again"
        )
        raise MeasurementError(outside_the_loop("feedback", evidence))


def throw_open(bench: Bench, curve: Curve, gate: float, until: float) -> Array:
    """The readings from the edge on. Tries grow until the current has reached `until`.

    So the gate is not open for longer than it must be, while warming MOSFETs let the current creep.
    """
    length = _FIRST_TRY
    longest = min(0.008 + SETTLING * max(curve.lags) + curve.ramp_time(gate), _LONGEST_TRY)
    while True:
        pulse = bench.pulse()
        pulse.gate(_SHUT, bench.settings.gate_limits[0])
        pulse.gate(length, gate)
        end = pulse.time
        # A smooth ramp would linger near its start.
        pulse.slide(curve.ramp_time(gate) / 2, gate, curve.threshold)
        result = bench.run(pulse)
        edge = int(np.argmax(np.diff(result.gate))) + 1
        readings = result.current[edge : np.searchsorted(result.t, end)]
        if readings.max() > until or length >= longest:
            return readings
        length = min(_LONGER * length, longest)


def cut(bench: Bench, held: Callable[[float], Pulse], current: float) -> tuple[Array, float]:
    """The readings from the edge on, until nearly all the current has gone, and the gate before."""
    length = 4 * _FIRST_TRY
    while True:
        pulse = held(current)
        pulse.gate(length, bench.settings.gate_limits[0])
        room = min(bench.settings.max_on_time - pulse.time, _LONGEST_TRY)
        result = bench.run(pulse)
        edge = int(np.argmin(np.diff(result.gate))) + 1
        readings = result.current[edge:]
        if readings.min() - result.current[0] < 0.01 * current or room < 4 * length:
            return readings, float(result.gate[edge - 1])
        length *= 4


def passing(readings: Array, levels: Array, period: float) -> Array:
    """When rising readings first pass each level, in seconds from the first of them."""
    highest = np.maximum.accumulate(readings)
    after = np.clip(np.searchsorted(highest, levels), 1, len(highest) - 1)
    low, high = highest[after - 1], highest[after]
    share = np.clip((levels - low) / np.maximum(high - low, 1e-12), 1e-3, 1)
    return (after - 1 + share) * period
