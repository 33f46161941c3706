"""Solvers for a sparse matrix on any ranks: PETSc's where it runs, and else SuperLU on rank 0."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from psimpi.array_types import UNIT_ROUNDOFF, Array
from psimpi.backends import petsc_solver, superlu
from psimpi.backends.mpi import everywhere, on_root, unlimited
from psimpi.backends.petsc import destroying
from psimpi.distributed.rows import SMALL_ENTRIES, SparseRows
from psimpi.errors import SingularError
from psimpi.operators.iterative import IterativeSolver
from psimpi.operators.storage import Storage


class Solver(Protocol):
    """Solves with one matrix. All methods are collective."""

    name: str

    def solve(self, b: Array) -> Array:
        """Return this rank's rows of the solution, for one real or complex vector."""

    def fall_back(self, cause: str) -> bool:
        """Change to a more accurate method if there is one, and say if so."""

    def destroy(self) -> None:
        """Free the factors."""


class SuperluSolver:
    """SuperLU's factors on rank 0. A singular matrix raises SingularError."""

    name = "scipy"

    def __init__(self, matrix: SparseRows) -> None:
        self._layout, self._is_real = matrix.layout, matrix.local.dtype.kind != "c"
        whole = matrix.on_root("factor them", lambda _: None)  # `solver_for` has told the user
        self._factors: Any = None if whole is None else superlu.solving_factors(whole)
        if not everywhere(self._layout.comm, whole is None or self._factors is not None):
            raise SingularError("the matrix cannot be factored")

    def solve(self, b: Array) -> Array:
        """Return this rank's rows of the solution. Collective."""
        if self._is_real and b.dtype.kind == "c":
            return self.solve(b.real) + 1j * self.solve(b.imag)
        comm = self._layout.comm
        if comm.size == 1:
            return np.asarray(self._factors.solve(b))
        parts = unlimited(comm).gather(b, root=0)
        if parts is not None:
            x = self._factors.solve(np.concatenate(parts))
            parts = [x[span] for span in self._layout.spans]
        return np.asarray(unlimited(comm).scatter(parts, root=0))

    def fall_back(self, cause: str) -> bool:  # noqa: ARG002
        """Say that there is no other method."""
        return False

    def destroy(self) -> None:
        """Free the factors."""
        self._factors = None


def solver_for(matrix: SparseRows, storage: Storage, notify: Callable[[str], None]) -> Solver:
    """Return a solver for a matrix that was made from `storage`. Collective."""
    comm, petsc, cause = matrix.layout.comm, storage.petsc, "PETSc is absent"
    if petsc is not None and not np.can_cast(matrix.local.dtype, petsc.ScalarType):
        petsc, cause = None, "The matrix is complex and PETSc is built for real numbers"
    if petsc is not None:
        solver = petsc_solver.PetscSolver(petsc, matrix.local, comm, storage.mat, notify)
        if solver.is_redundant and comm.size > 1 and matrix.entry_count > SMALL_ENTRIES:
            notify(
                f"Each of the {comm.size} ranks factored the whole matrix; to share that work, "
                "use a PETSc with MUMPS, or an iterative solver such as -psimpi_pc_type gamg."
            )
        return solver
    if comm.size > 1:
        notify(f"{cause}, so one of the {comm.size} ranks computes the solves, with SciPy.")
    return SuperluSolver(matrix)


def is_steered(storage: Storage) -> bool:
    """Say whether PETSc's options choose the solver."""
    return storage.petsc is not None and petsc_solver.is_steered(storage.petsc)


def is_definite(
    matrix: SparseRows, storage: Storage, notify: Callable[[str], None], *, factors: bool = True
) -> bool:
    """Say whether a Hermitian matrix made from `storage` is positive definite. Collective."""
    comm, petsc, diagonal = matrix.layout.comm, storage.petsc, matrix.diagonal().real
    if not everywhere(comm, bool((diagonal > 0).all())):
        return False
    # By Gershgorin's theorem a dominant diagonal is enough. The margin covers the sums' rounding.
    margin = 1 + 4 * UNIT_ROUNDOFF * np.diff(matrix.local.indptr)
    if everywhere(comm, bool((diagonal > margin * matrix.abs_sums() / 2).all())):
        return True
    if not factors:
        with destroying(IterativeSolver(matrix, storage, is_hermitian=True)) as solver:
            return bool(solver.is_definite())
    if petsc is not None and np.can_cast(matrix.local.dtype, petsc.ScalarType):
        verdict = petsc_solver.is_definite(petsc, matrix.local, comm, storage.mat)
        if verdict is not None:
            return verdict
    whole = matrix.on_root("test definiteness, which only real MUMPS does in parallel", notify)
    return on_root(comm, lambda: superlu.has_positive_pivots(whole))
