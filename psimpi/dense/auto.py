"""The default method: one φ chain, one inversion, and another pass if that leaves doubt."""

import math
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from typing import Any

from psimpi.dense import rational
from psimpi.dense.chain import ExpOverflowError, GrowthError, climb
from psimpi.dense.estimate import Approximation, phi_error
from psimpi.dense.journal import Journal
from psimpi.dense.linear import psi_from_linear_start
from psimpi.dense.newton import UNIT, NotConvergedError
from psimpi.dense.prepared import Problem, prepare
from psimpi.dense.seed_plan import Plan, make_plan
from psimpi.dense.task import Task
from psimpi.distributed.algebra import M
from psimpi.distributed.extended import Extended
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.probes import log_spectral_radius
from psimpi.errors import NumericalError

_EXTENDED_UNIT = 2.0**-90
_CERTAIN_GAIN = 2.0**-20  # of the 40 bits by which double-double products beat double ones
_NO_DIGIT = 0.1
_AT_POLE = 1e-3  # the last digit of A then decides the first three of ψ


def auto(
    A: DistMatrix, task: Task, journal: Journal, may_extend: Callable[[], bool]
) -> tuple[DistMatrix, float]:
    """Return the task's function of A and an estimate of its relative error. Collective.

    ψ_0 is not among them. The passes, each only if the one before leaves doubt, are: double
    with shortcuts, double without, double-double, and that again from another seed.
    """
    # exp must be accurate beside itself, however small; shortcuts are so only beside I.
    problem = prepare(A, journal, shortcuts=task.shortcuts and task.ell > 0)
    if journal.recall("extended", lambda: 0) == 0:
        journal.earlier, error = _in_double(problem, task, journal)
        wanted = task.precision == "auto" and error > _worth_extending(A.shape[0])
        if task.precision != "extended" and not (wanted and may_extend()):
            if journal.earlier is None:
                raise _pole(task)
            return journal.earlier, error
        journal.begin_again(extended=1)

    problem = replace(problem, shortcuts=False, unit=_EXTENDED_UNIT)
    while True:
        turn = journal.notes["extended"]
        try:
            found = _one_pass(Extended.of(problem.A), problem, task, journal, turn - 1)
        except NotConvergedError:
            raise _pole(task) from None
        sensitivity = _pole_sensitivity(found.value, problem, task)
        value, noise = problem.undo(found.value), found.noise
        del found
        gap = math.inf
        if journal.earlier is not None:
            gap = _relative((value - journal.earlier).norm(), value)
        if sensitivity > _AT_POLE or noise >= _NO_DIGIT or (turn == 2 and gap >= _NO_DIGIT):
            raise _pole(task) if task.function == "psi" else _hopeless(task)
        if gap < _NO_DIGIT:
            return value, UNIT + sensitivity + noise + gap * (_CERTAIN_GAIN if turn == 1 else 1)
        journal.earlier = value
        journal.begin_again(extended=2)


def _pole_sensitivity(psi: DistMatrix, problem: Problem, task: Task) -> float:
    """Return the relative change in ψ from rounding A, if an eigenvalue is near a pole.

    Away from the poles no eigenvalue of ψ is much larger than those of the linear start.
    """
    if task.function != "psi":
        return 0.0
    start = math.factorial(task.ell - 1) * (task.ell + problem.norm)
    return UNIT * math.pow(2, log_spectral_radius(psi)) / start


def _worth_extending(n: int) -> float:
    """Return the estimate above which the run is repeated in double-double arithmetic.

    The repeat takes ten times the products and has no shortcuts, so the bar rises with the
    square of its cost: last digits where it takes a moment, the first three at any price.
    """
    return min(5e-15 * max(n / 128, 1) ** 6, 1e-3)


def _in_double(problem: Problem, task: Task, journal: Journal) -> tuple[DistMatrix | None, float]:
    """Return the result and its relative error, or (None, ∞) if φ cannot be inverted."""
    while True:
        shortcuts = journal.recall("shortcuts", lambda: problem.shortcuts)
        try:
            found = _one_pass(problem.A, replace(problem, shortcuts=shortcuts), task, journal)
            break
        except GrowthError:
            journal.begin_again(extended=0, shortcuts=False)
        except NotConvergedError:
            return None, math.inf
    value = problem.undo(found.value)
    return value, value.grid.max(_relative(found.error * problem.spread, value))


def _one_pass(
    A: M, problem: Problem, task: Task, journal: Journal, extra: int = 0
) -> Approximation:
    ell, exact = task.ell, isinstance(A, Extended)
    inverse = task.function == "psi"
    by_solves = inverse and journal.recall("rational", lambda: rational.suits(problem, ell))
    top = 0 if by_solves else ell

    def decide() -> dict[str, Any]:
        plain = problem.sparse is None or not problem.shortcuts
        form, grid = problem.A if plain else problem.sparse, problem.A.grid
        return asdict(make_plan(form, grid, top, problem.tolerance, exact=exact, extra=extra))

    plan = Plan(**journal.recall("plan", decide))
    journal.total = plan.scaling + 1 + inverse
    if by_solves:
        exp_chain = partial(climb, problem.A, problem, top, plan, journal)
        return rational.psi_from_rational_start(problem, ell, plan.scaling, exp_chain, journal)
    chain = partial(climb, A, problem, top, plan, journal)
    if inverse:
        return psi_from_linear_start(A, problem, ell, plan.scaling, chain, journal)
    value = chain().mix({ell: 1}).dense()
    norm = value.norm()
    if norm == math.inf:
        raise ExpOverflowError
    error = phi_error(journal.levels, plan.scaling, problem.norm, ell)
    return Approximation(value, error + UNIT * norm * math.sqrt(plan.scaling + plan.degree))


def _relative(error: float, value: DistMatrix) -> float:
    norm = value.norm()
    if norm == math.inf:
        raise ExpOverflowError
    # A result that underflows is as right as a double can be.
    return error / norm if norm > 1e-300 else UNIT


def _pole(task: Task) -> NumericalError:
    return NumericalError(
        f"φ_{task.ell}(A) is singular to working precision: an eigenvalue of A lies at a pole of "
        f"ψ_{task.ell}, or exp(A) grows so much that it swamps the rest; scale A differently"
    )


def _hopeless(task: Task) -> NumericalError:
    return NumericalError(
        f"φ_{task.ell}(A) is so sensitive to rounding that no digit of it is certain, even in "
        "double-double arithmetic; scale A down"
    )
