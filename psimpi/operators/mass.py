"""A mass matrix M: checking that it is Hermitian positive definite, and solving with it."""

from collections.abc import Callable
from functools import cache, cached_property
from itertools import islice
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve, eigvalsh_tridiagonal, get_lapack_funcs

from psimpi.array_types import UNIT_ROUNDOFF, Array
from psimpi.backends import row_passes, superlu
from psimpi.backends.mpi import on_root, unlimited
from psimpi.costs import RATES
from psimpi.distributed import krylov
from psimpi.distributed.halo import Halo
from psimpi.distributed.linear_systems import conjugate_gradients
from psimpi.distributed.lu import LU
from psimpi.distributed.matrix import DistMatrix, assemble
from psimpi.distributed.rows import SparseRows
from psimpi.distributed.sparse import from_columns
from psimpi.errors import InputError, NumericalError, SingularError
from psimpi.operators import solvers
from psimpi.operators.fill import forecast_fill, iteration_seconds
from psimpi.operators.storage import Storage

# With a unit diagonal, a finite element mass matrix has a condition number of 4 to 100 on any
# mesh, and conjugate gradients need fewer steps than this. One that needs more is factored.
_MOST_STEPS = 250
_PROOF = 1e-10  # a random vector has a larger component than this along any eigenvector
_SKEW = 16 * UNIT_ROUNDOFF  # of a row: the roundings in assembling two entries,
_SINGLE_SKEW = 16 * 2.0**-24  # and the same in single precision
_MOST_REFINEMENTS = 12
_SOLVES_A_CALL = 200
_SMALL_ORDER = 300  # up to which dense factors take less time than those steps
_WELL_POSED = 1e-3  # a least eigenvalue that needs no closer look
_DENSE_SHARE = 0.1  # of entries, above which LAPACK factors quicker than SuperLU
_SMALL_FACTORS = 1 << 21  # entries that every rank may hold, whatever its share of a dense matrix


