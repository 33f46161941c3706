"""The route for f(A)·b by whole matrices: for small ones, many columns, and as a last resort."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from psimpi.action import array_products, measured
from psimpi.action.array_products import Products
from psimpi.action.iterative import Run
from psimpi.action.meter import Overrun
from psimpi.action.request import Request, terms_of
from psimpi.array_types import UNIT_ROUNDOFF, Array
from psimpi.backends import small as small_kernel
from psimpi.backends.mpi import together, unlimited
from psimpi.costs import RATES
from psimpi.dense import routes as matrices
from psimpi.dense import small
from psimpi.dense.chain_route import TYPICAL_NORM
from psimpi.dense.footprint import matrices_held
from psimpi.dense.precision import worth_extending
from psimpi.distributed.layout import default_block
from psimpi.distributed.matrix import DistMatrix
from psimpi.errors import overflow
from psimpi.operators.operator import Operator
from psimpi.operators.subsystems import GROUP, own_subsystems, subsystems
from psimpi.planning.forecasts import (
    MOST_DENSE_BYTES,
    array_product_seconds,
    dense_bytes,
    dense_seconds,
)
from psimpi.planning.planner import Offers, Plan, is_ruled_out
from psimpi.scalar.function import Function
from psimpi.spectrum.findings import spectrum_of
from psimpi.system.memory import require_room
from psimpi.tasks import Answer, Outcome, Task, Watcher

_FEW_DIGITS = 1e-4  # that a result has, even if any error is enough
_LEAST_PRODUCTS = 3  # of a function of a matrix with a tiny norm
_KEPT_ENTRIES = 90_000  # of a function that an Operator keeps; it may keep 128 such


def plans(operator: Operator, request: Request) -> Offers[Run]:
    """It applies if the dense matrices are affordable. Independent subsystems go one by one."""
    n = operator.n
    held = max(_matrices_held(operator, f) for f in request.outputs[0])
    if not (operator.is_dense or dense_bytes(operator, held) <= MOST_DENSE_BYTES * operator.ranks):
        return
    are_kept = keeps_functions(operator) and all(map(_tasks, request.outputs[0]))
    share = 1 / request.repeats if are_kept else 1
    calls = (1 + n / GROUP / operator.ranks) * RATES.series_call
    least = _LEAST_PRODUCTS * array_product_seconds(n, operator.dtype.itemsize) / operator.ranks
    yield (share * min(least, calls) + share * RATES.plan_call) * bool(n)
    if not (n and operator.can_multiply):
        norm = operator.norm() or TYPICAL_NORM * bool(n)
    elif operator.is_sparse or not keeps_functions(operator):
        norm = spectrum_of(operator).radius
    else:
        norm = operator.norm() or 0.0
    seconds = share * _seconds(operator, request, norm)
    groups = subsystems(operator, n // 2) if operator.grid.max(seconds) > 10 * calls else None
    if groups:
        largest = Operator(np.zeros((max(map(len, groups)),) * 2, operator.dtype))
        apart = math.ceil(len(groups) / operator.ranks) * _seconds(largest, request, norm)
        seconds, groups = (
            (apart, groups) if operator.grid.max(apart - seconds) < 0 else (seconds, None)
        )
    run, steps = partial(_run, operator, groups, held), "the whole function, times the vectors"
    yield Plan("whole function", seconds * bool(n), dense_bytes(operator, held), steps, run, True)


def keeps_functions(operator: Operator) -> bool:
    """Say whether the operator's whole functions are so small that it keeps them."""
    return is_kept(operator, 1)


def is_kept(operator: Operator, count: int) -> bool:
    """Say whether it keeps so many of them as one finding."""
    return count * operator.n**2 <= _KEPT_ENTRIES


def _tasks(f: Function) -> list[Task]:
    """Return the φ and ψ whose product f is, if it is one, in the order of applying."""
    if f.recipe is None or f.recipe.has_transforms:
        return []
    numerator, denominator = f.recipe
    tasks = [Task("phi", numerator)] if isinstance(numerator, int) else []
    return tasks + ([Task("psi", denominator)] if isinstance(denominator, int) else [])


def _matrices_held(operator: Operator, f: Function) -> float:
    return max(map(matrices_held, _tasks(f)), default=0) or measured.matrices_held(operator, f)


def _seconds(operator: Operator, request: Request, norm: float) -> float:
    return min(_one_by_one(operator, request, norm), _shared_seconds(operator, request, norm))


def _shared_seconds(operator: Operator, request: Request, norm: float) -> float:
    """Forecast φ at many times from one sequence of squarings."""
    terms = terms_of(request.outputs) if len(request.outputs) > 2 and operator.ranks == 1 else None
    if terms is None or terms.inverts or operator.mass:
        return math.inf
    return request.columns * measured.many_times_seconds(operator, terms, norm)


