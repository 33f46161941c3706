"""f(A)·b by way of the whole matrix f(A)."""

from dataclasses import replace

import numpy as np

from psimpi.action.convergence import TINY
from psimpi.action.functions import Function, overflow
from psimpi.action.request import Request
from psimpi.array_types import UNIT_ROUNDOFF, Array
from psimpi.dense.task import Outcome, Snapshot, Task, Watcher
from psimpi.distributed.matrix import DistMatrix
from psimpi.operators.operator import Operator
from psimpi.planning import matrices
from psimpi.planning.route import Answer, Cost, Route

# Up to this order the whole function is no larger than a Krylov basis may grow, and never fails
# to converge.
DENSE_UP_TO = 300


def is_small_or_dense(operator: Operator) -> bool:
    """Say whether the whole function is the way to f(A)·b."""
    return operator.n <= DENSE_UP_TO or not operator.is_sparse


class WholeFunctionRoute(Route[Request, Array]):
    """Each matrix is computed once, and dropped after its use."""

    name = "whole function"

    def applies(self, operator: Operator, wanted: Request) -> bool:
        """It is for a matrix that is small, or stored densely."""
        return is_small_or_dense(operator)

    def cost(self, operator: Operator, wanted: Request) -> Cost:
        """Forecast the matrices."""
        cost = matrices.plan(operator, wanted.task).cost(operator, wanted.task)
        return replace(cost, steps="the whole function, times the vectors")

    def run(
        self,
        operator: Operator,
        wanted: Request,
        watch: Watcher | None,
        resume: Snapshot | None,
    ) -> Answer[Array]:
        """Compute the outputs one by one."""
        matrices.require_memory(operator, wanted.task)
        inputs = [operator.layout.whole(x) for x in wanted.inputs]
        products = _Products(operator, watch)
        values, errors = zip(
            *(products.sum(terms, inputs) for terms in wanted.outputs), strict=True
        )
        outcome = replace(
            products.outcomes[-1],
            products=sum(outcome.products for outcome in products.outcomes),
            error_estimate=min(max(errors), 1e300),
        )
        a = operator.dense()
        value = np.array(values)[:, operator.layout.mine]
        return Answer(value, outcome, self.name, a.grid.shape, a.block)


class _Products:
    """Functions of an operator times vectors that every rank holds whole."""

    def __init__(self, operator: Operator, watch: Watcher | None) -> None:
        self._operator = operator
        self._watch = watch and (lambda step: watch(replace(step, snapshot=None)))
        self.outcomes: list[Outcome] = []

    def sum(self, terms: tuple[Function, ...], inputs: list[Array]) -> tuple[Array, float]:
        """Return one output and its relative error. Terms share a last factor if they can."""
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
            return total, float((errors / np.maximum(_peaks(total), TINY)).max(initial=0))

    def _times(self, task: Task, t: float, x: Array, error: Array) -> tuple[Array, Array]:
        answer: Answer[DistMatrix] = matrices.compute(self._operator.scaled(t), task, self._watch)
        self.outcomes.append(answer.outcome)
        y = answer.value @ x
        if not np.isfinite(y).all():
            raise overflow()
        relative = answer.outcome.error_estimate + UNIT_ROUNDOFF
        return y, answer.value.norm() * (error + relative * _peaks(x))


def _peaks(vectors: Array) -> Array:
    return np.asarray(np.abs(vectors).max(axis=0, initial=0))
