"""What both campaigns share: choosing the cases, calling the library, and the table."""

import argparse
import math
import time
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import psimpi


@dataclass(frozen=True)
class Call:
    """What the library gave for a case. `failure` is the exception, if there was one."""

    value: Any
    report: Any
    failure: Exception | None
    warned: bool
    seconds: float

    @classmethod
    def of(cls, work: Callable[[], tuple[Any, Any]]) -> "Call":
        """Call the library."""
        value, report, failure, start = None, None, None, time.perf_counter()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                value, report = work()
            except Exception as error:  # noqa: BLE001  # one failure must not end the campaign
                failure = error.with_traceback(None)
        warned = any(issubclass(w.category, psimpi.AccuracyWarning) for w in caught)
        return cls(value, report, failure, warned, time.perf_counter() - start)


@dataclass(frozen=True)
class Outcome:
    """What came of one case. The table shows its `error` in this `unit`."""

    number: int
    family: str
    text: str
    verdicts: Sequence[str]
    found: str
    route: str
    warned: bool
    error: float
    unit: float
    estimate: float
    seconds: float

    @classmethod
    def of(
        cls, case: Any, call: Call, verdicts: dict[str, Any], error: float, unit: float = 1.0
    ) -> "Outcome":
        """Keep the `verdicts` that hold."""
        found, route = " ".join(f"{type(call.failure).__name__}: {call.failure}".split()), ""
        if report := call.report:
            found = f"error {error:.1e}, estimate {report.error_estimate:.1e}, {report.precision}"
            route = report.route
        estimate = report.error_estimate if report else math.nan
        held = [name for name, holds in verdicts.items() if holds]
        label = case.number, case.family, case.text
        return cls(*label, held, found, route, call.warned, error, unit, estimate, call.seconds)

    def line(self) -> str:
        """The case and its verdicts on one line."""
        verdicts = ", ".join([*self.verdicts, *["warned"] * self.warned]) or "right"
        found = f"{self.found}, {self.route}, {self.seconds:.2f} s"
        return f"- {self.number} {verdicts}: {found} | {self.family}: {self.text}"


def count(outcomes: Sequence[Outcome], *verdicts: str) -> int:
    """Return how many have any of these verdicts."""
    return sum(any(verdict in one.verdicts for verdict in verdicts) for one in outcomes)


def summary(outcomes: Sequence[Outcome], verdicts: Sequence[str], score: str) -> str:
    """Return a Markdown table by family, the routes taken, and the cases with a verdict."""
    lines = [["family", "cases", *verdicts, "warned", f"worst unwarned {score}", "slowest, s"]]
    lines.append(["---"] * len(lines[0]))
    for name in [*sorted({one.family for one in outcomes}), "all"]:
        group = [one for one in outcomes if name in (one.family, "all")]
        worst = max((x.error / x.unit for x in group if x.route and not x.warned), default=math.nan)
        counts = len(group), *(count(group, v) for v in verdicts), sum(x.warned for x in group)
        lines.append(
            [name, *map(str, counts), f"{worst:.1g}", f"{max(x.seconds for x in group):.1f}"]
        )
    routes = Counter(one.route for one in outcomes if one.route).most_common()
    taken = "\nRoutes: " + ", ".join(f"{route} {times}" for route, times in routes)
    table = (f"| {' | '.join(cells)} |" for cells in lines)
    return "\n".join([*table, taken, *(one.line() for one in outcomes if one.verdicts)])


def chosen_cases(
    argv: Sequence[str] | None,
    parser: argparse.ArgumentParser,
    families: Collection[str],
    family_of: Callable[[int], str],
) -> tuple[list[int], argparse.Namespace]:
    """Return the numbers that the command line selects, and all its options."""
    parser.add_argument("--first", type=int, default=0, help="the first case (default: 0)")
    parser.add_argument("--count", type=int, default=2000, help="how many cases (default: 2000)")
    parser.add_argument("--family", choices=list(families), help="skip the other families' cases")
    parser.add_argument("--verbose", action="store_true", help="print every case as it ends")
    options = parser.parse_args(argv)
    numbers = range(max(options.first, 0), options.first + options.count)
    chosen = [k for k in numbers if options.family in (None, family_of(k))]
    if options.first < 0 or not chosen:
        parser.error("these options select no case; the numbers start at 0")
    return chosen, options