def _one_by_one(operator: Operator, request: Request, norm: float) -> float:
    """Forecast the matrices without counting on shortcuts, and their products with the vectors."""
    if operator.ranks == 1 and (terms := terms_of(request.outputs)):
        task = Task(
            "psi" if terms.inverts else "phi",
            terms.orders[-1],
            tol=request.tol / 10,
            may_gather=True,
        )
        each = (
            small.seconds_for(operator, task, abs(t) * norm) - RATES.dense_call
            for t in terms.chain_times
        )
        entries = len(request.functions) * request.columns * operator.n**2
        if (seconds := sum(each) + RATES.plan_call + entries * RATES.array_entry) < math.inf:
            return seconds
    wanted = {(task, f.t) for f in request.functions for task in _tasks(f)}
    seconds = sum(
        matrices.rough_seconds(
            operator, replace(task, tol=request.tol / 10, may_gather=True), abs(t) * norm
        )
        for task, t in wanted
    )
    others = [f for f in request.functions if not _tasks(f)]
    return (
        seconds
        + measured.seconds_for(operator, others, request.columns, norm)
        + len(request.functions)
        * (RATES.series_call + dense_seconds(operator, request.columns / max(operator.n, 1)))
    )


def _run(
    operator: Operator,
    groups: list[Array] | None,
    held: float,
    request: Request,
    watch: Watcher | None,
    _: Overrun,
) -> Answer[Array]:
    inputs, grid = [operator.layout.whole(x) for x in request.inputs], operator.grid
    if groups is None:
        require_room(grid.comm, operator.n, operator.dtype.itemsize, held - operator.holds_dense)
        found = _to_tolerance(operator, request, inputs, watch)
        block = (
            operator.dense().block
            if operator.holds_dense
            else default_block(operator.n, grid.shape)
        )
    else:
        found = _by_subsystems(operator, own_subsystems(operator, groups), request, inputs)
        block = default_block(operator.n, grid.shape)
    outcome = replace(found.outcomes[-1], products=sum(one.products for one in found.outcomes))
    answer = Answer(
        found.values[:, operator.layout.mine], outcome, "whole function", grid.shape, block
    )
    return answer.with_error(grid.max(found.error(request)))


def _to_tolerance(
    operator: Operator, request: Request, inputs: list[Array], watch: Watcher | None
) -> "_Found":
    """An error that is small relative to f(A)'s norm may be large relative to f(A)·b.

    If it is, compute the matrices to their last digits, with an error for each column.
    """
    if quick := _of_array(operator, request, inputs):
        return quick
    quickest, fullest = Task(tol=request.tol / 10, may_gather=True), Task(shortcuts=False)
    is_small = small.has_last_digit(operator.n, operator.dtype)
    for settings in (quickest, *[Task(may_gather=True)] * is_small, fullest):
        products = _Products(operator, settings, watch)
        found = products.of(request, inputs)
        is_enough = operator.grid.max(found.error(request)) <= max(request.tol, request.enough)
        if is_enough or not (is_small or products.can_improve):
            break
    return found


def _of_array(operator: Operator, request: Request, inputs: list[Array]) -> "_Found | None":
    """On one process the C chain needs no layout, and many times can share their squarings."""
    terms, n, mass = terms_of(request.outputs), operator.n, operator.mass
    if not (terms and n and operator.grid.size == 1) or operator.unit > UNIT_ROUNDOFF:
        return None
    a, tol = operator.array(), max(request.tol, request.enough)
    norm = float(np.abs(a).sum(axis=1).max())
    if not norm < small_kernel.LARGEST_NORM and not (norm < math.inf and keeps_functions(operator)):
        return None
    alone = _one_by_one(operator, request, norm)
    may_share = _shared_seconds(operator, request, norm) < alone
    # Even steps may miss the tolerance where other ways do not.
    for own in (terms, terms._replace(may_step=False)) if terms.step else (terms,):
        if own is not terms:
            may_share = _shared_seconds(operator, request, norm) < alone * len(terms.times)
        if may_share:
            shared = _Found(*measured.at_many_times(a, own, inputs), [Outcome()])
            if shared.error(request) <= tol:
                return shared
        if not small_kernel.is_compiled() or is_ruled_out("small"):
            continue
        if found := array_products.to_tolerance(
            a,
            own,
            inputs,
            min(tol, _FEW_DIGITS),
            is_exact=mass is None,
            seconds=(small.MOST_SECONDS, math.inf),
            is_trajectory=request.is_trajectory,
            keep=operator.remember
            if is_kept(operator, len(own.chain_times) * len(inputs))
            else None,
        ):
            return _Found(found[0].values, found[0].errors, [found[0].outcome])
    return None


