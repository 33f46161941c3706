"""Solving with a sparse matrix over the ranks, by PETSc's KSP: MUMPS unless options say otherwise.

Options with our prefix win. If there is none, plain options steer the solver. Those may be meant
for the user's own solver, so after a failure we fall back to our default, and say so.
"""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np

from psimpi.array_types import Array, Sparse
from psimpi.backends.mpi import Comm, everywhere, largest
from psimpi.backends.petsc import CHECK_OPTIONS, PREFIX, Mat, Module, destroying, mat_of_rows
from psimpi.backends.petsc_errors import guarded
from psimpi.errors import InputError, NumericalError, PsimpiError, SingularError

# For an iterative solver chosen by options. PETSc's own 1e-5 would spoil the Arnoldi relation.
_KSP_RTOL = 1e-13
_PC_FAILED = -11  # KSP_DIVERGED_PC_FAILED, whose name in petsc4py has changed
_SOLVER_OPTIONS = ("ksp_", "pc_", "mat_mumps_")
# Values of MUMPS's INFOG(1), from the chapter on error diagnostics in its manual.
_MUMPS_WORKSPACE_TOO_SMALL = (-8, -9, -11, -14, -15, -17, -20)
_MUMPS_OUT_OF_MEMORY = (-5, -7, -13, -19, *_MUMPS_WORKSPACE_TOO_SMALL)
_MUMPS_MORE_WORKSPACE = 200  # ICNTL(14), the per cent above its estimate, for a second try


def has_mumps(petsc: Module) -> bool:
    """Say whether this PETSc has a parallel direct solver."""
    return bool(petsc.Sys.hasExternalPackage("mumps"))


def options_prefix(petsc: Module) -> str:
    """Return the prefix of the options that steer our solver: ours, or none."""
    names = [name.lower() for name in petsc.Options().getAll()]
    ours = any(name.startswith(PREFIX) for name in names)
    return "" if not ours and any(name.startswith(_SOLVER_OPTIONS) for name in names) else PREFIX


def is_steered(petsc: Module) -> bool:
    """Say whether any options, with our prefix or without, choose or tune a solver."""
    names = (name.lower().removeprefix(PREFIX) for name in petsc.Options().getAll())
    return any(name.startswith(_SOLVER_OPTIONS) for name in names)


def is_direct(petsc: Module, prefix: str) -> bool:
    """Say whether the options with this prefix leave the solver a factorisation."""
    return petsc.Options(prefix or None).getString("pc_type", "lu") in ("lu", "cholesky")


