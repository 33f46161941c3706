"""Time actions drawn at random, beside the quickest right SciPy script.

Family, order, scale, function and times all follow from the seed. A script is right if it is within
1e-7 of our answer. It is stopped at ten times our time, which is the largest ratio that counts. Run
it on one BLAS thread.
"""

import math
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.signal
from scipy import sparse
from scipy.sparse import linalg as sparse_linalg

import psimpi
from bench.action_peers import TOL, augmented_combination
from bench.survey import (
    FUNCTIONS,
    MOST_RATIO,
    RIGHT,
    by_augmenting,
    by_formula,
    least_time,
    scalars,
    surveyed,
)
from models.action_fields import SYSTEMS, System
from models.references import Array
from models.sparse_models import second_difference, vector_error

ORDERS = (30, 30_000)
MANY = np.linspace(0.1, 1, 10)  # the times of a quarter of the problems for φ
LARGEST_DENSE = 1500  # a larger dense script could not be stopped, nor win


class _TooSlowError(Exception):
    """A script has had its time."""


def _stop(*_: object) -> None:
    raise _TooSlowError


def _dense(a: Any) -> Array:
    return np.asarray(a.toarray() if sparse.issparse(a) else a)


def by_eigenvectors(system: System, b: Array, function: str, ell: int, times: Array) -> Array:
    """One `eigh` serves all times."""
    mass = None if system.mass is None else _dense(system.mass)
    w, v = scipy.linalg.eigh(_dense(system.a), mass, driver="evd" if mass is None else "gvd")
    parts = v.conj().T @ (b if mass is None else mass @ b)
    return np.asarray(scalars(np.outer(times, system.turn * w), function, ell) * parts @ v.T)


def by_whole_function(a: Any, b: Array, whole: Callable[[Array], Array], times: Array) -> Array:
    """One function for each time."""
    return np.array([whole(t * a) @ b for a in [_dense(a)] for t in times])


def by_steps(a: Any, b: Array, times: Array) -> Array:
    """One `expm`, for equally spaced times from the step on."""
    step, states = scipy.linalg.expm(times[0] * _dense(a)), [b]
    for _ in times:
        states.append(step @ states[-1])
    return np.array(states[1:])


def by_krylov(system: System, b: Array, function: str, ell: int, times: Array) -> Array:
    """SciPy's restarted method. A mass matrix is solved with by conjugate gradients."""
    a, mass = system.turn * system.a, system.mass
    if mass is not None:
        diagonal, stiffness = sparse.diags_array(1 / mass.diagonal()), a
        solve = partial(sparse_linalg.cg, mass, rtol=1e-12, M=diagonal)
        a = sparse_linalg.LinearOperator(a.shape, lambda x: solve(stiffness @ x)[0], dtype=float)
    run = partial(
        sparse_linalg.funm_multiply_krylov,
        partial(by_augmenting, function=function, ell=ell),
        a,
        b.astype(a.dtype),
        rtol=TOL,
        restart_every_m=min(30, len(b)),
        max_restarts=40,
    )
    return np.array([run(t=t) for t in times])


def scripts(
    system: System, b: Array, function: str, ell: int, times: Array
) -> Iterator[tuple[str, Callable[[], Array]]]:
    """Yield the ways that a user has. Each gives a row for each time."""
    a, is_small = system.a if system.turn == 1 else system.turn * system.a, len(b) <= LARGEST_DENSE
    if system.mass is None and function == "phi":
        if ell:
            yield (
                "expm_multiply",
                lambda: np.array([augmented_combination(a, [0 * b, b / t], t) for t in times]),
            )
        elif len(times) > 1:
            spacing = {"start": times[0], "stop": times[-1], "num": len(times)}
            yield "expm_multiply", partial(sparse_linalg.expm_multiply, a, b, **spacing)
        else:
            yield "expm_multiply", lambda: sparse_linalg.expm_multiply(a, b)[np.newaxis]
    if is_small and system.is_hermitian:
        yield "eigh", partial(by_eigenvectors, system, b, function, ell, times)
    yield "Krylov", partial(by_krylov, system, b, function, ell, times)
    if is_small and system.mass is None:
        if not ell:
            yield "expm", partial(by_steps, a, b, times)
        for way in (by_formula, by_augmenting) if ell else ():
            whole = partial(way, function=function, ell=ell)
            yield "expm", partial(by_whole_function, a, b, whole, times)


