"""The one way into the methods."""

from collections.abc import Callable
from dataclasses import replace
from math import inf

import numpy as np

from psimpi.dense.auto import auto
from psimpi.dense.chain import ExpOverflowError
from psimpi.dense.journal import Journal
from psimpi.dense.newton import NotConvergedError
from psimpi.dense.paper import paper
from psimpi.dense.task import Outcome, Snapshot, Task, Watcher
from psimpi.distributed.matrix import DistMatrix
from psimpi.errors import NumericalError

WARN_ABOVE = 1e-8


def evaluate(
    A: DistMatrix,
    task: Task,
    watch: Watcher | None = None,
    resume: Snapshot | None = None,
    may_extend: Callable[[], bool] = lambda: True,
) -> tuple[DistMatrix, Outcome]:
    """Return the task's function of a finite square matrix, and how it went. Collective.

    `may_extend` says whether there is memory for a pass in double-double arithmetic.
    """
    grid, n = A.grid, A.shape[0]
    if n == 0:
        return 1 * A, Outcome(0, 0.0, 0.0, "double", (), ())
    name = f"{'ψ' if task.function == 'psi' else 'φ'}_{task.ell}(A)"
    exponent = "A"
    if task.function == "psi" and task.ell == 0:
        A, task, exponent = -A, replace(task, function="phi"), "−A"
    journal, flops = Journal(watch, resume), grid.meter.flops
    try:
        # Overflow is found from the norms, on all ranks at once.
        with np.errstate(all="ignore"), grid.skipping_tiles(task.shortcuts):
            if task.method == "paper":
                value, error = paper(A, task, journal)
            else:
                value, error = auto(A, task, journal, may_extend)
            if value.norm() == inf:
                raise ExpOverflowError
    except ExpOverflowError:
        raise NumericalError(
            f"{name} overflows: it, or exp({exponent}) on the way, passes 1.8e308; scale A down"
        ) from None
    except NotConvergedError:
        raise NumericalError(
            f"the paper's iteration for {name} does not converge, because φ is singular to working "
            "precision at some level; try method auto"
        ) from None
    finally:
        grid.drop_buffers()

    extended = bool(journal.notes.get("extended"))
    error = min(error, 1e300)
    warnings = (_warning(name, error, task, extended=extended),) if error > WARN_ABOVE else ()
    return value, Outcome(
        scaling=journal.notes["plan"]["scaling"],
        products=grid.total(grid.meter.flops - flops) / (2.0 * n**3),
        error_estimate=error,
        precision="extended" if extended else "double",
        levels=tuple(journal.levels),
        warnings=warnings,
    )


def _warning(name: str, error: float, task: Task, *, extended: bool) -> str:
    if task.method == "paper":
        advice = "method auto, or a higher pade.degree, may do better"
    elif extended:
        advice = "the problem is ill-conditioned, as it is near a pole"
    else:
        advice = "precision extended measures the error and removes most of it, at a higher cost"
    return f"The relative error of {name} may be as large as {error:.1e}; {advice}."
