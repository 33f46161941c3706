"""`--dry-run`: the plan, the grid and the memory of a run, without making a dense matrix."""

import socket
from functools import cached_property

import numpy as np
from scipy import sparse

from psimpi.array_types import Sparse
from psimpi.backends.mpi import Comm, on_root
from psimpi.backends.petsc import Module, start_petsc
from psimpi.cli.arguments import Arguments
from psimpi.cli.config import Config, load
from psimpi.cli.console import Console
from psimpi.cli.goals import checkpoint_settings, goal_of, remarks_on
from psimpi.cli.matrix_input import ConfiguredMatrix, configured_operator
from psimpi.dense.footprint import matrices_held
from psimpi.distributed import layout
from psimpi.distributed.grid import own_grid
from psimpi.distributed.panels import Window
from psimpi.distributed.rows import entries_of
from psimpi.distributed.sparse import ENTRIES_PER_ROW
from psimpi.errors import InputError
from psimpi.submatrices import Entries
from psimpi.system.memory import peak_resident_bytes
from psimpi.system.units import spell_bytes

_PIECES_AND_BLAS = 32 << 20  # pieces in transit, and the buffers that BLAS packs into
_READ_BYTES = 1 << 30  # of a dense matrix; a login node is no place to read more
_LARGEST_ORDER = 10**7  # 800 TB a matrix


def dry_run(world: Comm, arguments: Arguments) -> None:
    """Print what the run would do on these ranks, or on as many as are asked about. Collective."""
    config = on_root(world, lambda: load(arguments.config, arguments.overrides))
    # Started as in the run, so that its memory is counted.
    petsc = start_petsc(world) if config.matrix.operator or config.acts_on_vectors else None
    ranks, nodes = arguments.ranks or world.size, world.allgather(socket.gethostname())
    crowd = arguments.ranks or max(map(nodes.count, set(nodes)))
    per_node = min(arguments.ranks_per_node or crowd, ranks)
    with np.errstate(all="ignore"):
        text = on_root(world, lambda: _describe(config, petsc, ranks, per_node))
    Console(speaks=world.rank == 0).say(text)


def _describe(config: Config, petsc: Module | None, ranks: int, per_node: int) -> str:
    program, matrix = peak_resident_bytes() + _PIECES_AND_BLAS, _Outline(config, ranks, petsc)
    goal, n, itemsize = (
        goal_of(config, configured_operator(config, matrix)),
        matrix.n,
        matrix.dtype.itemsize,
    )
    shape = layout.checked_shape(config.layout.grid, ranks)
    plan = goal.first_plan()
    notes, cautions = remarks_on([*matrix.sources, *goal.sources])
    lines = [*notes, *(f"warning: {caution}" for caution in cautions)]
    lines += [goal.heading(matrix.name), f"route:   {plan.name}", f"plan:    {plan.steps}"]

    def memory(size: float) -> str:
        size += program
        return f"{spell_bytes(size)} a rank, {spell_bytes(size * per_node)} a node"

    if plan.is_dense:
        block = config.layout.block or layout.default_block(n, shape)
        rows, cols = (layout.local_count(n, block, 0, parts) for parts in shape)
        buffers = Window.of((n, n), block, shape, per_node < ranks).entries * itemsize
        expected = plan.memory * rows * cols / max(n * n, 1)
        most = max(matrices_held(goal.task) * rows * cols * itemsize, expected)
        lines += [
            f"grid:    {shape[0]}x{shape[1]} ranks, block {block}, {per_node} ranks a node",
            f"memory:  {memory(expected + buffers)}",
            f"request: {memory(most + buffers)}",
            "A run starts only with room for the last figure, which does not count on shortcuts.",
        ]
    else:
        solver = f"PETSc on {ranks} rank(s)" if petsc else "SciPy on one rank"
        lines += [
            f"solver:  {solver}, if anything is factored",
            f"memory:  {memory(plan.memory / ranks)}",
        ]
    return "\n".join([*lines, *checkpoint_settings(config)[1]])


class _Outline(ConfiguredMatrix):
    """The matrix as one process can measure it, standing in for a run on `ranks` ranks."""

    def __init__(self, config: Config, ranks: int, petsc: Module | None) -> None:
        super().__init__(config, own_grid())
        self.ranks, self._has_petsc = ranks, petsc is not None
        self.can_multiply = self.is_sparse or self.n**2 * self.dtype.itemsize <= _READ_BYTES

    @property
    def solves_in_parallel(self) -> bool:
        return self._has_petsc

    def outline(self) -> tuple[Sparse | None, float | None]:
        return self._measured

    @cached_property
    def _measured(self) -> tuple[Sparse | None, float | None]:
        n, itemsize = self.n, self.dtype.itemsize
        if n > _LARGEST_ORDER:
            size = spell_bytes(n * n * itemsize)
            raise InputError(f"one dense matrix of order {n} takes {size}, which no cluster holds")
        kept: list[Entries] = []
        sums, count = np.zeros(n), 0
        for piece in self.pieces():
            entries = entries_of(piece)
            sums += np.bincount(entries.rows, np.abs(entries.values), n)
            count += len(entries.values)
            kept = [*kept, entries] if count <= ENTRIES_PER_ROW * n else []
            if not kept and count * itemsize > _READ_BYTES:
                return None, None
        norm = abs(self._scale) * float(sums.max(initial=0))
        if not np.isfinite(norm):
            raise InputError(f"{self.name}, times matrix.scale, has entries that are not finite")
        if not kept:
            return None, norm
        rows, cols, values = map(np.concatenate, zip(*kept, strict=True))
        indices = rows.astype(np.int32), cols.astype(np.int32)
        return sparse.csr_array((self._scale * values, indices), (n, n)), norm
