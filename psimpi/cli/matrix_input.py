"""The matrix that a config names. Its order and type are known before it is read or assembled."""

import math
from collections.abc import Iterable

import numpy as np

from psimpi.backends.mpi import SERIAL, on_root
from psimpi.backends.petsc import start_petsc
from psimpi.cli.config import Config, Matrix
from psimpi.distributed.grid import Grid
from psimpi.distributed.layout import even_share
from psimpi.distributed.matrix import DistMatrix, assemble
from psimpi.distributed.rows import SparseRows, collect_rows
from psimpi.errors import InputError
from psimpi.io.reading import Hints, Source, open_square
from psimpi.io.visibility import is_shared
from psimpi.operators.assembly import operator_matrix
from psimpi.operators.operator import Operator
from psimpi.operators.stencils import STENCILS
from psimpi.operators.storage import Storage
from psimpi.submatrices import Piece


class ConfiguredMatrix(Storage):
    """matrix.scale times a built-in operator or a file. `assembler` is for the report."""

    def __init__(
        self,
        config: Config,
        grid: Grid,
        settings: Matrix | None = None,
        labels: tuple[str, ...] = (),
    ) -> None:
        """A mass matrix has its own `settings`, and takes the order of A's `labels`."""
        shares_file = settings is not None and config.matrix.mass is None
        settings, self._block = settings or config.matrix, config.layout.block
        self.name, self._scale = str(settings.file or settings.operator), settings.scale
        self._source: Source | None = None
        self._is_shared = True
        if settings.file is None:
            super().__init__((settings.n or 0,) * 2, np.dtype(float), grid)
        else:
            hints = Hints(
                variable=settings.variable,
                order=settings.n,
                format=settings.format,
                index_base=settings.index_base,
                decimal=config.decimal_mark,
                row_labels=labels,
                shares_file=shares_file,
            )
            self._source = on_root(grid.comm, lambda: open_square(self.name, hints))
            self._is_shared = is_shared(grid.comm, self.name)
            super().__init__(self._source.shape, self._source.dtype, grid)
        self.sources = [self._source] if self._source else []  # with those of its mass matrix
        self.row_labels = self._source.row_labels if self._source else ()
        self.is_sparse = self._source is None or self._source.sparse
        self.is_dense = not self.is_sparse
        # For its solvers, or for SLEPc's check of the spectrum.
        uses_petsc = self.is_sparse if config.acts_on_vectors else config.method == "paper"
        if uses_petsc and grid.comm is not SERIAL:
            self.petsc = start_petsc(grid.comm)
        self.assembler = "file" if self._source else "petsc" if self.petsc else "scipy"

    def pieces(self) -> Iterable[Piece]:
        """Yield this rank's share of the unscaled matrix, without a dense copy."""
        if self._source is not None and self._is_shared:
            return self._source.pieces(self.grid.rank, self.grid.size)
        if self._source is not None:
            return self._source.pieces(0, 1) if self.grid.rank == 0 else []
        return [STENCILS[self.name](self.n, even_share(self.n, self.grid.rank, self.grid.size))]

    def dense(self) -> DistMatrix:
        """Return the matrix in the block-cyclic layout. Collective."""
        if self._source is None:
            a, self.assembler = operator_matrix(self.name, self.n, self.grid, self._block)
        else:
            a = assemble((self.n, self.n), self.dtype, self.pieces(), self.grid, self._block)
        self._scale_in_place(a.local)
        return a

    def rows(self) -> SparseRows:
        """Return the entries. Collective."""
        a = collect_rows(self.layout, self.dtype, self.pieces())
        self._scale_in_place(a.local.data)
        return a

    def _scale_in_place(self, values: np.ndarray) -> None:
        if self._scale == 1:
            return
        parts = values.view(float)
        largest = self.grid.max(np.abs([parts.min(initial=0), parts.max(initial=0)]).max())
        if math.isinf(largest):
            return  # so that its refusal names the entry as the file has it
        if math.isinf(largest * self._scale):
            raise InputError(
                f"matrix.scale is {self._scale:g}, which overflows double precision on entries of "
                f"{self.name} as large as {largest:.3g}; use a smaller scale"
            )
        values *= self._scale


def configured_operator(config: Config, matrix: ConfiguredMatrix) -> Operator:
    """Return the matrix with the config's mass matrix, which may share its file. Collective."""
    settings, mass = config.matrix, None
    if settings.mass or settings.mass_variable:
        file = Matrix.model_construct(
            file=settings.mass or settings.file,
            variable=settings.mass_variable,
            n=matrix.n,
            format=settings.format,
            index_base=settings.index_base,
        )
        mass = ConfiguredMatrix(config, matrix.grid, file, matrix.row_labels)
        matrix.sources += mass.sources
    return Operator(matrix, mass)