class PetscSolver:
    """A solver for the matrix of which each rank holds `rows`. All methods are collective.

    The matrix takes its block size and near-nullspace, which multigrid needs, from the user's Mat
    `like`. `notify` is told of a fall back. A singular matrix raises SingularError.
    """

    name = "petsc"

    def __init__(
        self,
        petsc: Module,
        rows: Sparse,
        comm: Comm,
        like: Mat | None = None,
        notify: Callable[[str], None] = lambda _: None,
    ) -> None:
        self._petsc, self._rows, self._comm, self._like = petsc, rows, comm, like
        self._notify, self._prefix, self._objects = notify, options_prefix(petsc), ExitStack()
        try:
            self._set_up()
        except PsimpiError as failure:
            if not self.fall_back(str(failure)):
                raise

    @property
    def is_redundant(self) -> bool:
        """Whether every rank factors the whole matrix."""
        with destroying(self._ksp.getPC()) as pc:
            return bool(pc.getType() == "redundant")

    def solve(self, b: Array) -> Array:
        """Return this rank's rows of the solution."""
        if b.dtype.kind == "c" and self._b.array_r.dtype.kind != "c":
            return self.solve(b.real) + 1j * self.solve(b.imag)
        try:
            reason = self._run(b)
            if reason < 0:
                raise NumericalError(
                    f"PETSc's solver {self._ksp.getType()} failed with KSPConvergedReason "
                    f"{reason}; see -{self._prefix}ksp_converged_reason, and try other options"
                )
        except PsimpiError as failure:
            if self.fall_back(str(failure)):
                return self.solve(b)
            raise
        x = self._x.array_r  # complex in a PETSc built so, even for a real system
        return np.array(x if "c" in (b.dtype.kind, self._rows.dtype.kind) else x.real)

    def fall_back(self, cause: str) -> bool:
        """Change to our default if plain options chose the solver that failed; say if so."""
        if self._prefix:
            return False
        self._prefix = PREFIX
        self._set_up()
        self._notify(
            f"The solver that PETSc's plain options chose failed ({cause.partition(';')[0]}), so "
            f"psimpi used its own. Options with the prefix -{PREFIX} are for psimpi alone."
        )
        return True

    def converges_as_definite(self) -> bool:
        """Say whether conjugate gradients converge on a random vector.

        They stop at the first direction of negative curvature, and cannot converge without meeting
        one unless the vector happens to have no component along it.
        """
        self._ksp.setType("cg")
        self._ksp.setTolerances(rtol=1e-10)
        rng = np.random.default_rng(self._comm.rank)
        return self._run(rng.standard_normal(self._rows.shape[0])) > 0

    def destroy(self) -> None:
        """Free the factors."""
        self._objects.close()

    def _run(self, b: Array | float) -> int:
        """Solve, and return the worst KSPConvergedReason on any rank."""
        with guarded(self._comm, CHECK_OPTIONS):
            self._b.array_w[:] = b
            self._ksp.solve(self._b, self._x)
        return -int(largest(self._comm, -self._ksp.getConvergedReason()))

    def _set_up(self) -> None:
        try:
            status = self._factor()
            if status in _MUMPS_WORKSPACE_TOO_SMALL:
                status = self._factor(_MUMPS_MORE_WORKSPACE)
            if status in _MUMPS_OUT_OF_MEMORY:
                raise InputError(
                    f"MUMPS ran out of memory while factoring (INFOG(1) = {status}); use more "
                    f"nodes, or an iterative solver such as -{PREFIX}pc_type gamg"
                )
            if status:
                raise SingularError("the matrix cannot be factored")
        except PsimpiError:
            self.destroy()
            raise

    def _factor(self, more_workspace: int | None = None) -> int:
        """Make the solver. Return 0, or after a failure MUMPS's status, or else 1."""
        petsc, comm = self._petsc, self._comm
        self.destroy()
        with guarded(comm, CHECK_OPTIONS):
            self._mat = mat = self._kept(mat_like(petsc, self._rows, comm, self._like))
            mat.setOptionsPrefix(self._prefix or None)
            self._x, self._b = map(self._kept, mat.createVecs())
            self._ksp = ksp = self._kept(petsc.KSP().create(comm))
            ksp.setOptionsPrefix(self._prefix or None)
            ksp.setOperators(mat)
            ksp.setTolerances(rtol=_KSP_RTOL)
            pc = self._kept(ksp.getPC())
            # Someone who names only a preconditioner expects PETSc's usual GMRES around it.
            if is_direct(petsc, self._prefix):
                ksp.setType("preonly")
                pc.setType("lu" if has_mumps(petsc) or comm.size == 1 else "redundant")
                if has_mumps(petsc):
                    pc.setFactorSolverType("mumps")
            ksp.setFromOptions()
            if has_mumps(petsc) and pc.getType() == "cholesky":  # a new type forgets its package
                pc.setFactorSolverType("mumps")
                pc.setFromOptions()
            by_mumps = pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps"
            if more_workspace:
                pc.setFactorSetUpSolverType()
                self._kept(pc.getFactorMatrix()).setMumpsIcntl(14, more_workspace)
        # A failed factorisation shows only in the reason of a solve.
        if self._run(0.0) != _PC_FAILED:
            return 0
        return (self._kept(pc.getFactorMatrix()).getMumpsInfog(1) if by_mumps else 0) or 1

    def _kept(self, thing: Any) -> Any:
        self._objects.callback(thing.destroy)
        return thing


def is_definite(petsc: Module, rows: Sparse, comm: Comm, like: Mat | None) -> bool | None:
    """Say whether a Hermitian matrix is positive definite, or None if PETSc cannot. Collective.

    Where the options ask for an iterative solver, nothing is factored.
    """
    if not is_direct(petsc, options_prefix(petsc)):
        try:
            solver = PetscSolver(petsc, rows, comm, like)
        except SingularError:
            return False
        with destroying(solver):
            return solver.converges_as_definite()
    # Complex MUMPS has no LDLᴴ, and counts no negative pivots even if the entries are real.
    if not has_mumps(petsc) or np.dtype(petsc.ScalarType).kind == "c":
        return None
    with (
        guarded(comm, CHECK_OPTIONS),
        destroying(mat_of_rows(petsc, rows, comm)) as mat,
        destroying(petsc.PC().create(comm)) as pc,
    ):
        mat.setOption(petsc.Mat.Option.SYMMETRIC, True)
        pc.setOptionsPrefix(f"{PREFIX}inertia_")
        pc.setOperators(mat)
        pc.setType("cholesky")
        pc.setFactorSolverType("mumps")
        pc.setFactorSetUpSolverType()
        with destroying(pc.getFactorMatrix()) as factors:
            factors.setMumpsIcntl(13, 1)  # ScaLAPACK would not count the last front's pivots
            pc.setUp()
            status, negative_pivots = factors.getMumpsInfog(1), factors.getMumpsInfog(12)
    return everywhere(comm, status >= 0 and negative_pivots == 0)


def mat_like(petsc: Module, rows: Sparse, comm: Comm, like: Mat | None) -> Mat:
    """Return the rows as a Mat with the block size and near-nullspace of `like`. Collective."""
    if like is None:
        return mat_of_rows(petsc, rows, comm)
    mat = mat_of_rows(petsc, rows, comm, like.getBlockSize())
    with destroying(like.getNearNullSpace()) as modes:
        if modes:
            mat.setNearNullSpace(modes)
    return mat
