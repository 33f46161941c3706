"""The whole function's plans with no planner, for a matrix that takes less time than planning."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from psimpi.action import array_products
from psimpi.action.array_products import Keep, Terms, just_make
from psimpi.action.modes import Modes
from psimpi.action.request import Request
from psimpi.action.whole_function import is_kept
from psimpi.array_types import Array
from psimpi.costs import RATES
from psimpi.errors import StalledError
from psimpi.operators.operator import Operator
from psimpi.planning.forecasts import array_product_seconds, hermitian_seconds
from psimpi.tasks import Outcome

# Times the cost of planning: what a planned call on a small matrix adds up to, by φ and by ψ.
_PLANS = {False: 3, True: 6}
_LEAST_PRODUCTS = 3  # of a chain
_CALLS_A_TIME = 15  # that any other way spends on one more time


class Found(NamedTuple):
    """The outputs as (outputs, rows, columns), their relative error, and how they were reached."""

    values: Array
    error: float
    route: str
    outcome: Callable[[], Outcome]


def may_serve(n: int, terms: Terms) -> bool:
    """Say whether a matrix of this order is small enough to be tried."""
    chains = _LEAST_PRODUCTS * array_product_seconds(n, 8) * len(terms.chain_times)
    return min(chains, hermitian_seconds(n, 8)) <= _affordable(terms)


def of_array(
    a: Array, terms: Terms, request: Callable[[], Request], inputs: Sequence[Array], tol: float
) -> Found | None:
    """Return the outputs, unless they would take too long or miss `tol`."""
    return _chain(lambda: a, terms, inputs, tol) or _modes(lambda: a, None, terms, request, inputs)


def of_operator(
    operator: Operator,
    terms: Terms,
    request: Callable[[], Request],
    inputs: Sequence[Array],
    tol: float,
) -> Found | None:
    """The same for an operator, which keeps the matrices or the eigenvectors for its next call."""
    mass, has_entries = operator.mass, operator.is_sparse or operator.is_dense
    if operator.ranks > 1 or not has_entries or (mass and not (mass.is_small or mass.is_diagonal)):
        return None
    keep: Keep = operator.remember
    keep_all = keep if is_kept(operator, len(terms.chain_times) * len(inputs)) else just_make
    stiffness = partial(operator.keep, "stiffness array", operator.storage.array)
    if mass is None:
        found = _chain(operator.array, terms, inputs, tol, keep=keep_all)
        return found or _modes(stiffness, None, terms, request, inputs, keep)
    # M⁻¹A hides a Hermitian form, so the chain cannot give way by itself.
    is_hermitian = keep("turn", lambda: array_products.hermitian_turn(stiffness())) is not None
    most = 2 * _modes_seconds(operator.n) if is_hermitian else math.inf
    found = _chain(operator.array, terms, inputs, tol, most=most, keep=keep_all)
    return found or _modes(stiffness, mass.rows.local, terms, request, inputs, keep)


def _affordable(terms: Terms) -> float:
    calls = len(terms.times) * _CALLS_A_TIME * RATES.step_call
    return _PLANS[terms.inverts] * RATES.plan_call + calls


def _modes_seconds(n: int) -> float:
    return hermitian_seconds(n, 8) + RATES.plan_call / 2


def _chain(
    array: Callable[[], Array],
    terms: Terms,
    inputs: Sequence[Array],
    tol: float,
    *,
    most: float | None = None,
    keep: Keep = just_make,
) -> Found | None:
    """With a mass matrix there is a `most` for the seconds, and the array has been rounded."""
    n, count = len(inputs[0]), len(terms.chain_times)
    seconds = min(_affordable(terms), most or math.inf) / count, _modes_seconds(n) / count
    if _LEAST_PRODUCTS * array_product_seconds(n, 8) > seconds[0]:
        return None
    a = array()
    if a.dtype.kind == "c":  # such a Hermitian form mostly oscillates, which costs a repeat
        seconds = seconds[0], seconds[1] / 2
    found = array_products.to_tolerance(
        a, terms, inputs, tol, is_exact=most is None, seconds=seconds, keep=keep
    )
    if found is None and terms.step:
        return _chain(array, terms._replace(may_step=False), inputs, tol, most=most)
    return found and Found(found[0].values, found[1], "whole function", lambda: found[0].outcome)


def _modes(
    array: Callable[[], Array],
    mass: Any,
    terms: Terms,
    request: Callable[[], Request],
    inputs: Sequence[Array],
    keep: Keep = just_make,
) -> Found | None:
    """Without a mass matrix a series is cheap, so the eigenvectors must be so too."""
    if hermitian_seconds(len(inputs[0]), 8) > _affordable(terms) * (0.5 if mass is None else 1.5):
        return None
    if (turn := keep("turn", lambda: array_products.hermitian_turn(array()))) is None:
        return None
    wanted = request()
    try:
        modes = keep("modes", lambda: Modes(array(), mass, turn, is_exact=False))
        values, error, outcome = modes.apply(wanted, inputs)
    except StalledError:
        return None
    return Found(values, error, "eigenvectors", lambda: outcome) if error <= wanted.tol else None
