"""Any waveform as polynomial pieces, each verified in the gateware's own arithmetic.

A stretch that no polynomial fits is halved until one does, or until raw samples are smaller.
Stretches of one length are fitted together, so the work is a few array operations a level.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gateware_amaranth.interface.records import COEFFICIENT_FRACTION, MAX_DEGREE

from .records import X_ONE, polynomial_values

#: In codes: the most that a played sample may differ from the waveform.
TOLERANCE = 0.99
#: What rounding to a code leaves of the tolerance, less a little for the arithmetic.
_FIT_TOLERANCE = 0.42
#: The longest polynomial record, and the header of the raw samples after it, take 9 words.
_SHORTEST = 10
_NODES = 32
_TERMS = MAX_DEGREE + 1


class Pieces(NamedTuple):
    """Polynomials of one length and degree. One of degree 0 is a constant, in whole codes."""

    starts: NDArray[np.int64]
    length: int
    step: int
    #: A row for each, with the highest power first.
    coefficients: NDArray[np.int64]


class _Basis(NamedTuple):
    step: int
    #: The samples that are fitted. They crowd at the ends, which gives nearly the minimax fit.
    nodes: NDArray[np.int64]
    #: Orthonormal polynomials on the nodes, a row for each degree.
    orthonormal: NDArray[np.float64]
    #: Their coefficients, lowest power first.
    powers: NDArray[np.float64]


@lru_cache(maxsize=4096)
def _basis(count: int) -> _Basis:
    step = (2 * X_ONE - 1) // (count - 1)
    spread = (1 - np.cos(np.linspace(0, np.pi, _NODES))) / 2
    nodes = np.rint(spread * (count - 1)).astype(np.int64)
    q, r = np.linalg.qr(np.vander(nodes * step / X_ONE - 1, _TERMS, increasing=True))
    return _Basis(step, nodes, q.T.copy(), np.linalg.inv(r).T)


def fit(codes: NDArray[np.float64], breaks: NDArray[np.bool_]) -> Iterator[Pieces]:
    """Pieces for a waveform in codes. What lies between them is best sent raw.

    A sample that is marked in `breaks` never shares a piece with the one before it.
    """
    pending = _smooth_stretches(codes, breaks)
    while pending:
        count = max(pending)
        starts = np.array(pending.pop(count))
        fitted = list(_fit_alike(codes, starts, count))
        yield from fitted
        failed = np.setdiff1d(starts, np.concatenate([starts[:0], *(it.starts for it in fitted)]))
        half = count // 2
        if half >= _SHORTEST and len(failed):
            pending[half] += failed.tolist()
            pending[count - half] += (failed + half).tolist()


def _smooth_stretches(
    codes: NDArray[np.float64], breaks: NDArray[np.bool_]
) -> defaultdict[int, list[int]]:
    """Starts, by length. Steps, corners and noise show in the sixth difference."""
    stretches: defaultdict[int, list[int]] = defaultdict(list)
    if len(codes) < _SHORTEST:
        return stretches
    rough = np.abs(np.diff(codes, _TERMS)) > _FIT_TOLERANCE * 2**_TERMS
    for shift in range(1, _TERMS + 1):
        rough |= breaks[shift : shift + len(rough)]
    (at,) = np.nonzero(rough)
    starts = np.concatenate([[0], at + 1])
    stops = np.concatenate([at + _TERMS, [len(codes)]])
    long = stops - starts >= _SHORTEST
    taken = 0
    for start, stop in zip(starts[long].tolist(), stops[long].tolist(), strict=True):
        start = max(start, taken)
        if stop - start >= _SHORTEST:
            stretches[stop - start].append(start)
            taken = stop
    return stretches


def _fit_alike(
    codes: NDArray[np.float64], starts: NDArray[np.int64], count: int
) -> Iterator[Pieces]:
    """Fit stretches of one length, each with the lowest degree that will do."""
    basis = _basis(count)
    at_nodes = codes[starts[:, None] + basis.nodes]
    weights = at_nodes @ basis.orthonormal.T
    fits = np.cumsum(weights[:, :, None] * basis.orthonormal, axis=1)
    close = np.abs(fits - at_nodes[:, None]).max(axis=2) <= _FIT_TOLERANCE
    degrees = np.where(close.any(axis=1), close.argmax(axis=1), -1)
    samples = np.arange(count)
    for degree in set(degrees.tolist()) - {-1}:
        chosen, terms = degrees == degree, degree + 1
        exact = weights[chosen, :terms] @ basis.powers[:terms, degree::-1]
        if degree:
            # The gateware rounds down, so add half a code. Its words wrap, as these do.
            exact[:, -1] += 0.5
            coefficients = np.rint(exact * (1 << COEFFICIENT_FRACTION)).astype(np.int64)
            coefficients = coefficients.astype(np.int32).astype(np.int64)
            played = polynomial_values(basis.step, list(coefficients.T[:, :, None]), samples)
        else:
            played = coefficients = np.rint(exact).astype(np.int64)
        wanted = codes[starts[chosen, None] + samples]
        good = np.abs(played - wanted).max(axis=1) <= TOLERANCE
        if good.any():
            yield Pieces(starts[chosen][good], count, basis.step, coefficients[good])
