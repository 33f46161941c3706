"""One run, from the config file to the published result. Cheap refusals come first."""

import time
from pathlib import Path

from mpi4py import MPI

from psimpi import api
from psimpi.config import Config, load
from psimpi.dist.agree import on_root
from psimpi.dist.grid import Grid
from psimpi.dist.matrix import DistMatrix
from psimpi.errors import InputError
from psimpi.io.output import claim_output
from psimpi.memory import require_room
from psimpi.methods.footprint import matrices_held
from psimpi.methods.task import Outcome, Task
from psimpi.program.arguments import Arguments
from psimpi.program.console import Console
from psimpi.program.matrix_input import describe_matrix
from psimpi.program.progress import show_progress
from psimpi.program.terminal import terminal_columns
from psimpi.report import Report, Seconds
from psimpi.sizes import spell_bytes


def run_job(
    world: MPI.Intracomm, arguments: Arguments, started: float, warnings: tuple[str, ...]
) -> None:
    """Do what `arguments` ask, or raise a PsimpiError on every rank. Collective.

    `started` is the `time.perf_counter` of the program's start, and `warnings` those met so far.
    """
    console = Console(speaks=world.rank == 0)
    config = on_root(world, lambda: load(arguments.config, arguments.overrides))
    task = _task_of(config)
    with Grid(world, config.layout.grid) as grid:
        matrix = describe_matrix(grid.comm, config.matrix)
        require_room(grid.comm, matrix.n, matrix.itemsize, matrices_held(task))
        directory = Path(config.output.directory)
        with claim_output(grid.comm, directory, config.output.format) as output:
            output.require_space((matrix.n, matrix.n), matrix.is_complex)
            a, assembler = matrix.load(grid, config.layout.block)
            console.say(_opening(task, matrix.name, a))
            result, outcome, computing = _compute(a, task, console)
            output.stage(result)
            report = Report.collect(
                task,
                outcome,
                result,
                Seconds(compute=computing, total=time.perf_counter() - started),
                assembler=assembler,
                warnings=warnings + output.warnings,
            )
            output.publish(report.to_json())
    for warning in report.warnings:
        console.warn(warning)
    console.say(_summary(report, output.result))


def _task_of(config: Config) -> Task:
    if config.checkpoint is not None:
        raise InputError("checkpoint is not available in this version; remove the key")
    return Task(
        function=config.function,
        ell=config.ell,
        method=config.method,
        degree=config.pade.degree,
        theta=config.pade.theta,
        shortcuts=config.shortcuts,
        precision=config.precision,
    )


def _compute(a: DistMatrix, task: Task, console: Console) -> tuple[DistMatrix, Outcome, float]:
    comm = a.grid.comm
    with show_progress(console, on_root(comm, terminal_columns)) as watch:
        comm.Barrier()
        began = time.perf_counter()
        result, outcome = api.compute(a, task, watch)
        comm.Barrier()
        return result, outcome, time.perf_counter() - began


def _opening(task: Task, name: str, a: DistMatrix) -> str:
    rows, cols = a.grid.shape
    return (
        f"{task.function}_{task.ell} of {name}: n = {a.shape[0]}, method {task.method}, "
        f"{rows}x{cols} grid of ranks, block {a.block}"
    )


def _summary(report: Report, path: Path) -> str:
    return (
        f"wrote {path}: error estimate {report.error_estimate:.1e}, "
        f"{report.products:.1f} products in {report.seconds.compute:.2f} s "
        f"({report.seconds.total:.2f} s in all), {spell_bytes(report.peak_bytes_per_rank)} a rank"
    )
