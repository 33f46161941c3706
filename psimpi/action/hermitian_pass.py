"""f(A) for a Hermitian A: one inverse W = (I − A/σ)⁻¹, and a Chebyshev series in W."""

import math

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from psimpi.action.functions import Function
from psimpi.action.resolvent_series import ResolventSeries, expand, grouped, pole_for
from psimpi.array_types import UNIT_ROUNDOFF
from psimpi.dense.estimate import Approximation
from psimpi.dense.failures import GrowthError
from psimpi.dense.footprint import matrices_held
from psimpi.dense.journal import Journal
from psimpi.dense.prepared import PreparedMatrix
from psimpi.dense.task import Level, Task
from psimpi.distributed.hermitian import add_product, invert_negative, lower_sum, mirror
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.probes import gaussian
from psimpi.errors import SingularError

# Accuracy.
_LANCZOS_STEPS = 18
_MARGIN = 0.04  # of W's interval: several times what those steps miss of a dense spectrum
_BREAKDOWN = 1e-13  # a new vector this small, beside the product, means an invariant subspace
_LARGEST_RESOLVENT = 2.0  # of ‖W‖₂, which magnifies the rounding; A's spectrum ends below σ/2
_SINGLE_ERROR = 2.0**-22  # of a product in single precision, beside the product of the norms
_ROUNDINGS = 4.0  # units that the inverse, or a term of the series, is typically off by

# Speed and memory.
_MOST_DEGREE = 90  # over twice the usual one; the chain is then about as quick
_BESIDE_POWERS = 4.5  # matrices: A, its reordered copy, two partial sums, one in single precision


def hermitian_pass(
    prepared: PreparedMatrix, task: Task, journal: Journal, skew: float
) -> Approximation:
    """Compute the function of an A with ‖A − Aᴴ‖∞ ≤ `skew`. Collective.

    GrowthError says that the spectrum reaches too far to the right.
    """
    A, function = prepared.A, Function(task.function, task.ell)
    saved, journal.total = journal.resumed("inversion"), 2
    if "value" in saved:
        return Approximation(saved.pop("value"), journal.levels[-1].dropped)
    if not saved:
        saved["resolvent"] = _negative_resolvent(A, pole_for(function))
        journal.levels.append(Level(0, "resolvent"))
        journal.mark("inversion", "resolvent", saved)
    X = saved.pop("resolvent")
    low, high = _interval(X, 1 / (1 + prepared.norm / pole_for(function)))
    # The smallest entry of the line's diagonal: in a graded matrix, a norm would swamp some rows.
    start, slope = function.line
    beside = float(np.abs(start + slope * A.diagonal().real).min())
    series = A.grid.decide(lambda: expand(function, low, high, beside))
    if len(series.coefficients) - 1 > _MOST_DEGREE:
        raise GrowthError
    X.local *= -4 / (high - low)
    X.local[X.on_diagonal()] -= 2 * (high + low) / (high - low)
    value = _summed(X, series, int(matrices_held(task) - _BESIDE_POWERS))
    del X
    if slope:
        value = DistMatrix.combination([(1, value), (slope, A)], start)

    error = _error(series, prepared, skew, function)
    journal.levels.append(Level(1, "Chebyshev series", dropped=error))
    journal.mark("inversion", "Chebyshev series", {"value": value})
    return Approximation(value, error)


def _negative_resolvent(A: DistMatrix, pole: float) -> DistMatrix:
    try:
        return invert_negative(lower_sum([(-1 / pole, A)], 1.0))
    except SingularError:
        raise GrowthError from None


def _interval(X: DistMatrix, low: float) -> tuple[float, float]:
    """Return an interval round the spectrum of W = −X, from a bound below and Lanczos's steps."""
    v = gaussian(X.shape[0], 2)[:, 0]
    before, v, beta = 0 * v, v / np.linalg.norm(v), 0.0
    scale, alphas, betas = X.grid.max(-X.diagonal().real.min()), [], []
    for _ in range(_LANCZOS_STEPS):
        w = X.apply(v) / -scale - beta * before
        alphas.append(X.grid.max(np.vdot(v, w).real))
        w -= alphas[-1] * v
        betas.append(beta := X.grid.max(float(np.linalg.norm(w))))
        if not beta < math.inf:
            raise GrowthError
        if beta <= _BREAKDOWN * alphas[-1]:
            break
        before, v = v, w / beta
    top = scale * X.grid.max(eigvalsh_tridiagonal(alphas, betas[:-1])[-1])
    if not top <= _LARGEST_RESOLVENT:
        raise GrowthError
    return low * (1 - _MARGIN), top * (1 + _MARGIN)


def _summed(X: DistMatrix, series: ResolventSeries, most_powers: int) -> DistMatrix:
    """Return Σ c_k·T_k(X/2), by Paterson and Stockmeyer's groups and Clenshaw's rule.

    The powers are D_k = 2·T_k(X/2), for which D_{j+k} = D_j·D_k − D_{j−k}.
    """
    degree = len(series.coefficients) - 1
    # Of equal counts the shorter stride wins: more of its products may be in single precision.
    stride = min(range(1, most_powers + 1), key=lambda p: p + -(-degree // p))
    powers = [X]
    for k in range(2, stride + 1):
        rest = lower_sum([(-1.0, X)]) if k % 2 else lower_sum([(0.0, X)], -2.0)
        powers.append(add_product(rest, powers[(k - 1) // 2], powers[k // 2 - 1]))
    _require_bounded(powers[-1], 2 * -(-degree // stride))

    # The sums are half of Clenshaw's, so that the last step too multiplies by D_stride.
    table = grouped(series.coefficients, stride) / 2
    sizes = np.abs(table).sum(axis=1)
    sums: list[DistMatrix] = []
    for j in reversed(range(len(table))):
        weight = 1.0 if j else 2.0
        terms = [(weight * c / 2, D) for c, D in zip(table[j, 1:], powers, strict=True) if c]
        reuses = len(sums) == 2
        terms = [(-weight, sums.pop(0)), *terms] if reuses else terms or [(0.0, X)]
        total = lower_sum(terms, weight * table[j, 0], overwrite=reuses)
        bound = float(sizes[j + 1 :] @ np.arange(1, len(table) - j))
        is_small = 0 < 2 * bound * _SINGLE_ERROR <= series.tolerance
        if sums:
            sums.append(add_product(total, powers[-1], sums[-1], (2, bound) if is_small else None))
        else:
            sums.append(mirror(total))
    return sums[-1]


def _require_bounded(D: DistMatrix, degree: int) -> None:
    """Raise GrowthError if T_degree(D/2) lengthens a vector: an eigenvalue has been missed."""
    before = gaussian(D.shape[0], 2)[:, 1]
    length, v = np.linalg.norm(before), D.apply(before) / 2
    for _ in range(degree - 1):
        before, v = v, D.apply(v) - before
    if D.grid.max(float(np.linalg.norm(v) / length)) > 1 + _MARGIN:
        raise GrowthError


def _error(
    series: ResolventSeries, prepared: PreparedMatrix, skew: float, function: Function
) -> float:
    """Return the error in the ∞-norm. Rounding of no pattern has √n times its 2-norm there."""
    n, unit = prepared.A.shape[0], _ROUNDINGS * UNIT_ROUNDOFF
    backward = unit * (prepared.norm + pole_for(function)) + skew
    summing = unit * np.abs(series.coefficients).sum() + 2 * series.tolerance
    start, slope = function.line
    line = UNIT_ROUNDOFF * (start - slope * prepared.norm)
    return float(series.slope * backward + math.sqrt(n) * summing + line)
