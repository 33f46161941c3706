"""f(A)·b by way of the whole matrix f(A)."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psimpi.action.columns import TINY
from psimpi.action.functions import Function, overflow
from psimpi.action.request import Request
from psimpi.array_types import UNIT_ROUNDOFF, Array
from psimpi.backends.mpi import together, unlimited
from psimpi.dense.footprint import matrices_held
from psimpi.dense.task import Outcome, Precision, Snapshot, Task, Watcher
from psimpi.distributed.layout import default_block
from psimpi.distributed.matrix import DistMatrix
from psimpi.operators.operator import Operator
from psimpi.operators.spectrum import spectrum_of
from psimpi.operators.subsystems import own_subsystems, subsystems
from psimpi.planning import matrices
from psimpi.planning.route import Answer, Cost, VectorRoute
from psimpi.planning.routes.dense_run import cost_of

# Up to this order the whole function takes a moment, and is right to the last digits.
DENSE_UP_TO = 300
# A matrix that is not stored densely becomes so only if each rank's share stays below this.
MOST_BYTES = 2 << 30
_PRODUCTS = 14  # beside those of the doublings
_SECONDS_A_CALL = 5e-3
_ILL_CONDITIONED = 1e4  # above this norm a second pass is likely, which costs this many first ones
_DOUBLE_DOUBLE = 10


class WholeFunctionRoute(VectorRoute):
    """For small matrices and many columns, and as the last resort."""

    name = "whole function"

    def least_seconds(self, operator: Operator, wanted: Request) -> float:
        """A few dense products take this long. A small matrix comes first whatever the cost."""
        if _is_small(operator, wanted):
            return 0.0
        return len(wanted.outputs) * (cost_of(operator, 2, 0, []).seconds + _SECONDS_A_CALL)

    def applies(self, operator: Operator, wanted: Request) -> bool:
        """Say whether the dense matrices are affordable."""
        size = matrices_held(wanted.task) * operator.n**2 * operator.dtype.itemsize
        return not wanted.has_ratios and (operator.is_dense or size <= MOST_BYTES * operator.ranks)

    def cost(self, operator: Operator, wanted: Request) -> Cost:
        """Forecast the matrices, without counting on shortcuts."""
        steps, held = ["the whole function, times the vectors"], matrices_held(wanted.task)
        if _is_small(operator, wanted) or not operator.can_multiply:
            return cost_of(operator, 0, held, steps)
        norm = max(map(abs, wanted.times)) * spectrum_of(operator).box(wanted.times).radius
        doublings = math.log2(min(max(norm, 1), 1e300))
        count = len(wanted.outputs) * len(wanted.outputs[0])
        cost = cost_of(operator, _PRODUCTS + (wanted.task.ell + 1) * doublings, held, steps)
        count *= _DOUBLE_DOUBLE if norm > _ILL_CONDITIONED else 1
        groups = subsystems(operator, DENSE_UP_TO) or [np.arange(operator.n)]
        share = sum((len(unknowns) / operator.n) ** 3 for unknowns in groups)
        calls = math.ceil(len(groups) / operator.ranks)
        return replace(cost, seconds=count * (share * cost.seconds + calls * _SECONDS_A_CALL))

    def run(
        self,
        operator: Operator,
        wanted: Request,
        watch: Watcher | None,
        resume: Snapshot | None,
    ) -> Answer[Array]:
        """Compute the outputs one by one, for each independent subsystem if they are small."""
        inputs = [operator.layout.whole(x) for x in wanted.inputs]
        if (parts := subsystems(operator, DENSE_UP_TO)) is not None:
            found = _by_subsystems(operator, own_subsystems(operator, parts), wanted, inputs)
        else:
            matrices.require_memory(operator, wanted.task)
            # Double-double arithmetic costs ten times as much, and `tol` may not need it.
            is_cheap = operator.n <= DENSE_UP_TO
            found = _Products(operator, "auto" if is_cheap else "double", watch).of(wanted, inputs)
            if not (is_cheap or operator.grid.max(found.error(wanted)) <= wanted.tol):
                found = _Products(operator, "auto", watch).of(wanted, inputs)
        outcome = replace(
            found.outcomes[-1],
            products=sum(outcome.products for outcome in found.outcomes),
            error_estimate=min(found.error(wanted), 1e300),
        )
        grid = operator.grid.shape
        block = operator.dense().block if parts is None else default_block(operator.n, grid)
        return Answer(found.values[:, operator.layout.mine], outcome, self.name, grid, block)


class _Found(NamedTuple):
    """The outputs as (outputs, rows, columns), and each column's absolute error in the ∞-norm."""

    values: Array
    errors: Array
    outcomes: list[Outcome]

    def error(self, request: Request) -> float:
        """The largest relative error."""
        peaks = np.abs(self.values).max(axis=1, initial=0)
        peaks = peaks.max(axis=0) if request.is_trajectory else peaks
        with np.errstate(all="ignore"):
            return float((self.errors / np.maximum(peaks, TINY)).max(initial=0))


