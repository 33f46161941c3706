"""One function on one vector: when to look at the projection, and when to stop."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from psimpi.action.arnoldi import MOST_STEPS, Arnoldi, Resolvent
from psimpi.action.functions import Function, overflow
from psimpi.action.projection import Projection, length
from psimpi.array_types import UNIT_ROUNDOFF as UNIT
from psimpi.array_types import Array
from psimpi.backends.mpi import on_root
from psimpi.errors import NumericalError

TINY = 1e-290  # a result that underflows is as right as a double can be
_FIRST_LOOK = 12
_FEW_DIGITS = 1e-2

# Called on every rank alike, with the steps so far on one vector and its relative error.
Watcher = Callable[[int, float], None]


class Part(NamedTuple):
    """A vector and its absolute errors, each a pair for the 2-norm and the ∞-norm."""

    value: Array
    truncation: Array
    rounding: Array
    steps: int


class Goal(NamedTuple):
    """The error may be `tol` times the result's norms, once those are clipped to a range."""

    tol: float
    least: Array
    most: Array
    watch: Watcher


def converge(resolvent: Resolvent, function: Function, b: Array, goal: Goal) -> Part:
    """Return function(A)·b, within the goal or down to rounding; else raise. Collective.

    Two things must be small: the change since the last look, which sees non-normality, and the
    error that unseen eigenvalues could cause, which sees through stagnation.
    """
    backend, rows = resolvent.backend, resolvent.backend.rows
    beta = rows.layout.norms(b)[0]
    if beta == 0:
        return Part(b, np.zeros(2), np.zeros(2), 0)
    line, line_rounding = _line(resolvent, function, b)
    arnoldi = Arnoldi(resolvent, b / beta, goal.tol)
    earlier, error, settled = None, np.inf, False
    failure: NumericalError | None = None
    while not arnoldi.invariant and arnoldi.steps < MOST_STEPS:
        _advance(arnoldi, far=failure is not None)
        try:
            projection, unseen = on_root(rows.layout.comm, partial(_look, arnoldi, function))
        except NumericalError as stray:  # Ritz values may pass where no eigenvalue is
            failure, earlier = stray, None
            continue
        change = 0.0 if arnoldi.invariant else _distance(projection.weights, earlier)
        failure, earlier = None, projection.weights
        remainder = backend.basis.combine(projection.weights)
        value = line + beta * remainder
        own = rows.layout.norms(value)
        if own[0] == np.inf:
            failure = overflow()
            continue
        scale = np.maximum(np.clip(own, goal.least, goal.most), TINY)
        # The error is taken to be as peaked as the newest column, and rounding as the remainder.
        truncation = beta * max(change, unseen) * rows.layout.norms(arnoldi.newest)
        before, error = error, rows.layout.largest(truncation / scale)
        settled = beta * change <= goal.tol * scale[0]
        goal.watch(arnoldi.steps, error)
        if error <= goal.tol or before / 10 < error < _FEW_DIGITS * np.sqrt(arnoldi.steps):
            noise = on_root(
                rows.layout.comm, partial(projection.sensitivity, arnoldi.backward_error)
            )
            peak = rows.layout.norms(remainder)[1] / max(length(projection.weights), TINY)
            rounding = beta * noise * np.array([1, max(peak, rows.layout.norms(arnoldi.newest)[1])])
            if rows.layout.largest(rounding / np.maximum(own, scale)) > _FEW_DIGITS:
                failure = _too_sensitive()
                continue
            rounding += line_rounding
            floor = 2 * np.sqrt(arnoldi.steps) * rows.layout.largest(rounding / scale)
            if error <= max(goal.tol, floor):
                return Part(value, truncation, rounding, arnoldi.steps)
    raise failure or _unconverged(arnoldi, error, settled=bool(settled))


def _line(resolvent: Resolvent, function: Function, b: Array) -> tuple[Array, Array]:
    """Return the linear part applied to b, and the rounding in that. Collective."""
    if not function.slope:
        return np.zeros_like(b), np.zeros(2)
    backend, rows = resolvent.backend, resolvent.backend.rows
    value = function.slope * (function.ell * b - backend.multiply(b))
    # |A|·|b| with b's own row in place of its neighbours', which may live on another rank.
    sizes = (function.ell + abs(rows.local).sum(axis=1)) * np.abs(b)
    return value, 2 * UNIT * function.slope * rows.layout.norms(sizes)


def _advance(arnoldi: Arnoldi, *, far: bool) -> None:
    """Step to the next look, which costs many steps, and most if it fails. Collective."""
    stride = arnoldi.steps if far else max(arnoldi.steps // 4, 5)
    due = max(arnoldi.steps + stride, _FIRST_LOOK)
    if due > MOST_STEPS * 7 // 8:  # or the last two looks would be too close to differ
        due = MOST_STEPS
    while not arnoldi.invariant and arnoldi.steps < due:
        arnoldi.step()


def _look(arnoldi: Arnoldi, function: Function) -> tuple[Projection, float]:
    resolvent = arnoldi.resolvent
    projection = Projection.of(function, arnoldi.hessenberg, resolvent.shift)
    return projection, float(
        np.nan_to_num(projection.unseen(resolvent.enclosure.points), nan=np.inf)
    )


def _distance(weights: Array, earlier: Array | None) -> float:
    if earlier is None:
        return np.inf
    return length(weights - np.pad(earlier, (0, len(weights) - len(earlier))))


def _too_sensitive() -> NumericalError:
    return NumericalError(
        "the result is so sensitive to rounding that not two digits of it are certain: an "
        "eigenvalue of A lies at a pole of ψ, or A is too large or too far from normal; "
        "scale A differently"
    )


def _unconverged(arnoldi: Arnoldi, error: float, *, settled: bool) -> NumericalError:
    enclosure = arnoldi.resolvent.enclosure
    state = f"the estimated error is still {error:.1e}"
    if settled:
        state = "it has settled, but eigenvalues that it cannot see could change the result"
    return NumericalError(
        f"the Krylov iteration did not converge in {arnoldi.steps} steps: {state}. A may have "
        f"undamped eigenvalues with real parts up to {enclosure.right:.3g} and imaginary parts up "
        f"to {enclosure.height:.3g}; try a smaller scale or T, a larger tol, a diagonal scaling "
        "that makes A more symmetric, or the whole dense function"
    )
