"""The block-cyclic dense matrix."""

import math
import zlib
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from numbers import Integral
from typing import Any, Literal, TypeVar, overload

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from psimpi.array_types import Array, SparseMatrix
from psimpi.backends import passes
from psimpi.backends.mpi import together, unlimited
from psimpi.distributed import redistribute, summa
from psimpi.distributed.algebra import Algebra, Scalar, rounded
from psimpi.distributed.arrays import as_matrix, as_numbers
from psimpi.distributed.grid import Grid, default_grid
from psimpi.distributed.layout import default_block, local_count, local_index, owned, owner
from psimpi.distributed.lockstep import bounded, in_lockstep
from psimpi.errors import InputError
from psimpi.submatrices import PIECE_BYTES, Piece


class DistMatrix(Algebra["DistMatrix"]):
    """A dense float64 or complex128 matrix, distributed block-cyclically over MPI ranks.

    Make one with `from_numpy` or `zeros`. It supports `+` and `-`, `*` and `/` by a scalar, and
    `@` with another DistMatrix or with an array of a few vectors that every rank holds. All of
    these are collective, and none changes its operands. Results agree to rounding on every grid,
    and bit for bit between two runs on one grid. Attributes and methods that are not named here
    are internal.

    Attributes
    ----------
    shape : pair of int
        The shape of the whole matrix.
    dtype : numpy.dtype
        float64 or complex128.
    grid : Grid
        The ranks that hold the matrix.
    block : int
        The side of the square tiles that are assigned to the ranks in turn.
    local : ndarray
        This rank's part. Fill it in place, or assign an array of its shape that is real on all
        ranks or complex on all.
    rows, cols : ndarray of int
        The global indices of the rows and columns of `local`.

    Methods
    -------
    from_numpy, zeros, to_numpy, shifted, norm, diagonal, adjoint

    Examples
    --------
    >>> D = DistMatrix.from_numpy([[1, 2], [0, 3]])
    >>> (D @ D - D).norm()
    6.0
    """

    def __init__(self, shape: tuple[int, int], local: Array, grid: Grid, block: int) -> None:
        self.shape = shape
        self._local = local
        self.grid = grid
        self.block = block

    @classmethod
    def zeros(
        cls,
        shape: tuple[int, int],
        dtype: DTypeLike = float,
        grid: Grid | None = None,
        block: int | None = None,
    ) -> "DistMatrix":
        """Return a matrix of zeros, to be filled through `local`. Collective.

        Parameters
        ----------
        shape : pair of int
            The shape of the whole matrix.
        dtype : data-type, optional
            A complex type gives complex128, and any other float64.
        grid : Grid, optional
            The ranks to distribute over. By default, all ranks of the job.
        block : int, optional
            The side of a tile. By default, chosen from the shape and the grid.

        Returns
        -------
        DistMatrix

        Examples
        --------
        >>> D = DistMatrix.zeros((3, 3))
        >>> D.local[...] = D.rows[:, None] + D.cols
        >>> D.diagonal()
        array([0., 2., 4.])
        """
        grid = _given_or_default(grid)
        if np.shape(shape) != (2,) or not all(_is_integer(side) and side >= 0 for side in shape):
            raise InputError(f"the shape is {shape!r}, but it must be two counts, (rows, columns)")
        block = default_block(max(shape), grid.shape) if block is None else block
        if not _is_integer(block) or block < 1:
            raise InputError(f"the block size is {block!r}, but it must be a positive integer")
        block = min(int(block), 2**31 - 1)
        rows = local_count(shape[0], block, grid.row, grid.shape[0])
        cols = local_count(shape[1], block, grid.col, grid.shape[1])
        kind = complex if np.dtype(dtype).kind == "c" else float
        return cls((int(shape[0]), int(shape[1])), np.zeros((rows, cols), kind), grid, block)

    @classmethod
    def from_numpy(
        cls, a: ArrayLike | SparseMatrix, grid: Grid | None = None, block: int | None = None
    ) -> "DistMatrix":
        """Distribute a copy of a matrix that every rank holds. Collective.

        Parameters
        ----------
        a : array_like or SciPy sparse matrix
            Two-dimensional, and the same on every rank.
        grid : Grid, optional
            The ranks to distribute over. By default, all ranks of the job.
        block : int, optional
            The side of a tile. By default, chosen from the shape and the grid.

        Returns
        -------
        DistMatrix

        Raises
        ------
        InputError
            If `a` is not a matrix of numbers, or differs between ranks.
        """
        grid = _given_or_default(grid)
        with together(grid.comm):
            matrix = as_matrix(a)
        if grid.size > 1 and len(set(grid.comm.allgather((_checksum(matrix), repr(block))))) > 1:
            raise InputError("the ranks passed different matrices or blocks; all must be alike")
        result = cls.zeros(matrix.shape, matrix.dtype, grid, block)
        if isinstance(matrix, np.ndarray):
            for slab in result.slabs():
                result.local[slab] = matrix[result.rows[slab]][:, result.cols]
        else:
            matrix[result.rows][:, result.cols].toarray(out=result.local)
        return result

    @overload
    def to_numpy(self, root: None) -> Array: ...
    @overload
    def to_numpy(self, root: int = 0) -> Array | None: ...
    def to_numpy(self, root: int | None = 0) -> Array | None:
        """Gather the whole matrix into an array. Collective.

        Parameters
        ----------
        root : int or None, optional
            The rank that receives it, by default 0. With None, all ranks do.

        Returns
        -------
        ndarray or None
            The matrix, or None on a rank that does not receive it.
        """
        grid, comm, (pr, pc) = self.grid, unlimited(self.grid.comm), self.grid.shape
        if root is not None and root not in range(grid.size):
            raise InputError(f"root is {root!r}, but the ranks are 0 to {grid.size - 1}")
        whole = np.empty(self.shape, self.dtype) if root in (None, grid.rank) else None
        step = max(PIECE_BYTES // (self.dtype.itemsize * max(self.shape[1], 1)), 1)
        for start in range(0, local_count(self.shape[0], self.block, 0, pr), step):
            mine = self.rows[start : start + step], self.local[start : start + step]
            parts = comm.allgather(mine) if root is None else comm.gather(mine, root)
            if whole is not None and parts is not None:
                for rank, (rows, values) in enumerate(parts):
                    whole[np.ix_(rows, owned(self.shape[1], self.block, rank % pc, pc))] = values
        return whole

    def __repr__(self) -> str:
        return f"DistMatrix(shape={self.shape}, {self.dtype}, {self.grid}, block={self.block})"

    @property
    def local(self) -> Array:
        """This rank's part. An array assigned to it becomes float64 or complex128."""
        return self._local

    @local.setter
    def local(self, values: ArrayLike) -> None:
        values = as_numbers(values, "the local part")
        if values.shape != self._local.shape:
            raise InputError(
                f"the local part has the shape {values.shape}, but rank {self.grid.rank} holds "
                f"{self._local.shape}; its indices are `rows` and `cols`"
            )
        self._local = np.ascontiguousarray(values)

    @property
    def dtype(self) -> np.dtype[np.float64 | np.complex128]:
        """float64 or complex128."""
        return self.local.dtype

    @cached_property
    def rows(self) -> Array:
        """The global indices of the local rows."""
        return owned(self.shape[0], self.block, self.grid.row, self.grid.shape[0])

    @cached_property
    def cols(self) -> Array:
        """The global indices of the local columns."""
        return owned(self.shape[1], self.block, self.grid.col, self.grid.shape[1])

    def like(self, local: Array) -> "DistMatrix":
        """Return a matrix of the same shape and layout with another local part."""
        return DistMatrix(self.shape, local, self.grid, self.block)

    def slabs(self) -> Iterator[slice]:
        """Split the local rows into slabs small enough to stay in the cache."""
        return passes.slabs(self.local)

    def on_diagonal(self) -> tuple[Array, Array]:
        """Return the local row and column of each diagonal entry that this rank holds."""
        parts = self.grid.shape[1]
        here = (owner(self.rows, self.block, parts) == self.grid.col) & (self.rows < self.shape[1])
        return np.flatnonzero(here), local_index(self.rows[here], self.block, parts)

    def diagonal(self) -> Array:
        """Return the main diagonal. Collective.

        Returns
        -------
        ndarray
            The whole diagonal, on every rank.
        """
        i, j = self.on_diagonal()
        values = np.zeros(min(self.shape), self.dtype)
        values[self.rows[i]] = self.local[i, j]
        return self.grid.sum(values)

    def abs_sums(self, axis: int) -> Array:
        """Return the sums of |entries| along `axis` (1: row sums), on every rank. Collective."""
        sums = np.zeros(self.shape[1 - axis])
        sums[self.rows if axis else self.cols] = passes.abs_sums(self.local, axis)
        return self.grid.sum(sums)

    def norm(self, ord: float | Literal["fro"] = math.inf) -> float:  # noqa: A002
        """Return a norm of the matrix. Collective.

        Parameters
        ----------
        ord : {inf, 1, "fro"}, optional
            The largest absolute row sum (the default) or column sum, or the Frobenius norm.

        Returns
        -------
        float
            The same on every rank. It is infinite if any entry is not finite.
        """
        if ord in (1, math.inf):
            return self.grid.max(self.abs_sums(0 if ord == 1 else 1).max(initial=0.0))
        if ord != "fro":
            raise InputError(f"the norm is {ord!r}, but it must be 1, inf or 'fro'")
        scale = self.norm()
        if scale in (0, math.inf):
            return scale
        squares = sum(np.sum((np.abs(self.local[slab]) / scale) ** 2) for slab in self.slabs())
        return scale * math.sqrt(self.grid.total(squares))

    def adjoint(self) -> "DistMatrix":
        """Return the conjugate transpose. Collective.

        Returns
        -------
        DistMatrix
            A new matrix with the same grid and block.
        """
        result = self.zeros(self.shape[::-1], self.dtype, self.grid, self.block)
        for slab in redistribute.matching_slabs(self):
            redistribute.scatter(result, self.cols, self.rows[slab], self.local[slab].conj().T)
        return result

    def permuted(self, order: Array, *, columns: bool = True) -> "DistMatrix":
        """Return the matrix with its rows, and perhaps its columns, in this order. Collective."""
        if self.grid.shape[0] == 1 and not columns:
            return self.like(self.local[order])
        result, target = self.like(np.zeros_like(self.local)), np.argsort(order)
        cols = target[self.cols] if columns else self.cols
        for slab in redistribute.matching_slabs(self):
            redistribute.scatter(result, target[self.rows[slab]], cols, self.local[slab])
        return result

    def dense(self) -> "DistMatrix":
        """Return the matrix itself."""
        return self

    def shifted(self, shift: Scalar) -> "DistMatrix":
        """Return the matrix plus shift·I. Collective.

        Parameters
        ----------
        shift : float or complex
            The number to add to each diagonal entry.

        Returns
        -------
        DistMatrix
            A new matrix with the same grid and block.
        """
        return self.combination([(1, self)], shift)

    @classmethod
    def combination(
        cls, terms: Sequence[tuple[Scalar, "DistMatrix"]], shift: Scalar = 0
    ) -> "DistMatrix":
        """Return shift·I + Σ c·X over the pairs (c, X). Collective."""
        first = terms[0][1]
        if any(x.shape != first.shape for _, x in terms):
            raise InputError(f"cannot add matrices of the shapes {[x.shape for _, x in terms]}")
        parts = [(rounded(c), first.in_same_layout(x).local) for c, x in terms if c]
        dtype = np.result_type(first.dtype, rounded(shift), *(x for part in parts for x in part))
        result = first.like((np.empty if parts else np.zeros)(first.local.shape, dtype))
        if parts:
            passes.combine(result.local, parts)
        if shift:
            result.local[result.on_diagonal()] += rounded(shift)
        return result

    def times(
        self, other: "DistMatrix", *, onto: "DistMatrix | None" = None, rough: bool = False
    ) -> "DistMatrix":
        """Return onto + self·other by SUMMA; `onto` may be overwritten. Collective."""
        if self.shape[1] != other.shape[0]:
            raise InputError(f"cannot multiply the shapes {self.shape} and {other.shape}")
        other = self.in_same_layout(other)
        dtype = np.result_type(self.dtype, other.dtype, float if onto is None else onto.dtype)
        if onto is None:
            onto = self.zeros((self.shape[0], other.shape[1]), dtype, self.grid, self.block)
        result = onto.like(onto.local.astype(dtype, copy=False))
        left = self.norm() if rough else 0.0
        right = other.norm() if rough and other is not self else left
        if 1e-100 < min(left, right) <= max(left, right) < 1e100:
            single = np.zeros(result.local.shape, np.complex64 if dtype.kind == "c" else np.float32)
            summa.multiply(single, self, other, (1 / left, 1 / right))
            for slab in result.slabs():
                result.local[slab] += np.multiply(single[slab], left * right, dtype=dtype)
        else:
            summa.multiply(result.local, self, other)
        return result

    def apply(self, vectors: Array) -> Array:
        """Multiply a few vectors that every rank holds; every rank gets the result. Collective."""
        if vectors.ndim not in (1, 2) or len(vectors) != self.shape[1]:
            raise InputError(f"cannot multiply the shapes {self.shape} and {vectors.shape}")
        if np.iscomplexobj(vectors) and self.dtype.kind != "c":
            # NumPy would make a complex copy of the matrix.
            mixed: Array = self.apply(vectors.real) + 1j * self.apply(vectors.imag)
            return mixed
        result = np.zeros((self.shape[0], *vectors.shape[1:]), self.dtype)
        result[self.rows] = passes.times_vectors(self.local, vectors[self.cols].astype(self.dtype))
        return self.grid.sum(result)

    def apply_adjoint(self, vectors: Array) -> Array:
        """Multiply a few vectors by the conjugate transpose, as `apply` does. Collective."""
        mine = vectors[self.rows].conj().T @ self.local
        result = np.zeros((self.shape[1], *vectors.shape[1:]), mine.dtype)
        result[self.cols] = mine.conj().T
        return self.grid.sum(result)

    @overload  # type: ignore[override]
    def __matmul__(self, other: "DistMatrix") -> "DistMatrix": ...
    @overload
    def __matmul__(self, other: Array) -> Array: ...
    def __matmul__(self, other: "DistMatrix | Array") -> "DistMatrix | Array":
        if isinstance(other, DistMatrix):
            return self.times(other)
        return self.apply(as_numbers(other, "the right factor"))

    def require_alike(self) -> None:
        """Raise InputError unless all ranks agree on shape, dtype and layout. Collective."""
        views = set(self.grid.comm.allgather(repr(self)))
        if len(views) > 1:
            raise InputError(
                f"the ranks hold different matrices, {' and '.join(sorted(views)[:2])}; "
                "give `zeros` the same shape, dtype and block on every rank"
            )

    def in_same_layout(self, other: "DistMatrix") -> "DistMatrix":
        """Return `other` in this matrix's layout."""
        if other.grid is not self.grid and not self.grid.spans(other.grid.comm):
            raise InputError("the matrices live on different ranks; make both on one Grid")
        if (other.grid.shape, other.block) == (self.grid.shape, self.block):
            return other
        pieces = [*redistribute.stripes(other)]
        return assemble(other.shape, other.dtype, pieces, self.grid, self.block)


M = TypeVar("M", bound=Algebra[DistMatrix])  # a matrix of any type and precision


def assemble(
    shape: tuple[int, int],
    dtype: DTypeLike,
    pieces: Iterable[Piece],
    grid: Grid,
    block: int | None = None,
) -> DistMatrix:
    """Return the sum of the pieces that the ranks supply, any number each. Collective.

    A PsimpiError from one rank's iterable is raised on all.
    """
    result = DistMatrix.zeros(shape, dtype, grid, block)
    for piece in in_lockstep(grid.comm, bounded(pieces)):
        redistribute.add_piece(result, piece)
    return result


def _given_or_default(grid: Grid | None) -> Grid:
    if grid is not None and not isinstance(grid, Grid):
        raise InputError(f"the grid is {grid!r}, but it must be a psimpi.Grid(comm, shape)")
    return default_grid() if grid is None else grid


def _is_integer(count: object) -> bool:
    return isinstance(count, Integral) and not isinstance(count, bool)


def _checksum(a: Any) -> tuple[object, ...]:
    """Return a checksum that tells the matrices of different ranks apart."""
    checksum = 0
    for part in a if isinstance(a, np.ndarray) else (a.indptr, a.indices, a.data):
        checksum = zlib.crc32(np.ascontiguousarray(part).data, checksum)
    return a.shape, a.dtype.str, checksum
