"""One run, from the config file to the published result. Cheap refusals come first."""

import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from psimpi.backends.mpi import Comm, on_root
from psimpi.cli.arguments import Arguments
from psimpi.cli.checkpointing import Checkpointer, keep_checkpoints
from psimpi.cli.config import load
from psimpi.cli.console import Console
from psimpi.cli.goals import checkpoint_settings, goal_of, remarks_on, task_of
from psimpi.cli.matrix_input import ConfiguredMatrix, configured_operator
from psimpi.cli.progress import show_progress
from psimpi.cli.terminal import terminal_columns
from psimpi.distributed.grid import Grid
from psimpi.io.output import claim_output
from psimpi.report import Report, Seconds
from psimpi.system.units import spell_bytes
from psimpi.tasks import Answer, Progress, Watcher


def run_job(world: Comm, arguments: Arguments, started: float, warnings: tuple[str, ...]) -> None:
    """Do what `arguments` ask, or raise a PsimpiError on every rank. Collective.

    `started` is the `time.perf_counter` of the program's start, and `warnings` those met so far.
    """
    console = Console(speaks=world.rank == 0)
    config = on_root(world, lambda: load(arguments.config, arguments.overrides))
    settings, unused = checkpoint_settings(config)
    with (
        Grid(world, config.layout.grid) as grid,
        keep_checkpoints(grid, settings, task_of(config)) as checkpointer,
        configured_operator(config, matrix := ConfiguredMatrix(config, grid)) as operator,
    ):
        goal = goal_of(config, operator)
        notes, cautions = remarks_on([*matrix.sources, *goal.sources])
        for note in notes:
            console.say(note)
        for caution in cautions:  # now, so that a long run on a misread file can be stopped
            console.warn(caution)
        goal.require_memory()
        with claim_output(grid.comm, Path(config.output.directory), config.output.format) as output:
            output.require_space(goal.shape, goal.is_complex)
            goal.load()
            resume = checkpointer.resume(operator)
            resumed = "" if resume is None else f", resumed from step {resume.step}"
            console.say(f"{goal.heading(matrix.name)}{goal.layout()}{resumed}")
            answer, computing = _timed(
                lambda watch: goal.compute(watch, resume), grid.comm, checkpointer, console
            )
            goal.stage(output, answer.value)
            report = Report.of(
                operator,
                goal.task,
                answer,
                Seconds(compute=computing, total=time.perf_counter() - started),
                assembler=matrix.assembler,
                resumed_from=None if resume is None else resume.step,
                warnings=cautions + warnings + unused + output.warnings + checkpointer.warnings,
            )
            if output.companions:
                report = replace(report, files=(output.result.name, *output.companions))
            output.publish(report.to_json())
        checkpointer.finish()
    for warning in report.warnings:
        if warning not in cautions:
            console.warn(warning)
    if report.amplification is not None:
        takes_noise = config.problem is not None and config.problem.takes_noise
        console.say(_stability(report, report.amplification, takes_noise=takes_noise))
    if output.companions:
        noise = "" if report.sigma is None else f"sigma is {report.sigma:.3g}; "
        console.say(f"{noise}beside the result are {', '.join(output.companions)}")
    console.say(_summary(report, output.result))


def _timed(
    compute: Callable[[Watcher], Answer[Any]],
    comm: Comm,
    checkpointer: Checkpointer,
    console: Console,
) -> tuple[Answer[Any], float]:
    with show_progress(console, on_root(comm, terminal_columns)) as show:

        def watch(progress: Progress) -> None:
            show(progress)
            checkpointer.watch(progress)

        comm.Barrier()
        began = time.perf_counter()
        answer = compute(watch)
        comm.Barrier()
        return answer, time.perf_counter() - began


def _stability(report: Report, amplification: float, *, takes_noise: bool) -> str:
    growth = f"a relative error in the data can grow about {amplification:.2g} times in the answer"
    if report.noise is None:
        advice = "; for measured data, set problem.noise" * (takes_noise and amplification > 100)
        return f"amplification: {growth}, and the error estimate does not count that{advice}"
    alpha = (
        "" if report.regularization is None else f" with the parameter {report.regularization:.2g}"
    )
    return f"regularised for the noise {report.noise:g}{alpha}; amplification: {growth}"


def _summary(report: Report, path: Path) -> str:
    work = f"{report.matvecs} matvecs" if report.steps else f"{report.products:.1f} products"
    return (
        f"wrote {path}: error estimate {report.error_estimate:.1e}, route {report.route}, "
        f"{work} in {report.seconds.compute:.2f} s ({report.seconds.total:.2f} s in all), "
        f"{spell_bytes(report.peak_bytes_per_rank)} a rank"
    )
