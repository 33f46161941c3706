"""From the config's `matrix` section to a distributed matrix, its size known before it is built."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
from mpi4py import MPI

from psimpi.backends.mpi import on_root
from psimpi.cli.config import Matrix
from psimpi.distributed.grid import Grid
from psimpi.distributed.layout import even_share
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.redistribute import assemble
from psimpi.errors import InputError
from psimpi.io.reading import open_matrix
from psimpi.operators.assembly import operator_matrix
from psimpi.operators.stencils import STENCILS
from psimpi.submatrices import Piece


@dataclass(frozen=True)
class MatrixInput:
    """A square matrix that has not been loaded yet. `build` also names its assembler.

    `pieces(part, parts)` yields a share of the unscaled matrix, without PETSc or a dense copy.
    """

    name: str
    n: int
    is_complex: bool
    scale: float
    build: Callable[[Grid, int | None], tuple[DistMatrix, str]]
    pieces: Callable[[int, int], Iterable[Piece]]
    is_sparse: bool = True

    @property
    def itemsize(self) -> int:
        """The bytes of an entry in working precision."""
        return 16 if self.is_complex else 8

    def load(self, grid: Grid, block: int | None) -> tuple[DistMatrix, str]:
        """Return scale·A and its assembler. Collective."""
        a, assembler = self.build(grid, block)
        if self.scale == 1:
            return a, assembler
        largest = _largest_part(a)
        if math.isinf(largest):
            return a, assembler  # unscaled, so that its refusal names the entry as the file has it
        if math.isinf(largest * self.scale):
            raise InputError(
                f"matrix.scale is {self.scale:g}, which overflows double precision on entries of "
                f"{self.name} as large as {largest:.3g}; use a smaller scale"
            )
        return self.scale * a, assembler


def describe_matrix(comm: MPI.Intracomm, settings: Matrix) -> MatrixInput:
    """Find the order and the type of the matrix, reading no more than needed. Collective."""
    if settings.file is not None:
        return _from_file(comm, settings.file, settings)
    name, n = settings.operator, settings.n
    # The config holds one source or the other.
    assert name is not None
    assert n is not None
    build = partial(operator_matrix, name, n)

    def pieces(part: int, parts: int) -> list[Piece]:
        return [STENCILS[name](n, even_share(n, part, parts))]

    return MatrixInput(name, n, False, settings.scale, build, pieces)


def _from_file(comm: MPI.Intracomm, path: str, settings: Matrix) -> MatrixInput:
    source = on_root(comm, lambda: open_matrix(path, settings.variable))
    rows, cols = source.shape
    if rows != cols:
        held = (
            f"a vector of {rows * cols} entries" if source.ndim == 1 else f"a {rows}×{cols} matrix"
        )
        raise InputError(f"{path} holds {held}, but a matrix function needs a square matrix")

    def build(grid: Grid, block: int | None) -> tuple[DistMatrix, str]:
        pieces = source.pieces(grid.rank, grid.size)
        return assemble((rows, cols), source.dtype, pieces, grid, block), "file"

    is_complex = source.dtype.kind == "c"
    return MatrixInput(path, rows, is_complex, settings.scale, build, source.pieces, source.sparse)


def _largest_part(a: DistMatrix) -> float:
    """Return the largest modulus of a real or imaginary part: infinite if one is not finite."""
    parts = (a.local.real, a.local.imag) if a.dtype.kind == "c" else (a.local,)
    ends = [end for part in parts for end in (part.min(initial=0), part.max(initial=0))]
    return a.grid.max(np.abs(ends).max())
