"""All that `tune` works out for the planner: its model, and the caution that the bench needs."""

from typing import NamedTuple

from ..coil.gains import GainSchedule
from ..coil.mosfets import CoilModel
from .chain import Model, settings_for
from .identify import identify
from .notes import at_currents
from .response import Response
from .trials.caution import find_caution
from .trials.network import Network, fit_network
from .trials.replica import Replicas, wiring_of

#: Shares: misfits that noise alone leaves, of the model or the sweeps and of the rising edge.
_NOISE, _EDGE_NOISE = 0.015, 0.03
#: The doubt is this many times what is left of those misfits, up to the most.
_DOUBT_PER_MISFIT, _MOST_DOUBT = 1.5, 0.25
#: The overshoot that users are promised, over what a trial may have.
_PROMISED = 1 / 0.6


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
        misfits = (
            self.misfit - _NOISE,
            self.network.misfit - _NOISE,
            replicas.edge_misfit - _EDGE_NOISE,
        )
        doubt = min(_DOUBT_PER_MISFIT * max(*misfits, 0.0), _MOST_DOUBT)
        found = find_caution(schedule, replicas.doubted(doubt), settings, top)
        if found.overshoots.max() <= _PROMISED:
            return found.schedule, []
        where = at_currents(found.goals[found.overshoots > _PROMISED].tolist())
        return found.schedule, [
            f"steps may overshoot {where}, however slowly they are "
            "planned: look at a small one first, and tune for less bandwidth if it rings"
        ]
