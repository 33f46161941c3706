"""The backend over the ranks: PETSc's Mat and KSP, and SLEPc's BV."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import sparse

from psimpi.action.backend import LOT, ArrayBasis, Basis, Solve
from psimpi.action.rows import Rows
from psimpi.array_types import Array
from psimpi.backends.mpi import on_root, together
from psimpi.backends.petsc import (
    CHECK_OPTIONS,
    PASS_ENTRIES,
    Mat,
    Module,
    destroying,
    mat_of_rows,
    start_slepc,
)
from psimpi.backends.petsc_errors import guarded
from psimpi.backends.superlu import has_positive_pivots
from psimpi.errors import InputError, NumericalError

# For an iterative solver chosen by options. PETSc's own 1e-5 would spoil the Arnoldi relation.
_KSP_RTOL = 1e-13
_PC_FAILED = -11  # KSP_DIVERGED_PC_FAILED, whose name in petsc4py has changed


@contextmanager
def petsc_backend(petsc: Module, rows: Rows) -> Iterator["PetscBackend"]:
    """Give the backend for a matrix of PETSc's scalar type, and destroy it after. Collective."""
    # The guard comes first on leaving: the objects are destroyed only if the ranks agree.
    with ExitStack() as objects, guarded(rows.comm, CHECK_OPTIONS):
        yield PetscBackend(petsc, rows, objects)


class PetscBackend:
    """A direct solver unless PETSc's options choose another. All methods are collective."""

    def __init__(self, petsc: Module, rows: Rows, objects: ExitStack) -> None:
        self.rows, self._petsc = rows, petsc
        self._mat = objects.enter_context(self._as_mat(rows))
        self._x, self._y = (objects.enter_context(destroying(v)) for v in self._mat.createVecs())
        self._solver = objects.enter_context(ExitStack())
        modules = start_slepc(rows.comm)
        self.basis: Basis = ArrayBasis(rows)
        if modules is not None:
            bv = objects.enter_context(destroying(modules[1].BV().create(rows.comm)))
            self.basis = _SlepcBasis(bv, self._x)

    def multiply(self, vector: Array) -> Array:
        """Return A·vector."""
        self._x.array_w[:] = vector
        self._mat.mult(self._x, self._y)
        return np.array(self._y.array_r)

    def factor(self, matrix: Rows) -> Solve | None:
        """Return a solver, or None for a singular matrix. It lasts until the next call."""
        self._solver.close()
        ksp = self._solver.enter_context(destroying(self._petsc.KSP().create(matrix.comm)))
        ksp.setOperators(self._solver.enter_context(self._as_mat(matrix)))
        ksp.setTolerances(rtol=_KSP_RTOL)
        pc = self._solver.enter_context(destroying(ksp.getPC()))
        # Someone who names only a preconditioner expects PETSc's usual GMRES around it.
        if self._petsc.Options().getString("pc_type", "lu") in ("lu", "cholesky"):
            ksp.setType("preonly")
            pc.setType("lu" if self._has_mumps or matrix.comm.size == 1 else "redundant")
            if self._has_mumps:
                pc.setFactorSolverType("mumps")
        ksp.setFromOptions()
        if self._has_mumps and pc.getType() == "cholesky":  # a new type forgets its package
            pc.setFactorSolverType("mumps")
            pc.setFromOptions()
        # A failed factorisation shows only in the reason of a solve.
        self._x.zeroEntries()
        ksp.solve(self._x, self._y)
        if _PC_FAILED in matrix.comm.allgather(ksp.getConvergedReason()):
            return None

        def solve(vector: Array) -> Array:
            self._x.array_w[:] = vector
            ksp.solve(self._x, self._y)
            with together(matrix.comm):
                if (reason := ksp.getConvergedReason()) < 0:
                    raise NumericalError(
                        f"PETSc's solver {ksp.getType()} failed with KSPConvergedReason {reason}; "
                        "see -ksp_converged_reason, and try other PETSC_OPTIONS or none"
                    )
            return np.array(self._y.array_r)

        return solve

    def is_definite(self, matrix: Rows) -> bool:
        """Say whether a Hermitian matrix is positive definite."""
        # Complex MUMPS has no LDLᴴ, and counts no negative pivots even if the entries are real.
        if not self._has_mumps or np.dtype(self._petsc.ScalarType).kind == "c":
            parts = matrix.comm.gather(matrix.local)
            return on_root(matrix.comm, lambda: has_positive_pivots(sparse.vstack(parts)))
        with self._as_mat(matrix) as mat, destroying(self._petsc.PC().create(matrix.comm)) as pc:
            mat.setOption(self._petsc.Mat.Option.SYMMETRIC, True)
            pc.setOptionsPrefix("psimpi_inertia_")
            pc.setOperators(mat)
            pc.setType("cholesky")
            pc.setFactorSolverType("mumps")
            pc.setFactorSetUpSolverType()
            with destroying(pc.getFactorMatrix()) as factors:
                factors.setMumpsIcntl(13, 1)  # ScaLAPACK would not count the last front's pivots
                pc.setUp()
                status, negative_pivots = factors.getMumpsInfog(1), factors.getMumpsInfog(12)
                return bool(status >= 0 and negative_pivots == 0)

    @property
    def _has_mumps(self) -> bool:
        return bool(self._petsc.Sys.hasExternalPackage("mumps"))

    def _as_mat(self, matrix: Rows) -> Any:
        return destroying(mat_of_rows(self._petsc, matrix.local, matrix.comm))


class _SlepcBasis:
    """A basis in SLEPc's BV. All methods are collective."""

    def __init__(self, bv: Any, work: Any) -> None:
        self._bv, self._work, self._count = bv, work, 0
        bv.setSizesFromVec(work, LOT)
        bv.setFromOptions()

    def clear(self) -> None:
        self._count = 0

    def append(self, vector: Array) -> None:
        if self._count == self._bv.getSizes()[1]:
            self._bv.resize(self._count + LOT, True)
        self._work.array_w[:] = vector
        self._bv.insertVec(self._count, self._work)
        self._count += 1

    def dots(self, vector: Array) -> Array:
        self._work.array_w[:] = vector
        self._bv.setActiveColumns(0, self._count)
        return np.array(self._bv.dotVec(self._work))

    def combine(self, weights: Array) -> Array:
        self._bv.setActiveColumns(0, len(weights))
        self._bv.multVec(1.0, 0.0, self._work, weights)
        return np.array(self._work.array_r)


def rows_of_mat(mat: Mat, comm: MPI.Intracomm) -> Rows:
    """Copy an assembled sparse Mat's entries; each rank keeps its rows. Collective."""
    if mat.getType() in ("shell", "python"):
        raise InputError(
            f"the PETSc Mat has the type {mat.getType()}, which gives no entries to factor; "
            "assemble it as aij"
        )
    with guarded(comm, PASS_ENTRIES), destroying(type(mat)()) as copy:
        mat.convert("aij", copy)
        starts, cols, values = copy.getValuesCSR()
    return Rows(comm, sparse.csr_array((values, cols, starts), (len(starts) - 1, mat.getSize()[1])))
