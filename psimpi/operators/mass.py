"""A mass matrix M: checking that it is Hermitian positive definite, and solving with it."""

from collections.abc import Callable
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve, eigvalsh_tridiagonal

from psimpi.array_types import UNIT_ROUNDOFF, Array
from psimpi.backends import superlu
from psimpi.backends.mpi import on_root, unlimited
from psimpi.costs import RATES
from psimpi.distributed import krylov
from psimpi.distributed.halo import Halo
from psimpi.distributed.lu import LU
from psimpi.distributed.matrix import DistMatrix, assemble
from psimpi.distributed.rows import SparseRows
from psimpi.distributed.sparse import from_columns
from psimpi.errors import InputError, NumericalError, SingularError
from psimpi.operators import solvers
from psimpi.operators.fill import forecast_fill
from psimpi.operators.storage import Storage

# With a unit diagonal, a finite element mass matrix has a condition number of 4 to 100 on any
# mesh, and conjugate gradients need fewer steps than this. One that needs more is factored.
_MOST_STEPS = 250
_PROOF = 1e-12  # a random vector has a larger component than this along any eigenvector
_SINGLE_SKEW = 16 * 2.0**-24  # of a row: the roundings in assembling two entries
_MOST_REFINEMENTS = 12
_SOLVES_A_CALL = 200
_DENSE_SHARE = 0.1  # of entries, above which LAPACK factors quicker than SuperLU
_SMALL_FACTORS = 1 << 21  # entries that every rank may hold, whatever its share of a dense matrix


