"""Hold f(tA)·b against known answers on seeded random problems, and print a table by family.

The campaign passes if no answer is wrong in silence, no estimate is more than 10 times too
low, and no case is refused. `--first K --count 1` repeats case K.
"""

import argparse
import math
import sys
import time
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import psimpi
from action_cases import Case, family_of, in_single, make_case, worst_error
from action_families import FAMILIES

SLACK = 10.0
SMALLEST_WRONG = 1e-13
SMALLEST_MISJUDGED = 1e-14


@dataclass(frozen=True)
class Outcome:
    """What came of one case. `refusal` is the exception's text, if there was one."""

    number: int
    family: str
    text: str
    tol: float
    bound: float
    seconds: float
    error: float = math.nan
    estimate: float = math.nan
    route: str = ""
    warned: bool = False
    refusal: str = ""

    @property
    def wrong_in_silence(self) -> bool:
        """Whether the answer is far outside the tolerance, with no warning."""
        return not self.warned and self.error > max(SLACK * self.tol, SMALLEST_WRONG)

    @property
    def estimate_too_low(self) -> bool:
        """Whether an error that the reference can resolve is far above its estimate."""
        resolved = self.error > max(SMALLEST_MISJUDGED, self.bound)
        return resolved and not self.error <= SLACK * self.estimate

    @property
    def faults(self) -> list[str]:
        """The verdicts that count against the campaign."""
        verdicts = {
            "wrong in silence": self.wrong_in_silence,
            "estimate too low": self.estimate_too_low,
            "refused": bool(self.refusal),
        }
        return [name for name, holds in verdicts.items() if holds]

    def line(self) -> str:
        """The case and its verdicts on one line."""
        verdicts = ", ".join(self.faults + ["warned"] * self.warned) or "right"
        found = (
            self.refusal or f"error {self.error:.1e}, estimate {self.estimate:.1e}, {self.route}"
        )
        return (
            f"- {self.number} {verdicts}: {found}, {self.seconds:.2f} s"
            f" | {self.family}: {self.text}"
        )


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
    label = case.number, case.family, case.text, case.tol, case.bound
    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            y, report = _call_library(case)
        except Exception as error:  # noqa: BLE001  # one failure must not end the campaign
            refusal = " ".join(f"{type(error).__name__}: {error}".split())
            return Outcome(*label, time.perf_counter() - start, refusal=refusal)
    seconds = time.perf_counter() - start
    shaped = np.shape(y) == np.shape(case.call.t) + case.call.vectors[0].shape
    return Outcome(
        *label,
        seconds,
        error=worst_error(y.reshape(case.answer.shape), case.answer) if shaped else math.inf,
        estimate=report.error_estimate,
        route=report.route,
        warned=any(issubclass(w.category, psimpi.AccuracyWarning) for w in caught),
    )


def passes(outcomes: Sequence[Outcome]) -> bool:
    """Whether nothing is wrong in silence, misjudged or refused."""
    return not any(outcome.faults for outcome in outcomes)


def _row(name: str, outcomes: Sequence[Outcome]) -> str:
    answered = [outcome for outcome in outcomes if not outcome.refusal]
    ratios = [outcome.error / outcome.tol for outcome in answered if not outcome.warned]
    routes = Counter(outcome.route for outcome in answered).most_common()
    cells = [
        name,
        len(outcomes),
        sum(outcome.wrong_in_silence for outcome in outcomes),
        sum(outcome.estimate_too_low for outcome in outcomes),
        len(outcomes) - len(answered),
        sum(outcome.warned for outcome in outcomes),
        f"{max(ratios):.2g}" if ratios else "",
        ", ".join(f"{route} {count}" for route, count in routes),
        f"{max(outcome.seconds for outcome in outcomes):.2f}",
    ]
    return "| " + " | ".join(map(str, cells)) + " |"


def table(outcomes: Sequence[Outcome]) -> str:
    """A Markdown table with a row for each family, and one for all."""
    groups = {name: [o for o in outcomes if o.family == name] for name in FAMILIES}
    groups["all"] = list(outcomes)
    head = (
        "| family | cases | wrong in silence | estimate too low | refused | warned"
        " | worst unwarned error ÷ tol | routes | slowest, s |"
    )
    rows = [_row(name, group) for name, group in groups.items() if group]
    return "\n".join([head, "|---" * 9 + "|", *rows])


def main(argv: Sequence[str] | None = None) -> int:
    """Run the campaign, and return the exit status."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first case (default: 0)")
    parser.add_argument("--count", type=int, default=2000, help="how many cases (default: 2000)")
    parser.add_argument("--family", choices=list(FAMILIES), help="skip the other families' cases")
    parser.add_argument("--verbose", action="store_true", help="print every case as it ends")
    options = parser.parse_args(argv)
    numbers = range(options.first, options.first + options.count)
    chosen = [k for k in numbers if options.family in (None, family_of(k))]
    if options.first < 0 or not chosen:
        parser.error("these options select no case; the numbers start at 0")
    outcomes = []
    for number in chosen:
        outcomes.append(judge(make_case(number)))
        if options.verbose:
            print(outcomes[-1].line(), flush=True)
    print(table(outcomes), *(outcome.line() for outcome in outcomes if outcome.faults), sep="\n")
    return 0 if passes(outcomes) else 1


if __name__ == "__main__":
    sys.exit(main())
