"""Algebraic multigrid as a preconditioner: PyAMG's on one process, and GAMG on PETSc's ranks."""

from contextlib import ExitStack
from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy import sparse

from psimpi.array_types import Array, Sparse
from psimpi.backends.mpi import Comm
from psimpi.backends.petsc import CHECK_OPTIONS, PREFIX, Mat, Module
from psimpi.backends.petsc_errors import guarded
from psimpi.backends.petsc_solver import mat_like

# Weaker couplings are left out of the aggregates. PETSc's default of 0 suits no stretched mesh.
_GAMG_OPTIONS = {"pc_gamg_threshold": 0.02}


def is_available(ranks: int, *, has_petsc: bool) -> bool:
    """Say whether `Multigrid` can be made."""
    return has_petsc or _takes_pyamg(ranks)


@cache
def _takes_pyamg(ranks: int) -> bool:
    return ranks == 1 and find_spec("pyamg") is not None


class Multigrid:
    """One V-cycle for a real matrix, of which each rank holds `rows`. All methods are collective.

    GAMG takes the block size and the near-nullspace of the user's Mat `like`.
    """

    def __init__(self, rows: Sparse, petsc: Module | None, comm: Comm, like: Mat | None) -> None:
        self._objects, self._comm = ExitStack(), comm
        if _takes_pyamg(comm.size):
            self._cycle = _by_pyamg(rows)
        else:
            self._set_up(petsc, rows, like)
            self._cycle = self._by_gamg

    def __call__(self, b: Array) -> Array:
        """Return this rank's rows of an approximate solution."""
        if b.dtype.kind == "c":
            return self(b.real) + 1j * self(b.imag)
        return np.asarray(self._cycle(b))

    def destroy(self) -> None:
        """Free PETSc's objects."""
        self._objects.close()

    def _set_up(self, petsc: Module, rows: Sparse, like: Mat | None) -> None:
        with guarded(self._comm, CHECK_OPTIONS):
            mat, self._pc = mat_like(petsc, rows, self._comm, like), petsc.PC().create(self._comm)
            self._x, self._b = mat.createVecs()
            for thing in (mat, self._pc, self._x, self._b):
                self._objects.callback(thing.destroy)
            # petsc4py has no function for these, so they stand among the options for a moment.
            options = petsc.Options(prefix := f"{PREFIX}multigrid_")
            with ExitStack() as defaults:
                for name in _GAMG_OPTIONS.keys() - options.getAll().keys():
                    options[name] = _GAMG_OPTIONS[name]
                    defaults.callback(options.delValue, name)
                self._pc.setOptionsPrefix(prefix)
                self._pc.setOperators(mat)
                self._pc.setType("gamg")
                self._pc.setFromOptions()
                self._pc.setUp()

    def _by_gamg(self, b: Array) -> Array:
        with guarded(self._comm, CHECK_OPTIONS):
            self._b.array_w[:] = b
            self._pc.apply(self._b, self._x)
        return np.array(self._x.array_r.real)


def _by_pyamg(rows: Sparse) -> Any:
    """Ruge and Stüben's coarsening follows a graded mesh, and draws no random numbers."""
    from pyamg import ruge_stuben_solver

    indices = (k.astype(np.int32, copy=False) for k in (rows.indices, rows.indptr))
    hierarchy = ruge_stuben_solver(
        sparse.csr_array((rows.data, *indices), rows.shape),
        strength=("classical", {"theta": 0.25, "norm": "min"}),
        presmoother=("gauss_seidel", {"sweep": "forward"}),
        postsmoother=("gauss_seidel", {"sweep": "backward"}),
        max_coarse=300,
        coarse_solver="splu",
    )
    levels = hierarchy.levels

    def cycle(b: Array, depth: int = 0) -> Array:
        """PyAMG's own would also form two residuals of the finest level, only to measure them."""
        level = levels[depth]
        if depth == len(levels) - 1:
            return np.asarray(hierarchy.coarse_solver(level.A, b))
        x, b = np.zeros(len(b)), np.ascontiguousarray(b)
        level.presmoother(level.A, x, b)
        x += level.P @ cycle(level.R @ (b - level.A @ x), depth + 1)
        level.postsmoother(level.A, x, b)
        return x

    return cycle