class Mass:
    """M, or an InputError that says why it is no mass matrix. All methods are collective.

    `scales` is diag(M)^(−1/2). The eigenvalues of M, scaled by that on both sides, lie in about
    `interval`.
    """

    def __init__(self, rows: SparseRows, storage: Storage, notify: Callable[[str], None]) -> None:
        self.rows, self._layout = rows, rows.layout
        self._planned_ranks = storage.ranks  # a dry run measures on one, for any number
        self.multiply = Halo(rows).multiply
        self._solver: solvers.Solver | None = None
        self.diagonal = diagonal = rows.diagonal()
        bad = np.flatnonzero(~(diagonal.real > 0))
        if row := self._layout.largest(bad + 1.0 + self._layout.mine.start):
            raise _refusal(f"its diagonal entry in row {row:.0f} (counting from 1) is not positive")
        self.scales = 1 / np.sqrt(diagonal.real)
        if not krylov.is_hermitian(self._scaled, self._layout):
            self.rows = rows = self._hermitian_part()
            self.multiply, self.diagonal = Halo(rows).multiply, rows.diagonal()
            diagonal = self.diagonal
        self.is_diagonal = not self._layout.largest(rows.abs_sums() - np.abs(diagonal))
        self.steps, self.interval = (0, (1.0, 1.0)) if self.is_diagonal else self._measure()
        if self.steps == _MOST_STEPS:
            if not solvers.is_definite(rows, storage, notify):
                raise _refusal("it has an eigenvalue that is not positive")
            try:
                self._solver = solvers.solver_for(rows, storage, notify)
            except SingularError:
                raise _refusal("it is singular") from None
            self.interval = min(self.interval[0], self._least_eigenvalue()), self.interval[1]
        if not self.interval[0] > 100 * UNIT_ROUNDOFF:
            raise _refusal("it is singular to working precision")

    @property
    def condition(self) -> float:
        """The condition number of the scaled matrix, which multiplies the rounding of a solve."""
        return self.interval[1] / self.interval[0]

    @property
    def solve_seconds(self) -> float:
        """A forecast of one solve, on one core."""
        is_factored = self._solver is not None or self._planned_ranks == 1
        return min(self._costs) if is_factored else self._costs[0]

    def solve(self, b: Array) -> Array:
        """Return M⁻¹·b to rounding, for one vector."""
        if self.is_diagonal:
            return np.asarray(b / self.diagonal)
        if self._solver is None and self._layout.comm.size == 1 and self._costs[1] < self._costs[0]:
            self._solver = solvers.SuperluSolver(self.rows)
        if self._solver is not None:
            return self._by_factors(self._solver, b)
        size = self._layout.norms(self.scales * b)[0]
        if not 0 < size < np.inf:
            return b
        residual = (self.scales * b / size).astype(np.result_type(b, self.rows.local.dtype))
        x, direction, square = np.zeros_like(residual), residual.copy(), 1.0
        for _ in range(2 * _MOST_STEPS):
            image = self._scaled(direction)
            length = square / self._layout.dot(direction, image).real
            x += length * direction
            residual -= length * image
            before, square = square, self._layout.dot(residual, residual).real
            if self._layout.largest(np.array(square)) <= UNIT_ROUNDOFF**2:
                break
            direction = residual + square / before * direction
        return np.asarray(size * self.scales * x)

    def inverse_times(self, a: DistMatrix) -> DistMatrix:
        """Return M⁻¹·A. Where M's factors are small, each rank has all, for its own columns."""
        if self.is_diagonal:
            return a.like(a.local / self._layout.whole(self.diagonal)[a.rows, np.newaxis])
        most = max(a.shape[0] ** 2 / (4 * a.grid.size), _SMALL_FACTORS)
        if a.grid.size > 1 and forecast_fill(self.rows).entries > most:
            return self._by_dense_factors(a)
        whole = sparse.vstack(unlimited(self._layout.comm).allgather(self.rows.local))
        solve: Any
        if whole.nnz > _DENSE_SHARE * a.shape[0] ** 2:
            factors = cho_factor(whole.toarray())
            solve = lambda b: cho_solve(factors, b)  # noqa: E731
        else:
            solve = superlu.lu_factors(whole, 0.0).solve
        a = a.like(a.local.astype(np.result_type(a.dtype, whole.dtype), copy=False))
        if a.grid.size == 1 and a.dtype == whole.dtype:
            return a.like(np.ascontiguousarray(solve(a.local)))

        def columns(indices: Array) -> list[tuple[int, Array]]:
            return [(0, solve(np.equal.outer(np.arange(a.shape[0]), indices).astype(whole.dtype)))]

        return from_columns(a, 1, columns)[0] @ a

    def destroy(self) -> None:
        """Free the factors, if there are any."""
        if self._solver is not None:
            self._solver.destroy()

    def _hermitian_part(self) -> SparseRows:
        """Return (M + Mᴴ)/2, if M has single precision and is Hermitian to that."""
        m, adjoint = self.rows.local, self.rows.adjoint().local
        with np.errstate(over="ignore"):
            single = m.data.astype(np.complex64 if m.dtype.kind == "c" else np.float32)
        skew = self.scales * Halo(self.rows.like(abs(m - adjoint))).multiply(self.scales)
        size = self.scales * Halo(self.rows.like(abs(m))).multiply(self.scales)
        if self._layout.largest(np.append(skew > _SINGLE_SKEW * size, single != m.data)):
            raise _refusal("it differs from its conjugate transpose")
        return self.rows.like((m + adjoint) / 2)

    @cached_property
    def _costs(self) -> tuple[float, float]:
        """The seconds of a solve by conjugate gradients, and by factors with a share of theirs."""
        fill, entries = forecast_fill(self.rows), self.rows.entry_count + 10 * self._layout.n
        by_factors = fill.solve_seconds + fill.factor_seconds / _SOLVES_A_CALL
        return 1.3 * self.steps * (entries * RATES.vector_entry + 15 * RATES.step_call), by_factors

    def _by_dense_factors(self, a: DistMatrix) -> DistMatrix:
        """Return M⁻¹·A by a distributed LU. A unit diagonal keeps a graded mesh from harming it."""
        dtype, scales = np.result_type(a.dtype, self.diagonal), self._layout.whole(self.scales)
        m = assemble(a.shape, dtype, [self.rows.entries()], a.grid, a.block)
        by_row = scales[a.rows, np.newaxis]
        m.local *= by_row
        m.local *= scales[a.cols]
        x = LU(m).solve(a.like((by_row * a.local).astype(dtype, copy=False)))
        x.local *= by_row
        return x

    def _by_factors(self, solver: solvers.Solver, b: Array) -> Array:
        x = solver.solve(b)
        if solver.name == "scipy":
            return x
        # PETSc's options may have chosen an inexact solver.
        for _ in range(_MOST_REFINEMENTS):
            residual = b - self.multiply(x)
            size = self._layout.norms(x / self.scales)[0]
            if self._layout.norms(self.scales * residual)[0] <= 100 * UNIT_ROUNDOFF * size:
                return x
            x = x + solver.solve(residual)
        if solver.fall_back("its solves with the mass matrix were inexact"):
            return self._by_factors(solver, b)
        raise NumericalError("solves with the mass matrix are inexact; lower -psimpi_ksp_rtol")

    def _scaled(self, x: Array) -> Array:
        return np.asarray(self.scales * self.multiply(self.scales * x))

    def _measure(self) -> tuple[int, tuple[float, float]]:
        """Follow conjugate gradients on a random vector. They converge only for a definite M."""
        alphas, betas = [], [0.0]
        pivot = residual = 1.0
        for alpha, beta in islice(krylov.lanczos(self._scaled, self._layout), _MOST_STEPS):
            pivot = alpha - betas[-1] ** 2 / pivot
            if self._layout.largest(np.array(not pivot > 0)):
                raise _refusal("it has an eigenvalue that is not positive")
            alphas.append(alpha)
            betas.append(beta)
            residual *= beta / pivot
            if self._layout.largest(np.array(residual)) < _PROOF:
                break
        values = on_root(self._layout.comm, lambda: eigvalsh_tridiagonal(alphas, betas[1:-1]))
        return len(alphas), (0.95 * float(values[0]), 1.05 * float(values[-1]))

    def _least_eigenvalue(self) -> float:
        """Estimate it by inverse iteration."""

        def inverse(x: Array) -> Array:
            return np.asarray(self.solve(x / self.scales) / self.scales)

        layout = self._layout
        return 0.5 / krylov.power_method(inverse, layout.random(0), layout.length, 12)[0]


def _refusal(cause: str) -> InputError:
    return InputError(f"the mass matrix must be Hermitian positive definite, but {cause}")
