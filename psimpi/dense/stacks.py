"""The functions of each member of an array of the shape (..., n, n), in batches for the C chain."""

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from psimpi.array_types import Array
from psimpi.backends import blas
from psimpi.backends.mpi import SERIAL
from psimpi.backends.small import BLAS_FROM, Kernel, is_compiled
from psimpi.dense import routes, small
from psimpi.distributed.arrays import as_numbers
from psimpi.errors import InputError, PsimpiError
from psimpi.operators.operator import Operator, operator_for
from psimpi.planning.planner import is_steered
from psimpi.system.memory import has_room
from psimpi.system.units import spell_bytes
from psimpi.tasks import Answer, Progress, Task, Watcher

_BATCH_ENTRIES = 1 << 15  # some milliseconds of work, so that no thread waits long for another
_BATCHES_A_WAVE = 16  # for each thread, between two looks at the estimates and at Ctrl-C
_MOST_WARNINGS = 10  # members whose warnings are spelt out; the others are only listed


class Stack:
    """Each member gets the value, the warnings and the errors of a call for it alone."""

    def __init__(self, A: Any, task: Task, ells: Sequence[int]) -> None:
        is_plain = type(A) is np.ndarray and A.dtype.kind in "biufc"
        self._stack = A if is_plain else as_numbers(A, "the stack")
        shape: tuple[int, ...] = self._stack.shape
        self._leading, self._n = shape[:-2], shape[-1]
        if shape[-2] != self._n:
            raise InputError(f"the stack has the shape {shape}, but its members must be square")
        self._dtype = np.dtype(complex if self._stack.dtype.kind == "c" else float)
        self._task, self._ells, self._count = task, ells, math.prod(self._leading)
        self._worst = -1.0, 0  # the estimate, and its member
        self._warnings: dict[int, list[str]] = {}

    def compute(self, watch: Watcher | None) -> list[Array]:
        """Return a stack for each order."""
        n, count, results = self._n, self._count, self._count * len(self._ells)
        if not has_room(SERIAL, n, self._dtype.itemsize, results):
            size = spell_bytes(results * n * n * self._dtype.itemsize)
            raise InputError(f"the result needs {size}, which is not free; pass the stack in parts")
        groups, found = routes.groups(self._task, self._ells), {}
        for done, task in enumerate(groups):
            values = np.empty((len(task.orders), count, n, n), self._dtype)
            goes_by_plan = is_steered() or not is_compiled()
            kernel = None if goes_by_plan else small.kernel_for(n, self._dtype, task)
            for first, errors in _waves(kernel, self._stack, values):
                for k in np.flatnonzero(errors == math.inf).tolist():
                    errors[k] = self._alone(first + k, task, kernel, values[:, first + k])
                self._worst = max(self._worst, (float(errors.max()), first + int(errors.argmax())))
                if watch is not None:
                    members = done * count + first + len(errors)
                    watch(Progress("members", members, len(groups) * count))
            for ell, value in zip(task.orders, values, strict=True):
                found[ell] = value.reshape(self._stack.shape)
        return routes.in_order(found, self._ells)

    def worst(self, *, report: bool) -> tuple[Operator, Answer[Any]]:
        """Return the least sure member and an answer with all warnings. A report repeats it."""
        if report and self._count:
            operator, ells = Operator(_member(self._stack, self._worst[1])), self._ells
        else:
            operator, ells = Operator(np.zeros((self._n * report,) * 2, self._dtype)), ()
        answer, warned = (
            routes.compute_list(operator, self._task, ells, None),
            sorted(self._warnings),
        )
        sentences = [
            f"Member {self._index(k)} of the stack: {sentence}"
            for k in warned[:_MOST_WARNINGS]
            for sentence in self._warnings[k]
        ]
        if others := ", ".join(map(self._index, warned[_MOST_WARNINGS:])):
            sentences.append(f"These members of the stack have warnings too: {others}.")
        return operator, replace(answer, outcome=replace(answer.outcome, warnings=tuple(sentences)))

    def _alone(self, k: int, task: Task, kernel: Kernel | None, values: Array) -> float:
        """Fill in a member that the batch has left, and return its estimate."""
        a, own = _member(self._stack, k), np.empty(values.shape, self._dtype)
        if kernel is not None and (estimate := small.at_once(kernel, a, own)) < math.inf:
            values[:] = own
            return estimate
        try:
            with operator_for(a) as operator:
                routes.require_memory(operator, task, len(task.orders))
                answer = routes.compute_list(operator, task, task.orders, None)
        except PsimpiError as error:
            raise type(error)(f"member {self._index(k)} of the stack: {error}") from None
        values[:] = [value.local for value in answer.value]
        if answer.outcome.warnings:
            self._warnings.setdefault(k, []).extend(answer.outcome.warnings)
        return answer.outcome.error_estimate

    def _index(self, k: int) -> str:
        index = tuple(map(int, np.unravel_index(k, self._leading)))
        return str(index if len(index) > 1 else index[0])


def _waves(kernel: Kernel | None, stack: Array, values: Array) -> Iterator[tuple[int, Array]]:
    """Fill values[:, k] for member k. Yield the first k of each wave, and the wave's estimates.

    An estimate is infinite if the kernel has left its member to be computed alone.
    """
    count, n = values.shape[1:3]
    if not n:
        return
    size = math.ceil(_BATCH_ENTRIES / n**2)
    threads = blas.thread_count() if n < BLAS_FROM and count > size else 1
    batch, wave = partial(_batch, kernel, stack, values, size), size * threads * _BATCHES_A_WAVE
    with ThreadPoolExecutor(threads) as pool:
        for first in range(0, count, wave):
            starts = range(first, min(first + wave, count), size)
            yield first, np.concatenate([*(pool.map if threads > 1 else map)(batch, starts)])


def _batch(kernel: Kernel | None, stack: Array, values: Array, size: int, first: int) -> Array:
    end = min(first + size, values.shape[1])
    if kernel is None:
        return np.full(end - first, math.inf)
    return kernel.chains(_members(stack, first, end), values[:, first:end])


def _member(stack: Array, k: int) -> Array:
    return np.asarray(_members(stack, k, k + 1)[0])


def _members(stack: Array, first: int, end: int) -> Array:
    """Only these members are copied, if the stack's type or layout asks for a copy."""
    *leading, n, _ = stack.shape
    if stack.flags.c_contiguous:
        part = stack.reshape(math.prod(leading), n, n)[first:end]
    else:
        part = stack[np.unravel_index(np.arange(first, end), leading)]
    return np.ascontiguousarray(as_numbers(part, "the stack"))