def race(system: System, b: Array, function: str, ell: int, times: Array) -> tuple[float, str]:
    """Return the best script's time over ours, or NaN if all that end disagree with us."""
    t = system.turn * (times if len(times) > 1 else float(times[0]))

    def ours(**options: Any) -> Any:
        a = system.a if system.mass is None else psimpi.Operator(system.a, system.mass)
        return getattr(psimpi, f"{function}_multiply")(a, b, ell, t=t, **options)

    route, (seconds, y) = ours(report=True)[1].route, least_time(ours)
    best, winner, verdicts = MOST_RATIO * seconds, "none in time", []
    signal.signal(signal.SIGALRM, _stop)
    for name, script in scripts(system, b, function, ell, times):
        with suppress(_TooSlowError, np.linalg.LinAlgError, ValueError):
            signal.setitimer(signal.ITIMER_REAL, best + 0.25)
            theirs, value = least_time(script, 2 * best)
            is_right = vector_error(value.T, np.atleast_2d(y).T) <= RIGHT
            verdicts += [is_right] * (is_right or name in ("eigh", "expm_multiply"))
            if is_right and theirs < best:
                best, winner = theirs, name
        signal.setitimer(signal.ITIMER_REAL, 0)
    ratio = best / seconds if any(verdicts) or not verdicts else math.nan
    return ratio, f"{1e3 * seconds:.3g} ms by {route}, {ratio:.2f}× {winner}"


def problem(seed: int, k: int, count: int) -> tuple[str, float, str]:
    """Race problem k. Each family's orders are spread evenly over the logarithms."""
    rng, (round_, place) = np.random.default_rng([seed, k]), divmod(k, len(SYSTEMS))
    family, (function, ell) = list(SYSTEMS)[place], FUNCTIONS[rng.integers(len(FUNCTIONS))]
    share = (round_ + rng.random()) / math.ceil(count / len(SYSTEMS))
    system = SYSTEMS[family](rng, round(ORDERS[0] * (ORDERS[1] / ORDERS[0]) ** share))
    if system.turn != 1:  # ψ of an undamped oscillation has poles all along the spectrum
        function, ell = "phi", min(ell, 1)
    times = MANY if function == "phi" and rng.random() < 0.25 else np.ones(1)
    ratio, text = race(system, rng.standard_normal(n := system.a.shape[0]), function, ell, times)
    return family, ratio, f"{k} {family}, {function}_{ell}, n = {n}, {len(times)} time(s): {text}"


def long_times() -> Iterator[str]:
    """Yield the table for a few problems whose norm times t is very large."""
    yield "\n| problem | ms | script | its ms | ratio | their difference |\n" + "|---" * 6 + "|"
    rng = np.random.default_rng(0)
    chain = second_difference(400) + sparse.diags_array(rng.random(400))
    cases = {
        "a Hermitian chain, n = 400, 30 times up to 1e5": (
            System(chain, True, -1j),
            np.linspace(1, 1e5, 30),
        )
    }
    for order, hertz in ((7, 300), (5, 5000)):
        a = scipy.signal.tf2ss(*scipy.signal.bessel(order, math.tau * hertz, analog=True))[0]
        cases[f"a Bessel filter of order {order} at {hertz} Hz, 20 times"] = (
            System(a),
            np.linspace(0, 4 / hertz, 20),
        )
    for name, (system, times) in cases.items():
        b = rng.standard_normal(system.a.shape[0])
        seconds, y = least_time(partial(psimpi.phi_multiply, system.a, b, 0, t=system.turn * times))
        if system.is_hermitian:
            peer, script = "`eigh`", partial(by_eigenvectors, system, b, "phi", 0, times)
        else:
            peer, script = (
                "a loop of `expm`",
                partial(by_whole_function, system.a, b, scipy.linalg.expm, times),
            )
        theirs, value = least_time(script)
        figures = f"{theirs / seconds:.1f} | {vector_error(value.T, y.T):.0e}"
        yield f"| {name} | {1e3 * seconds:.2g} | {peer} | {1e3 * theirs:.2g} | {figures} |"
    diagonal = sparse.diags_array(1j * np.arange(3000.0) ** 2)
    seconds = least_time(partial(psimpi.phi_multiply, diagonal, np.ones(3000), 0, t=5.0))[0]
    yield f"| diag(i·k²), n = 3000, t = 5 | {1e3 * seconds:.2g} | | | | |"


def main() -> int:
    """Print the tables, and return 1 if an answer is in doubt."""
    _, rows = surveyed(__doc__, [*SYSTEMS], 168, problem, lambda row: row[1:])
    print("| family | mean | worst |\n|---|---|---|")
    for family in [*dict.fromkeys(row[0] for row in rows), "all"]:
        ratios = np.array([ratio for name, ratio, _ in rows if family in (name, "all")])
        print(f"| {family} | {np.exp(np.log(ratios).mean()):.2f} | {ratios.min():.2f} |")
    print(f"\nNine in ten reach {np.quantile(ratios, 0.1):.2f}.", *long_times(), sep="\n")
    return int(np.isnan(ratios).any())


if __name__ == "__main__":
    sys.exit(main())
