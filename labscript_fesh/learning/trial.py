"""One move, played once: how wrong it was, and the correction that would have mended it."""

from enum import Enum
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_lsq_spline

from ..coil.power_stage import Array
from ..program.learned.lessons import MOST_OF_SIZE, Errors, bounded
from ..program.learned.moves import MoveRow, arrival
from ..program.plan.constants import NEGLIGIBLE_CODES
from ..program.plan.pace import pace_of
from .recording import Recording

#: Samples between the knots of the smoothing spline where the path bends. The model is not good
#: enough to correct anything finer, and noise would build up there.
_FINEST = 3
#: After a bend the knots spread, by this fraction of the time since. Errors are slow by then.
_SPREAD = 0.25
#: The fewest knots in a ramp, for each time that it turns round.
_KNOTS_A_SWING = 16
#: Samples after its arrival from which a move counts as settled, and the fewest to learn from.
SETTLED_AFTER, _FEWEST = 16, 16
#: Volts from a limit at which the gate has no more to give.
_AT_LIMIT = 1e-3
#: A move lags if it is this fraction of its size behind its plan, and this many times the noise.
_LAG, _LAG_NOISES = 0.02, 20
#: Of the path's sharpest bend in a sample. The loop's steps cut such a corner by varying amounts.
_JITTER = 0.4


class Unusable(Enum):
    NOT_RECORDED = "was not recorded sample by sample: give it a window of acquire()"
    TOO_BRIEF = "is cut short by what follows it"
    OUT_OF_REACH = "never reaches its level, though the gate is at its limit: raise the supply"
    STALE = "was planned at another speed than the file now has for it"
    NO_ROOM = "is one too many for the file: learn into a new one"


class Trial(NamedTuple):
    """The arrays are in amperes, for each sample from the move's first."""

    move: MoveRow
    arrival: float
    applied: Array
    #: The plan less the reading, and the correction that would have left none of it.
    error: Array
    wanted: Array
    errors: Errors
    #: The rms of what is too fine to be corrected, late in the record.
    noise: float
    #: The error within the move that depends on where the trigger fell between two samples.
    jitter: float
    #: The currents at which the bench could not keep up.
    too_fast: Array


def trial_of(recording: Recording, move: MoveRow, neighbours: list[int]) -> Trial | Unusable:
    """`neighbours` are the samples at which the board's other coils begin to move."""
    first, settings = int(move["first"]), recording.settings
    planned = recording.planned(first, int(move["stop"]))
    if len(planned) < _FEWEST:
        return Unusable.TOO_BRIEF
    arrived = arrival(move, planned)
    needed = min(round(arrived) + SETTLED_AFTER, len(planned) - 2)
    # What another coil does later is no part of this move.
    stop = min([first + len(planned), *(it for it in neighbours if it > first + needed)])
    rows = recording.rows(first, stop)
    position = recording.position[rows] - first
    if not len(position) or position[-1] < needed - 1:
        return Unusable.NOT_RECORDED

    planned = planned[: min(round(position[-1]) + 2, stop - first)]
    samples = np.arange(len(planned))
    error = np.interp(samples, position, np.nan_to_num(recording.error[rows]))
    applied = recording.applied(first, planned)
    pace = pace_of(recording.schedule, settings)
    lead = pace.lead if pace else 0
    negligible = NEGLIGIBLE_CODES * settings.amps_per_code
    knots = _knots(planned, move, lead, negligible)
    wanted = np.zeros(len(planned))
    spline = make_lsq_spline(samples[lead:], (applied + error)[lead:], knots, method="norm-eq")
    wanted[lead:] = spline(samples[lead:])
    noise = 1.48 * float(np.median(np.abs(applied + error - wanted)[len(planned) // 2 :]))

    gate, (lowest, highest) = (
        np.interp(samples, position, recording.gate[rows]),
        settings.gate_limits,
    )
    lagging = np.abs(error) > max(_LAG * move["size"], _LAG_NOISES * noise)
    spent = np.where(error > 0, gate > highest - _AT_LIMIT, gate < lowest + _AT_LIMIT)
    spent &= lagging & (planned > _LAG * move["size"])
    if spent[-1] and len(planned) > 4 * needed:
        return Unusable.OUT_OF_REACH
    if abs(move["wake"]) < move["size"]:
        spent |= lagging & (np.abs(wanted) > MOST_OF_SIZE * move["size"]) & (samples < needed)
    # Nothing steers the end of a fall to 0 A, so no plan would help it.
    spent &= planned[-1] > 0
    # Near 0 A the MOSFETs are barely on, and what they do there does not repeat.
    counted = np.abs(error) * (planned > _LAG * planned.max())
    settled = counted[round(arrived) + SETTLED_AFTER :].max(initial=0)
    errors = Errors(float(counted.max()), float(settled))
    jitter = _JITTER * float(np.abs(np.diff(planned, 2, prepend=move["start"])).max())
    wanted = bounded(wanted, move, planned)
    return Trial(move, arrived, applied, error, wanted, errors, noise, jitter, planned[spent])


def _knots(planned: Array, move: MoveRow, first: int, negligible: float) -> Array:
    """For a cubic spline from sample `first` to the last."""
    samples, duration = np.arange(len(planned)), move["duration"]
    bends = np.abs(np.diff(planned, 2, prepend=planned[0], append=planned[-1])) > negligible
    bends[np.minimum([0, int(duration)], len(planned) - 1)] = True
    spacing = _SPREAD * (samples - np.maximum.accumulate(samples * bends))
    if duration:
        slopes = np.diff(planned)
        swings = 1 + np.count_nonzero(np.diff(np.sign(slopes[np.abs(slopes) > negligible / 8])))
        ramp = spacing[: int(duration)]
        # Towards its end the knots close up again, for the corner there.
        closing = _SPREAD * (duration - np.arange(len(ramp)))
        ramp[:] = np.minimum(np.minimum(ramp, closing), duration / (_KNOTS_A_SWING * swings))
    passed = np.cumsum(1 / np.maximum(spacing[first:], _FINEST))
    even = np.linspace(passed[0], passed[-1], max(round(passed[-1]), 2))
    return np.pad(np.interp(even, passed, samples[first:]), 3, "edge")