class _Found(NamedTuple):
    """The outputs as (outputs, rows, columns), and each column's absolute error in the ∞-norm."""

    values: Array
    errors: Array
    outcomes: list[Outcome]

    def error(self, request: Request) -> float:
        """The largest relative error."""
        error = Products(self.values, self.errors).error(is_trajectory=request.is_trajectory)
        return max(error, UNIT_ROUNDOFF * bool(self.errors.any()))


def _by_subsystems(
    operator: Operator, parts: list[tuple[Array, Array]], request: Request, inputs: list[Array]
) -> _Found:
    """Let each rank compute its `parts` alone, and join the results. Collective."""
    comm, mine = operator.layout.comm, []
    with together(comm):
        for unknowns, a in parts:
            found = _to_tolerance(Operator(a), request, [x[unknowns] for x in inputs], None)
            mine.append((unknowns, found))
    pieces = [piece for share in unlimited(comm).allgather(mine) for piece in share]
    order = np.argsort(np.concatenate([unknowns for unknowns, _ in pieces]))
    share = [(len(unknowns) / operator.n) ** 3 for unknowns, _ in pieces]
    return _Found(
        np.concatenate([found.values for _, found in pieces], axis=1)[:, order],
        np.max([found.errors for _, found in pieces], axis=0),
        [
            replace(outcome, products=weight * outcome.products)
            for weight, (_, found) in zip(share, pieces, strict=True)
            for outcome in found.outcomes
        ],
    )


class _Products:
    """Functions of an operator times vectors that every rank holds whole."""

    def __init__(self, operator: Operator, settings: Task, watch: Watcher | None) -> None:
        self._operator, self._settings = operator, settings
        self._watch = watch and (lambda step: watch(replace(step, snapshot=None)))
        self._measured = measured.MeasuredProducts(operator)
        self._outcomes: list[Outcome] = []
        self.can_improve = False

    def of(self, request: Request, inputs: list[Array]) -> _Found:
        """Return all outputs."""
        values, errors = zip(*(self._sum(row, inputs) for row in request.outputs), strict=True)
        return _Found(np.array(values), np.array(errors), self._outcomes)

    def _sum(self, terms: tuple[Function, ...], inputs: list[Array]) -> tuple[Array, Array]:
        """Return one output and its errors. Terms share a last factor if they can."""
        groups: dict[tuple[Task, complex], tuple[Array, Array]] = {}
        parts = []
        for f, b in zip(terms, inputs, strict=True):
            if not (tasks := _tasks(f)):
                y, error, products = self._measured.times(f, b)
                parts.append((y, error))
                self._outcomes.append(Outcome(products=products))
                continue
            x, error = f.weight * b, np.zeros(b.shape[1])
            for task in tasks[:-1]:
                x, error = self._times(task, f.t, x, error)
            before = groups.get((tasks[-1], f.t), (0 * x, 0 * error))
            groups[tasks[-1], f.t] = before[0] + x, before[1] + error
        parts += [self._times(*key, *group) for key, group in groups.items()]
        total, errors = (np.sum(column, axis=0) for column in zip(*parts, strict=True))
        return total, errors

    def _times(self, task: Task, t: complex, x: Array, error: Array) -> tuple[Array, Array]:
        answer = self._function(task, t)
        y = answer.value @ x
        if not np.isfinite(y).all():
            raise overflow()
        F, outcome = answer.value, answer.outcome
        made = (outcome.error_estimate + UNIT_ROUNDOFF) * F.norm() * _peaks(x)
        if outcome.column_errors is not None:
            rounding = 2 * UNIT_ROUNDOFF * _peaks(F.like(np.abs(F.local)) @ np.abs(x))
            made = np.minimum(made, rounding + outcome.column_errors @ np.abs(x))
        error = (
            F.norm() * (error + matrices.error_from_entries(self._operator, abs(t)) * _peaks(x))
            + made
        )
        del F
        if outcome.precision == "extended" and (self._operator.mass or (t.real and t.imag)):
            # That estimate is for t·M⁻¹A as it was rounded. Another rounding shows what that costs.
            del answer
            error += 2 * _peaks(self._function(task, t * measured.SECOND_TIME).value @ x - y)
        return y, error

    def _function(self, task: Task, t: complex) -> Answer[DistMatrix]:
        operator, task = (
            self._operator,
            replace(self._settings, function=task.function, ell=task.ell),
        )

        def compute() -> Answer[DistMatrix]:
            return matrices.compute(operator.scaled(t), task, self._watch)

        keeps = keeps_functions(operator)
        answer = operator.remember(("f(tA)", task, t), compute) if keeps else compute()
        self._outcomes.append(answer.outcome)
        self.can_improve |= answer.outcome.error_estimate > worth_extending(operator.n, Task())
        return answer


def _peaks(vectors: Array) -> Array:
    return np.asarray(np.abs(vectors).max(axis=0, initial=0))
