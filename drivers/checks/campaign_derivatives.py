"""Hold the derivatives against the corner of f([[A, E], [0, A]]) in long floats.

The matrices are those of both other campaigns, at orders that long floats can afford. A whole
derivative must be within 1e-11, and one on a vector or a gradient within 100·tol, unless it comes
with a warning. No estimate may be more than 10 times too low. `--first K --count 1` repeats case K.
"""

import argparse
import math
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import sparse

import psimpi
from checks import action_cases, dense_cases
from checks.action_families import pick
from checks.campaign import Call, Outcome, chosen_cases, count, summary
from models.derivative_models import long_derivative
from models.references import Array, relative_error
from psimpi.planning.planner import steered

KINDS = ("whole", "vectors", "gradient")
VERDICTS = ("wrong in silence", "estimate too low", "refused")
_LARGEST, _HUGE = 24, 1e20
# At these orders whole matrices would mostly win, so most cases draw a plan to go first.
_PLANS = (
    "Chebyshev",
    "Chebyshev",
    "shift and invert",
    "iterative solves",
    "substeps",
    "poles taken out",
    "two steps",
    "",
)


@dataclass(frozen=True)
class Case:
    """f(t·M⁻¹A), with a drawn direction and vectors."""

    number: int
    family: str
    text: str
    a: Array
    mass: Any
    function: str
    ell: int
    t: complex


def make_case(number: int) -> Case:
    """Huge rates take seconds in long floats, so fewer of them are kept, and only small ones."""
    rng = np.random.default_rng([number, 5])
    while True:
        case = _drawn(number, rng)
        if np.abs(case.a).max() < _HUGE or (len(case.a) <= 8 and rng.random() < 0.25):
            return case


def _drawn(number: int, rng: Generator) -> Case:
    """Five in nine come from the dense campaign, and the others from that of actions."""
    for seed in rng.integers(1 << 30, size=100).tolist():
        if number % 9 < 5:
            if (
                dense_cases.family_of(seed) != "LU routes"
                and seed % 10 != 9
                and len((case := dense_cases.make_case(seed)).matrix) <= _LARGEST
                and not case.may_be_refused
            ):
                return Case(
                    number,
                    kind_of(number),
                    case.text,
                    case.matrix,
                    None,
                    case.function,
                    case.ell,
                    1.0,
                )
            continue
        other = action_cases.make_case(
            seed, int(rng.integers(8, _LARGEST)), is_turned=rng.random() < 0.2
        )
        if other.call.function != "combination" and other.matrix.shape[0] <= 2 * _LARGEST:
            call, t = other.call, max(other.call.times, key=abs)
            return Case(
                number,
                kind_of(number),
                other.text,
                other.matrix.toarray(),
                other.mass,
                call.function,
                call.ell,
                t,
            )
    raise RuntimeError("no case is small enough")


def kind_of(number: int) -> str:
    """The kinds take turns."""
    return KINDS[number % len(KINDS)]


def _direction(rng: Generator, a: Array) -> Array:
    """A full one, a relative change of A's entries, or one entry."""
    e = rng.standard_normal(a.shape) + (
        1j * rng.standard_normal(a.shape) if a.dtype.kind == "c" else 0
    )
    one = np.eye(1, a.size, int(rng.integers(a.size))).reshape(a.shape)
    return pick(rng, [e, 1e-6 * e, e * a / max(np.abs(a).max(), 1e-300), one])


def judge(case: Case, grid: psimpi.Grid | None = None) -> Outcome:
    """Run the library on one case."""
    rng, a, n = np.random.default_rng([case.number, 6]), case.a, len(case.a)
    e, (w, b), tol = (
        _direction(rng, a),
        rng.standard_normal((2, n)),
        pick(rng, [1e-6, 1e-10, 1e-10, 1e-12]),
    )
    first, is_sparse = pick(rng, _PLANS), rng.random() < 0.7
    given = (
        psimpi.DistMatrix.from_numpy(a, grid) if grid else sparse.csr_array(a) if is_sparse else a
    )
    op, name = (
        psimpi.Operator(given, case.mass),
        f"{case.function}_{'gradient' if case.family == 'gradient' else 'frechet'}",
    )
    run, exact = getattr(psimpi, name), (a, case.mass, case.function, case.ell, case.t)
    answers: tuple[Any, ...]
    if case.family == "whole":
        first, tol, answers = "", 1e-13, long_derivative(*exact, e)
        never = ["small"] * (rng.random() < 0.7)

        def work() -> tuple[Any, Any]:
            *found, report = run(op, e, case.ell, t=case.t, report=True)
            return [x.to_numpy(None) if grid else x for x in found], report
    elif case.family == "vectors":
        never, answers = [], long_derivative(*exact, e, b)

        def work() -> tuple[Any, Any]:
            *found, report = run(op, e, case.ell, b=b[:, None], t=case.t, tol=tol, report=True)
            return found, report
    else:
        full = long_derivative(*exact, np.outer(b, w), is_gradient=True)[1]
        full = full * (a != 0 if is_sparse and not grid else 1)
        never, answers = [], ((full if a.dtype.kind == "c" else full.real).reshape(-1, 1),)

        def work() -> tuple[Any, Any]:
            found, report = run(op, w, b, case.ell, t=case.t, tol=tol, report=True)
            found = found.to_numpy(None) if grid else found.toarray() if is_sparse else found
            return [found.reshape(-1, 1)], report

    case = replace(case, text=f"{case.text}; n = {n}, tol {tol:g}, {first}")
    with steered(first=[first] * bool(first), never=never):
        call = Call.of(work)
    if not all(np.isfinite(x).all() for x in answers):  # it overflows
        return Outcome.of(
            case, call, {"wrong in silence": not (call.failure or call.warned)}, math.nan
        )
    if call.failure:
        return Outcome.of(case, call, {"refused": True}, math.nan)
    error = max(_errors(call.value, answers))
    verdicts = {
        "wrong in silence": error > 100 * tol and not call.warned,
        "estimate too low": not min(error, 1) <= 10 * max(call.report.error_estimate, 1e-15),
    }
    return Outcome.of(case, call, verdicts, error, tol)


def _errors(found: Sequence[Array], answers: Sequence[Array]) -> Iterator[float]:
    for x, answer in zip(found, answers, strict=True):
        yield (
            float(np.abs(x).max() > 1e-280)
            if np.abs(answer).max() < 1e-285
            else relative_error(x, answer)
        )


def main(argv: Sequence[str] | None = None) -> int:
    """Run the campaign, and return the exit status."""
    numbers, options = chosen_cases(
        argv, argparse.ArgumentParser(description=__doc__), KINDS, kind_of
    )
    outcomes = []
    for number in numbers:
        try:
            outcomes.append(judge(make_case(number)))
        except ArithmeticError as error:  # of the reference; `judge` keeps the library's own
            print(f"Case {number} is left out: {error}.")
            continue
        if options.verbose:
            print(outcomes[-1].line(), flush=True)
    print(summary(outcomes, VERDICTS, "error ÷ tol"))
    return int(bool(count(outcomes, *VERDICTS)))


if __name__ == "__main__":
    sys.exit(main())
