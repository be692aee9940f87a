"""What all the sweeps have in common: the linear parts around the transistors.

A transistor that passes `gain` amperes for a gate volt lets the drain's voltage act on its current
too, and so shows the impedance in series with it. That makes the response at one current

    gain H / (1 + lag z + (z + R/L) (damper + gain H miller s))

where only `gain`, `lag` and `miller` depend on the current. H is the gate's low-pass. z is the
series impedance less R, over the inductance L that fast changes meet. It is s for a plain coil, and
has further sections for eddy currents and for a supply that gives way. No sweep shows L itself.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, optimize

from ...coil.power_stage import Array
from ...errors import InputError
from ..chain import Model, paths
from ..response import Response, Sweep

Complex = NDArray[np.complex128]

#: Seconds: the time constants of eddy currents, close enough for any other to be made of two.
_EDDY_TIMES = np.geomspace(1e-4, 1e-2, 5)
#: Where a supply's impedance may peak, in rad/s, and how sharply.
_SUPPLY_PEAKS, _SUPPLY_Q = math.tau * np.geomspace(15, 480, 6), (0.5, 1.5)
#: A section is ohms / (1 + low / s + s * high): a resistor, inductor and capacitor in parallel.
#: These are the rows (low, high). With fixed corners, the fit has no false minimum to fall into.
SECTIONS = np.array(
    [(1 / time, 0.0) for time in _EDDY_TIMES]
    + [(peak * q, q / peak) for q in _SUPPLY_Q for peak in _SUPPLY_PEAKS]
)
#: Radians a second: a step's travel and its landing lie on either side of this.
_STEP_RATE = 2500.0
#: No tone counts as more exact than this share, and one that is less exact than that is left out.
_ERROR_FLOOR, _LOST_IN_NOISE = 3e-3, 0.3
#: The seconds in which the fit counts short times, and a typical R/L in 1/s, which matters little.
_TIME, _COIL_RATE = 3e-5, 300.0
#: The hold's images that count, on each side. The next would add a few parts in a thousand.
_IMAGES = 3
#: The cost of a section as large as the coil itself, in squared errors. Sections that would only
#: fit the noise then stay away.
_SECTION_COST = 100.0
#: The cost of a change in the Miller time from one sweep to the next, by one of its units.
_MILLER_COST = 10.0
#: The fit starts from next to no damper, and from two that ring at 7 and 1.8 kHz.
_FIRST_DAMPERS = 0.1, 0.75, 3.0
#: A tone that is this many of its errors off begins to count less.
_OUTLIER = 3.0
#: The fit ends after this many steps, or at one that gains less than this share of the cost.
_MOST_STEPS, _CONVERGED = 60, 1e-3


@dataclass(frozen=True, eq=False)
class Network:
    """Impedances are divided by L, and capacitances multiplied by it."""

    #: For each sweep: its amperes, amperes for a volt, and seconds.
    currents: Array
    gains: Array
    lags: Array
    #: The gate's resistor times its capacitance to the drain, which grows at low drain voltages.
    millers: Array
    #: The relative noise of the sweep's typical tone.
    noises: Array
    gate_lag: float
    #: A capacitor and resistor in series across the coil: the farads, and their time constant.
    damper: float
    damper_time: float
    #: The ohms of each of the `SECTIONS`.
    sections: Array
    #: The relative error of a typical tone, as far as its noise does not explain it.
    misfit: float = 0.0

    @property
    def effective_inductance(self) -> float:
        """The one that a step meets, over L."""
        s = np.array(1j * _STEP_RATE)
        return float(abs(1 + _section_shapes(s) @ self.sections / s))


def _section_shapes(s: Complex) -> Complex:
    low, high = SECTIONS.T
    return 1 / (1 + low / s[..., None] + s[..., None] * high)


def fit_network(response: Response, model: Model, with_phase: bool) -> Network:
    problem = _Problem(response, model, with_phase)
    with np.errstate(all="ignore"):
        best = min((problem.solved(damper) for damper in _FIRST_DAMPERS), key=problem.cost)
    return problem.network(best, problem.misfit(best))


def _rough_lag(sweep: Sweep) -> float:
    """That of a plain coil whose gain would fall as this one does at its highest tones."""
    gains, omega = np.abs(sweep.values), math.tau * sweep.frequency
    return float(np.median((gains[0] / gains / omega)[-len(gains) // 3 :]))


class _Problem:
    """The unknowns are each sweep's gain, lag and Miller time, and then the shared parts."""

    def __init__(self, response: Response, model: Model, with_phase: bool) -> None:
        sweeps = [it for it in response.sweeps if not it.noise > _LOST_IN_NOISE]
        if not sweeps:
            raise InputError("its sweeps are lost in noise: raise the excitation")
        self._count = count = len(sweeps)
        self._currents = np.array([it.current for it in sweeps])
        self._noises = np.nan_to_num([it.noise for it in sweeps])
        self._sweep = np.repeat(np.arange(count), [len(it.values) for it in sweeps])
        self._data = response.chain.amps_per_volt * np.concatenate([it.values for it in sweeps])
        self._noise = np.concatenate(
            [0 * it.frequency if it.uncertainty is None else it.uncertainty for it in sweeps]
        )
        self._weights = (self._noise < _LOST_IN_NOISE) / np.hypot(self._noise, _ERROR_FLOOR)
        self._with_phase = with_phase and all(it.has_phase for it in sweeps)
        s, chain = paths(response.chain, np.concatenate([it.frequency for it in sweeps]), model)
        near = slice(max(s.shape[1] // 2 - _IMAGES, 0), s.shape[1] // 2 + _IMAGES + 1)
        self._s, self._chain = s[:, near], chain[:, near]
        self._shapes = _section_shapes(self._s)

        gains = response.chain.amps_per_volt * np.array([np.abs(it.values[0]) for it in sweeps])
        lags = [_rough_lag(it) for it in sweeps]
        millers = np.full(count, _TIME**2 / gains.max())
        shared = [_TIME, _TIME**2, _TIME, *SECTIONS[:, 0]]
        self._units = np.concatenate([gains, lags, millers, shared])
        costs = np.concatenate([np.zeros(3 * count), np.ones(3), [_SECTION_COST] * len(SECTIONS)])
        changes = np.diff(np.eye(len(costs))[2 * count : 3 * count], axis=0)
        #: A matrix: the cost of `x` is `x @ costs @ x`.
        self._costs = np.diag(costs) + _MILLER_COST * changes.T @ changes

    def network(self, x: Array, misfit: float = 0.0) -> Network:
        gains, lags, millers, shared = np.split(x * self._units, self._count * np.arange(1, 4))
        gate_lag, damper, damper_time = shared[:3].tolist()
        parts = gate_lag, damper, damper_time, shared[3:]
        return Network(self._currents, gains, lags, millers, self._noises, *parts, misfit)

    def misfit(self, x: Array) -> float:
        unexplained = np.abs(self._errors(x)[0]) - 2 * self._noise
        return max(float(np.quantile(unexplained[self._weights > 0], 0.9)), 0.0)

    def cost(self, x: Array) -> float:
        squares = np.abs(self._errors(x)[0] * self._weights) ** 2
        tones = 2 * _OUTLIER**2 * (np.sqrt(1 + squares / _OUTLIER**2) - 1)
        return float(tones.sum() + x @ self._costs @ x)

    def solved(self, damper: float) -> Array:
        """From a damper whose resonance and time constant are this many times `_TIME`."""
        shared = [*np.zeros(self._count), 0, damper**2, damper, *np.zeros(len(SECTIONS))]
        x, damping = np.append(np.ones(2 * self._count), shared), 1e-2
        cost = self.cost(x)
        for _ in range(_MOST_STEPS):
            tried = self._step(x, damping)
            if (gained := cost - self.cost(tried)) > 0:
                x, cost, damping = tried, cost - gained, damping / 10
                if gained < _CONVERGED * cost:
                    break
            else:
                damping = 10 * max(damping, 1e-5)
        return x

    def _step(self, x: Array, damping: float) -> Array:
        """Levenberg and Marquardt's, with no unknown below 0.

        SciPy's `least_squares` crawls when most of the unknowns end on their bounds, as here.
        """
        errors, slopes = self._errors(x, slopes=True)
        weights = self._weights / (1 + np.abs(errors * self._weights / _OUTLIER) ** 2) ** 0.25
        own = np.zeros((len(slopes), 3, self._count), complex)
        own[np.arange(len(slopes)), :, self._sweep] = slopes[:, :3]
        own[:, 0] /= self.network(x).gains
        rows = np.hstack([own.reshape(len(slopes), -1), slopes[:, 3:]])
        rows *= self._units * weights[:, None]
        normal = (rows.conj().T @ rows).real + self._costs
        downhill = -(rows.conj().T @ (errors * weights)).real - self._costs @ x
        scale = np.sqrt(np.diag(normal)) + 1e-12
        root = linalg.cholesky(normal / np.outer(scale, scale) + (damping + 1e-10) * np.eye(len(x)))
        target = root @ (x * scale) + linalg.solve_triangular(root, downhill / scale, trans="T")
        return optimize.nnls(root, target, maxiter=30 * len(x))[0] / scale

    def _errors(self, x: Array, slopes: bool = False) -> tuple[Complex, Complex]:
        """The log of model over data at each tone, and its slopes against the tone's unknowns."""
        n, s = self.network(x), self._s
        gain, lag, miller = (each[self._sweep, None] for each in (n.gains, n.lags, n.millers))
        low_pass, across = 1 / (1 + s * n.gate_lag), s / (1 + s * n.damper_time)
        z, pulled = s + self._shapes @ n.sections, gain * low_pass * s
        load, whole = n.damper * across + miller * pulled, z + _COIL_RATE
        denominator = 1 + lag * z + whole * load
        terms = self._chain * gain * low_pass / denominator
        total = terms.sum(axis=1, keepdims=True)
        errors, found = np.log(total[:, 0] / self._data), np.zeros((0, 0), complex)
        if slopes:
            direct, fed_back = terms / total, -terms / total / denominator
            by_gain = direct + fed_back * whole * miller * pulled
            columns = [
                by_gain,
                fed_back * z,
                fed_back * whole * pulled,
                -by_gain * s * low_pass,
                fed_back * whole * across,
                -fed_back * whole * n.damper * across**2,
            ]
            by_section = np.einsum("ij,ijk->ik", fed_back * (lag + load), self._shapes)
            found = np.hstack([np.sum(columns, axis=2).T, by_section])
        return (errors, found) if self._with_phase else (errors.real + 0j, found.real + 0j)
