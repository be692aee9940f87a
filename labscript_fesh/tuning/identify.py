"""Fits the planner's `CoilModel` to the static curve, the sweeps and the edges together."""

import math
from dataclasses import astuple

import numpy as np
from scipy import optimize

from ..coil.loop import CHAIN_DELAY
from ..coil.mosfets import Array, CoilModel
from ..errors import InputError
from .edges import passing
from .response import Response, significant
from .trials.network import Network

#: Errors that count alike: in the static curve's gate volts, and as a share of anything else.
_GATE_ERROR, _ERROR = 0.01, 0.01
#: Currents under this share of the highest are too near the sensor's offset to count.
_FAINT = 5e-4
#: The first half of the rise counts this much more. Nothing else shows the inductance so directly,
#: and without that weight, transistors of another law would be fitted with a false one.
_EARLY_RISE_WEIGHT = 5.0
#: The errors above allow for transistors of another law. Where the law fits, the static curve is
#: this many times more exact, and the sweeps count this many times less, since their errors go
#: together where the MOSFETs leave saturation.
_STATIC_PRECISION, _SWEEP_DOUBT = 10.0, 30.0
#: Without edges, the rate of rise must be known within this share.
_KNOWN = 0.05


def identify(response: Response, network: Network) -> tuple[CoilModel, float]:
    """The best model, however poor, and its typical error as a share.

    Raises `InputError` with the reason if the data give none.
    """
    if len(response.static) < 8:
        raise InputError("the response's static curve is too short")
    problem = _Problem(response, network)
    with np.errstate(all="ignore"):
        supplies = [response.supply_voltage] if response.supply_voltage else [3.0, 12.0, 48.0]
        found = min(map(problem.solve, supplies), key=lambda each: each.cost)
        found = problem.solve_from(found.x, 60)
    data = found.fun[: -len(found.x)]
    misfit = float(np.quantile(np.abs(data), 0.75))
    if not response.edges.any():
        spread = np.linalg.inv(found.jac.T @ found.jac) * max(misfit, 1) ** 2
        by_supply = 0.0 if response.supply_voltage else spread[0, 0] - 2 * spread[0, 2]
        if spread[2, 2] + by_supply > _KNOWN**2:
            raise InputError(
                "the response does not show how fast the current can rise: run `fesh measure` "
                "again, without --max-slew"
            )
    if misfit < 1:
        problem.trust_the_static_curve()
        with np.errstate(all="ignore"):
            found = problem.solve_from(found.x, 30)
    return CoilModel(*significant(astuple(problem.model(found.x)), 6)), misfit * _ERROR


class _Problem:
    """Robust least squares on logarithms, with weak priors for what the data leave open."""

    def __init__(self, response: Response, network: Network) -> None:
        self.response, self.chain = response, response.chain
        gates, currents = response.static.T
        self.highest = max(currents.max(), network.currents[-1])
        clear = currents > _FAINT * self.highest
        self.gates, self.currents = gates[clear], currents[clear]
        # Near the supply's ceiling the current says little about the gate.
        slopes = np.maximum(np.gradient(currents, gates)[clear], 1e-9)
        self.gate_errors = np.hypot(
            _GATE_ERROR, (1e-3 * self.currents + 1e-5 * self.highest) / slopes
        )
        self.swept, self.gain = network.currents, network.gains
        self.lag = network.lags * network.effective_inductance + self.chain.delay
        self.errors = np.hypot(_ERROR, network.noises / 2)
        self.prior = np.zeros(9)

    def trust_the_static_curve(self) -> None:
        """For a bench that obeys the law. Steps near the supply's ceiling need that precision."""
        self.gate_errors = self.gate_errors / _STATIC_PRECISION
        self.errors = self.errors * _SWEEP_DOUBT

    def model(self, x: Array) -> CoilModel:
        supply, spare, inductance, _, square_law, softness, modulation, clamp, share = np.exp(x)
        supply = self.response.supply_voltage or supply
        resistance = supply / (self.highest * (1 + spare))
        transistors = x[3], square_law, softness, modulation
        clamps = supply * (1 + clamp), share * clamp * supply / self.highest
        return CoilModel(supply, resistance, inductance, *transistors, *clamps)

    def solve(self, supply: float) -> optimize.OptimizeResult:
        """From a guess of the supply's voltage, which the data fix least directly."""
        low, high = (np.interp(s * self.highest, self.currents, self.gates) for s in (1 / 8, 1 / 2))
        overdrive = max(2 * (high - low), 1e-3)
        square_law = self.highest / 2 / overdrive**2
        rising = self.response.edges[:, 0] if self.response.edges.any() else self.lag
        inductance = supply * rising.max() / self.highest / 2
        guess = [supply, 0.3, inductance, 1, square_law, 0.15, 0.02, 2, 0.3]
        self.prior = np.log(guess)
        self.prior[3] = high - overdrive
        return self.solve_from(self.prior, 15)

    def solve_from(self, x: Array, steps: int) -> optimize.OptimizeResult:
        self.prior = x
        return optimize.least_squares(
            self._residuals, x, loss="soft_l1", f_scale=2, max_nfev=steps, ftol=1e-5
        )

    def _residuals(self, x: Array) -> Array:
        model = self.model(x)
        gain, lag = model.holding(self.swept)
        parts = [
            (model.gate(self.currents) - self.gates) / self.gate_errors,
            np.log(gain / self.gain) / self.errors,
            np.log((lag + self.chain.delay) / self.lag) / self.errors,
        ]
        for times, sign in zip(self.response.edges.T, (1, -1), strict=True):
            if times.any():
                parts.append(self._edge(model, times, sign))
        parts.append((x - self.prior) / 3)
        return np.nan_to_num(np.concatenate(parts), nan=1e6, posinf=1e6, neginf=-1e6)

    def _edge(self, model: CoilModel, times: Array, sign: int) -> Array:
        """Compares the times at which the ADC's readings pass the static curve's currents."""
        count, period = int(np.count_nonzero(times)), 1 / self.chain.sample_rate
        levels, top = self.response.static[:count, 1], self.response.static[count, 1]
        if sign > 0:
            drain = model.drain(top) * (1 - np.linspace(1, 1e-2, 300) ** 2) * np.linspace(0, 1, 300)
            current = model.current(model.gate(top), drain)
        else:
            current = np.linspace(top, 0, 40)
            drain = model.clamp_voltage + model.clamp_resistance * current
        volts = model.supply - model.resistance * current - drain
        t = np.cumsum(
            np.append(0, 2 * model.inductance * np.diff(current) / (volts[1:] + volts[:-1]))
        )
        # A reading is the mean over a sample, here of 8 points in it.
        samples = math.ceil(3 * times.max() / period) + 4
        at = ((np.arange(8 * samples) + 0.5) / 8 - 1) * period - self.chain.latency - CHAIN_DELAY
        readings = np.interp(at, t, current).reshape(samples, 8).mean(axis=1)
        used = levels > 0.02 * top
        found = passing(sign * readings, sign * levels[used], period)
        errors = _ERROR * (times[:count] + 3 * period)
        errors /= np.where((sign > 0) & (levels < top / 2), _EARLY_RISE_WEIGHT, 1)
        return (found - times[:count][used]) / errors[used]
