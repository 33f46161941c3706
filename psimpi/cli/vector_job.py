"""A run with `vectors` or `problem`, whose result is a few vectors and not a matrix."""

import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from mpi4py import MPI

from psimpi.action.convergence import Watcher
from psimpi.action.rows import collect_rows
from psimpi.applying import DENSE_UP_TO, Answer, Request, apply_dense, apply_sparse
from psimpi.array_types import Array
from psimpi.backends.mpi import on_root, together
from psimpi.backends.petsc import Module, start_petsc
from psimpi.cli import signals
from psimpi.cli.config import Config
from psimpi.cli.console import Console
from psimpi.cli.matrix_input import MatrixInput, describe_matrix
from psimpi.cli.vector_input import describe_vectors
from psimpi.dense.footprint import matrices_held
from psimpi.distributed.grid import Grid
from psimpi.distributed.matrix import DistMatrix
from psimpi.io.output import Output, claim_output
from psimpi.report import Seconds
from psimpi.system.memory import require_room
from psimpi.system.units import spell_bytes

NO_CHECKPOINTS = (
    "checkpoint is not used with vectors or problem: most of such a run is one factorisation, "
    "which cannot be saved, so a stopped run starts again."
)
_SECONDS_BETWEEN_LINES = 2.0


def run_vector_job(
    world: MPI.Intracomm, config: Config, started: float, warnings: tuple[str, ...]
) -> None:
    """Compute and publish the vectors, or raise a PsimpiError on every rank. Collective."""
    console = Console(speaks=world.rank == 0)
    signals.release()
    warnings += (NO_CHECKPOINTS,) if config.checkpoint else ()
    with Grid(world, config.layout.grid) as grid:
        matrix = describe_matrix(grid.comm, config.matrix)
        vectors = on_root(grid.comm, lambda: describe_vectors(config, matrix.n))
        if goes_dense(matrix):
            require_room(grid.comm, matrix.n, matrix.itemsize, matrices_held(vectors.request.task))
        directory = Path(config.output.directory)
        with claim_output(grid.comm, directory, config.output.format) as output:
            output.require_space((matrix.n, vectors.count), matrix.is_complex or vectors.is_complex)
            with together(grid.comm):
                inputs = vectors.load()
            console.say(f"{vectors.name} of {matrix.name}: n = {matrix.n}, k = {vectors.count}")
            if goes_dense(matrix):
                a, assembler = matrix.load(grid, config.layout.block)
                began = time.perf_counter()
                answer = apply_dense(a, vectors.request, inputs)
                computing = time.perf_counter() - began
            else:
                petsc, alone = choose_solver(grid.comm, matrix)
                warnings += alone
                assembler = "file" if config.matrix.file else "petsc" if petsc else "scipy"
                answer, computing = _sparse(grid, petsc, matrix, vectors.request, inputs, console)
            _stage(output, answer.applied.vectors, flat=len(vectors.shape) == 1)
            seconds = Seconds(compute=computing, total=time.perf_counter() - started)
            report = answer.report(grid.comm, seconds, assembler, warnings + output.warnings)
            output.publish(report.to_json())
    for warning in report.warnings:
        console.warn(warning)
    way = f"{report.steps} steps with {report.solver}" if report.steps else "no Krylov steps"
    console.say(
        f"wrote {output.result}: error estimate {report.error_estimate:.1e}, {way} in "
        f"{report.seconds.compute:.2f} s ({report.seconds.total:.2f} s in all), "
        f"{spell_bytes(report.peak_bytes_per_rank)} a rank"
    )


def goes_dense(matrix: MatrixInput) -> bool:
    """Say whether the whole function is computed: for a small matrix, or one stored densely."""
    return not matrix.is_sparse or matrix.n <= DENSE_UP_TO


def choose_solver(
    comm: MPI.Intracomm, matrix: MatrixInput
) -> tuple[Module | None, tuple[str, ...]]:
    """Return PETSc if it can hold the matrix, and a warning if ranks stay idle. Collective."""
    petsc, cause = start_petsc(comm), "PETSc is absent"
    if petsc is not None and matrix.is_complex and np.dtype(petsc.ScalarType).kind != "c":
        petsc, cause = None, "The matrix is complex and PETSc is built for real numbers"
    if petsc is not None or comm.size == 1:
        return petsc, ()
    return None, (f"{cause}, so one of the {comm.size} ranks computes, with SciPy.",)


def _sparse(
    grid: Grid,
    petsc: Module | None,
    matrix: MatrixInput,
    request: Request,
    inputs: list[Array],
    console: Console,
) -> tuple[Answer, float]:
    """Return the answer, whole on every rank, and the seconds of computing. Collective."""
    request = replace(request, factor=request.factor * matrix.scale)
    dtype = complex if matrix.is_complex else float

    def work(comm: MPI.Intracomm) -> tuple[Answer, float]:
        a = collect_rows(comm, matrix.n, dtype, matrix.pieces(comm.rank, comm.size))
        began = time.perf_counter()
        answer = apply_sparse(a, petsc, request, [x[a.mine] for x in inputs], _lines(console))
        computing = time.perf_counter() - began
        return answer.holding(a.whole(answer.applied.vectors)), computing

    return on_root(grid.comm, lambda: work(MPI.COMM_SELF)) if petsc is None else work(grid.comm)


def _lines(console: Console) -> Watcher:
    started = printed = time.perf_counter()

    def watch(steps: int, error: float) -> None:
        nonlocal printed
        if (now := time.perf_counter()) - printed > _SECONDS_BETWEEN_LINES:
            printed = now
            console.say(f"[step {steps}] {now - started:.1f} s  estimated error {error:.1e}")

    return watch


def _stage(output: Output, vectors: Array, *, flat: bool) -> None:
    """Write vectors that every rank holds whole. Collective."""
    ranks = output.comm.size
    with Grid(output.comm, (ranks, 1)) as grid:
        block = max(-(-len(vectors) // ranks), 1)
        result = DistMatrix.zeros((len(vectors), vectors.shape[1]), vectors.dtype, grid, block)
        result.local[...] = vectors[result.rows]
        output.stage(result, flat=flat)
