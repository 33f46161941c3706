"""What `psi` and `phi` do: a small array goes straight to C, and any other matrix by a plan."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from psimpi.arguments import checked_orders, checked_task, checked_tol
from psimpi.array_types import Array
from psimpi.backends.small import Kernel, is_compiled
from psimpi.calls import bar, finish
from psimpi.dense import routes, small
from psimpi.dense.stacks import Stack
from psimpi.distributed.arrays import as_matrix, as_numbers
from psimpi.operators.operator import operator_for
from psimpi.planning.planner import is_steered
from psimpi.tasks import Task

_OPTIONS = ("function", "method", "degree", "theta", "shortcuts", "precision")  # and then tol
_DOUBLES = (np.dtype(float), np.dtype(complex))


def matrix_call(A: Any, ell: Any, options: tuple[Any, ...], *, report: bool, progress: bool) -> Any:
    """Return f(A), as an array or a DistMatrix, or a list of them, and the Report if asked."""
    ells, many = checked_orders(ell)
    if isinstance(A, list | tuple):
        A = as_numbers(A, "the matrix")
    if not (report or progress) and (values := _at_once(A, ells, options)):
        return values if many else values[0]
    started, task = time.perf_counter(), _task(ells, options)
    if len(getattr(A, "shape", ())) > 2 and not sparse.issparse(A):
        stack = Stack(A, task, ells)
        with bar(0, progress) as watch:
            values = stack.compute(watch)
        operator, answer = stack.worst(report=report)
        clock = (started, started) if report else None
        return finish(values if many else values[0], operator, task, answer, clock)
    with operator_for(A) as operator:
        task = replace(task, may_gather=not operator.storage.is_distributed)
        routes.require_memory(operator, task, len(ells))
        operator.dense()
        began = time.perf_counter()
        with bar(operator.grid.rank, progress) as watch:
            answer = routes.compute_list(operator, task, ells, watch)
        found = [value.local if task.may_gather else value for value in answer.value]
        clock = (started, began) if report else None
        return finish(found if many else found[0], operator, task, answer, clock)


def _task(ells: Sequence[int], options: tuple[Any, ...]) -> Task:
    task = checked_task(ell=max(ells, default=0), **dict(zip(_OPTIONS, options, strict=False)))
    tol = 0.0 if options[-1] is None else checked_tol(options[-1])
    return replace(task, tol=tol, cuts_short=True, may_gather=True)


def _at_once(A: Any, ells: list[int], options: tuple[Any, ...]) -> list[Array] | None:
    """Return the functions of a matrix for which planning would be most of the work, or None."""
    is_array = type(A) is np.ndarray
    if not (is_array or sparse.issparse(A)) or A.ndim != 2 or A.shape[0] != A.shape[1]:
        return None
    if A.dtype.kind not in "biufc":
        return None
    dtype = _DOUBLES[A.dtype.kind == "c"]
    try:
        kernels = _kernels(A.shape[0], dtype, tuple(ells), *options)
    except TypeError:  # an option that cannot be hashed
        return None
    if not (kernels and is_compiled()) or is_steered():
        return None
    a = A if is_array and A.dtype is dtype else as_matrix(A)
    a = np.ascontiguousarray(a) if is_array else a.toarray(order="C")
    if len(ells) == 1:
        value = np.empty(a.shape, a.dtype)
        return [value] if small.at_once(kernels[0], a, value) < math.inf else None
    found: dict[int, Array] = {}
    for kernel in kernels:
        values = np.empty((len(kernel.job.orders), *a.shape), a.dtype)
        if small.at_once(kernel, a, values) == math.inf:
            return None
        found.update(zip(kernel.job.orders, values, strict=True))
    return routes.in_order(found, ells)


@lru_cache(maxsize=256, typed=True)
def _kernels(n: int, dtype: np.dtype[Any], ells: tuple[int, ...], *options: Any) -> list[Kernel]:
    """Check the options, and return a kernel for each group of orders, or none at all."""
    task = _task(ells, options)
    kernels = [small.kernel_for(n, dtype, group) for group in routes.groups(task, ells)]
    return [kernel for kernel in kernels if kernel] if all(kernels) else []
