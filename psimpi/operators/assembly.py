"""The paper's operators as distributed matrices. Each rank assembles its own rows."""

from typing import Literal

from scipy import sparse

from psimpi.array_types import Sparse
from psimpi.backends.petsc import (
    CHECK_OPTIONS,
    Mat,
    Module,
    destroying,
    mat_of_rows,
    own_rows,
    start_petsc,
)
from psimpi.backends.petsc_errors import guarded
from psimpi.distributed.grid import Grid
from psimpi.distributed.layout import even_share
from psimpi.distributed.matrix import DistMatrix, assemble
from psimpi.errors import InputError
from psimpi.operators.stencils import STENCILS
from psimpi.submatrices import Entries, Piece


def operator_matrix(
    name: str, n: int, grid: Grid, block: int | None = None
) -> tuple[DistMatrix, Literal["petsc", "scipy"]]:
    """Return the operator "A1" or "A2" of order n, and which library built it. Collective."""
    petsc = start_petsc(grid.comm)
    piece: Piece
    if petsc is None:
        first, rows = _local_rows(name, n, grid)
        entries = rows.tocoo()
        piece = Entries(first + entries.row, entries.col, entries.data)
    else:
        with (
            guarded(grid.comm, CHECK_OPTIONS),
            destroying(operator_mat(petsc, name, n, grid)) as mat,
        ):
            piece = own_rows(mat)
        # A PETSc built for complex numbers stores real operators as complex too.
        piece = piece._replace(values=piece.values.real)
    return assemble((n, n), float, [piece], grid, block), "scipy" if petsc is None else "petsc"


def operator_mat(petsc: Module, name: str, n: int, grid: Grid) -> Mat:
    """Return the operator as a distributed AIJ matrix, which the caller destroys. Collective."""
    return mat_of_rows(petsc, _local_rows(name, n, grid)[1], grid.comm)


def _local_rows(name: str, n: int, grid: Grid) -> tuple[int, Sparse]:
    """This rank's first row, and its rows in CSR form."""
    if name not in STENCILS:
        raise InputError(f"matrix.operator is {name!r}, but it must be {' or '.join(STENCILS)}")
    if n < 1:
        raise InputError(f"matrix.n is {n}, but it must be at least 1")
    mine = even_share(n, grid.rank, grid.size)
    rows, cols, values = STENCILS[name](n, mine)
    return mine.start, sparse.csr_array((values, (rows - mine.start, cols)), (len(mine), n))
