"""The route for a Hermitian matrix that fills in: one inverse, and a series in it."""

import math

import numpy as np

from psimpi.action.hermitian_pass import hermitian_pass
from psimpi.array_types import UNIT_ROUNDOFF, Array, Sparse
from psimpi.dense.estimate import Approximation
from psimpi.dense.footprint import matrices_held
from psimpi.dense.journal import Journal
from psimpi.dense.prepared import PreparedMatrix, takes_shortcuts
from psimpi.dense.task import Snapshot, Task, Watcher
from psimpi.distributed.hermitian import skew_part
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.probes import gaussian
from psimpi.operators.operator import Operator
from psimpi.planning.route import Answer, Cost, MatrixRoute
from psimpi.planning.routes import dense_run
from psimpi.planning.routes.rational_start import RationalStartRoute

# Accuracy.
# Beside a row's sum. Rounding in Q·diag·Qᴴ leaves up to 1.3 units in an entry of A − Aᴴ, and
# up to 1.9·√n units in the sum of a row.
_MOST_SKEW_ENTRY, _MOST_SKEW_SUM = 8 * UNIT_ROUNDOFF, 4 * UNIT_ROUNDOFF
_PLAINLY_SKEW = 1e-12  # of the norm: far above the rounding in a product with a vector
# Of −(the mean eigenvalue). Nearer to 0, I − A/σ rounds away digits that the chain would keep.
_LEAST_DAMPING = {"psi": 2.0, "phi": 10.0}
_LARGEST_DIAGONAL = 6.0  # an eigenvalue is at least as large, and the series ends near there
_LARGEST_NORM = 1e100  # keeps the resolvent and its square from underflowing
_MOST_ELL = 12  # beyond this the scalar values of ψ's remainder lose a digit

# Speed and memory.
_LEAST_ORDER = 256  # below this a small error is removed by double-double, at far greater cost
_PRODUCTS = 5.5  # as measured: the inverse, about nine half products, and the passes over memory
_WIDE_BAND = 1 / 4  # of the order; in a narrower band the chain skips most tiles
_DRY_RUN_BYTES = 1 << 30  # of a dense matrix that is made only to be looked at


class ResolventSeriesRoute(MatrixRoute):
    """A Chebyshev series in (I − A/σ)⁻¹, whose degree does not grow with the norm."""

    name = "resolvent series"

    def least_seconds(self, operator: Operator, wanted: Task) -> float:
        """It takes about the same time for every matrix."""
        return self.cost(operator, wanted).seconds

    def applies(self, operator: Operator, wanted: Task) -> bool:
        """Say whether A is Hermitian to rounding and damped, and has no sparsity that pays."""
        n = operator.n
        served = wanted.method == "auto" and wanted.ell <= _MOST_ELL and operator.mass is None
        if not (served and n >= _LEAST_ORDER and takes_shortcuts(wanted, n)):
            return False
        structure = dense_run.structure_for(operator, wanted)
        if structure.sparse is None:
            fits = operator.can_multiply and n * n * operator.dtype.itemsize <= _DRY_RUN_BYTES
            if not (operator.holds_dense or fits):
                return False
        elif _is_banded(structure.sparse) or RationalStartRoute().applies(operator, wanted):
            return False
        is_well_scaled = structure.exponents is None and not structure.has_huge_rates
        return is_well_scaled and _skew(operator, wanted) < math.inf

    def cost(self, operator: Operator, wanted: Task) -> Cost:
        """Forecast the first pass."""
        steps = ["one Hermitian inverse", "a Chebyshev series in it, or the chain if exp(A) grows"]
        matrices = matrices_held(wanted)
        return dense_run.cost_with_refinements(operator, wanted, _PRODUCTS, matrices, steps)

    def run(
        self, operator: Operator, wanted: Task, watch: Watcher | None, resume: Snapshot | None
    ) -> Answer[DistMatrix]:
        """Compute the function, and go over to the chain if growth or the estimate asks for it."""

        def first_pass(prepared: PreparedMatrix, task: Task, journal: Journal) -> Approximation:
            return hermitian_pass(prepared, task, journal, _skew(operator, task))

        method = dense_run.with_refinements(operator, first_pass)
        return dense_run.run_method(operator, wanted, method, Journal(self.name, watch, resume))


def _is_banded(S: Sparse) -> bool:
    entries = S.tocoo()
    return bool(np.abs(entries.row - entries.col).max(initial=0) < _WIDE_BAND * S.shape[0])


def _skew(operator: Operator, task: Task) -> float:
    """Return ‖A − Aᴴ‖∞, or ∞ if A does not suit the series. Collective."""

    @np.errstate(all="ignore")
    def measure() -> float:
        grid, S = operator.grid, dense_run.structure_for(operator, task).sparse
        if S is not None:
            diagonal, sums = S.diagonal(), abs(S).sum(axis=1)
            gaps = abs(S - S.T.conj())
            skews, peaks = gaps.sum(axis=1), gaps.max(axis=1).toarray().ravel()
        elif _is_plainly_skew(A := operator.dense(), operator.norm() or 0.0):
            return math.inf
        else:
            diagonal, sums, (skews, peaks) = A.diagonal(), A.abs_sums(1), skew_part(A)
        # Each row is held to its own size, so that a large row cannot hide a small one's skew.
        least = np.maximum(peaks / _MOST_SKEW_ENTRY, skews / (_MOST_SKEW_SUM * operator.n**0.5))
        suits = _is_damped(diagonal.real, task) and (least <= sums).all()
        return grid.max(skews.max() if suits and sums.max() <= _LARGEST_NORM else math.inf)

    return operator.remember(("skew part", task.function), measure)


def _is_plainly_skew(A: DistMatrix, norm: float) -> bool:
    """Two products with a vector spare most matrices the transposition. Collective."""
    v = gaussian(A.shape[0], 1)[:, 0]
    return A.grid.max(np.abs(A.apply(v) - A.apply_adjoint(v)).max()) > _PLAINLY_SKEW * norm


def _is_damped(diagonal: Array, task: Task) -> bool:
    is_left = diagonal.mean() <= -_LEAST_DAMPING[task.function]
    return bool(is_left and diagonal.max() <= _LARGEST_DIAGONAL)
