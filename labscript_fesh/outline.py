"""Cuts a long trace down to what a plot can show."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

#: A step in time that is this many times those beside it has skipped at least one sample.
_GAP = 1.5


def outline(t: Array, values: Array, stretches: int) -> tuple[Array, Array]:
    """The lowest and highest value in each of so many stretches, so that no spike is hidden.

    A short trace keeps every point. Where `values` is NaN or samples are missing, the result has
    a NaN, at which a plot lifts its pen.
    """
    t, values = _with_gaps(np.asarray(t, float), np.asarray(values, float))
    if len(t) <= 2 * stretches:
        return t, values
    edges_of_gaps = np.flatnonzero(np.diff(np.isnan(values))) + 1
    firsts = np.union1d(np.arange(stretches) * len(t) // stretches, edges_of_gaps)
    lasts = np.append(firsts[1:], len(t)) - 1
    extremes = np.column_stack([pick.reduceat(values, firsts) for pick in (np.minimum, np.maximum)])
    # In the order in which they came, or a falling ramp would be drawn as a saw.
    falling = values[lasts] < values[firsts]
    extremes[falling] = extremes[falling, ::-1]
    return np.column_stack([t[firsts], t[lasts]]).ravel(), extremes.ravel()


def _with_gaps(t: Array, values: Array) -> tuple[Array, Array]:
    if len(t) <= 2:
        return t, values
    # Each step is set against its neighbours, since the windows of a trace may differ in rate.
    steps = np.diff(t)
    neighbours = np.maximum(np.append(steps[1:], 0), np.append(0, steps[:-1]))
    gaps = np.flatnonzero(steps > _GAP * neighbours) + 1
    return np.insert(t, gaps, t[gaps]), np.insert(values, gaps, np.nan)
