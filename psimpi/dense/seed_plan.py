"""The plan of the squaring chain: how far to scale, and which Taylor seed to take.

The seed expands φ about −shift. Moving the centre into the spectrum halves its radius, and for
a diagonally dominant matrix it leaves a series that cannot cancel, however long it is.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from psimpi.array_types import Array, Sparse
from psimpi.costs import RATES
from psimpi.dense.polynomials import polynomial_cost
from psimpi.distributed import powers
from psimpi.distributed.grid import Grid
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.probes import PowerNorms
from psimpi.distributed.sparse import abs_sums, bandwidth

# Accuracy.
MOST_CANCELLATION = 2.0  # the terms of a series may add up to e² times its value
_DENSE_REACH = 5.0  # φ_j = Bφ_{j+1} + I/j! loses at most |z|ʲ/j! < 27 for |z| up to this
_SPARSE_REACH = 256.0  # rounding in the long series stays below that of the doublings it saves
_MOST_OVERSCALING = 2  # doublings more than the dense plan's; each one doubles the error
_PROBED_POWERS = 24  # of A, about the degree of a seed; higher ones are bounded by their products
_LOST_IN_SUM = 2.0**-48  # of a diagonal entry: the rounding of a row sum that includes it
_SINGLE_MARGIN = 2.0**20  # terms within this factor of the tolerance need only single precision
_DENSE_TERMS, _SPARSE_TERMS = 400, 1200  # examined; far more than either reach can need
_LEAST_REACH, _LEAST_RADIUS, _LEAST_LOG = 1e-9, 1e-300, -1e9  # keep logarithms of zero finite

# Speed.
_STRIP_COLUMNS = 8  # that the sparse series works on at once, which widens their band
_TILE_WIDTH = 64  # by which whole tiles widen a level's band
# exp(B) spreads like a Gaussian: to rounding it is 9·√‖B‖ + 12 times as wide as B's band.
_BAND_PER_ROOT, _LEAST_BAND = 9, 12


@dataclass(frozen=True)
class SeedPlan:
    """Take the series of `degree` in B + shift·I, B = A/2^scaling, and double `scaling` times."""

    scaling: int
    shift: float
    degree: int
    sparse: bool
    rough_from: int  # terms from this degree on need only single precision


def make_plan(
    A: DistMatrix | Sparse, grid: Grid, ell: int, tolerance: float, *, exact: bool = False
) -> SeedPlan:
    """Measure A, and let rank 0 choose the cheaper seed. Collective.

    `ell` is the highest φ in the chain. An `exact` plan has no shift, which would round small
    eigenvalues away.
    """
    n, diagonal = A.shape[0], A.diagonal()
    shift = 0.0 if exact else grid.max(max(-np.sum(diagonal.real / n), 0.0))
    sums = np.maximum(abs_sums(A, 1) - np.abs(diagonal), 0) + np.abs(diagonal + shift)
    norm = grid.max((sums + _LOST_IN_SUM * np.abs(diagonal)).max())
    sizes = PowerNorms(lambda v: A @ v + shift * v, n, norm, grid)
    logs = [sizes[k] for k in range(_PROBED_POWERS + 1)]

    def choose() -> SeedPlan:
        cost, plan = _dense_plan(logs, shift, ell, tolerance)
        if isinstance(A, DistMatrix):
            return plan
        return min(((cost, plan), _sparse_plan(A, ell, tolerance, plan)), key=lambda x: x[0])[1]

    return grid.decide(choose)


def _dense_plan(
    logs: Sequence[float], shift: float, ell: int, tolerance: float
) -> tuple[float, SeedPlan]:
    """Plan from log₂‖(A + shift·I)ᵏ‖, which unlike ‖A‖ does not overscale a non-normal matrix."""
    last = len(logs) - 1
    radius = 2.0 ** (logs[last] / last)
    k = np.arange(_DENSE_TERMS)
    bounds = np.array(logs)[k % last] + k // last * max(logs[last], _LEAST_LOG)
    # exp itself must be accurate relative to its value, however small.
    excess = radius - shift if ell else radius
    least = max(
        _halvings(excess, MOST_CANCELLATION), _halvings(radius / 2 + shift / 2, _DENSE_REACH / 2)
    )
    candidates = []
    for s in (least, least + 1):
        reach = math.ldexp(radius, -s) + math.ldexp(shift, -s)
        # About −shift, φ_ℓ's coefficients are below 1/(ℓ + k)!. The error of φ_ℓ is multiplied
        # by B^ℓ on the way down to φ_0.
        weight = max(gammaln(ell + 1), ell * math.log(max(reach, _LEAST_REACH)))
        weight += 0 if ell else MOST_CANCELLATION
        terms = (bounds - s * k) * math.log(2) - gammaln(ell + k + 1) + weight
        degree, rough_from = (_cut(terms, t) for t in (tolerance, tolerance * _SINGLE_MARGIN))
        plan = SeedPlan(s, math.ldexp(shift, -s), degree, False, rough_from + 1)
        candidates.append((polynomial_cost(degree) + ell + (ell + 1.0) * s, plan))
    return min(candidates, key=lambda x: x[0])


def _sparse_plan(S: Sparse, ell: int, tolerance: float, dense: SeedPlan) -> tuple[float, SeedPlan]:
    """Plan a long series in the sparse matrix, while its terms are cheaper than doublings.

    Costs are in dense products. That of the `dense` plan counts every doubling in full, banded or
    not. To be comparable this one does too, and then corrects for the levels in which they differ.
    """
    n, band = S.shape[0], max(bandwidth(S), 1)
    shift = max(-float(S.diagonal().real.min()), 0.0)
    moduli = abs(S + shift * sparse.eye_array(n))
    by_columns, by_rows = (float(moduli.sum(axis=axis).max()) for axis in (0, 1))
    radius = min(by_columns, by_rows)
    # φ_j(B) is as small as 1/‖B‖ on the stiff modes, and ‖·‖∞ may be n times ‖·‖₁.
    tolerance /= _SPARSE_REACH * (n if by_columns < by_rows else 1)
    s = max(
        _halvings(radius - shift, MOST_CANCELLATION), _halvings(max(radius, shift), _SPARSE_REACH)
    )
    k = np.arange(_SPARSE_TERMS)

    def seed(s: int) -> tuple[float, SeedPlan]:
        mu, r = math.ldexp(shift, -s), max(math.ldexp(radius, -s), _LEAST_RADIUS)
        degree = _cut(k * math.log(r) - gammaln(k + 1) - mu, tolerance)
        filled = min(1, (degree * band + _STRIP_COLUMNS) / n)
        flops = 2 * S.nnz * degree * filled * powers.flop_cost()
        return (ell + 1) * flops / (2 * n * n), SeedPlan(s, mu, degree, True, degree + 1)

    def level(s: int) -> float:
        width = band * (_BAND_PER_ROOT * math.sqrt(math.ldexp(radius, -s)) + _LEAST_BAND)
        width += _TILE_WIDTH
        passes = RATES.dense_entry / (2 * n * RATES.flop)  # over all entries, zero or not
        return float((ell + 1) * (min(1, 2 * width / n) ** 2 + passes))

    while seed(s + 1)[0] + level(s + 1) < seed(s)[0]:
        s += 1
    cost, plan = seed(s)
    if s > dense.scaling + _MOST_OVERSCALING:
        return math.inf, plan  # the norm is far above the spectrum: this would overscale
    cost -= sum(level(i) for i in range(s + 1, dense.scaling + 1))
    cost += sum(level(i) for i in range(dense.scaling + 1, s + 1))
    return cost + (ell + 1) * dense.scaling, plan


def _halvings(size: float, limit: float) -> int:
    return math.ceil(math.log2(size / limit)) if size > limit else 0


def _cut(log_terms: Array, tolerance: float) -> int:
    """Return the degree after which the terms, given by their logarithms, are negligible."""
    tails = np.logaddexp.accumulate(log_terms[::-1])[::-1]
    return max(int(np.count_nonzero(tails > math.log(tolerance))) - 1, 1)
