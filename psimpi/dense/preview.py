"""What a run would do, worked out on one process and without a dense matrix."""

from dataclasses import dataclass

import numpy as np

from psimpi.array_types import Sparse
from psimpi.dense import footprint, paper, rational
from psimpi.dense.newton import UNIT
from psimpi.dense.prepared import SHORTCUTS_FROM
from psimpi.dense.seed_plan import make_plan
from psimpi.dense.task import Task
from psimpi.distributed.grid import own_grid
from psimpi.distributed.probes import gaussian
from psimpi.distributed.resolvents import factored
from psimpi.distributed.sparse import narrowing_order
from psimpi.operators.balancing import balancing


@dataclass(frozen=True)
class Preview:
    """The steps in words, and the number of n×n matrices expected at the peak."""

    steps: str
    matrices: float


def preview(S: Sparse | None, norm: float | None, task: Task, ranks: int) -> Preview:
    """Foresee a run from the matrix S if it is sparse, or else from its norm if that is known."""
    inverts = task.function == "psi" and task.ell > 0
    most = footprint.matrices_held(task)
    if task.method == "paper":
        s = "s" if norm is None else paper.make_plan(norm, task).scaling
        each = ", each followed by Newton–Schulz" if inverts else ""
        return Preview(f"[{task.degree}/{task.degree}] Padé seeds, {s} doublings{each}", most)
    end = ", Newton–Schulz from the linear start" if inverts else ""
    plain = not task.shortcuts or task.ell == 0 or task.precision == "extended"
    if S is None or plain or S.shape[0] < SHORTCUTS_FROM or balancing(S, own_grid()) is not None:
        count = "the" if norm is None else f"up to {max(np.frexp(norm)[1] - 1, 0)}"
        return Preview(
            f"Taylor seed, {count} doublings that the norms of A's powers ask{end}", most
        )

    order = narrowing_order(S)
    S = S if order is None else S[order][:, order]
    first, copies = ("", 0) if order is None else ("reordering, ", 1)
    by_solves = inverts and rational.applies(S, task.ell, ranks)
    if by_solves and rational.exp_vanishes(S, UNIT / 4):
        steps = "exp(A) is negligible, so sparse solves give the result"
        return Preview(first + steps, footprint.SOLVES_ALONE + copies)
    plan = make_plan(S, own_grid(), 0 if by_solves else task.ell, UNIT / 4)
    seed = f"{'sparse ' * plan.sparse}Taylor seed of degree {plan.degree}"
    steps = f"{first}{seed}, {plan.scaling} doublings"
    if not by_solves:
        return Preview(steps + end, most - 1 + copies)
    matrices = footprint.LOW_RANK + copies if _few_slow_modes(S) else most
    return Preview(f"{steps} of exp alone, Newton–Schulz from the rational start", matrices)


def _few_slow_modes(S: Sparse) -> bool:
    """Guess whether exp(S) has small rank, by Hutchinson's estimate of tr (I − S/160)⁻⁴.

    A real eigenvalue whose exponential is above rounding adds at least 0.4 to that trace.
    """
    lu, v = factored(S, complex(160)), gaussian(S.shape[0], 8).astype(S.dtype)
    if lu is None:
        return False
    image = v
    for _ in range(4):
        image = 160 * lu.solve(image)
    return bool(abs(np.vdot(v, image)) / 8 < 0.4 * S.shape[0] / 32)
