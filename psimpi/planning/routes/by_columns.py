"""Routes for ψ of a sparse matrix that take no dense product: an expansion, on every unit vector.

Columns are independent, so the ranks exchange nothing but the result.
"""

from abc import abstractmethod
from collections.abc import Callable, Hashable
from typing import TypeVar

import numpy as np
from scipy import sparse

from psimpi.action import expansions
from psimpi.action.ellipse import Ellipse
from psimpi.action.expansions import Expansion
from psimpi.array_types import UNIT_ROUNDOFF, Sparse
from psimpi.backends import kernels
from psimpi.backends.mpi import SERIAL
from psimpi.dense.journal import Journal
from psimpi.dense.passes import chain_pass
from psimpi.dense.prepared import takes_shortcuts
from psimpi.dense.task import Level, Snapshot, Task, Watcher
from psimpi.distributed import powers
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.resolvents import Resolvents
from psimpi.distributed.rows import RowLayout, SparseRows
from psimpi.distributed.sparse import add_sparse, bandwidth
from psimpi.errors import SingularError
from psimpi.operators import real_spectrum
from psimpi.operators.bounds import numerical_range_corners
from psimpi.operators.fill import Fill, forecast_fill
from psimpi.operators.operator import Operator
from psimpi.planning.route import Answer, Cost, MatrixRoute
from psimpi.planning.routes import dense_run

T = TypeVar("T")

# Accuracy.
_ACCEPTED = 3e-14  # a larger estimate gives way to the chain, which may do better
_MOST_ELL = 6  # beyond this ψ's remainder is far larger than ψ(0), and its series cancels
# Speed, in seconds of a typical core, and memory.
_FROM_ORDER = 400  # below this, finding an expansion takes as long as the chain
_PASSES = 1.5e-8  # for each entry of the result, to store and to measure it
_PRODUCT_ENTRY = 9e-11  # for each entry of the matrix, column and degree
_SOLVE_ENTRY = 7e-11  # for each entry of complex factors, and column
_SOLVE_ROW = 1.2e-9
_TYPICAL_POLES = 7
_MARGINS = (
    1.1,
    1.2,
    1.4,
)  # of a contour round the range; a wider one has more poles, and fewer terms
_LARGEST_RANGE = 2e4  # a larger one has too many of both
_FACTOR_BYTES, _FACTOR_SHARE, _SMALL_FACTORS = 20, 4, 48e6  # an entry; matrices a rank; bytes


class _ByColumns(MatrixRoute):
    """What the three routes share. Each only finds its expansion."""

    @abstractmethod
    def _find(self, operator: Operator, S: Sparse, ell: int) -> Expansion | None:
        """Return the expansion for the matrix S, on rank 0 alone."""

    def least_seconds(self, operator: Operator, wanted: Task) -> float:
        """Storing the result takes this long."""
        return _PASSES * operator.n**2 / operator.ranks

    def applies(self, operator: Operator, wanted: Task) -> bool:
        """Say whether A is sparse and well scaled, and has such an expansion."""
        served = wanted.method == "auto" and wanted.function == "psi" and wanted.ell <= _MOST_ELL
        served &= wanted.precision != "extended" and operator.n >= _FROM_ORDER
        if not (served and takes_shortcuts(wanted, operator.n) and kernels.library()):
            return False
        return self._expansion(operator, wanted) is not None

    def cost(self, operator: Operator, wanted: Task) -> Cost:
        """Forecast the sparse products and solves."""
        found, n = self._expansion(operator, wanted), operator.n
        assert found is not None
        steps = [f"a series of degree {len(found.coefficients) - 1}"] * bool(found.ellipse)
        steps += [f"sparse solves at {len(found.poles)} poles"] * bool(len(found.poles))
        seconds, factors = _on_root(
            operator, (self.name, wanted.ell), lambda S: _cost(operator, S, found)
        )
        memory = (1 + len(steps)) * n * n * operator.dtype.itemsize + factors * operator.ranks
        return Cost(seconds, memory, " and ".join(steps) + ", on every column")

    def run(
        self, operator: Operator, wanted: Task, watch: Watcher | None, resume: Snapshot | None
    ) -> Answer[DistMatrix]:
        """Compute ψ, and go over to the chain if the estimate is poor. Only that saves steps."""
        chain = dense_run.with_refinements(operator, chain_pass)

        def method(A: DistMatrix, task: Task, journal: Journal) -> tuple[DistMatrix, float]:
            found = None if resume else self._expansion(operator, task)
            if found is not None:
                value, error = _evaluated(found, _sparse(operator), A)
                norm = value.norm()
                if A.grid.max(error / max(norm, 1e-300)) <= _ACCEPTED:
                    journal.levels.append(Level(0, self.name, psi_norm=norm))
                    return value, A.grid.max(2 * UNIT_ROUNDOFF + error / norm)
                del value
            return chain(A, task, journal)

        return dense_run.run_method(operator, wanted, method, Journal(self.name, watch, resume))

    def _expansion(self, operator: Operator, task: Task) -> Expansion | None:
        if _sparse(operator) is None:
            return None
        key = "expansion", self.name, task.ell
        return _on_root(operator, key, lambda S: self._find(operator, S, task.ell))


