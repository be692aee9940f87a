"""How much a scan shows: error bars from few points, and whether a correction would help."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from .inputs import Array

#: Three error bars must hold the truth at least this often.
_COVERAGE = 0.985
#: A correction must be an improvement with this probability.
SURE = 0.99
#: The ratios of the terms' variance to the noise's that are tried, in units of the largest term.
_RATIOS = np.geomspace(1e-3, 1e22, 200)


def widening(free: int, reduced_chi_squared: float | None = None) -> float:
    """For error bars that come from the scatter of so few spare points that it may be low by luck.

    It follows Student's t, and is 1 from 10 degrees of freedom up. It is 1 too if the points have
    uncertainties of their own, and `reduced_chi_squared` bears them out.
    """
    if (
        reduced_chi_squared is not None
        and not special.chdtrc(free, reduced_chi_squared * free) < 1 - SURE
    ):
        return 1.0
    return max(float(special.stdtrit(max(free, 1), (1 + _COVERAGE) / 2)) / 3, 1.0)


class Belief(NamedTuple):
    """What the data say of the weights of many terms, of which they cannot tell all apart."""

    mean: Array
    covariance: Array
    #: The points that the noise is estimated from.
    free: int

    def chance_of_improvement(self, change: Array, overlaps: Array) -> float:
        """That taking the weights `change` away leaves less than there was.

        The square of what weights w leave is w @ overlaps @ w. So the gain is linear in the truth.
        """
        pull = overlaps @ change
        gain = 2 * pull @ self.mean - pull @ change
        spread = 2 * math.sqrt(max(float(pull @ self.covariance @ pull), 1e-300))
        return float(special.stdtr(self.free, gain / spread))


def believe(
    fixed: Array, terms: Array, sizes: Array, values: Array, noise_range: tuple[float, float]
) -> Belief:
    """Bayesian regression of `values`, with each row already divided by its uncertainty.

    The columns of `fixed` may have any weights. Those of `terms` are random, with their rms in
    proportion to `sizes`. The common factor, and the noise's variance within its range, are the
    likeliest ones.
    """
    both = np.column_stack([terms * sizes, values])
    both -= fixed @ np.linalg.lstsq(fixed, both, rcond=None)[0]
    shapes, strengths, directions = np.linalg.svd(both[:, :-1], full_matrices=False)
    along = shapes.T @ both[:, -1]
    beside = np.sum((both[:, -1] - shapes @ along) ** 2)
    free = len(values) - fixed.shape[1]

    ratios = _RATIOS / max(strengths[0] ** 2, 1e-300)
    growth = 1 + ratios[:, None] * strengths**2
    misfit = (along**2 / growth).sum(axis=1) + beside
    noise = np.clip(misfit / free, *noise_range)
    best = np.argmin(np.log(growth).sum(axis=1) + free * np.log(noise) + misfit / noise)

    ratio, kept = ratios[best], 1 / growth[best]
    mean = directions.T @ (ratio * strengths * kept * along)
    unseen = np.eye(len(sizes)) - directions.T @ directions
    # Squared, so that rounding cannot make a variance negative.
    doubt = unseen @ unseen.T + (directions.T * kept) @ directions
    return Belief(mean * sizes, noise[best] * ratio * doubt * np.outer(sizes, sizes), free)
