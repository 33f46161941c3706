"""f(A) for a Hermitian A: one inverse W = (I − A/σ)⁻¹, and a Chebyshev series in W."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from psimpi.array_types import UNIT_ROUNDOFF, Array
from psimpi.backends.mpi import everywhere
from psimpi.dense.chain_route import plan_in_passes
from psimpi.dense.estimate import Approximation
from psimpi.dense.evaluate import Run
from psimpi.dense.failures import GrowthError
from psimpi.dense.footprint import matrices_held
from psimpi.dense.journal import Journal
from psimpi.dense.prepared import PreparedMatrix, structure_for, takes_shortcuts
from psimpi.distributed.hermitian import add_product, invert_negative, lower_sum, mirror
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.probes import gaussian
from psimpi.distributed.rows import RowLayout
from psimpi.distributed.sparse import bandwidth
from psimpi.errors import SingularError
from psimpi.expansion.region import Region
from psimpi.expansion.series import expand
from psimpi.operators.operator import Operator
from psimpi.planning.forecasts import dense_seconds
from psimpi.planning.planner import Offers
from psimpi.scalar.function import Function
from psimpi.scalar.phi import function_of
from psimpi.spectrum.ritz import largest_eigenvalue
from psimpi.spectrum.shapes import Box, Ellipse
from psimpi.spectrum.skew import skew_norm
from psimpi.tasks import Level, Task

# Accuracy.
_LANCZOS_STEPS = 18
_MARGIN = 0.04  # of W's interval: several times what those steps miss of a dense spectrum
_LARGEST_RESOLVENT = 2.0  # of ‖W‖₂, which magnifies the rounding; A's spectrum ends below σ/2
_SINGLE_ERROR = 2.0**-22  # of a product in single precision, relative to the product of the norms
_ROUNDINGS = 4.0  # units that the inverse, or a term of the series, is typically off by

# Of −(the mean eigenvalue), for φ and for ψ. Nearer to 0, I − A/σ rounds away digits that the
# squaring chain would keep.
_LEAST_DAMPING = (10.0, 2.0)
_LARGEST_DIAGONAL = 6.0  # an eigenvalue is at least as large, and the series ends near there
_LARGEST_NORM = 1e100  # keeps the resolvent and its square from underflowing
_MOST_ELL = 12  # beyond this the scalar values of ψ's remainder lose a digit
# Speed and memory.
_PRODUCTS = 5.5  # as measured: the inverse, about nine half products, and the passes over memory
_WIDE_BAND = 1 / 4  # of the order; in a narrower band the squaring chain skips most tiles
_MOST_DEGREE = 90  # over twice the usual one; the chain is then about as quick
_BESIDE_POWERS = 4.5  # matrices: A, its reordered copy, two partial sums, one in single precision


@dataclass(frozen=True)
class _OfResolvent(Function):
    """The remainder of f, as a function of w = 1/(1 − z/σ)."""

    f: Function
    pole: float

    def values(self, x: Array) -> Array:
        return self.f.remainder_at(self.pole * (x.real - 1) / x.real)


class _Series(NamedTuple):
    """Coefficients of T_k on W's interval, the size of those left out, and f's largest slope."""

    coefficients: Array
    tolerance: float
    slope: float

    @classmethod
    def of(cls, g: _OfResolvent, low: float, high: float, floor: float, unit: float) -> "_Series":
        """Return the series to a `unit` of its sum, or of `floor`."""
        interval = Ellipse.inside(Box(low, high))
        w = interval.points(4 * _MOST_DEGREE)[: 2 * _MOST_DEGREE].real
        values = g.at(w).real
        tolerance = unit / 4 * max(np.abs(values).max(), floor)
        found = expand([g], Region(interval, _MOST_DEGREE, 4 * _MOST_DEGREE), real=True)
        row = 2 * found.truncated(2 * tolerance).coefficients[0]  # F_k is 2·T_k, but for k = 0
        row[0] /= 2
        slope = np.abs(np.diff(values) / np.diff(g.pole / w)).max()
        return cls(row, max(tolerance, found.errors[0]), float(slope))


def plans(operator: Operator, task: Task) -> Offers[Run]:
    """It suits a damped A that is Hermitian to rounding, and has no sparsity that pays."""
    n, is_served = operator.n, task.method == "auto" and task.ell <= _MOST_ELL
    if task.lower or operator.mass or not (is_served and takes_shortcuts(task, n)):
        return
    yield dense_seconds(operator, _PRODUCTS)
    if not (operator.can_multiply and (norm := operator.norm() or math.inf) <= _LARGEST_NORM):
        return
    error = _ROUNDINGS * UNIT_ROUNDOFF * (norm + _pole_for(task) + math.sqrt(n))
    error /= max(abs(function_of(task).linear_part[1]) * norm, 1)
    steps = ["one Hermitian inverse", "a Chebyshev series in it, or the chain if exp(A) grows"]
    forecast = _PRODUCTS, matrices_held(task), steps
    plan = plan_in_passes(operator, task, "resolvent series", resolvent_pass, forecast, error)
    yield plan.seconds
    structure = structure_for(operator, task)
    S = structure.sparse
    if not structure.is_well_scaled or (S is not None and bandwidth(S) < _WIDE_BAND * n):
        return
    diagonal = (operator.dense() if S is None else S).diagonal().real
    is_damped = diagonal.mean() <= -_LEAST_DAMPING[task.inverts]
    is_damped &= diagonal.max() <= _LARGEST_DIAGONAL
    if everywhere(operator.grid.comm, is_damped) and _skew(operator, task) < math.inf:
        yield plan


def _skew(operator: Operator, task: Task) -> float:
    def measure() -> float:
        S = structure_for(operator, task).sparse
        skew = skew_norm(operator.dense() if S is None else S, operator.norm() or 0.0)
        return operator.grid.max(skew)

    return operator.remember("skew part", measure)


def _pole_for(task: Task) -> float:
    """Return a σ for about the least degree. Checkpoints hold W for this σ, so it must stay."""
    return 10.0 + 2 * task.ell if task.inverts else 20.0  # ψ's poles recede as ℓ grows


def resolvent_pass(prepared: PreparedMatrix, task: Task, journal: Journal) -> Approximation:
    """Compute the function, or raise GrowthError if the spectrum reaches too far right."""
    A, f, pole = prepared.A, function_of(task), _pole_for(task)
    saved, journal.total = journal.resumed("inversion"), 2
    if "value" in saved:
        return Approximation(saved.pop("value"), journal.levels[-1].dropped)
    if not saved:
        saved["resolvent"] = _negative_resolvent(A, pole)
        journal.levels.append(Level(0, "resolvent"))
        journal.mark("inversion", "resolvent", saved)
    X = saved.pop("resolvent")
    low, high = _interval(X, 1 / (1 + prepared.norm / pole))
    # The asymptote's smallest diagonal entry: in a graded matrix, a norm would swamp some rows.
    start, slope = f.linear_part
    least = float(np.abs(start + slope * A.diagonal().real).min())
    coarse = max(task.spare / (16 * math.sqrt(A.shape[0])), UNIT_ROUNDOFF)
    series = A.grid.decide(lambda: _Series.of(_OfResolvent(f, pole), low, high, least, coarse))
    if len(series.coefficients) - 1 > _MOST_DEGREE:
        raise GrowthError
    X.local *= -4 / (high - low)
    X.local[X.on_diagonal()] -= 2 * (high + low) / (high - low)
    value = _summed(X, series, int(matrices_held(task) - _BESIDE_POWERS))
    del X
    if slope:
        value = DistMatrix.combination([(1, value), (slope, A)], start)

    # Rounding in I − A/σ and its inverse acts like a change in A, as A's skew part does. Rounding
    # in the sum has no pattern, so its ∞-norm is √n times its 2-norm.
    unit = _ROUNDINGS * UNIT_ROUNDOFF
    change = unit * (prepared.norm + pole) + _skew(prepared.operator, task)
    summing = unit * np.abs(series.coefficients).sum() + 2 * series.tolerance
    error = float(series.slope * change + math.sqrt(A.shape[0]) * summing)
    error += UNIT_ROUNDOFF * (start - slope * prepared.norm).real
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
    layout = RowLayout.even(X.grid.comm, X.shape[0])
    largest = largest_eigenvalue(
        lambda v: -X.apply(layout.whole(v))[layout.mine], layout, _LANCZOS_STEPS
    )
    if not largest <= _LARGEST_RESOLVENT:
        raise GrowthError
    return low * (1 - _MARGIN), largest * (1 + _MARGIN)


def _summed(X: DistMatrix, series: _Series, most_powers: int) -> DistMatrix:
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
    table = _grouped(series.coefficients, stride) / 2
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


def _grouped(coefficients: Array, stride: int) -> Array:
    """Return the table q with Σ c_k·T_k = Σ q[j, i]·T_i·T_{j·stride}, for i up to the stride.

    Only the last row uses i = stride. It follows from T_{m+i} = 2·T_i·T_m − T_{m−i}.
    """
    rest = np.array(coefficients, float)
    last = (len(rest) - 2) // stride
    table = np.zeros((last + 1, stride + 1))
    for k in range(len(rest) - 1, -1, -1):
        j = min(k // stride, last)
        i = k - j * stride
        table[j, i] = rest[k]
        if i and j:
            table[j, i] *= 2
            rest[k - 2 * i] -= rest[k]
    return table
