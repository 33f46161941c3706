"""Functions of a matrix on vectors: the choice of the way, for the library and the program."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from mpi4py import MPI

from psimpi.action.backend import Backend, ScipyBackend
from psimpi.action.convergence import Watcher
from psimpi.action.dense import by_dense
from psimpi.action.functions import Function, Term
from psimpi.action.krylov import Applied, by_krylov
from psimpi.action.petsc_backend import petsc_backend
from psimpi.action.rows import Rows
from psimpi.array_types import Array
from psimpi.backends.mpi import together
from psimpi.backends.petsc import Module
from psimpi.computing import compute
from psimpi.dense.task import Outcome, Task
from psimpi.distributed.grid import default_grid
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.redistribute import assemble
from psimpi.errors import InputError
from psimpi.report import Report, RunLayout, Seconds
from psimpi.submatrices import Entries

# Up to this order the whole function is no larger than a Krylov basis may grow, and never fails
# to converge.
DENSE_UP_TO = 300
_LARGEST_ENTRY = 1e300  # leaves room for the sums along a row

PROBLEMS = {"from_average": 1, "constant_source": 1, "linear_source": 2}  # the ℓ of each


@dataclass(frozen=True)
class Request:
    """What is wanted: the sum of `functions` of factor·A, each on its input times its weight."""

    task: Task
    tol: float
    factor: float
    functions: tuple[Function, ...]
    weights: tuple[float, ...]

    @classmethod
    def product(cls, task: Task, tol: float) -> "Request":
        """f(A)·b. ψ_0(A) is exp(−A)."""
        if task.ell == 0:
            return cls(task, tol, -1 if task.function == "psi" else 1, (Function("phi", 0),), (1,))
        return cls(task, tol, 1, (Function(task.function, task.ell),), (1,))

    @classmethod
    def problem(cls, kind: str, T: float, tol: float) -> "Request":
        """ψ_1(TA)·f, or the source ψ_ℓ(TA)·(uT − exp(TA)·u0)/T^ℓ from the inputs uT and u0.

        ψ_ℓ·exp is one function here: ψ_ℓ would multiply the error of exp(TA)·u0 by ‖TA‖.
        """
        ell = PROBLEMS[kind]
        task, psi = Task("psi", ell), Function("psi", ell)
        if kind == "from_average":
            return cls(task, tol, T, (psi,), (1,))
        weight = 1 / T if ell == 1 else 1 / T / T
        return cls(task, tol, T, (psi, Function("psi_exp", ell)), (weight, -weight))

    def terms(self, inputs: Sequence[Array]) -> list[Term]:
        """Pair the functions with their inputs, as columns."""
        parts = zip(self.functions, self.weights, inputs, strict=True)
        with np.errstate(all="ignore"):
            return [Term(f, c * (x[:, None] if x.ndim == 1 else x)) for f, c, x in parts]


@dataclass(frozen=True)
class Answer:
    """The result, and how it was reached."""

    request: Request
    applied: Applied
    n: int
    solver: Literal["dense", "scipy", "petsc"]
    grid: tuple[int, int]
    block: int
    outcomes: Sequence[Outcome] = ()

    def holding(self, vectors: Array) -> "Answer":
        """Return the answer with its vectors in another form."""
        return replace(self, applied=replace(self.applied, vectors=vectors))

    @property
    def warnings(self) -> tuple[str, ...]:
        """A sentence, if rounding keeps the result from its tolerance."""
        error, tol = self.applied.error_estimate, self.request.tol
        if error <= tol:
            return ()
        sentence = (
            f"The relative error of the result may be as large as {error:.1e}, above the tolerance "
            f"{tol:g}: rounding in the work with A sets that floor, and more steps cannot help."
        )
        return (sentence,)

    def report(
        self,
        comm: MPI.Intracomm,
        seconds: Seconds,
        assembler: str | None = None,
        warnings: Sequence[str] = (),
    ) -> Report:
        """Describe the run, given this rank's `seconds`. Collective."""
        last = self.outcomes[-1] if self.outcomes else Outcome(0, 0.0, 0.0, "double", (), ())
        whole = replace(
            last,
            products=sum((outcome.products for outcome in self.outcomes), 0.0),
            error_estimate=self.applied.error_estimate,
            warnings=(*warnings, *self.warnings),
        )
        layout = RunLayout(comm, self.n, self.grid, self.block)
        report = Report.of(self.request.task, whole, layout, seconds, assembler)
        return replace(report, solver=self.solver, steps=self.applied.steps)


def apply_dense(a: DistMatrix, request: Request, inputs: Sequence[Array]) -> Answer:
    """Answer by the whole functions. Every rank passes and gets whole vectors. Collective."""
    if request.factor != 1:
        with np.errstate(over="ignore"):
            a = request.factor * a
    applied, outcomes = by_dense(lambda task: compute(a, task), request.terms(inputs))
    return Answer(request, applied, a.shape[0], "dense", a.grid.shape, a.block, outcomes)


def apply_sparse(
    a: Rows,
    petsc: Module | None,
    request: Request,
    inputs: Sequence[Array],
    watch: Watcher = lambda _steps, _error: None,
) -> Answer:
    """Answer for a sparse matrix. Each rank passes and gets its rows of the vectors. Collective.

    Without `petsc`, the matrix is on one rank.
    """
    _require_finite(a, request.factor)
    if a.n <= DENSE_UP_TO:
        return _apply_small(a, request, inputs)
    dtype = a.local.dtype if petsc is None else petsc.ScalarType
    scaled = a.like((request.factor * a.local).astype(dtype, copy=False))
    opened: AbstractContextManager[Backend]
    opened = nullcontext(ScipyBackend(scaled)) if petsc is None else petsc_backend(petsc, scaled)
    with opened as backend:
        applied = by_krylov(backend, request.terms(inputs), request.tol, watch)
    if not any(np.iscomplexobj(x) for x in (a.local.data, *inputs)):  # PETSc may be complex
        applied = replace(applied, vectors=applied.vectors.real)
    block = max(span.stop - span.start for span in a.spans)
    solver: Literal["scipy", "petsc"] = "scipy" if petsc is None else "petsc"
    return Answer(request, applied, a.n, solver, (a.comm.size, 1), block)


def _apply_small(a: Rows, request: Request, inputs: Sequence[Array]) -> Answer:
    """Answer for a small sparse matrix by the whole functions. Collective."""
    entries = a.local.tocoo()
    piece = Entries(entries.row + a.mine.start, entries.col, entries.data)
    dense = assemble((a.n, a.n), a.local.dtype, [piece], default_grid(a.comm))
    answer = apply_dense(dense, request, [a.whole(x) for x in inputs])
    return answer.holding(answer.applied.vectors[a.mine])


def _require_finite(a: Rows, factor: float) -> None:
    """Raise InputError unless factor·A has room in double precision. Collective."""
    first = a.mine.start
    with together(a.comm), np.errstate(all="ignore"):
        values = a.local.data
        for k in np.flatnonzero(~np.isfinite(values))[:1]:
            row = first + np.searchsorted(a.local.indptr, k, side="right")
            raise InputError(
                f"the matrix holds {'Inf' if np.isinf(values[k]) else 'NaN'} at row {row}, column "
                f"{a.local.indices[k] + 1} (counting from 1); every entry must be finite"
            )
        if not np.abs(values).max(initial=0) * abs(factor) < _LARGEST_ENTRY:
            raise InputError(
                f"the scaled matrix has entries above {_LARGEST_ENTRY:g}; scale it down"
            )
