"""What every method for a whole matrix shares: its errors, its warning and its outcome."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from psimpi.array_types import Array
from psimpi.dense.auto import auto
from psimpi.dense.failures import ExpOverflowError, NotConvergedError, finite_norm
from psimpi.dense.journal import Journal
from psimpi.dense.paper import paper
from psimpi.dense.precision import FIRST_DIGITS, WARN_ABOVE
from psimpi.dense.prepared import takes_shortcuts
from psimpi.dense.task import Outcome, Task
from psimpi.distributed.grid import own_grid
from psimpi.distributed.matrix import DistMatrix
from psimpi.errors import NumericalError
from psimpi.operators.structure import measure

_LARGEST_ESTIMATE = 1e300  # reports are JSON, which has no infinity

# Returns the task's function of a matrix that is not empty, and its estimated relative error.
# The task is never ψ_0. The journal's state is left with the scaling and the levels.
Algorithm = Callable[[DistMatrix, Task, Journal], tuple[DistMatrix, float]]


def evaluate(
    A: DistMatrix, task: Task, method: Algorithm, journal: Journal
) -> tuple[DistMatrix, Outcome]:
    """Return the task's function of a finite square matrix, and how it went. Collective."""
    grid, n = A.grid, A.shape[0]
    if n == 0:
        return 1 * A, Outcome(0, 0.0, 0.0, "double", (), ())
    asked, name, exponent = task, _name(task), "A"
    if task.function == "psi" and task.ell == 0:
        A, task, exponent = -A, replace(task, function="phi"), "−A"
    flops = grid.meter.flops
    try:
        # Overflow is found from the norms, on all ranks at once.
        with np.errstate(all="ignore"), grid.skipping_tiles(task.shortcuts):
            value, error = method(A, task, journal)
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
    warnings = warnings_for(asked, error, extended=extended)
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
    return value, Outcome(
        scaling=journal.state.scaling,
        products=grid.total(grid.meter.flops - flops) / (2.0 * n**3),
        error_estimate=error,
        precision="extended" if extended else "double",
        levels=tuple(journal.levels),
        warnings=warnings,
        column_errors=journal.column_errors,
    )


def of_array(a: Array, task: Task) -> Array:
    """Return the task's function of a small, finite, square array, on this process alone."""

    def chain(A: DistMatrix, task: Task, journal: Journal) -> tuple[DistMatrix, float]:
        structure = measure(A, A.grid, use_sparsity=takes_shortcuts(task, len(a)))
        return auto(A, task, journal, structure)

    route, method = ("paper", paper) if task.method == "paper" else ("chain", chain)
    return evaluate(DistMatrix.from_numpy(a, own_grid()), task, method, Journal(route))[0].local


def _name(task: Task) -> str:
    return f"{'ψ' if task.function == 'psi' else 'φ'}_{task.ell}(A)"


def warnings_for(task: Task, error: float, *, extended: bool) -> tuple[str, ...]:
    """Return the warning that an estimated relative error calls for, if any."""
    if not error > WARN_ABOVE:
        return ()
    if task.method == "paper":
        advice = "method auto, or a higher pade.degree, may do better"
    elif extended:
        advice = "the problem is ill-conditioned, as it is near a pole"
    else:
        advice = "precision extended measures the error and removes most of it, at a higher cost"
    return (f"The relative error of {_name(task)} may be as large as {error:.1e}; {advice}.",)
