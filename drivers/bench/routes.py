"""Time every plan that applies to some problems, on one core, and refit the table of costs.

The first table shows what the planner's choice loses, and the second the most that each plan gains
over the next best. Then come the rates for psimpi/costs.py that fit the times best.
"""

import itertools
import timeit
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy import sparse
from scipy.optimize import least_squares

import psimpi
from models import workloads
from psimpi.action import routes as actions
from psimpi.action.request import Request
from psimpi.costs import RATES
from psimpi.dense import routes as whole
from psimpi.planning.planner import Plan, steered
from psimpi.tasks import Task

WHOLE = ["small", "chain", "chain with LU", "quotient", "rational start", "resolvent series"]
WHOLE += ["eigenvectors", "partial fractions", "Chebyshev", "poles taken out"]
ACTION = ["Chebyshev", "substeps", "shift and invert", "poles taken out", "GMRES", "whole function"]
ACTION += ["Arnoldi", "eigenvectors", "iterative solves"]
SPARSE = [("2-D", 0.1), ("3-D", 0.1), ("graph", 0.01), ("A1", 1), ("A2", 0.01), ("A2", 1)]
DENSE = [("symmetric", 1), ("dense", 1)]
FUNCTIONS = [Task("psi", 2, may_gather=True), Task("phi", 0, may_gather=True)]
LONGEST = 0.8  # seconds of a forecast; a slower plan is not timed
PRIOR = 1.0  # the weight that keeps a rate where it is, relative to one problem's

Planned = Callable[[], tuple[Plan[Any], tuple[Any, ...]]]  # a first plan, and what its run takes


def whole_plan(a: Any, task: Task) -> tuple[Plan[Any], tuple[Any, ...]]:
    """Plan a whole function of a bare matrix."""
    return whole.first_plan(psimpi.Operator(a), task), (None,)


def action_plan(a: Any, task: Task) -> tuple[Plan[Any], tuple[Any, ...]]:
    """Plan its action on a random vector."""
    request, b = Request.product(task, [1], 1e-10), np.random.default_rng(0).random(a.shape[0])
    return actions.first_plan(psimpi.Operator(a), request), (request.on([b]), None, lambda _: None)


def problems() -> Iterator[tuple[str, list[str], Planned]]:
    """Yield a name, the plans to try, and the way to plan."""
    for (name, scale), task in itertools.product(SPARSE + DENSE, FUNCTIONS):
        label, is_sparse = f"{task.function}_{task.ell}, {scale:g}·{name}", (name, scale) in SPARSE
        for n in (27, 64, 216, 729) if name == "3-D" else (25, 64, 196, 729):
            yield f"{label}, {n}", WHOLE, partial(whole_plan, workloads.build(name, n, scale), task)
        for n in (64, 729, 4096)[: 2 + is_sparse]:
            a = (sparse.csr_array if is_sparse else np.array)(workloads.build(name, n, scale))
            yield f"{label}, {n}, on a vector", ACTION, partial(action_plan, a, task)


def measure(name: str, planned: Planned) -> tuple[float, list[float]] | None:
    """Return a plan's seconds, and each rate's part of its forecast, which is linear in them."""
    with steered(first=[name]):
        runs, parts = [planned() for _ in range(2)], []
        if ((first := runs[0][0]).variant or first.name) != name or first.seconds > LONGEST:
            return None
        for rate, value in asdict(RATES).items():
            with patch.object(RATES, rate, 1.001 * value):
                parts.append(max(planned()[0].seconds - first.seconds, 0) * 1000)
    with suppress(psimpi.NumericalError), np.errstate(all="ignore"):
        return min(timeit.timeit(partial(x.run, *given), number=1) for x, given in runs), parts
    return None


def main() -> None:
    """Print both tables."""
    timed: list[tuple[float, list[float]]] = []
    gains: dict[str, tuple[float, str]] = {}
    print(
        "| problem | chosen | its ms ÷ the best | ms of each plan (forecast) |\n" + "|---" * 4 + "|"
    )
    for label, names, planned in problems():
        found = {name: x for name in names if (x := measure(name, planned))}
        timed += found.values()
        for name, (own, _) in found.items() if len(found) > 1 else ():
            gain = min(s for other, (s, _) in found.items() if other != name) / own, label
            key = name + ", on vectors" * (names is ACTION)
            gains[key] = max(gains.get(key, gain), gain)
        if (chosen := (first := planned()[0]).variant or first.name) in found:
            loss = found[chosen][0] / min(seconds for seconds, _ in found.values())
            each = (
                f"{x} {1e3 * s:.3g} ({1e3 * sum(parts):.3g})" for x, (s, parts) in found.items()
            )
            print(f"| {label} | {chosen} | {loss:.2f} | {', '.join(each)} |", flush=True)
    print("\n| plan | slowdown without it | on |\n" + "|---" * 3 + "|")
    for name, (most, label) in sorted(gains.items()):
        print(f"| {name} | {most:.2g} | {label} |")
    seconds, parts = map(np.array, zip(*timed, strict=True))

    def misfits(logs: Any) -> Any:
        return np.append(np.log(parts @ np.exp(logs) / seconds), PRIOR * logs)

    logs = least_squares(misfits, np.zeros(parts.shape[1]), loss="soft_l1").x
    spreads = (np.exp(np.median(np.abs(misfits(x)[: len(seconds)]))) for x in (0 * logs, logs))
    print(
        "\nA forecast is typically off by the factor {:.2f}, and refitted by {:.2f}:".format(
            *spreads
        )
    )
    for (rate, value), factor in zip(asdict(RATES).items(), np.exp(logs), strict=True):
        print(f"    {rate}: float = {factor * value:.1e}  # now {value:.1e}")


if __name__ == "__main__":
    main()