class Mass:
    """M, or an InputError that says why it is no mass matrix. All methods are collective.

    `scales` is diag(M)^(−1/2). One that `is_small` has dense factors, which took less time than an
    iteration would.
    """

    def __init__(self, rows: SparseRows, storage: Storage, notify: Callable[[str], None]) -> None:
        self.rows, self._layout, self._halo = rows, rows.layout, Halo(rows)
        self._storage, self._notify = storage, notify
        self._solver: solvers.Solver | None = None
        discs = row_passes.discs(rows.local) if self._layout.comm.size == 1 else None
        self.diagonal = diagonal = discs[0] if discs else rows.diagonal()
        bad = np.flatnonzero(~(diagonal.real > 0))
        if row := self._layout.largest(bad + (1.0 + self._layout.mine.start)):
            raise _refusal(f"its diagonal entry in row {row:.0f} (counting from 1) is not positive")
        self.scales = 1 / np.sqrt(diagonal.real)
        is_plain = discs and (discs[1][3] + np.abs(diagonal.imag) <= _SKEW * diagonal.real).all()
        if not (is_plain or krylov.is_hermitian(self._scaled, self._layout)):
            self.rows, discs = self._hermitian_part(), None
            self._halo, self.diagonal = Halo(self.rows), self.rows.diagonal()
        others = discs[1][0] if discs else self.rows.abs_sums() - np.abs(self.diagonal)
        self.is_diagonal = not self._layout.largest(others)
        self._factors = None if self.is_diagonal else self._dense_factors()
        self.is_small = self._factors is not None
        if not (self.is_small or self.interval[0] > 100 * UNIT_ROUNDOFF):
            raise _refusal("it is singular to working precision")

    @cached_property
    def interval(self) -> tuple[float, float]:
        """About the ends of M's spectrum, with M scaled to a unit diagonal."""
        if self._factors is not None:
            return self._factors[1], self._layout.largest(
                self.scales * (abs(self.rows.local) @ self.scales)
            )
        steps, least, most = self._measured
        if steps < _MOST_STEPS:
            return least, most
        if not solvers.is_definite(self.rows, self._storage, self._notify):
            raise _refusal("it has an eigenvalue that is not positive")
        try:
            self._solver = solvers.solver_for(self.rows, self._storage, self._notify)
        except SingularError:
            raise _refusal("it is singular") from None
        return min(least, self._least_eigenvalue()), most

    @property
    def condition(self) -> float:
        """The condition number of the scaled matrix, which multiplies the rounding of a solve."""
        return self.interval[1] / self.interval[0]

    @property
    def solve_seconds(self) -> float:
        """A forecast of one solve among many, on one core."""
        if self.is_small:
            return 2 * self._layout.n**2 * RATES.array_entry + 5 * RATES.step_call
        may_factor = self._solver is not None or self._storage.ranks == 1
        return min(self._iterating, self._factoring) if may_factor else self._iterating

    @property
    def least_seconds(self) -> float:
        """A lower bound on that, which measures nothing."""
        return 0.0 if self.is_diagonal else self.rows.entry_count * RATES.solve_entry

    def multiply(self, x: Array) -> Array:
        """Return M·x."""
        is_often = x.ndim == 1 and self._layout.n > _SMALL_ORDER
        return self._halo.multiply_often(x) if is_often else self._halo.multiply(x)

    def solve(self, b: Array, *, is_often: bool = True) -> Array:
        """Return M⁻¹·b to rounding, for one vector. Factors pay only if this `is_often` done."""
        if self.is_diagonal:
            return np.asarray(b / self.diagonal)
        if self.is_small:
            return self.solve_small(b)
        may_factor = self._solver is None and is_often and self._layout.comm.size == 1
        if may_factor and self._factoring < self._iterating:
            self._solver = solvers.SuperluSolver(self.rows)
        if self._solver is not None:
            return self._by_factors(self._solver, b)
        size = self._layout.length(self.scales * b)
        if not 0 < size < np.inf:
            return b
        start = (b / size).astype(np.result_type(b, self.diagonal))
        iterates = conjugate_gradients(self._halo, self.scales**2, None, self._layout, start)
        for x, residual in islice(iterates, 2 * _MOST_STEPS):  # noqa: B007 (the last x is wanted)
            if residual <= UNIT_ROUNDOFF:
                break
        return size * x

    def solve_small(self, b: Array) -> Array:
        """Return M⁻¹·b for a vector or a block, if M `is_small`."""
        assert self._factors is not None
        potrs, scales = _lapack("potrs", np.result_type(b, self.diagonal)), self.scales
        scales = scales if b.ndim == 1 else scales[:, np.newaxis]
        return np.ascontiguousarray(scales * potrs(self._factors[0], scales * b)[0])

    def inverse_times(self, a: DistMatrix) -> DistMatrix:
        """Return M⁻¹·A. Where M's factors are small, each rank has all, for its own columns."""
        if self.is_diagonal:
            return a.like(a.local / self._layout.whole(self.diagonal)[a.rows, np.newaxis])
        if self.is_small:
            return a.like(self.solve_small(a.local))
        most = max(a.shape[0] ** 2 / (4 * a.grid.size), _SMALL_FACTORS)
        if a.grid.size > 1 and forecast_fill(self.rows, is_hermitian=True).entries > most:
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

    def _dense_factors(self) -> tuple[Array, float] | None:
        """Return the scaled matrix's Cholesky factor and 1/‖its inverse‖₁, if it is small."""
        if self._storage.ranks > 1 or self._layout.n > _SMALL_ORDER:
            return None
        m, dtype = self.rows.local.toarray(), self.diagonal.dtype
        m *= np.multiply.outer(self.scales, self.scales)
        factor, failed = _lapack("potrf", dtype)(m)
        least = 0.0 if failed else float(_lapack("pocon", dtype)(factor, 1.0)[0])
        return (factor, least) if least > _WELL_POSED else None

    @property
    def _iterating(self) -> float:
        """The seconds of a solve by conjugate gradients."""
        return 1.6 * self._measured[0] * iteration_seconds(self.rows.entry_count, self._layout.n)

    @cached_property
    def _factoring(self) -> float:
        """The same by factors, with a share of their own."""
        fill = forecast_fill(self.rows, is_hermitian=True)
        return fill.solve_seconds + fill.factor_seconds / _SOLVES_A_CALL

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

    @cached_property
    def _measured(self) -> tuple[int, float, float]:
        """The steps of conjugate gradients on a random vector, and the interval that they find.

        They converge only for a definite M.
        """
        if self.is_diagonal:
            return 0, 1.0, 1.0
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
        return len(alphas), 0.95 * float(values[0]), 1.05 * float(values[-1])

    def _least_eigenvalue(self) -> float:
        """Estimate it by inverse iteration."""

        def inverse(x: Array) -> Array:
            return np.asarray(self.solve(x / self.scales) / self.scales)

        layout = self._layout
        return 0.5 / krylov.power_method(inverse, layout.random(0), layout.length, 12)[0]


@cache
def _lapack(name: str, dtype: np.dtype[Any]) -> Any:
    return get_lapack_funcs(name, dtype=dtype)


def _refusal(cause: str) -> InputError:
    return InputError(f"the mass matrix must be Hermitian positive definite, but {cause}")
