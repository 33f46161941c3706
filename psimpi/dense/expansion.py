"""The route for a sparse matrix that takes no dense product: an expansion, on every unit vector.

Columns are independent, so the ranks exchange nothing but the result.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from psimpi.array_types import TINY, UNIT_ROUNDOFF, Array, Sparse
from psimpi.backends import kernels
from psimpi.backends.mpi import SERIAL
from psimpi.costs import RATES
from psimpi.dense import precision
from psimpi.dense.evaluate import Run, dense_plan
from psimpi.dense.journal import Journal
from psimpi.distributed import powers
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.resolvents import Resolvents
from psimpi.distributed.rows import RowLayout, SparseRows
from psimpi.distributed.sparse import add_sparse, bandwidth
from psimpi.errors import SingularError, StalledError
from psimpi.expansion.fractions import partial_fractions
from psimpi.expansion.region import Region, enclosing_poles, proper
from psimpi.expansion.series import Expansion, expand
from psimpi.operators.fill import Fill, forecast_fill
from psimpi.operators.operator import Operator
from psimpi.planning.planner import Offers, Plan
from psimpi.scalar.function import Function
from psimpi.scalar.phi import function_of
from psimpi.spectrum import real
from psimpi.spectrum.gershgorin import numerical_range_corners
from psimpi.spectrum.shapes import Box, Ellipse
from psimpi.tasks import Level, Task

_TYPICAL_POLES = 7
_MARGINS = (1.1, 1.2, 1.4)  # of an ellipse round the range; a wider one has more poles, fewer terms
_MOST_DEGREE = 4096
_LARGEST_RANGE = 2e4  # a larger one has too many of both
_FACTOR_BYTES, _FACTOR_SHARE, _SMALL_FACTORS = 20, 4, 48e6  # an entry; matrices a rank; bytes


class _Found(NamedTuple):
    """An expansion, and about the function's norm. With `times_z` the series is multiplied by z."""

    expansion: Expansion
    size: float
    times_z: bool = False


@dataclass(frozen=True)
class _Secant(Function):
    """(g(z) − g(0))/z, for the remainder g of f."""

    f: Function

    def values(self, x: Array) -> Array:
        return np.asarray((self.f.remainder_at(x) - self.f.remainder_at(np.zeros(1))) / x)


def plans(operator: Operator, task: Task) -> Offers[Run]:
    """It suits a sparse, well scaled A, if an expansion to the last digit is short enough."""
    is_free = task.method == "auto" and task.shortcuts and task.precision != "extended"
    if task.lower or not (is_free and operator.n and kernels.library()):
        return
    storing = RATES.stored_entry * operator.n**2 / operator.ranks
    yield storing + RATES.search_call
    if (S := _sparse(operator)) is None:
        return
    f = function_of(task)
    yield from _offer(operator, task, S, "partial fractions", _fractions)
    yield 3 * storing + RATES.search_call  # even a short series takes twice as long as storing
    yield from _offer(operator, task, S, "Chebyshev", _on_interval)
    yield from _offer(
        operator, task, S, "Chebyshev" if f.is_entire else "poles taken out", _on_ellipse
    )


def _offer(
    operator: Operator,
    task: Task,
    S: Sparse,
    name: str,
    find: Callable[[Operator, Sparse, Function, float], _Found | None],
) -> Iterator[Plan[Run]]:
    """Let rank 0 find an expansion, and offer it unless its error is known to be too large."""
    f = function_of(task)

    def search() -> tuple[_Found, float, float] | None:
        try:
            found = find(operator, S, f, max(UNIT_ROUNDOFF / 2, task.tol / 40))
        except StalledError:
            return None
        return found and (found, *_cost(operator, S, found.expansion))

    if (known := operator.decide((find, f, task.tol), search)) is None:
        return
    (found, seconds, factors), allowed = known, _allowed_error(operator, task)
    if not found.expansion.errors[0] <= allowed * found.size:
        return

    def method(_: Operator, __: Task, journal: Journal) -> tuple[DistMatrix, float]:
        value, error = _evaluated(found, S, operator.dense())
        norm = value.norm()
        if not (error := value.grid.max(error / max(norm, TINY))) <= allowed or norm == np.inf:
            raise StalledError("the squaring chain may do better")
        norms = {"psi_norm" if task.function == "psi" else "phi_norm": norm}
        journal.levels.append(replace(Level(0, name), **norms))  # type: ignore[arg-type]
        return value, 2 * UNIT_ROUNDOFF + error

    terms, poles = found.expansion.coefficients.shape[1], len(found.expansion.poles)
    parts = [f"a series of degree {terms - 1}"] * bool(terms)
    parts += [f"sparse solves at {poles} poles"] * bool(poles)
    steps = [" and ".join(parts), "on every column"]
    plan = dense_plan(operator, task, name, method, (seconds, 1 + len(parts), steps))
    yield replace(plan, memory=plan.memory + factors * operator.ranks)


