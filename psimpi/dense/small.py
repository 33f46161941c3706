"""The route for an array that one process holds, in C: the squaring chain, or eigenvectors."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from psimpi.array_types import UNIT_ROUNDOFF, Array
from psimpi.backends import small
from psimpi.costs import RATES
from psimpi.dense import chain_route, eigenvectors
from psimpi.dense.evaluate import Run
from psimpi.dense.footprint import matrices_held
from psimpi.dense.precision import (
    ENOUGH_FOR_RATIOS,
    LAST_DIGIT,
    WARN_ABOVE,
    likely_error,
    worth_extending,
)
from psimpi.distributed.matrix import DistMatrix
from psimpi.errors import StalledError
from psimpi.operators.operator import Operator
from psimpi.planning.forecasts import array_product_seconds
from psimpi.planning.planner import Offers, Plan
from psimpi.system.memory import has_room, is_negligible
from psimpi.tasks import Answer, Level, Outcome, Progress, Task, Watcher

_LAST_DIGIT_TO = 96  # the order, doubled if complex, up to which the last digit takes a moment
_SAFETY = 2.0  # these estimates are cautious, and an error is seldom above one by half
MOST_SECONDS = 4.0  # for one call of C, which shows no progress and cannot be interrupted
_EXTENDED_PRODUCT = 3  # as SLICED_COST in _small.c


class _Result(NamedTuple):
    """The values of all orders, how each was reached, and the report's word for that."""

    values: Array
    outcomes: list[Outcome]
    route: str


def _applies(task: Task) -> bool:
    """Say whether the task leaves the way open."""
    return task.method == "auto" and task.shortcuts and task.may_gather


def has_last_digit(n: int, dtype: np.dtype[Any]) -> bool:
    """Say whether an array is so small that it gets the last digit unasked."""
    return n * dtype.itemsize <= 8 * _LAST_DIGIT_TO


def plans(operator: Operator, task: Task) -> Offers[Run]:
    """It serves an array in a library call, and the small matrices of an action."""
    n, dtype, grid = operator.n, operator.dtype, operator.grid
    product = array_product_seconds(n, dtype.itemsize)
    if not (n and _applies(task) and small.is_compiled() and 4 * product < MOST_SECONDS):
        return
    if grid.size > 1:
        yield product  # before the matrix is gathered
    t, A = operator.unrounded or (1.0, operator.dense())
    job = _job(n, dtype, task, t)
    if not has_room(grid.comm, n, dtype.itemsize, grid.size * _most_matrices(task)):
        if task.precision == "extended" or grid.size > 1:
            return
        job = job._replace(precision="double")
    a = np.ascontiguousarray(A.local if grid.size == 1 else A.to_numpy(None))
    kernel = small.Kernel(job)
    survey = grid.decide(partial(kernel.survey, a))
    ways = [(survey.products * product, "small", partial(_by_chain, kernel, a))]
    if survey.form is not None and job.most_if_hermitian < math.inf:
        way = partial(_by_eigenvectors, kernel, a, survey.form)
        ways.append((job.most_if_hermitian * product, "eigenvectors", way))
        # A chain that has given way to them is resumed if they fail.
        way = partial(_by_chain, small.Kernel(job._replace(most_if_hermitian=math.inf)), a)
        ways.append((max(survey.products, job.most_if_hermitian) * product, "small", way))
    for seconds, name, way in sorted(ways, key=itemgetter(0)):
        if seconds <= MOST_SECONDS:
            run, is_brief = partial(_run, A, task, way), seconds <= RATES.search_call
            yield Plan(name, seconds, 0, "", run, is_dense=True, is_brief=is_brief)


def seconds_for(operator: Operator, task: Task, norm: float) -> float:
    """Forecast the chain from a norm alone, or return infinity if it does not apply."""
    if not (operator.n and _applies(task) and small.is_compiled()) or norm > small.LARGEST_NORM:
        return math.inf
    n, products = operator.n, chain_route.products_for(task, norm)
    if likely_error(task, norm) > _job(n, operator.dtype, task, 1.0).wanted:
        products *= _EXTENDED_PRODUCT
    seconds = products * array_product_seconds(n, operator.dtype.itemsize) + RATES.dense_call
    return seconds if seconds <= MOST_SECONDS else math.inf


