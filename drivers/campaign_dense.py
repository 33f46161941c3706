"""Hold φ_ℓ(A) and ψ_ℓ(A) against long floats on seeded matrices, and print a table by family.

The campaign passes if no answer is wrong in silence, no estimate is more than 10 times too low,
nine in ten are at most 1000 times too high, and every refusal is a true pole or overflow.
`--first K --count 1` repeats case K. Under mpiexec, all ranks share each large matrix.
"""

import argparse
import math
import sys
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse

import psimpi
from dense_cases import FAMILIES, Case, family_of, make_case
from references import Array

ROUNDING = 2.0**-53
MOST_TOO_HIGH = 0.1
FATAL = ("wrong in silence", "estimate too low", "refused falsely")
VERDICTS = (*FATAL, "estimate too high", "false alarm", "refused truly")


@dataclass(frozen=True)
class Outcome:
    """What came of one case. `refusal` is the exception's text, if there was one."""

    number: int
    family: str
    text: str
    error: float = math.nan
    estimate: float = math.nan
    run: str = ""
    warned: bool = False
    refusal: str = ""
    justified: bool = False
    slow_error: float = 0.0  # with huge rates, that of the worst column
    route: str = ""
    seconds: float = 0.0

    @property
    def verdicts(self) -> list[str]:
        """Those of VERDICTS that hold."""
        if self.refusal:
            return ["refused truly" if self.justified else "refused falsely"]
        # A warned answer with no digit right is judged well by any estimate near 1.
        error = min(self.error, 1.0) if self.warned else self.error
        verdicts = {
            "wrong in silence": max(self.error, self.slow_error) > 1e-7 and not self.warned,
            "estimate too low": not error <= 10 * max(self.estimate, ROUNDING),
            "estimate too high": self.estimate > 1000 * self.error,
            "false alarm": self.warned and self.error < 1e-12,
        }
        return [name for name, holds in verdicts.items() if holds]

    @property
    def bad(self) -> bool:
        """Whether any verdict counts against the library."""
        return self.verdicts not in ([], ["refused truly"])

    def line(self) -> str:
        """The case and its verdicts on one line."""
        found = self.refusal or f"error {self.error:.1e}, estimate {self.estimate:.1e}, {self.run}"
        verdicts = ", ".join(self.verdicts) or "right"
        found += f", {self.seconds:.1f} s"
        return f"- {self.number} {verdicts}: {found} | {self.family}: {self.text}"


def error_of(value: Array, answer: Array) -> float:
    """The relative error in the ∞-norm, or the absolute one below 1e-300. At least 2⁻⁵³."""
    with np.errstate(all="ignore"):
        gap, size = (abs(part).sum(axis=1).max() for part in (value - answer, answer))
        error = float(gap if size < 1e-300 else gap / size)
    return math.inf if math.isnan(error) else max(error, ROUNDING)


def judge(case: Case, grid: psimpi.Grid | None = None) -> Outcome:
    """Run the library on one case: on this process, or collectively on `grid`."""
    a = case.matrix.astype(case.dtype or case.matrix.dtype)
    label = case.number, case.family, f"{case.text}, n = {len(a)}"
    is_sparse = case.large and np.count_nonzero(a) <= 4 * len(a)
    given = scipy.sparse.csr_array(a) if is_sparse else a.copy()
    A = given if grid is None else psimpi.DistMatrix.from_numpy(given, grid)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            value, report = getattr(psimpi, case.function)(A, case.ell, report=True)
        except Exception as error:  # noqa: BLE001  # one failure must not end the campaign
            refusal = " ".join(f"{type(error).__name__}: {error}".split())
            justified = isinstance(error, psimpi.NumericalError) and case.may_be_refused
            return Outcome(*label, refusal=refusal, justified=justified)
    value = value if grid is None else value.to_numpy(None)
    has_slow_columns = (case.family, case.function) == ("huge rates", "psi")
    sizes = np.maximum(abs(case.answer).max(axis=0), 1)
    return Outcome(
        *label,
        error=error_of(value, case.answer),
        slow_error=float((abs(value - case.answer) / sizes).max()) if has_slow_columns else 0.0,
        route=report.route,
        seconds=report.seconds.total,
        estimate=report.error_estimate,
        run=f"{report.route}, {report.precision}, {report.products:.0f} products",
        warned=any(issubclass(w.category, psimpi.AccuracyWarning) for w in caught),
    )


def _count(outcomes: Sequence[Outcome], verdict: str) -> int:
    return sum(verdict in outcome.verdicts for outcome in outcomes)


def passes(outcomes: Sequence[Outcome]) -> bool:
    """Whether no verdict is fatal, and few estimates are far too high."""
    answered = sum(not outcome.refusal for outcome in outcomes)
    fatal = any(_count(outcomes, verdict) for verdict in FATAL)
    return not fatal and _count(outcomes, "estimate too high") <= MOST_TOO_HIGH * answered


def _row(name: str, outcomes: Sequence[Outcome]) -> str:
    unwarned = [outcome.error for outcome in outcomes if not (outcome.warned or outcome.refusal)]
    cells = [
        name,
        len(outcomes),
        *(_count(outcomes, verdict) for verdict in VERDICTS),
        sum(outcome.warned for outcome in outcomes),
        f"{max(unwarned):.0e}" if unwarned else "",
    ]
    return "| " + " | ".join(map(str, cells)) + " |"


def summary(outcomes: Sequence[Outcome]) -> str:
    """A Markdown table with a row for each family and one for all, then the bad cases."""
    groups = {name: [o for o in outcomes if o.family == name] for name in FAMILIES}
    groups["all"] = list(outcomes)
    head = ["family", "cases", *VERDICTS, "warned", "worst unwarned error"]
    rows = [_row(name, group) for name, group in groups.items() if group]
    bad = [outcome.line() for outcome in outcomes if outcome.bad]
    routes = Counter(outcome.route for outcome in outcomes if outcome.route).most_common()
    taken = "Routes: " + ", ".join(f"{route} {count}" for route, count in routes)
    table = ["| " + " | ".join(head) + " |", "|---" * len(head) + "|", *rows]
    return "\n".join([*table, "", taken, *bad])


def _outcome(number: int, grid: psimpi.Grid) -> Outcome:
    """Rank 0 builds the case, and runs it alone unless it is large. Collective."""
    if grid.size == 1:
        return judge(make_case(number))
    case = grid.decide(partial(make_case, number))
    return judge(case, grid) if case.large else grid.decide(partial(judge, case))


def main(argv: Sequence[str] | None = None) -> int:
    """Run the campaign, and return the exit status."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first case (default: 0)")
    parser.add_argument("--count", type=int, default=2000, help="how many cases (default: 2000)")
    parser.add_argument("--family", choices=list(FAMILIES), help="skip the other families' cases")
    parser.add_argument("--verbose", action="store_true", help="print every case as it ends")
    options = parser.parse_args(argv)
    numbers = range(max(options.first, 0), options.first + options.count)
    chosen = [k for k in numbers if options.family in (None, family_of(k))]
    if options.first < 0 or not chosen:
        parser.error("these options select no case; the numbers start at 0")
    grid = psimpi.Grid()
    outcomes = []
    for number in chosen:
        outcomes.append(_outcome(number, grid))
        if options.verbose and grid.rank == 0:
            print(outcomes[-1].line(), flush=True)
    if grid.rank == 0:
        print(summary(outcomes), flush=True)
    return 0 if passes(outcomes) else 1


if __name__ == "__main__":
    sys.exit(main())
