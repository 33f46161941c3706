"""The ways in which a caller may hold a matrix, behind one interface."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from psimpi.array_types import Sparse
from psimpi.backends import petsc
from psimpi.backends.petsc_errors import guarded
from psimpi.distributed.arrays import as_matrix
from psimpi.distributed.grid import Grid, default_grid, own_grid
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.redistribute import assemble
from psimpi.distributed.rows import RowLayout, SparseRows
from psimpi.errors import InputError
from psimpi.submatrices import Piece


class Storage(ABC):
    """A square matrix, which is converted only when a route asks. All methods are collective."""

    is_sparse = False  # whether `rows` is cheap
    is_distributed = False  # whether the caller holds it over ranks, and wants f(A) so
    holds_dense = False  # whether `dense` needs no more memory
    petsc: Any = None  # petsc4py.PETSc, if its solvers are to be used
    mat: Any = None  # the caller's PETSc Mat

    def __init__(self, shape: tuple[int, int], dtype: np.dtype[Any], grid: Grid) -> None:
        if shape[0] != shape[1]:
            raise InputError(f"the matrix is {shape[0]}×{shape[1]}, but it must be square")
        self.n, self.dtype, self.grid = int(shape[0]), dtype, grid
        self.ranks = grid.size

    @cached_property
    def layout(self) -> RowLayout:
        """How vectors, and the rows of a sparse matrix, are dealt to the ranks."""
        return RowLayout.even(self.grid.comm, self.n)

    @abstractmethod
    def dense(self) -> DistMatrix:
        """Return the matrix in the block-cyclic layout."""

    def rows(self) -> SparseRows:
        """Return the entries of a sparse matrix."""
        raise NotImplementedError

    def outline(self) -> tuple[Sparse | None, float | None] | None:
        """In a dry run: the matrix if it has few entries, and its ∞-norm if that is known."""
        return None

    def destroy(self) -> None:  # noqa: B027 (most kinds hold only Python objects)
        """Free what garbage collection cannot."""


class LocalMatrix(Storage):
    """An array or a SciPy sparse matrix, on the calling process alone."""

    def __init__(self, A: Any, *, copy: bool) -> None:
        self._a = as_matrix(A, copy=copy)
        self.is_sparse = sparse.issparse(self._a)
        super().__init__(self._a.shape, self._a.dtype, own_grid())

    def dense(self) -> DistMatrix:
        """Return the matrix in the block-cyclic layout."""
        return DistMatrix.from_numpy(self._a, self.grid)

    def rows(self) -> SparseRows:
        """Return the entries."""
        return SparseRows(self.layout, self._a)


class BlockCyclicMatrix(Storage):
    """A DistMatrix."""

    is_distributed = holds_dense = True

    def __init__(self, A: DistMatrix, *, copy: bool = False) -> None:
        A.require_alike()
        super().__init__(A.shape, A.dtype, A.grid)
        self._a = A.like(A.local.copy()) if copy else A

    def dense(self) -> DistMatrix:
        """Return the matrix."""
        return self._a


class PetscMatrix(Storage):
    """A PETSc Mat of any type."""

    is_distributed = True

    def __init__(self, A: Any, *, copy: bool) -> None:
        petsc.require_created(A)
        grid = default_grid(A.getComm().tompi4py())
        petsc.require_assembled(A, grid.comm)
        super().__init__(A.getSize(), petsc.scalar_type(), grid)
        self.is_sparse = "dense" not in A.getType() and A.getType() not in ("shell", "python")
        self.layout = RowLayout.of_counts(grid.comm, A.getLocalSize()[0])
        self.petsc, self.mat = petsc.running_petsc(grid.comm), petsc.new_reference(A)
        self._entries: SparseRows | DistMatrix | None = None
        if copy:
            self._entries = self.rows() if self.is_sparse else self.dense()

    def dense(self) -> DistMatrix:
        """Return the matrix in the block-cyclic layout."""
        if isinstance(self._entries, DistMatrix):
            return self._entries
        if self._entries is not None:
            piece: Piece = self._entries.entries()
        else:
            with guarded(self.grid.comm, petsc.PASS_ENTRIES):
                piece = petsc.own_rows(self.mat)
        return assemble((self.n, self.n), self.dtype, [piece], self.grid)

    def rows(self) -> SparseRows:
        """Return the entries."""
        if isinstance(self._entries, SparseRows):
            return self._entries
        with guarded(self.grid.comm, petsc.PASS_ENTRIES):
            return SparseRows(self.layout, petsc.own_sparse_rows(self.mat))

    def destroy(self) -> None:
        """Give up our reference to the Mat."""
        self.mat.destroy()


def storage_of(A: Any, *, copy: bool) -> Storage:
    """Wrap whatever a caller passed. With `copy`, later changes to A have no effect."""
    if isinstance(A, Storage):
        return A
    if isinstance(A, DistMatrix):
        return BlockCyclicMatrix(A, copy=copy)
    return PetscMatrix(A, copy=copy) if petsc.is_mat(A) else LocalMatrix(A, copy=copy)