def _allowed_error(operator: Operator, task: Task) -> float:
    """A result must be about as good as the squaring chain's, and call for no repeat."""
    # The chain's error in exp is as large as its estimate. In the others it is mostly far smaller.
    likely = 0 if task.ell else precision.likely_error(task, operator.norm() or 0.0)
    allowed = max(precision.CHAIN_DOES_BETTER, min(likely, precision.WARN_ABOVE), task.tol)
    if precision.repeats(operator.n, task, allowed):
        return task.spare or precision.worth_extending(operator.n, task)
    return allowed


def _fractions(operator: Operator, S: Sparse, f: Function, accuracy: float) -> _Found | None:
    """For a stiff matrix with a real spectrum and small factors."""
    form = _symmetrised(operator, S)
    if not (form and f.limit and f.t.real > 0 and _factors_fit(operator, S, _TYPICAL_POLES)):
        return None
    right = 0.25 + 64 * UNIT_ROUNDOFF * abs(form.left)  # with room for the bounds' rounding
    if not (form.left < -1 and right < 10 and real.is_left_of(form, right)):
        return None
    size = _size(f, form.left, right)
    found = partial_fractions(f, form.left, right, 4 * accuracy * size / form.spread)
    return _Found(replace(found, errors=form.spread * found.errors), size) if found else None


def _on_interval(operator: Operator, S: Sparse, f: Function, accuracy: float) -> _Found | None:
    """For a real spectrum that is mildly stiff, or has a gap next to 0, as a graph's has."""
    if (form := _symmetrised(operator, S)) is None:
        return None
    left, right, has_null = real.lanczos_interval(form)
    if has_null and not f.asymptote[1]:  # only a function that grows like A can afford the factor z
        right, has_null = real.NULL * -left, False
    interval = Ellipse.inside(proper(Box(left, right), 1.0))
    if (degree := interval.exp_degree(1)) > _MOST_DEGREE and not has_null:
        return None
    size, scale = _size(f, left, 0 if has_null else right), -left if has_null else 1
    region = Region(interval, degree, np.clip(degree, 90, _MOST_DEGREE / 4))
    found = expand([_Secant(f) if has_null else f], region, real=True)
    found = found.truncated(accuracy * size / form.spread / scale)
    errors = form.spread * scale * found.errors
    if has_null:
        # An eigenvalue that rounding cannot tell from 0 gets the remainder's value at 0.
        errors += real.NULL * scale * abs(_Secant(f).at(np.array([-1e-3]))[0])
        found = replace(found, asymptotes=np.array([[f.at(np.zeros(1))[0].real, f.linear_part[1]]]))
    return _Found(replace(found, errors=errors), size, has_null)


def _on_ellipse(operator: Operator, S: Sparse, f: Function, accuracy: float) -> _Found | None:
    """For any other matrix whose numerical range has moderate imaginary parts."""
    if _symmetrised(operator, S) is not None:
        return None
    corners = numerical_range_corners(S)
    if not 0 < np.abs(corners).max() < _LARGEST_RANGE:
        return None
    core = Ellipse.through(corners)
    size = _size(f, corners.real.min(), corners.real.max())
    regions = (enclosing_poles(core, f, margin) for margin in _MARGINS)
    usable = []
    for region in [Region.for_exp(core, 1)] if f.is_entire else regions:
        is_short = region is not None and region.length <= 16 * _MOST_DEGREE
        if region and is_short and _factors_fit(operator, S, len(region.poles) / 2):
            with suppress(StalledError):
                found = expand([f], region, real=S.dtype.kind != "c")
                shrink = core.capacity / region.ellipse.capacity
                usable.append(found.truncated(accuracy * size, shrink))
    best = min(usable, key=lambda found: _cost(operator, S, found)[0], default=None)
    return _Found(best, size) if best else None


