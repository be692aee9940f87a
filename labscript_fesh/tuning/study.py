"""All that `tune` works out for the planner: its model, and the caution that the bench needs."""

from typing import NamedTuple

import numpy as np

from ..coil.gains import GainSchedule
from ..coil.mosfets import CoilModel
from .chain import Model, settings_for
from .identify import identify
from .notes import at_currents
from .response import Response
from .trials.caution import find_caution
from .trials.network import Network, fit_network
from .trials.replica import Factors, Replicas, wiring_of

#: The share of misfit that noise alone leaves.
_NOISE = 0.015
#: Each part is doubted by a factor of 1 plus this many times a misfit, up to the most.
_PER_MISFIT = Factors(inductance=1.5, supply=4, gate=4, knee=5)
_MOST_DOUBT = Factors(inductance=1.12, supply=1.5, gate=2, knee=1.5)
#: A bench that is not its model has more that no measurement showed. So each part is also doubted
#: for this share of the largest misfit of any.
_SPILL = 0.3
#: The share of what is promised that a trial may use: with no doubt, and from this much doubt on.
_MOST_TRUST, _LEAST_TRUST, _AT_DOUBT = 0.95, 0.65, 1.1


class Study(NamedTuple):
    response: Response
    network: Network
    model: CoilModel
    #: The model's typical error, as a share.
    misfit: float

    @classmethod
    def of(cls, response: Response, model: Model, with_phase: bool) -> "Study":
        """Raises `InputError` with the reason if the response gives no model."""
        network = fit_network(response, model, with_phase)
        return cls(response, network, *identify(response, network))

    def cautious(self, schedule: GainSchedule) -> tuple[GainSchedule, list[str]]:
        """The schedule with its steps slowed until they would not overshoot, and any warning."""
        if schedule.gate is None:
            return schedule, []
        top = float(self.network.currents[-1])
        settings = settings_for(self.response.chain)
        replicas = Replicas(self.response, self.network, self.model, schedule, wiring_of(settings))
        doubt = self._doubt(replicas.edge_misfit)
        trust = float(np.interp(max(doubt), [1, _AT_DOUBT], [_MOST_TRUST, _LEAST_TRUST]))
        found = find_caution(schedule, replicas.doubted(doubt), settings, top, trust)
        if found.overshoots.max() <= 1:
            return found.schedule, []
        where = at_currents(found.goals[found.overshoots > 1].tolist())
        return found.schedule, [
            f"steps may overshoot {where}, however slowly they are planned: look at a small one "
            "first, and tune for less bandwidth if it rings"
        ]

    def _doubt(self, edge_misfit: float) -> Factors:
        """Each part by the misfit of the data that show it best."""
        own = Factors(edge_misfit, edge_misfit, gate=self.network.misfit, knee=self.misfit)
        misfits = np.maximum(np.array(own) - _NOISE, 0)
        misfits = np.maximum(misfits, _SPILL * misfits.max())
        return Factors(*np.minimum(1 + misfits * _PER_MISFIT, _MOST_DOUBT).tolist())
