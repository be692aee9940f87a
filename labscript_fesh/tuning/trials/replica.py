"""Builds replicas: circuits that have the measured static curve, sweeps and rising edge."""

from dataclasses import asdict, fields, replace
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

from gateware_amaranth.interface.law import DRIFT_ERROR_BITS

from ...coil.gains import GainSchedule
from ...coil.loop import CHAIN_DELAY
from ...coil.mosfets import CoilModel
from ...coil.power_stage import Array
from ...coil.settings import CoilSettings
from ..edges import passing
from ..response import Response
from .dynamics import Commands, Replica, Wiring, run
from .network import SECTIONS, Network

#: Entries in a replica's tables.
_ENTRIES = 4096
#: The drain's effect is kept within these multiples of the model's, where its law stays monotonic.
_EFFECTS = 0.2, 5.0
#: A section that has less than this share of the coil's inductance is left out, to save time.
_NEGLIGIBLE = 2e-3
#: Shares of the rising edge that give the inductance. Before them the gate is still opening, and
#: after them the supply may be giving way.
_EDGE_SHARES = 0.15, 0.6


class Factors(NamedTuple):
    """What each part of a replica is multiplied by."""

    inductance: float = 1.0
    supply: float = 1.0
    gate: float = 1.0
    #: The drain voltage at which the transistors saturate. The static curve stays as measured.
    knee: float = 1.0


def wiring_of(settings: CoilSettings) -> Wiring:
    drift_error = 2 ** (DRIFT_ERROR_BITS - 1) * settings.amps_per_code
    delay = settings.latency + CHAIN_DELAY
    lowest, highest = map(float, settings.gate_limits)
    return Wiring(settings.sample_period, delay, lowest, highest, drift_error)


class Replicas:
    """The schedule's `gate` column is taken for the static curve."""

    def __init__(
        self,
        response: Response,
        network: Network,
        model: CoilModel,
        schedule: GainSchedule,
        wiring: Wiring,
    ) -> None:
        self._response, self._network, self._model, self._wiring = response, network, model, wiring
        assert schedule.gate is not None
        rising = (schedule.current > 0) & (np.diff(schedule.gate, prepend=-np.inf) > 0)
        self._gates, self._currents = schedule.gate[rising], schedule.current[rising]
        self._inductance = model.inductance / network.effective_inductance
        #: The share of its height by which the replica's rising edge differs from the measured one.
        self.edge_misfit = 0.0
        if response.edges[:, :1].any():
            self._match_edge()

    def doubted(self, doubt: Factors) -> list[Replica]:
        """The best replica and, if there is any doubt, two whose parts are off by it either way."""
        ways = (0,) if doubt == Factors() else (0, 1, -1)
        return [self._replica(Factors(*(factor**way for factor in doubt))) for way in ways]

    def _match_edge(self) -> None:
        measured = self._response.edges[:, 0]
        count = int(np.count_nonzero(measured))
        levels, (gate, top) = self._response.static[:count, 1], self._response.static[count]
        first, last = (int(np.searchsorted(levels, share * top)) for share in _EDGE_SHARES)
        if not first < last < count:
            return
        period, measured = self._wiring.period, measured[:count]
        zeros = np.zeros(round(3 * measured.max() / period) + 8)
        thrown_open = Commands(zeros, zeros + gate, zeros, zeros, zeros, zeros, zeros, zeros)
        for _ in range(4):
            readings = run(self._replica(Factors()), self._wiring, thrown_open, 0.0, 0.0)
            found = passing(readings, levels, period)
            # An edge that is over within a sample or two says little.
            ratio = (measured[last] - measured[first] + period) / (
                found[last] - found[first] + period
            )
            self._inductance *= float(np.clip(ratio, 0.5, 2))
        # Half a sample either way is no error, since the readings are means over one.
        times = period * np.arange(len(readings))
        early, late = (np.interp(measured + side * period / 2, times, readings) for side in (-1, 1))
        self.edge_misfit = float(np.maximum(early - levels, levels - late).max(initial=0) / top)

    def _replica(self, factors: Factors) -> Replica:
        network, inductance = self._network, self._inductance
        model = replace(self._model, square_law=self._model.square_law / factors.knee**2)
        gates, currents = self._gates, self._currents
        # A volt at each end carries the table on at the model's own slope.
        axis = np.linspace(gates[0] - 1, gates[-1] + 1, _ENTRIES)
        inside = np.clip(axis, gates[0], gates[-1])
        model_gates = PchipInterpolator(gates, model.gate(currents))(inside) + axis - inside

        amps = np.linspace(0, 1.5 * model.ceiling, _ENTRIES)
        modelled = model.holding(network.currents)[1] / model.inductance
        effects = np.clip(network.lags / inductance / modelled, *_EFFECTS)

        sizes = network.sections * np.where(SECTIONS[:, 1] > 0, factors.supply, 1.0)
        sections = np.column_stack([sizes * inductance * factors.inductance, SECTIONS])
        return Replica(
            **asdict(replace(model, inductance=inductance * factors.inductance)),
            gate_lag=network.gate_lag * factors.gate,
            damper_farads=network.damper / inductance,
            damper_time=network.damper_time,
            sections=np.ascontiguousarray(sections[sizes / SECTIONS[:, 0] > _NEGLIGIBLE]),
            model_gates=model_gates,
            lowest_gate=float(axis[0]),
            gate_step=float(axis[1] - axis[0]),
            drain_effects=np.interp(amps, network.currents, effects),
            millers=np.interp(amps, network.currents, network.millers) / inductance * factors.gate,
            current_step=float(amps[1]),
        )


def steady_gate(replica: Replica, current: float) -> float:
    """The gate voltage at which the replica holds `current`."""
    model = CoilModel(*(getattr(replica, field.name) for field in fields(CoilModel)))
    axis: Array = replica.lowest_gate + replica.gate_step * np.arange(len(replica.model_gates))
    return float(np.interp(model.gate(current), replica.model_gates, axis))
