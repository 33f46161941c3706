"""The ways in which a caller may hold a matrix, behind one interface."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from psimpi.array_types import Array, Sparse
from psimpi.backends import petsc, petsc_types
from psimpi.backends.mpi import together
from psimpi.backends.petsc_errors import guarded
from psimpi.distributed.arrays import as_matrix, row_labels, row_order
from psimpi.distributed.grid import Grid, default_grid, own_grid
from psimpi.distributed.layout import default_block
from psimpi.distributed.matrix import DistMatrix, assemble
from psimpi.distributed.rows import RowLayout, SparseRows, collect_rows
from psimpi.errors import InputError
from psimpi.operators.matrix_free import checked_call
from psimpi.operators.structure import has_huge_rates
from psimpi.submatrices import Piece


class Storage(ABC):
    """A square matrix, which is converted only when a route asks. All methods are collective."""

    is_sparse = False  # whether `rows` is cheap
    is_dense = False  # whether all n² entries are stored; with neither, there are only products
    can_multiply = True  # false only in a dry run of a huge dense matrix
    is_distributed = False  # whether the caller holds it over ranks, and wants f(A) so
    holds_dense = False  # whether `dense` needs no more memory
    petsc: Any = None  # petsc4py.PETSc, if its solvers are to be used
    row_labels: tuple[Any, ...] = ()  # whose order a labelled vector or mass matrix takes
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

    def array(self) -> Array:
        """Return the matrix as a contiguous array, on one process."""
        return np.ascontiguousarray(self.dense().local)

    def rows(self) -> SparseRows:
        """Return the entries of a sparse matrix."""
        raise NotImplementedError

    def multiply(self, x: Array) -> Array | None:  # noqa: ARG002
        """Return this rank's rows of A·x, or None if that is to be done with the entries."""
        return None

    def adjoint_product(self) -> Callable[[Array], Array] | None:
        """Return x ↦ Aᴴ·x, if that is to be had other than from sparse rows or the dense form."""
        return None

    @property
    def solves_in_parallel(self) -> bool:
        """Whether all ranks share a factorisation."""
        return self.petsc is not None

    def outline(self) -> tuple[Sparse | None, float | None] | None:
        """In a dry run: the matrix if it has few entries, and its ∞-norm if that is known."""
        return None

    def portable(self) -> Any:
        """Return the matrix in a form that another process can take, or raise InputError."""
        raise InputError(
            "an Operator of a DistMatrix or a PETSc Mat cannot be pickled or copied, because its "
            "matrix belongs to this job's MPI ranks; make another Operator from the matrix, or "
            "use an array or a SciPy sparse matrix"
        )

    def destroy(self) -> None:  # noqa: B027 (most kinds hold only Python objects)
        """Free what garbage collection cannot."""


class LocalMatrix(Storage):
    """An array or a SciPy sparse matrix, on the calling process alone."""

    def __init__(self, A: Any, *, copy: bool) -> None:
        self._a, self.row_labels = as_matrix(A, copy=copy), row_labels(A)
        self.is_dense = not sparse.issparse(self._a)
        super().__init__(self._a.shape, self._a.dtype, own_grid())

    @cached_property
    def is_sparse(self) -> bool:  # type: ignore[override]
        """An array with huge rates counts too: sparse solves and products keep its slow modes."""
        if not self.is_dense:
            return True
        return self.n > 0 and self._norm < math.inf and has_huge_rates(self._a, self._norm)

    def dense(self) -> DistMatrix:
        """Return the matrix in the block-cyclic layout."""
        local = np.array(self._a, order="C") if self.is_dense else self._a.toarray(order="C")
        return DistMatrix(local.shape, local, self.grid, default_block(self.n, self.grid.shape))

    def rows(self) -> SparseRows:
        """Return the entries."""
        return SparseRows(self.layout, sparse.csr_array(self._a) if self.is_dense else self._a)

    def array(self) -> Array:
        """Return the matrix as a contiguous array."""
        return np.ascontiguousarray(self._a) if self.is_dense else self._a.toarray(order="C")

    def multiply(self, x: Array) -> Array | None:
        """Multiply an array as it is, if it is finite. Else the dense form's check names why."""
        if self.is_sparse or not self._norm < math.inf:
            return None
        if x.dtype.kind == "c" != self.dtype.kind:  # NumPy would copy the matrix to complex
            return np.asarray(self._a @ x.real + 1j * (self._a @ x.imag))
        return np.asarray(self._a @ x)

    def portable(self) -> Any:
        """Return the array or the sparse matrix."""
        return self._a

    @cached_property
    def _norm(self) -> float:
        """Frobenius's, in one quick pass, or a bound on it if that overflows."""
        entries = self._a.ravel(order="K")
        with np.errstate(all="ignore"):
            square = float(np.vdot(entries, entries).real)
            return math.sqrt(square) if square < math.inf else float(np.abs(entries).sum())