@lru_cache(maxsize=256)
def kernel_for(n: int, dtype: np.dtype[Any], task: Task) -> small.Kernel | None:
    """Return the kernel for `at_once`, unless such a call needs a look at the memory or a warning.

    Its chain leaves a matrix alone if the eigenvectors are quicker, or if planning may pay.
    """
    if not (n and _applies(task) and is_negligible(n, dtype.itemsize, _most_matrices(task))):
        return None
    job = _job(n, dtype, task, 1.0)
    if 0 < task.tol < max(job.wanted, small.LAST_RESORT):
        return None
    most = RATES.search_call / array_product_seconds(n, dtype.itemsize)
    return small.Kernel(job._replace(most_products=most))


def at_once(kernel: small.Kernel, a: Array, values: Array) -> float:
    """Fill `values` as the planner would, but without one. Return the estimate, or infinity."""
    job, error = kernel.job, kernel.chain(a, values)[0]
    if error < math.inf or job.most_if_hermitian > job.most_products:
        return float(error)
    form = kernel.survey(a).form
    found = form and eigenvectors.fill(kernel, a, form, values)
    return max(found.errors) if found else math.inf


def _job(n: int, dtype: np.dtype[Any], task: Task, t: float) -> small.Job:
    """Without `tol`, an estimate must need no warning. Where exp grows, ψ must match the ratios."""
    tol, spare = task.tol / _SAFETY, task.spare / _SAFETY
    most = ENOUGH_FOR_RATIOS if task.inverts else WARN_ABOVE
    if task.precision == "double":
        wanted = max(tol, most)
    elif task.tol or task.precision == "extended" or has_last_digit(n, dtype):
        wanted = max(tol, LAST_DIGIT)
    else:
        wanted = min(worth_extending(n, task), most)
    t = -t if task.function == "psi" and not task.inverts else t
    job = small.Job(n, dtype, task.orders, task.inverts, t, task.precision, spare, wanted)
    product = array_product_seconds(n, dtype.itemsize)
    return job._replace(most_if_hermitian=eigenvectors.seconds_for(job) / product)


def _most_matrices(task: Task) -> float:
    most = task if task.precision == "double" else replace(task, precision="extended")
    return matrices_held(most)


def _run(
    A: DistMatrix, task: Task, way: Callable[[], _Result | None], watch: Watcher | None
) -> dict[int, Answer[DistMatrix]]:
    if (found := A.grid.decide(way)) is None:
        raise StalledError("the error is larger than is wanted")
    answers = {}
    for ell, whole, outcome in zip(task.orders, found.values, found.outcomes, strict=True):
        value = A.like(whole if A.grid.size == 1 else whole[A.rows][:, A.cols].copy())
        own = outcome if ell == task.ell else replace(outcome, products=0.0)
        answers[ell] = Answer(value, own, found.route, A.grid.shape, A.block)
    if watch is not None:
        watch(Progress(found.route, 1, 1))
    return answers


def _by_chain(kernel: small.Kernel, a: Array) -> _Result | None:
    job = kernel.job
    values = np.empty((len(job.orders), *a.shape), a.dtype)
    notes = kernel.notes(kernel.chain(a, values))
    if not notes.error < math.inf:
        return None
    scaling, exp_norms = len(notes.exp_norms), notes.exp_norms or (None,)
    levels = tuple(Level(k, "doubling" if k else "seed", size) for k, size in enumerate(exp_norms))
    outcomes = []
    for value in values:
        norm = notes.norm if len(values) == 1 else float(np.abs(value).sum(axis=1).max())
        inversion = (Level(scaling, "inverse", psi_norm=norm),) * job.inverts
        outcome = Outcome(scaling, notes.products, notes.error, "double", levels + inversion)
        if notes.is_extended:
            unrounded = np.full(job.n, (notes.error - UNIT_ROUNDOFF) * norm)
            outcome = replace(outcome, precision="extended", column_errors=unrounded)
        outcomes.append(outcome)
    if notes.is_extended and has_last_digit(job.n, a.dtype) and notes.error <= LAST_DIGIT:
        return _Result(values, outcomes, "small")
    inverse = "quotient" if notes.divides else "chain with LU"
    return _Result(values, outcomes, inverse if job.inverts else "chain")


def _by_eigenvectors(kernel: small.Kernel, a: Array, form: small.HermitianForm) -> _Result | None:
    values = np.empty((len(kernel.job.orders), *a.shape), a.dtype)
    if (found := eigenvectors.fill(kernel, a, form, values)) is None:
        return None
    outcome = Outcome(0, found.products, precision="extended" if found.is_corrected else "double")
    outcomes = [replace(outcome, error_estimate=error) for error in found.errors]
    return _Result(values, outcomes, "eigenvectors")
