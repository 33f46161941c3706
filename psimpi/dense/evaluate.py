"""What every method for a whole matrix shares: its errors, its warning and its outcome."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from psimpi.dense.failures import ExpOverflowError, NotConvergedError, finite_norm
from psimpi.dense.journal import Journal
from psimpi.dense.precision import FIRST_DIGITS, WARN_ABOVE
from psimpi.distributed.matrix import DistMatrix
from psimpi.errors import NumericalError
from psimpi.operators.operator import Operator
from psimpi.planning.forecasts import dense_bytes
from psimpi.planning.planner import Plan
from psimpi.tasks import Answer, Outcome, Task, Watcher

_LARGEST_ESTIMATE = 1e300  # reports are JSON, which has no infinity

# Returns the task's function of a matrix that is not empty, and its estimated relative error.
# The task is never ψ_0. The journal's state is left with the scaling and the levels.
Algorithm = Callable[[Operator, Task, Journal], tuple[DistMatrix, float]]
# What the plan for a whole function runs. It gives an answer for each of the task's orders.
Run = Callable[[Watcher | None], dict[int, Answer[DistMatrix]]]


def dense_plan(
    operator: Operator,
    task: Task,
    name: str,
    method: Algorithm,
    forecast: tuple[float, float, list[str]],
) -> Plan[Run]:
    """Return the plan for one order. The `forecast` is of seconds, matrices held, and steps."""

    def run(watch: Watcher | None) -> dict[int, Answer[DistMatrix]]:
        return {task.ell: evaluate(operator, task, method, Journal(name, watch))}

    seconds, matrices, steps = forecast
    return Plan(name, seconds, dense_bytes(operator, matrices), ", ".join(steps), run, True)


def evaluate(
    operator: Operator, task: Task, method: Algorithm, journal: Journal
) -> Answer[DistMatrix]:
    """Return the task's function of a finite square matrix, and how it went. Collective."""
    A, grid, n = operator.dense(), operator.grid, operator.n
    if n == 0:
        return Answer(1 * A, Outcome(), journal.state.route, grid.shape, A.block)
    asked, name, exponent = task, _name(task), "A"
    if task.function == "psi" and task.ell == 0:
        operator, task, exponent = operator.scaled(-1), replace(task, function="phi"), "−A"
    flops = grid.meter.flops
    try:
        # Overflow is found from the norms, on all ranks at once.
        with np.errstate(all="ignore"), grid.skipping_tiles(task.shortcuts):
            value, error = method(operator, task, journal)
            finite_norm(value)
    except ExpOverflowError:
        raise NumericalError(
            f"{name} overflows: it, or exp({exponent}) on the way, passes 1.8e308; scale A down"
        ) from None
    except NotConvergedError:
        if task.method != "paper":
            raise
        raise NumericalError(
            f"the paper's iteration for {name} does not converge, because φ is singular to working "
            "precision at some level; try method auto"
        ) from None
    finally:
        grid.drop_buffers()

    extended = bool(journal.state.extended)
    error = min(error, _LARGEST_ESTIMATE)
    warnings = _warnings_for(asked, error, extended=extended)
    if not warnings and journal.sensitivity > WARN_ABOVE:
        sentence = (
            f"{name} is right for A as it is stored, but an eigenvalue is so near a pole that the "
            f"last digit of A changes it by a relative {journal.sensitivity:.1e}."
        )
        warnings = (sentence,)
    if not warnings and journal.slow_error > FIRST_DIGITS:
        sentence = (
            f"{name} is right relative to its norm, but the entries of its slow modes are "
            "uncertain: rounding in the huge rates of A may have changed their first digits."
        )
        warnings = (sentence,)
    outcome = Outcome(
        scaling=journal.state.scaling,
        products=grid.total(grid.meter.flops - flops) / (2.0 * n**3),
        error_estimate=error,
        precision="extended" if extended else "double",
        levels=tuple(journal.levels),
        warnings=journal.warnings + warnings,
        column_errors=journal.column_errors,
    )
    return Answer(value, outcome, journal.state.route, grid.shape, A.block)


def _name(task: Task) -> str:
    return f"{'ψ' if task.function == 'psi' else 'φ'}_{task.ell}(A)"


def _warnings_for(task: Task, error: float, *, extended: bool) -> tuple[str, ...]:
    """Return the warning that an estimated relative error calls for, if any."""
    if not error > max(task.tol, WARN_ABOVE):
        return ()
    if task.method == "paper":
        advice = "method auto, or a higher pade.degree, may do better"
    elif extended:
        advice = "the problem is ill-conditioned, as it is near a pole"
    else:
        advice = "precision extended measures the error and removes most of it, at a higher cost"
    return (f"The relative error of {_name(task)} may be as large as {error:.1e}; {advice}.",)
