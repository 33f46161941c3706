"""φ or ψ of an array at any number of times, on vectors: by the C chain, with no layout."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from psimpi.array_types import TINY, UNIT_ROUNDOFF, Array
from psimpi.backends import small
from psimpi.dense.precision import LAST_DIGIT
from psimpi.planning.forecasts import array_product_seconds
from psimpi.spectrum.shapes import rays
from psimpi.tasks import Outcome

# An error is relative to ‖f(A)‖·‖b‖, which is some ten times ‖f(A)·b‖ for a rough b.
_SHARE = 1 / 10  # of the tolerance, for the chain's estimate,
_TRUNCATION = 1 / 10  # and of that, for what it leaves out
_BATCH_ENTRIES = 1 << 21
_FEWEST_STEPS = 4
_LEAST_NORMAL = float(np.finfo(float).tiny)

_Functions = tuple[Array, Array, small.Notes]  # as from Kernel.at_times
# Returns what was made for this key, and may keep it for the next call.
Keep = Callable[[Any, Callable[[], Any]], Any]


class Terms(NamedTuple):
    """Output i is Σ_k weights[i][k]·f_k(times[i]·a)·inputs[k]. Without weights, all are 1.

    f_k is φ, or with `inverts` ψ, of the order `orders[k]`. The orders ascend.
    """

    orders: tuple[int, ...]
    inverts: bool
    times: tuple[complex, ...]
    weights: tuple[tuple[complex, ...], ...] = ()
    may_step: bool = True

    @property
    def step(self) -> complex:
        """The spacing of many times of exp, if it is even and leads away from 0; or else 0."""
        times = self.times
        if len(times) < _FEWEST_STEPS or self.orders != (0,) or self.weights or not self.may_step:
            return 0
        step, slack = (times[-1] - times[0]) / (len(times) - 1), 4 * UNIT_ROUNDOFF * abs(times[-1])
        is_even = all(abs(t - times[0] - k * step) <= slack for k, t in enumerate(times))
        return step if is_even and abs(times[0] + step) >= abs(times[0]) + abs(step) - slack else 0

    @property
    def chain_times(self) -> tuple[complex, ...]:
        """The times at which the chain runs. One function serves all even steps."""
        if not (step := self.step):
            return self.times
        is_apart = abs(self.times[0] - step) > 4 * UNIT_ROUNDOFF * abs(step)
        return (step, self.times[0]) if self.times[0] and is_apart else (step,)


class Products(NamedTuple):
    """The outputs as (outputs, rows, columns), and each column's absolute error in the ∞-norm."""

    values: Array
    errors: Array
    notes: small.Notes | None = None  # of the last time

    def error(self, *, is_trajectory: bool = False) -> float:
        """Return the largest relative error."""
        peaks = np.maximum.reduce(np.abs(self.values), axis=1, initial=0)
        peaks = peaks.max(axis=0) if is_trajectory else peaks
        error = float(np.maximum.reduce(self.errors / divisors(peaks), axis=None, initial=0))
        return error if peaks.sum() < math.inf else math.inf

    @property
    def outcome(self) -> Outcome:
        """How the last time went."""
        assert self.notes is not None
        outcome = Outcome(len(self.notes.exp_norms), self.notes.products)
        return replace(outcome, precision="extended") if self.notes.is_extended else outcome


def divisors(norms: Array) -> Array:
    """Return what errors are relative to. A result that has underflowed is held to TINY."""
    return np.where(norms < _LEAST_NORMAL, TINY, norms)


def to_tolerance(
    a: Array,
    terms: Terms,
    inputs: Sequence[Array],
    tol: float,
    *,
    is_exact: bool = True,
    seconds: tuple[float, float] = (math.inf, math.inf),
    keep: Keep | None = None,
    is_trajectory: bool = False,
) -> tuple[Products, float] | None:
    """Return the outputs and their relative error, or None if that stays above `tol`.

    Unless the array `is_exact`, more digits than it has would gain nothing. A time is not begun if
    its forecast is above the first of the `seconds`, or for a Hermitian form above the second.
    """
    by_steps = bool(terms.step)
    wanted = _SHARE * tol / (2 ** len(terms.times).bit_length() if by_steps else 1)
    is_exact = is_exact and not any(t.real and t.imag for t in terms.times)
    way = _by_steps if by_steps else _by_rays
    for _ in range(2):
        kernel = _kernel(len(a), _dtype(a, terms), *terms[:2], wanted, is_exact, seconds)
        if (products := way(kernel, a, terms, inputs, keep or just_make)) is None:
            return None
        error = UNIT_ROUNDOFF + products.error(is_trajectory=is_trajectory)
        if error <= tol:
            return products, error
        assert products.notes is not None
        # The chain's estimate may be far below what it was asked for. Few kernels are made.
        reached = products.notes.error * tol / error
        if not (is_exact and reached > LAST_DIGIT):
            return None
        wanted = max(4.0 ** math.floor(math.log(reached, 4) - 0.5), LAST_DIGIT)
    return None


def in_double(a: Array, terms: Terms, inputs: Sequence[Array]) -> Array | None:
    """Return the outputs from one pass, whatever its estimate; or None at a pole or an overflow."""
    kernel = _kernel(len(a), _dtype(a, terms), *terms[:2], math.inf, False, (math.inf, math.inf))
    products = _by_rays(kernel, a, terms, inputs, just_make)
    return products and products.values


