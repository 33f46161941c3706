"""What a public function does: wrap the matrix, run the plan, warn, and report."""

import shutil
import sys
import time
import warnings
import zlib
from collections.abc import Hashable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from psimpi.arguments import checked_vectors
from psimpi.array_types import Array
from psimpi.backends import petsc
from psimpi.backends.mpi import together
from psimpi.errors import AccuracyWarning, InputError
from psimpi.inverse import solving
from psimpi.inverse.problem import WITH_PROFILE, Problem
from psimpi.inverse.profile import Profile
from psimpi.operators.operator import Operator, operator_for
from psimpi.report import Report, Seconds
from psimpi.tasks import Answer, Task, Watcher


def problem_call(
    A: Any,
    problem: Problem,
    named: Mapping[str, Any],
    *,
    profile: Any = None,
    report: bool,
    progress: bool,
    many: bool = False,
) -> Any:
    """Return a problem's answer for the `named` inputs, in their form, and its Report if asked.

    `profile` is the caller's function, if it takes one. With `many`, the answer has a leading axis.
    """
    started = time.perf_counter()
    with operator_for(A) as operator:
        inputs = parts_of(operator, named, problem)
        if problem.kind in WITH_PROFILE:
            with together(operator.grid.comm):
                fitted = Profile.of_function(profile, problem.T, problem.breaks)
            problem = replace(problem, profile=shared_profile(operator, fitted))
        with bar(operator.grid.rank, progress) as watch:
            answer = solving.solve(operator, problem, inputs, watch, measure=report)
        values = in_form_of(named, inputs, operator, answer.value)
        clock = (started, started) if report else None
        return finish(values if many else values[0], operator, problem.task, answer, clock)


def shared_profile(operator: Operator, own: Profile) -> Profile:
    """Return rank 0's profile. The others' may differ from it only by rounding. Collective."""
    shared = operator.grid.decide(lambda: own)
    if operator.grid.max(not own.is_close_to(shared)):
        raise InputError("the ranks passed different profiles; g(t) must be the same on all")
    return shared


def in_form_of(
    named: Mapping[str, Any], inputs: list[Array], operator: Operator, value: Array
) -> Any:
    """Return the outputs as the caller gave the inputs: Vecs, or whole arrays. Collective."""
    parts = value.reshape(len(value), *inputs[0].shape)
    if any(map(petsc.is_vec, named.values())):
        if operator.grid.max(not np.can_cast(parts.dtype, petsc.scalar_type())):
            raise InputError(
                "the answer is complex, but this PETSc's Vecs are real; pass arrays in their place"
            )
        return [petsc.vec_of(operator.storage.mat, part) for part in parts]
    return operator.layout.whole(parts, axis=1)


def bar(rank: int, progress: bool) -> AbstractContextManager[Watcher | None]:
    """Give a watcher that draws on rank 0's stderr. All ranks get one: a step may be collective."""
    if not progress:
        return nullcontext()
    from psimpi.progress_bar import progress_bar

    def write(text: str) -> None:
        if rank == 0:
            print(text, end="", file=sys.stderr, flush=True)

    return progress_bar(write, shutil.get_terminal_size().columns)


def finish(
    value: Any,
    operator: Operator,
    task: Task,
    answer: Answer[Any],
    clock: tuple[float, float] | None,
) -> Any:
    """Warn, and add a report if `clock` tells when the call and its computation began."""
    now = time.perf_counter()
    if clock is not None:
        seconds = Seconds(compute=now - clock[1], total=now - clock[0])
        value = value, Report.of(operator, task, answer, seconds)
    for sentence in answer.outcome.warnings:
        warnings.warn(sentence, AccuracyWarning, stacklevel=4)
    return value


def parts_of(operator: Operator, named: Mapping[str, Any], wanted: Hashable) -> list[Array]:
    """This rank's rows of the checked vectors. All ranks must pass arrays alike. Collective."""
    comm = operator.grid.comm
    if any(map(petsc.is_vec, named.values())):
        parts = _parts_of_vecs(operator, named)
        if len(set(comm.allgather(wanted))) > 1:
            raise InputError("the ranks passed different options; all must be alike")
        return parts
    with together(comm):
        inputs = checked_vectors(named, operator.n, operator.storage.row_labels)
    if comm.size > 1:
        digests = [(x.shape, x.dtype.str, zlib.crc32(x.tobytes())) for x in inputs]
        if len(set(comm.allgather((wanted, *digests)))) > 1:
            raise InputError("the ranks passed different vectors or options; all must be alike")
    return [x[operator.layout.mine] for x in inputs]


def _parts_of_vecs(operator: Operator, named: Mapping[str, Any]) -> list[Array]:
    """Copies of this rank's rows of the checked Vecs. Collective."""
    if operator.storage.mat is None:
        raise InputError("a PETSc Vec needs a PETSc Mat; pass an array with this matrix")
    rows = operator.n, operator.layout.mine
    with together(operator.grid.comm):
        for name, vec in named.items():
            made = petsc.is_vec(vec) and vec and vec.getType()
            if not made or (vec.getSize(), slice(*vec.getOwnershipRange())) != rows:
                raise InputError(
                    f"{name} must be a Vec with the Mat's rows on each rank; "
                    "make it with the Mat's createVecLeft()"
                )
            if not np.isfinite(vec.array_r).all():
                raise InputError(f"{name} has entries that are not finite")
    return [np.array(vec.array_r) for vec in named.values()]