def _by_subsystems(
    operator: Operator, parts: list[tuple[Array, Array]], request: Request, inputs: list[Array]
) -> _Found:
    """Let each rank compute its `parts` alone, and join the results. Collective."""
    comm, mine = operator.layout.comm, []
    with together(comm):
        for unknowns, a in parts:
            found = _Products(Operator(a), "auto", None).of(request, [x[unknowns] for x in inputs])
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


def _is_small(operator: Operator, request: Request) -> bool:
    return operator.n == 0 or (operator.n <= DENSE_UP_TO and len(request.outputs) == 1)


class _Products:
    """Functions of an operator times vectors that every rank holds whole."""

    def __init__(self, operator: Operator, precision: Precision, watch: Watcher | None) -> None:
        self._operator, self._precision = operator, precision
        self._watch = watch and (lambda step: watch(replace(step, snapshot=None)))
        self._outcomes: list[Outcome] = []

    def of(self, request: Request, inputs: list[Array]) -> _Found:
        """Return all outputs."""
        values, errors = zip(*(self._sum(row, inputs) for row in request.outputs), strict=True)
        return _Found(np.array(values), np.array(errors), self._outcomes)

    def _sum(self, terms: tuple[Function, ...], inputs: list[Array]) -> tuple[Array, Array]:
        """Return one output and its errors. Terms share a last factor if they can."""
        groups: dict[tuple[Task, float], tuple[Array, Array]] = {}
        with np.errstate(all="ignore"):
            for function, b in zip(terms, inputs, strict=True):
                x, error = function.weight * b, np.zeros(b.shape[1])
                *first, last = function.factors
                for task in first:
                    x, error = self._times(task, function.t, x, error)
                before = groups.get((last, function.t), (0 * x, 0 * error))
                groups[last, function.t] = before[0] + x, before[1] + error
            parts = [self._times(*key, *group) for key, group in groups.items()]
            total, errors = (np.sum(column, axis=0) for column in zip(*parts, strict=True))
            return total, errors

    def _times(self, task: Task, t: float, x: Array, error: Array) -> tuple[Array, Array]:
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
            F.norm() * (error + matrices.error_from_entries(self._operator, t) * _peaks(x)) + made
        )
        del F
        if outcome.precision == "extended" and self._operator.mass is not None:
            # That estimate is for M⁻¹A as it was rounded. Another rounding shows what that costs.
            del answer
            error += 2 * _peaks(self._function(task, t * (1 + 6 * UNIT_ROUNDOFF)).value @ x - y)
        return y, error

    def _function(self, task: Task, t: float) -> Answer[DistMatrix]:
        def compute() -> Answer[DistMatrix]:
            return matrices.compute(
                self._operator.scaled(t), replace(task, precision=self._precision), self._watch
            )

        is_small = self._operator.n <= DENSE_UP_TO
        answer = self._operator.remember(("f(tA)", task, t), compute) if is_small else compute()
        self._outcomes.append(answer.outcome)
        return answer


def _peaks(vectors: Array) -> Array:
    return np.asarray(np.abs(vectors).max(axis=0, initial=0))
