"""A sum of terms f(A)·b by way of the whole matrices f(A)."""

from collections.abc import Callable, Sequence

import numpy as np

from psimpi.action.convergence import TINY
from psimpi.action.functions import Term, overflow
from psimpi.action.krylov import Applied
from psimpi.array_types import Array
from psimpi.dense.newton import UNIT
from psimpi.dense.task import Outcome, Task
from psimpi.distributed.matrix import DistMatrix


def by_dense(
    compute: Callable[[Task], tuple[DistMatrix, Outcome]], terms: Sequence[Term]
) -> tuple[Applied, list[Outcome]]:
    """Return the sum of terms whose vectors every rank holds whole. Collective.

    The terms end with the same factor. Each matrix is computed once, and dropped after its use.
    """
    outcomes = []

    def apply(task: Task, x: Array, error: Array) -> tuple[Array, Array]:
        matrix, outcome = compute(task)
        outcomes.append(outcome)
        with np.errstate(all="ignore"):
            y = matrix @ x
            if not np.isfinite(y).all():
                raise overflow()
            return y, matrix.norm() * (error + (outcome.error_estimate + UNIT) * _peaks(x))

    total, errors = np.zeros(terms[0].vectors.shape), np.zeros(terms[0].vectors.shape[1])
    for function, x in terms:
        error = np.zeros_like(errors)
        for task in function.factors[:-1]:
            x, error = apply(task, x, error)  # noqa: PLW2901
        total, errors = total + x, errors + error
    total, errors = apply(terms[0].function.factors[-1], total, errors)
    with np.errstate(over="ignore"):
        relative = float((errors / np.maximum(_peaks(total), TINY)).max(initial=0))
    return Applied(total, min(relative, 1e300), 0), outcomes


def _peaks(vectors: Array) -> Array:
    return np.asarray(np.abs(vectors).max(axis=0, initial=0))
