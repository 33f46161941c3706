"""One run, from the config file to the published result. Cheap refusals come first."""

import time
from pathlib import Path

from mpi4py import MPI

from psimpi.backends.mpi import on_root
from psimpi.cli.arguments import Arguments
from psimpi.cli.checkpointing import Keeper, keep_checkpoints
from psimpi.cli.config import Config, load
from psimpi.cli.console import Console
from psimpi.cli.matrix_input import describe_matrix
from psimpi.cli.progress import show_progress
from psimpi.cli.terminal import terminal_columns
from psimpi.cli.vector_input import acts_on_vectors
from psimpi.cli.vector_job import run_vector_job
from psimpi.computing import compute
from psimpi.dense.footprint import matrices_held
from psimpi.dense.task import Outcome, Progress, Snapshot, Task
from psimpi.distributed.grid import Grid
from psimpi.distributed.matrix import DistMatrix
from psimpi.io.output import claim_output
from psimpi.report import Report, Seconds
from psimpi.system.memory import require_room
from psimpi.system.units import spell_bytes


def run_job(
    world: MPI.Intracomm, arguments: Arguments, started: float, warnings: tuple[str, ...]
) -> None:
    """Do what `arguments` ask, or raise a PsimpiError on every rank. Collective.

    `started` is the `time.perf_counter` of the program's start, and `warnings` those met so far.
    """
    console = Console(speaks=world.rank == 0)
    config = on_root(world, lambda: load(arguments.config, arguments.overrides))
    if acts_on_vectors(config):
        run_vector_job(world, config, started, warnings)
        return
    task = task_of(config)
    with (
        Grid(world, config.layout.grid) as grid,
        keep_checkpoints(grid, config.checkpoint, task) as keeper,
    ):
        matrix = describe_matrix(grid.comm, config.matrix)
        require_room(grid.comm, matrix.n, matrix.itemsize, matrices_held(task))
        directory = Path(config.output.directory)
        with claim_output(grid.comm, directory, config.output.format) as output:
            output.require_space((matrix.n, matrix.n), matrix.is_complex)
            a, assembler = matrix.load(grid, config.layout.block)
            resume = keeper.resume(a)
            console.say(_opening(task, matrix.name, a, resume))
            result, outcome, computing = _compute(a, task, resume, keeper, console)
            output.stage(result)
            report = Report.collect(
                task,
                outcome,
                result,
                Seconds(compute=computing, total=time.perf_counter() - started),
                assembler=assembler,
                resumed_from=None if resume is None else resume.step,
                warnings=warnings + output.warnings + keeper.warnings,
            )
            output.publish(report.to_json())
        keeper.finish()
    for warning in report.warnings:
        console.warn(warning)
    console.say(_summary(report, output.result))


def task_of(config: Config) -> Task:
    """Return what the config asks of the methods."""
    return Task(
        function=config.function,
        ell=config.ell,
        method=config.method,
        degree=config.pade.degree,
        theta=config.pade.theta,
        shortcuts=config.shortcuts,
        precision=config.precision,
    )


def _compute(
    a: DistMatrix, task: Task, resume: Snapshot | None, keeper: Keeper, console: Console
) -> tuple[DistMatrix, Outcome, float]:
    comm = a.grid.comm
    with show_progress(console, on_root(comm, terminal_columns)) as show:

        def watch(progress: Progress) -> None:
            show(progress)
            keeper.watch(progress)

        comm.Barrier()
        began = time.perf_counter()
        result, outcome = compute(a, task, watch, resume)
        comm.Barrier()
        return result, outcome, time.perf_counter() - began


def _opening(task: Task, name: str, a: DistMatrix, resume: Snapshot | None) -> str:
    rows, cols = a.grid.shape
    return (
        f"{task.function}_{task.ell} of {name}: n = {a.shape[0]}, method {task.method}, "
        f"{rows}x{cols} grid of ranks, block {a.block}"
        + ("" if resume is None else f", resumed from step {resume.step}")
    )


def _summary(report: Report, path: Path) -> str:
    return (
        f"wrote {path}: error estimate {report.error_estimate:.1e}, "
        f"{report.products:.1f} products in {report.seconds.compute:.2f} s "
        f"({report.seconds.total:.2f} s in all), {spell_bytes(report.peak_bytes_per_rank)} a rank"
    )