def just_make(_: Any, make: Callable[[], Any]) -> Any:
    """The `Keep` that keeps nothing."""
    return make()


def _dtype(a: Array, terms: Terms) -> np.dtype[Any]:
    return np.dtype(complex) if any(t.imag for t in terms.times) else a.dtype


def _by_rays(
    kernel: small.Kernel, a: Array, terms: Terms, inputs: Sequence[Array], keep: Keep
) -> Products | None:
    """The chain takes real times, so a complex direction goes into the matrix."""
    times, batch = terms.times, max(_BATCH_ENTRIES // (len(terms.orders) * a.size), 1)
    is_real = not any(t.imag for t in times)
    pieces: list[Products] = []
    order: list[int] = []
    for longest, places in [(1, [*range(len(times))])] if is_real else rays(times):
        turn = 1 if is_real else longest / abs(longest) + 0j
        turned = a if is_real else turn * a
        for k in range(0, len(places), batch):
            some = tuple((times[i] / turn).real for i in places[k : k + batch])
            found = keep((kernel.job, turn, some), partial(kernel.at_times, turned, some))
            if found is None:
                return None
            weights = [terms.weights[i] for i in places[k : k + batch]] if terms.weights else ()
            pieces.append(_applied(found, weights, inputs))
        order += places
    if is_real and len(pieces) == 1:
        return pieces[0]
    values, errors, notes = zip(*pieces, strict=True)
    back = np.argsort(order)
    return Products(np.concatenate(values)[back], np.concatenate(errors)[back], notes[-1])


def _by_steps(
    kernel: small.Kernel, a: Array, terms: Terms, inputs: Sequence[Array], keep: Keep
) -> Products | None:
    """Multiply by exp(step·a) again and again. A random vector shows how errors grow on the way."""
    step, times, (b,) = terms.step, np.array(terms.times), inputs
    turn = step / abs(step) + 0j if step.imag else 1
    some = tuple((t / turn).real for t in terms.chain_times)
    turned = turn * a if step.imag else a
    if (found := keep((kernel.job, turn, some), partial(kernel.at_times, turned, some))) is None:
        return None
    (matrices,), bounds, notes = found
    states = np.empty((len(times), len(b), b.shape[1] + 1), np.result_type(matrices, b))
    states[0, :, :-1], states[0, :, -1] = matrices[-1] @ b if times[0] else b, _signs(len(b))
    for k in range(1, len(times)):
        np.matmul(matrices[0], states[k - 1], out=states[k])
    moduli, made = np.abs(states), np.zeros((len(times), b.shape[1]))
    made[0] = (bounds[-1, 0, :, np.newaxis] * np.abs(b)).max(axis=0) * bool(times[0])
    made[1:] = (bounds[0, 0, :, np.newaxis] * moduli[:-1, :, :-1]).max(axis=1)
    peaks = moduli.max(axis=1)
    growth = np.maximum.accumulate(peaks[:, -1])
    errors = np.array([np.convolve(column, growth)[: len(times)] for column in made.T]).T
    # The steps miss each time by its rounding, over which the state moves at the speed a·y.
    values = np.ascontiguousarray(states[..., :-1])
    errors += 8 * UNIT_ROUNDOFF * np.abs(times)[:, np.newaxis] * np.abs(a @ values).max(axis=1)
    return Products(values, errors, notes)


@lru_cache(maxsize=16)
def _signs(n: int) -> Array:
    return np.random.default_rng(0).choice([-1.0, 1.0], n)


@lru_cache(maxsize=256)
def _kernel(
    n: int,
    dtype: np.dtype[Any],
    orders: tuple[int, ...],
    inverts: bool,
    wanted: float,
    is_exact: bool,
    seconds: tuple[float, float],
) -> small.Kernel:
    wanted, product = max(wanted, LAST_DIGIT), array_product_seconds(n, dtype.itemsize)
    precision, tol = (
        "auto" if is_exact else "double",
        _TRUNCATION * wanted if wanted < math.inf else 0,
    )
    most = (limit / product for limit in seconds)
    return small.Kernel(small.Job(n, dtype, orders, inverts, 1.0, precision, tol, wanted, *most))


def hermitian_turn(a: Array) -> complex | None:
    """Return a c for which the array is c·H + s·I with a Hermitian H, or None."""
    form = _kernel(len(a), a.dtype, (0,), False, 1.0, True, (math.inf, math.inf)).survey(a).form
    return form and form.turn


def _applied(
    found: _Functions, weights: Sequence[Sequence[complex]], inputs: Sequence[Array]
) -> Products:
    matrices, bounds, notes = found
    values = errors = None
    for k, b in enumerate(inputs):
        y = matrices[k] @ b
        error = np.maximum.reduce(bounds[:, k, :, np.newaxis] * np.abs(b), axis=1)
        if weights:
            factors = np.array([row[k] for row in weights])[:, np.newaxis]
            y, error = factors[..., np.newaxis] * y, np.abs(factors) * error
        values, errors = (y, error) if values is None else (values + y, errors + error)
    assert values is not None and errors is not None  # noqa: PT018
    return Products(values, errors, notes)
