"""Hold f(tA)·b against known answers on seeded random problems, and print a table by family.

The campaign passes if no answer is wrong in silence, no estimate is more than 10 times too
low, and no case is refused. `--first K --count 1` repeats case K.
"""

import argparse
import math
import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import psimpi
from checks.action_cases import Case, family_of, in_single, make_case, worst_error
from checks.action_families import FAMILIES, pick
from checks.campaign import Call, Outcome, chosen_cases, count, summary
from psimpi.planning.planner import steered

SLACK = 10.0
SMALLEST_WRONG = 1e-13
SMALLEST_MISJUDGED = 1e-14
# These would seldom be the quickest at the campaign's sizes.
PREFERRED = ("iterative solves", "iterative solves", "Arnoldi", "eigenvectors")
VERDICTS = ("wrong in silence", "estimate too low", "refused")


def _with_single_products(a: Any) -> LinearOperator:
    return LinearOperator(a.shape, lambda x: a @ in_single(x), dtype=a.dtype)


def _call_library(case: Case) -> tuple[Any, Any]:
    forms = {
        "csr": case.matrix.copy,
        "csc": case.matrix.tocsc,
        "dense": case.matrix.toarray,
        "LinearOperator": lambda: aslinearoperator(case.matrix),
        "complex": lambda: case.matrix.astype(complex),
        "single": lambda: in_single(case.matrix),
        "single products": lambda: _with_single_products(in_single(case.matrix)),
    }
    call, A = case.call, forms[case.form]()
    if case.mass is not None:
        A = psimpi.Operator(A, case.mass)
    name = "phi_combination" if call.function == "combination" else f"{call.function}_multiply"
    arguments = [call.vectors] if call.function == "combination" else [call.vectors[0], call.ell]
    y, report = getattr(psimpi, name)(A, *arguments, t=call.t, tol=case.tol, report=True)
    return y, report


def judge(case: Case) -> Outcome:
    """Run the library on one case."""
    call = Call.of(lambda: _call_library(case))
    if call.failure:
        return Outcome.of(case, call, {"refused": True}, math.nan)
    error = math.inf
    if np.shape(call.value) == np.shape(case.call.t) + case.call.vectors[0].shape:
        error = worst_error(call.value.reshape(case.answer.shape), case.answer)
    return Outcome.of(case, call, verdicts(case, call, error), error, case.tol)


def judge_varied(number: int) -> Outcome:
    """Run the case with what its number draws: complex times, a small order, a plan to go first."""
    rng = np.random.default_rng([number, 3])
    is_turned, is_small, is_steered = rng.random(3) < (0.2, 0.2, 0.3)
    case = make_case(number, int(rng.integers(8, 200)) if is_small else None, is_turned=is_turned)
    first = [pick(rng, PREFERRED)] if is_steered else []
    with steered(first=first):
        return judge(replace(case, text="; ".join([case.text, *first])))


def verdicts(case: Case, call: Call, error: float) -> dict[str, bool]:
    """An estimate is judged only by an error that the reference can resolve."""
    is_resolved = error > max(SMALLEST_MISJUDGED, case.bound)
    return {
        "wrong in silence": not call.warned and error > max(SLACK * case.tol, SMALLEST_WRONG),
        "estimate too low": is_resolved and not error <= SLACK * call.report.error_estimate,
    }


def passes(outcomes: Sequence[Outcome]) -> bool:
    """Whether nothing is wrong in silence, misjudged or refused."""
    return not count(outcomes, *VERDICTS)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the campaign, and return the exit status."""
    numbers, options = chosen_cases(
        argv, argparse.ArgumentParser(description=__doc__), FAMILIES, family_of
    )
    outcomes = []
    for number in numbers:
        outcomes.append(judge_varied(number))
        if options.verbose:
            print(outcomes[-1].line(), flush=True)
    print(summary(outcomes, VERDICTS, "error ÷ tol"))
    return 0 if passes(outcomes) else 1


if __name__ == "__main__":
    sys.exit(main())
