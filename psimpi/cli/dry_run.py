"""`--dry-run`: the plan, the grid and the memory of a run, without making a dense matrix."""

import socket
from dataclasses import replace

import numpy as np
from mpi4py import MPI
from scipy import sparse

from psimpi.action.arnoldi import MOST_STEPS
from psimpi.action.backend import LOT
from psimpi.action.rows import entries_of
from psimpi.array_types import Sparse
from psimpi.backends.mpi import on_root
from psimpi.backends.petsc import start_petsc
from psimpi.cli.arguments import Arguments
from psimpi.cli.config import Config, load
from psimpi.cli.console import Console
from psimpi.cli.job import task_of
from psimpi.cli.matrix_input import MatrixInput, describe_matrix
from psimpi.cli.vector_input import VectorInput, acts_on_vectors, describe_vectors
from psimpi.cli.vector_job import NO_CHECKPOINTS, choose_solver, goes_dense
from psimpi.dense.footprint import matrices_held
from psimpi.dense.preview import preview
from psimpi.distributed import layout, summa
from psimpi.distributed.sparse import ENTRIES_PER_ROW
from psimpi.errors import InputError
from psimpi.submatrices import Entries
from psimpi.system.memory import peak_resident_bytes
from psimpi.system.units import spell_bytes

_PIECES_AND_BLAS = 32 << 20  # pieces in transit, and the buffers that BLAS packs into
_READ_BYTES = 1 << 30  # of a dense matrix; a login node is no place to read more
_LARGEST_ORDER = 10**7  # 800 TB a matrix


def dry_run(world: MPI.Intracomm, arguments: Arguments) -> None:
    """Print what the run would do on these ranks, or on as many as are asked about. Collective."""
    config = on_root(world, lambda: load(arguments.config, arguments.overrides))
    matrix = describe_matrix(world, config.matrix)
    if config.matrix.operator is not None:
        start_petsc(world)  # so that its memory is counted
    ranks, nodes = arguments.ranks or world.size, world.allgather(socket.gethostname())
    crowd = arguments.ranks or max(map(nodes.count, set(nodes)))
    per_node = min(arguments.ranks_per_node or crowd, ranks)
    if acts_on_vectors(config):
        vectors = on_root(world, lambda: describe_vectors(config, matrix.n))
        text = f"{vectors.name} of {matrix.name}: n = {matrix.n}, k = {vectors.count}\n"
        if goes_dense(matrix):
            text += "way:     by the whole function, as the matrix is small or stored densely\n"
            task = vectors.request.task
            dense = config.model_copy(update={"function": task.function, "ell": task.ell})
            scaled = replace(matrix, scale=matrix.scale * vectors.request.factor)
            text += on_root(world, lambda: _describe(dense, scaled, ranks, per_node))
        else:
            has_petsc = choose_solver(world, matrix)[0] is not None
            text += _describe_krylov(matrix, vectors, ranks if has_petsc else None)
        text += f"\n{NO_CHECKPOINTS}" if config.checkpoint else ""
    else:
        text = on_root(world, lambda: _describe(config, matrix, ranks, per_node))
    Console(speaks=world.rank == 0).say(text)


def _describe(config: Config, matrix: MatrixInput, ranks: int, per_node: int) -> str:
    task, n, program = task_of(config), matrix.n, peak_resident_bytes()
    shape = layout.checked_shape(config.layout.grid, ranks)
    block = config.layout.block or layout.default_block(n, shape)
    with np.errstate(all="ignore"):
        foreseen = preview(*_outline(matrix), task, ranks)
    rows, cols = (layout.local_count(n, block, 0, parts) for parts in shape)

    def memory(matrices: float) -> str:
        entries = matrices * rows * cols + summa.buffer_entries(rows, cols, block, shape)
        size = program + _PIECES_AND_BLAS + entries * matrix.itemsize
        return f"{spell_bytes(size)} a rank, {spell_bytes(size * per_node)} a node"

    return "\n".join(
        [
            f"{task.function}_{task.ell} of {matrix.name}: n = {n}, method {task.method}",
            f"plan:    {foreseen.steps}",
            f"grid:    {shape[0]}x{shape[1]} ranks, block {block}, {per_node} ranks a node",
            f"memory:  {memory(foreseen.matrices)}",
            f"request: {memory(max(matrices_held(task), foreseen.matrices))}",
            "A run starts only with room for the last figure, which does not count on shortcuts.",
        ]
    )


def _describe_krylov(matrix: MatrixInput, vectors: VectorInput, petsc_ranks: int | None) -> str:
    share = -(-matrix.n // (petsc_ranks or 1)) * matrix.itemsize
    itemsize = 16 if vectors.is_complex else matrix.itemsize
    whole = (len(vectors.sources) + 1) * matrix.n * vectors.count * itemsize
    usual, most = (spell_bytes(whole + steps * share) for steps in (LOT, MOST_STEPS))
    solver = f"PETSc on {petsc_ranks} rank(s)" if petsc_ranks else "SciPy on one rank"
    return "\n".join(
        [
            f"plan:    one sparse factorisation, then up to {MOST_STEPS} Krylov steps a vector",
            f"solver:  {solver}",
            f"memory:  {usual} a rank for {LOT} steps, {most} at most",
            "The matrix and its factors come on top, and their fill is not known in advance.",
        ]
    )


def _outline(matrix: MatrixInput) -> tuple[Sparse | None, float | None]:
    """Return the scaled matrix if it is sparse, and its ∞-norm unless that takes long."""
    n = matrix.n
    if n > _LARGEST_ORDER:
        size = spell_bytes(n * n * matrix.itemsize)
        raise InputError(f"one dense matrix of order {n} takes {size}, which no cluster holds")
    kept: list[Entries] = []
    sums, count = np.zeros(n), 0
    for piece in matrix.pieces(0, 1):
        entries = entries_of(piece)
        sums += np.bincount(entries.rows, np.abs(entries.values), n)
        count += len(entries.values)
        kept = [*kept, entries] if count <= ENTRIES_PER_ROW * n else []
        if not kept and count * matrix.itemsize > _READ_BYTES:
            return None, None
    norm = abs(matrix.scale) * float(sums.max(initial=0))
    if not np.isfinite(norm):
        raise InputError(f"{matrix.name}, times matrix.scale, has entries that are not finite")
    if not kept:
        return None, norm
    rows, cols, values = map(np.concatenate, zip(*kept, strict=True))
    indices = rows.astype(np.int32), cols.astype(np.int32)
    return sparse.csr_array((matrix.scale * values, indices), (n, n)), norm
