"""Hold φ_ℓ(A) and ψ_ℓ(A) against long floats on seeded matrices, and print a table by family.

The campaign passes if no answer is wrong in silence, no estimate is more than 10 times too low,
nine in ten are at most 1000 times too high, and every refusal is a true pole or overflow.
With `--tol` each case draws a tolerance from 1e-12 to 1e-4, and any larger error is wrong.
`--first K --count 1` repeats case K. Under mpiexec, all ranks share each large matrix.
"""

import argparse
import math
import sys
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse

import psimpi
from checks.campaign import Call, Outcome, chosen_cases, count, summary
from checks.dense_cases import FAMILIES, Case, family_of, make_case
from models.references import Array

ROUNDING = 2.0**-53
MOST_TOO_HIGH = 0.1
FATAL = ("wrong in silence", "estimate too low", "refused falsely")
VERDICTS = (*FATAL, "estimate too high", "false alarm", "refused truly")


def error_of(value: Array, answer: Array) -> float:
    """The relative error in the ∞-norm, or the absolute one below 1e-300. At least 2⁻⁵³."""
    with np.errstate(all="ignore"):
        gap, size = (abs(part).sum(axis=1).max() for part in (value - answer, answer))
        error = float(gap if size < 1e-300 else gap / size)
    return math.inf if math.isnan(error) else max(error, ROUNDING)


def judge(case: Case, grid: psimpi.Grid | None = None, tol: float | None = None) -> Outcome:
    """Run the library on one case: on this process, or collectively on `grid`."""
    a = case.matrix.astype(case.dtype or case.matrix.dtype)
    case = replace(case, text=f"{case.text}, n = {len(a)}" + f", tol = {tol or 0:.1e}" * bool(tol))
    is_sparse = case.large and np.count_nonzero(a) <= 4 * len(a)
    given = scipy.sparse.csr_array(a) if is_sparse else a.copy()
    A = given if grid is None else psimpi.DistMatrix.from_numpy(given, grid)
    call = Call.of(lambda: getattr(psimpi, case.function)(A, case.ell, tol=tol, report=True))
    if call.failure:
        is_true = isinstance(call.failure, psimpi.NumericalError) and case.may_be_refused
        return Outcome.of(
            case, call, {"refused truly" if is_true else "refused falsely": 1}, math.nan
        )
    value = call.value if grid is None else call.value.to_numpy(None)
    error, slow_error = error_of(value, case.answer), 0.0
    if (case.family, case.function) == ("huge rates", "psi"):  # each column is judged too
        sizes = np.maximum(abs(case.answer).max(axis=0), 1)
        slow_error = float((abs(value - case.answer) / sizes).max())
    return Outcome.of(case, call, verdicts(call, error, slow_error, tol), error, tol or 1.0)


def verdicts(
    call: Call, error: float, slow_error: float = 0.0, tol: float | None = None
) -> dict[str, bool]:
    """A warned answer with no digit right is judged well by any estimate near 1."""
    estimate, judged = call.report.error_estimate, min(error, 1.0) if call.warned else error
    is_wrong = error > (tol or 1e-7) or slow_error > max(tol or 0, 1e-7)
    return {
        "wrong in silence": is_wrong and not call.warned,
        "estimate too low": not judged <= 10 * max(estimate, ROUNDING),
        "estimate too high": estimate > max(1000 * error, tol or 0),
        "false alarm": call.warned and error < min(1e-12, (tol or 1) / 1000),
    }


def passes(outcomes: Sequence[Outcome]) -> bool:
    """Whether no verdict is fatal, and few estimates are far too high."""
    most = MOST_TOO_HIGH * sum(bool(outcome.route) for outcome in outcomes)
    return not count(outcomes, *FATAL) and count(outcomes, "estimate too high") <= most


def _outcome(number: int, grid: psimpi.Grid, options: argparse.Namespace) -> Outcome:
    """Rank 0 builds the case, and runs it alone unless it is large. Collective."""
    tol = 10 ** np.random.default_rng([number, 1]).uniform(-12, -4) if options.tol else None
    if grid.size == 1:
        return judge(make_case(number), grid if options.distributed else None, tol)
    case = grid.decide(partial(make_case, number))
    is_shared = case.large or options.distributed
    return judge(case, grid, tol) if is_shared else grid.decide(partial(judge, case, tol=tol))


def main(argv: Sequence[str] | None = None) -> int:
    """Run the campaign, and return the exit status."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tol", action="store_true", help="draw a tolerance for each case")
    parser.add_argument("--distributed", action="store_true", help="pass each case as a DistMatrix")
    numbers, options = chosen_cases(argv, parser, FAMILIES, family_of)
    grid = psimpi.Grid()
    outcomes = []
    for number in numbers:
        outcomes.append(_outcome(number, grid, options))
        if options.verbose and grid.rank == 0:
            print(outcomes[-1].line(), flush=True)
    if grid.rank == 0:
        print(summary(outcomes, VERDICTS, "error/tol" if options.tol else "error"), flush=True)
    return 0 if passes(outcomes) else 1


if __name__ == "__main__":
    sys.exit(main())