def _size(f: Function, left: float, right: float) -> float:
    """On a real interval, φ and ψ are largest at an end."""
    return float(np.abs(f.at(np.array([left, right]))).max())


def _sparse(operator: Operator) -> Sparse | None:
    """Return A in its own order, if it is sparse and well scaled. Collective."""

    def find() -> Sparse | None:
        structure = operator.structure(True)
        S = structure.sparse if structure.is_well_scaled else None
        if S is None or structure.order is None:
            return S
        back = np.argsort(structure.order)
        return S[back][:, back].sorted_indices()

    return operator.keep("sparse in its own order", find)


def _symmetrised(operator: Operator, S: Sparse) -> real.Symmetrised | None:
    return operator.keep("symmetrised, on rank 0", partial(real.symmetrised, S))


def _fill(operator: Operator, S: Sparse) -> Fill:
    rows = SparseRows(RowLayout.even(SERIAL, S.shape[0]), S)
    return operator.keep("fill, on rank 0", partial(forecast_fill, rows))


def _factors_fit(operator: Operator, S: Sparse, count: float) -> bool:
    """Every rank holds all the factors."""
    room = max(_FACTOR_SHARE * operator.n**2 * 8 / operator.ranks, _SMALL_FACTORS)
    return count < 1 or count * _fill(operator, S).entries * _FACTOR_BYTES / 2 <= room


def _cost(operator: Operator, S: Sparse, found: Expansion) -> tuple[float, float]:
    """Return the seconds, and the bytes of the factors."""
    n, degree, width = operator.n, found.coefficients.shape[1], S.dtype.itemsize // 8
    reach = min(1, (degree * bandwidth(S) + 8) / n)
    entries = (S.nnz + 2 * n) * degree * reach * width**2 * found.coefficients.itemsize / 8
    count = len(found.poles) if width == 2 else np.count_nonzero(found.poles.imag >= 0)
    fill = _fill(operator, S) if count else Fill(0, 0, 0)
    entries += (
        count * (0.8 * fill.entries + 13 * n) * width**3
    )  # complex ones go without the kernel
    column = RATES.stored_entry * n + RATES.strip_entry * entries
    seconds = (n * column + count * 2 * fill.factor_seconds) / operator.ranks
    return seconds + 6 * RATES.dense_call, count * fill.entries * _FACTOR_BYTES / 2


def _evaluated(found: _Found, S: Sparse, like: DistMatrix) -> tuple[DistMatrix, float]:
    """Return the expansion of S, and its absolute error. Collective."""
    expansion, eye = found.expansion, sparse.eye_array(S.shape[0])
    value, error, ellipse = None, float(expansion.errors[0]), expansion.ellipse
    if len(expansion.poles):
        try:
            resolvents = Resolvents(S, expansion.poles, like.grid)
        except SingularError:
            raise StalledError("a pole is an eigenvalue") from None
        (value,) = resolvents.sums([*expansion.residues], like)
        error += resolvents.rounding(expansion.residues[0])
        del resolvents
    if expansion.coefficients.size:
        centre = ellipse.centre if S.dtype.kind == "c" else ellipse.centre.real
        C, factor = (S - centre * eye) / ellipse.capacity, S if found.times_z else None
        series = powers.polynomial(C, expansion.coefficients[0], like, ellipse.delta, factor)
        if value is not None:
            series.local[...] += value.local
        value = series
    if value is None:  # the asymptote alone is enough
        value = 0 * like
    start, slope = expansion.asymptotes[0]
    add_sparse(value, start * eye + slope * S)
    return value, error
