"""How the MOSFETs' own heat lowers their threshold, so that it can be taken out of the data.

At a steady gate, warming MOSFETs pass ever more current. That creep must not be taken for the
coil's lag or for a part of its static curve, which would then depend on the pulses' lengths.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, signal

from ..coil.power_stage import Array

#: Seconds. The heat's way from the junctions is a sum of first-order terms with these times.
TIMES = np.array([6e-4, 3e-3, 6e-3, 0.012, 0.025, 0.05, 0.1, 0.2, 0.4])
#: Seconds up to which the heat spreads as in a thick slab, so that a junction warms as the root of
#: the time. The first term is too fast to be seen, and is what that law leaves at this time.
_IN_THE_DIE = 2e-3
#: Volts by which a silicon MOSFET's threshold typically falls for each kelvin.
VOLTS_PER_KELVIN = 6e-3


def lagged(values: Array, times: Array, period: float) -> Array:
    """`values`, from rest, through a first-order low-pass: a row for each of the `times`."""
    kept = np.exp(-period / times)
    return np.array([signal.lfilter([(1 - k) / 2] * 2, [1, -k], values) for k in kept])


@dataclass(frozen=True, eq=False)
class Heating:
    """The MOSFETs take the supply's voltage times I (1 - I / ceiling - (dI/dt) / fastest_rise)."""

    period: float
    #: What the threshold falls by in the end, by each of the `TIMES`, for a small current.
    volts_per_amp: Array
    ceiling: float = np.inf
    fastest_rise: float = np.inf

    def fall(self, current: Array) -> Array:
        """Volts by which the threshold has fallen, at each sample of a pulse that starts cold."""
        left = 1 - current / self.ceiling - np.gradient(current, self.period) / self.fastest_rise
        return self._filtered(current * left)

    def with_ceiling(self, current: Array, gate: Array, held: slice) -> "Heating":
        """From a large pulse. `gate` is what kept its current constant in the `held` samples."""
        unbounded = replace(self, ceiling=np.inf)
        risen = (gate + unbounded.fall(current))[held]
        inverse = np.polyfit(self._filtered(current**2)[held], risen, 1)[0]
        return replace(self, ceiling=1 / inverse if inverse > 0 else np.inf)

    def _filtered(self, load: Array) -> Array:
        return self.volts_per_amp @ lagged(load, TIMES, self.period)


def fit_heating(period: float, fallen: Array, loads: Array, shortest: float) -> Heating:
    """From the threshold's fall, less a constant, and each term's `lagged` current at those times.

    Terms faster than `shortest` seconds cannot be told from the coil's own lag.
    """
    seen = max(shortest, _IN_THE_DIE) <= TIMES
    terms = loads[seen] - loads[seen].mean(axis=1, keepdims=True)
    volts_per_amp = np.zeros(len(TIMES))
    volts_per_amp[seen] = optimize.nnls(terms.T, fallen - fallen.mean())[0]
    x = _IN_THE_DIE / TIMES
    # A root of the time t is 2 t times its own slope.
    volts_per_amp[0] = max(volts_per_amp @ (2 * x * np.exp(-x) + np.expm1(-x)), 0)
    return Heating(period, volts_per_amp)