class PartialFractionsRoute(_ByColumns):
    """For a stiff matrix with a real spectrum and small factors."""

    name = "partial fractions"

    def _find(self, operator: Operator, S: Sparse, ell: int) -> Expansion | None:
        form = _symmetrised(operator, S)
        if form is None or not _factors_fit(operator, S, _TYPICAL_POLES):
            return None
        right = 0.25 + 64 * UNIT_ROUNDOFF * abs(form.left)  # with room for the bounds' rounding
        if not (form.left < -1 and right < 10 and real_spectrum.is_left_of(form, right)):
            return None
        return expansions.partial_fractions(ell, form.left, right, form.spread)


class ChebyshevMatrixRoute(_ByColumns):
    """For a real spectrum that is mildly stiff, or has a gap next to 0, as a graph's has."""

    name = "Chebyshev"

    def least_seconds(self, operator: Operator, wanted: Task) -> float:
        """Even a short series takes twice as long as storing the result."""
        return 3 * super().least_seconds(operator, wanted)

    def _find(self, operator: Operator, S: Sparse, ell: int) -> Expansion | None:
        form = _symmetrised(operator, S)
        if form is None:
            return None
        return expansions.chebyshev(ell, real_spectrum.lanczos_interval(form), form.spread)


class PolesMatrixRoute(_ByColumns):
    """For a real matrix that is far from symmetric, but whose numerical range is not high."""

    name = "poles taken out"

    def least_seconds(self, operator: Operator, wanted: Task) -> float:
        """It has a series too."""
        return 3 * super().least_seconds(operator, wanted)

    def _find(self, operator: Operator, S: Sparse, ell: int) -> Expansion | None:
        if S.dtype.kind == "c" or _symmetrised(operator, S) is not None:
            return None
        corners = numerical_range_corners(S)
        if not 0 < np.abs(corners).max() < _LARGEST_RANGE:
            return None
        core = Ellipse.through(corners)
        trials = (expansions.poles_taken_out(ell, core, margin) for margin in _MARGINS)
        usable = [x for x in trials if x and _factors_fit(operator, S, len(x.poles) / 2)]
        return min(usable, key=lambda found: _cost(operator, S, found)[0], default=None)


def _sparse(operator: Operator) -> Sparse | None:
    """Return A in its own order, if it is sparse and well scaled. Collective."""

    def find() -> Sparse | None:
        with np.errstate(all="ignore"):
            structure = operator.structure(True)
        if structure.sparse is None or structure.exponents is not None or structure.has_huge_rates:
            return None
        back = None if structure.order is None else np.argsort(structure.order)
        return (
            structure.sparse if back is None else structure.sparse[back][:, back].sorted_indices()
        )

    return operator.keep("sparse in its own order", find)


def _on_root(operator: Operator, key: Hashable, work: Callable[[Sparse], T]) -> T:
    S = _sparse(operator)
    with np.errstate(all="ignore"):
        return operator.remember(key, lambda: operator.grid.decide(lambda: work(S)))


def _symmetrised(operator: Operator, S: Sparse) -> real_spectrum.Symmetrised | None:
    return operator.keep("symmetrised, on rank 0", lambda: real_spectrum.symmetrised(S))


def _rows(S: Sparse) -> SparseRows:
    return SparseRows(RowLayout.even(SERIAL, S.shape[0]), S)


def _fill(operator: Operator, S: Sparse) -> Fill:
    return operator.keep("fill, on rank 0", lambda: forecast_fill(_rows(S)))


def _factors_fit(operator: Operator, S: Sparse, count: float) -> bool:
    """Every rank holds all the factors."""
    room = max(_FACTOR_SHARE * operator.n**2 * 8 / operator.ranks, _SMALL_FACTORS)
    return count < 1 or count * _fill(operator, S).entries * _FACTOR_BYTES / 2 <= room


def _cost(operator: Operator, S: Sparse, found: Expansion) -> tuple[float, float]:
    """Return the seconds, and the bytes of the factors."""
    n, degree, is_complex = operator.n, len(found.coefficients), S.dtype.kind == "c"
    reach = min(1, (degree * bandwidth(S) + 8) / n)
    column = _PASSES * n + _PRODUCT_ENTRY * (S.nnz + 2 * n) * degree * reach * (
        4 if is_complex else 1
    )
    count = len(found.poles) if is_complex else np.count_nonzero(found.poles.imag >= 0)
    if not count:
        return n * column / operator.ranks, 0.0
    fill = _fill(operator, S)
    column += count * (_SOLVE_ENTRY * fill.entries + _SOLVE_ROW * n) * (8 if is_complex else 1)
    seconds = (n * column + count * 2 * fill.factor_seconds) / operator.ranks
    return seconds, count * fill.entries * _FACTOR_BYTES / 2


def _evaluated(found: Expansion, S: Sparse, like: DistMatrix) -> tuple[DistMatrix, float]:
    """Return the expansion of S, and its absolute error. Collective."""
    eye, value, error = sparse.eye_array(S.shape[0]), None, found.error
    if len(found.poles):
        try:
            resolvents = Resolvents(S, found.poles, like.grid)
        except SingularError:
            return like, np.inf
        (value,) = resolvents.sums([found.residues], like)
        error += resolvents.rounding(found.residues)
        del resolvents
    if (ellipse := found.ellipse) is not None:
        C = (S - ellipse.centre.real * eye) / ellipse.capacity
        series = powers.polynomial(
            C, found.coefficients, like, ellipse.delta, S if found.times_z else None
        )
        if value is not None:
            series.local[...] += value.local
        value = series
    assert value is not None
    add_sparse(value, found.line[0] * eye + found.line[1] * S)
    return value, error