class MatrixFree(Storage):
    """A SciPy LinearOperator, on the calling process alone."""

    def __init__(self, A: LinearOperator) -> None:
        super().__init__(A.shape, np.result_type(A.dtype or float, float), own_grid())
        self._a = A

    def multiply(self, x: Array) -> Array:
        """Return A·x."""
        return checked_call(
            "the LinearOperator's product", self._matvec, x, self.layout, self.dtype
        )

    def dense(self) -> DistMatrix:
        """Return the matrix, from its products with the unit vectors."""
        a = DistMatrix.zeros((self.n, self.n), self.dtype, self.grid)
        for j in range(self.n):
            a.local[:, j] = self.multiply(np.eye(1, self.n, j)[0])
        return a

    def adjoint_product(self) -> Callable[[Array], Array] | None:
        """Return the product by `rmatvec`, if the caller has given one."""
        try:
            self._a.rmatvec(np.zeros(self.n, self.dtype))
        except NotImplementedError:
            return None
        name = "the LinearOperator's rmatvec"
        return partial(checked_call, name, self._a.rmatvec, layout=self.layout, dtype=self.dtype)

    def portable(self) -> LinearOperator:
        """Return the LinearOperator."""
        return self._a

    def _matvec(self, x: Array) -> Any:
        try:
            return self._a.matvec(x)
        except ValueError as error:  # SciPy's own check of the result's shape
            if "reshape" not in str(error):
                raise
            raise InputError(
                f"the LinearOperator's product has the wrong shape ({error})"
            ) from error


class BlockCyclicMatrix(Storage):
    """A DistMatrix."""

    is_distributed = is_dense = holds_dense = True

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
        with guarded(grid.comm, petsc.PASS_ENTRIES):
            self.is_dense, self.is_sparse = petsc_types.is_dense(A), petsc_types.is_sparse(A)
        self.layout = RowLayout.of_counts(grid.comm, A.getLocalSize()[0])
        self.petsc, self.mat = petsc.running_petsc(grid.comm), petsc.new_reference(A)
        self._entries: SparseRows | DistMatrix | None = None
        if copy and (self.is_sparse or self.is_dense):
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

    def multiply(self, x: Array) -> Array | None:
        """Return this rank's rows of A·x, for a shell or any other type without entries."""
        if self.is_sparse or self.is_dense:
            return None
        return checked_call("the Mat's product", self._mult, x, self.layout, self.dtype)

    def adjoint_product(self) -> Callable[[Array], Array] | None:
        """Return the product by `multTranspose`, for a Mat without entries that has it."""
        if self.is_sparse or self.is_dense or not petsc.has_adjoint(self.mat):
            return None

        def product(x: Array) -> Array:
            with guarded(self.grid.comm, "check the Mat's multTranspose"):
                return petsc.product(self.mat, x, adjoint=True)

        name = "the Mat's multTranspose"
        return partial(checked_call, name, product, layout=self.layout, dtype=self.dtype)

    def _mult(self, x: Array) -> Array:
        with guarded(self.grid.comm, "check the Mat's product"):
            return petsc.product(self.mat, x)

    def destroy(self) -> None:
        """Give up our reference to the Mat."""
        self.mat.destroy()


class DerivedRows(Storage):
    """A sparse matrix that we have made from another, on the same ranks and with its solvers."""

    is_sparse = True

    def __init__(self, rows: SparseRows, source: Storage) -> None:
        super().__init__((source.n, source.n), rows.local.dtype, source.grid)
        self._rows, self.layout, self.ranks = rows, source.layout, source.ranks
        self.petsc, self.mat = source.petsc, source.mat

    def dense(self) -> DistMatrix:
        """Return the matrix in the block-cyclic layout."""
        return assemble((self.n, self.n), self.dtype, [self._rows.entries()], self.grid)

    def rows(self) -> SparseRows:
        """Return the entries."""
        return self._rows


def storage_of(A: Any, *, copy: bool) -> Storage:
    """Wrap whatever a caller passed. With `copy`, later changes to A have no effect."""
    if isinstance(A, Storage):
        return A
    if isinstance(A, DistMatrix):
        return BlockCyclicMatrix(A, copy=copy)
    if isinstance(A, LinearOperator):
        return MatrixFree(A)
    return PetscMatrix(A, copy=copy) if petsc.is_mat(A) else LocalMatrix(A, copy=copy)


def mass_rows(mass: Any, owner: Storage) -> SparseRows:
    """Return a copy of a mass matrix's entries, in the layout of its operator. Collective."""
    if isinstance(mass, DistMatrix | LinearOperator):
        raise InputError("the mass matrix must be an array, a SciPy sparse matrix or a PETSc Mat")
    if isinstance(mass, Storage):
        shape, rows = (mass.n, mass.n), mass.rows
    elif petsc.is_mat(mass):
        petsc.require_created(mass)
        if not owner.grid.spans(mass.getComm().tompi4py()):
            raise InputError("the mass matrix is a PETSc Mat, so A must be on the same ranks")
        shape, rows = mass.getSize(), lambda: _rows_of_mat(mass, owner.layout)
    else:
        with together(owner.grid.comm):
            whole = as_matrix(mass, "the mass matrix", copy=owner.grid.size == 1)
            whole = whole if sparse.issparse(whole) else sparse.csr_array(whole)
            if row_labels(mass):
                order = row_order(mass, owner.row_labels, "the mass matrix")
                whole = whole[order][:, order].sorted_indices()
        is_shared = owner.grid.size > 1
        shape, rows = (
            whole.shape,
            lambda: SparseRows(owner.layout, whole[owner.layout.mine] if is_shared else whole),
        )
    if tuple(shape) != (owner.n, owner.n):
        raise InputError(f"the mass matrix is {shape[0]}×{shape[1]}, but A is {owner.n}×{owner.n}")
    return rows()


def _rows_of_mat(mat: Any, layout: RowLayout) -> SparseRows:
    petsc.require_assembled(mat, layout.comm)
    with guarded(layout.comm, petsc.PASS_ENTRIES):
        rows = SparseRows(
            RowLayout.of_counts(layout.comm, mat.getLocalSize()[0]), petsc.own_sparse_rows(mat)
        )
    if rows.layout.spans == layout.spans:
        return rows
    return collect_rows(layout, rows.local.dtype, [rows.entries()])
