"""Arnoldi's process on A itself, which is shift and invert's with the shift at infinity.

It needs no region round the spectrum, and ψ's poles do not matter to it, so it suits dense and
non-normal matrices. Each step takes longer than the one before, so it suits few steps.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from psimpi.action import array_products
from psimpi.action.columns import Evaluate, Part, Vectors, one_at_a_time
from psimpi.action.iterative import Run, iterative_plan
from psimpi.action.meter import Meter
from psimpi.action.projection import change_since, errors_along, lengths
from psimpi.action.request import Request, terms_of
from psimpi.action.triangle import remainders
from psimpi.array_types import LARGEST_EXPONENT, TINY, UNIT_ROUNDOFF, Array
from psimpi.backends import small
from psimpi.backends.mpi import on_root
from psimpi.costs import RATES
from psimpi.distributed.krylov import Basis
from psimpi.errors import StalledError
from psimpi.operators.operator import Operator
from psimpi.planning.forecasts import array_product_seconds, step_seconds
from psimpi.planning.planner import Offers
from psimpi.scalar.function import Function
from psimpi.spectrum.findings import HARMLESS_GROWTH, spectrum_of
from psimpi.spectrum.shapes import Ellipse

# Accuracy.
_TRUNCATION_SHARE = 0.5  # of the tolerance
_SAFETY = 3.0  # on a measured rate, and on the effect of one random change
_MOST_GAIN = 1e-4  # of the error between two checks, that is believed without a third
# Real parts of t·z at which an eigenvalue is looked for. Those up to 1 stand for the slow modes.
_ABSCISSAS = np.array([-4, -1, 0, 1, *np.geomspace(3, LARGEST_EXPONENT, 17)])
# Speed.
_MOST_STEPS = 500
_FIRST_STEPS = 8  # after which the Hessenberg matrix shows the spectrum's shape
_GUESS = 30  # steps, where nothing is known of the spectrum
_ADAPTS = 0.7  # its steps, relative to a series on the ellipse inside the spectrum's box
_AMONG_POLES = 3.0  # times as many
_CHECK_PRODUCTS = 60  # of the final Hessenberg matrix, that all checks add up to


def plans(operator: Operator, request: Request) -> Offers[Run]:
    """It needs only products. A Hermitian matrix has its series, unless it is dense."""
    if not operator.can_multiply or any(
        not f.recipe or f.recipe.has_transforms for f in request.functions
    ):
        return
    yield RATES.plan_call
    spectrum, steps = spectrum_of(operator), float(_GUESS)
    if spectrum.has_costly_products or (not operator.is_dense and spectrum.is_real):
        return
    if spectrum.proved_growth(request.times) <= HARMLESS_GROWTH:
        steps = _steps(Ellipse.inside(spectrum.box(request.times)), request)
    if (steps := min(steps, operator.n)) <= _MOST_STEPS:
        forecast = (
            _seconds(operator, request, steps),
            (steps + 8) * operator.n,
            f"about {steps:.0f} steps of Arnoldi's process a vector",
        )
        yield iterative_plan(operator, request, "Arnoldi", partial(_by_spaces, operator), forecast)


def _steps(ellipse: Ellipse, request: Request) -> float:
    """A pole in a flat ellipse is far from the eigenvalues. In a tall one it lies among them."""
    steps = _ADAPTS * max(ellipse.exp_degree(t) for t, _ in request.rays)
    t = request.rays[0][0]
    is_tall = ellipse.reach(t) > max(math.tau, ellipse.growth(t) + ellipse.growth(-t))
    return steps * (_AMONG_POLES if is_tall and not request.is_entire else 1)


def _seconds(operator: Operator, request: Request, steps: float) -> float:
    itemsize = operator.dtype.itemsize
    orthogonal = steps * operator.n * itemsize / 8 * RATES.basis_entry / operator.ranks
    each = step_seconds(operator, operator.ranks) + RATES.basis_call + orthogonal
    checks = _CHECK_PRODUCTS * array_product_seconds(math.ceil(steps), itemsize)
    space = steps * each + len(request.outputs) * checks + RATES.plan_call
    return request.columns * len(request.outputs[0]) * space


def _by_spaces(operator: Operator, request: Request, meter: Meter) -> Evaluate:
    def evaluate(vectors: Vectors, tol: float) -> Part:
        first, *others = (
            _Process(operator, request, functions, meter).apply(b, tol / len(vectors))
            for functions, b in zip(zip(*request.outputs, strict=True), vectors, strict=True)
        )
        return sum(others, first)

    return one_at_a_time(evaluate)


class _Process:
    """Some functions on one vector. Rank 0 solves the small problems, and takes all decisions."""

    def __init__(
        self, operator: Operator, request: Request, functions: Sequence[Function], meter: Meter
    ) -> None:
        self._operator, self._request, self._meter = operator, request, meter
        self._functions, self._terms = functions, terms_of(tuple((f,) for f in functions))
        self._unit = operator.unit * (operator.mass.condition if operator.mass else 1)
        self._growth = spectrum_of(operator).proved_growth(request.times)
        self._earlier: tuple[Array, float] | None = None  # the weights, and their relative tail

    def apply(self, b: Array, tol: float) -> Part:
        """Return the functions on b, to `tol` or to rounding. Collective."""
        operator, layout = self._operator, self._operator.layout
        if not (beta := layout.length(b)):
            return Part.exact(np.zeros((len(self._functions), len(b)), b.dtype))
        basis, due = Basis(layout, b / beta, min(_MOST_STEPS, operator.n)), _FIRST_STEPS
        while True:
            before = basis.steps
            while basis.steps < min(due, _MOST_STEPS) and not basis.is_invariant:
                basis.extend(operator.multiply_often(basis.newest))
            self._meter.count(basis.steps - before, basis.steps // 4)
            due, forecast, found = on_root(layout.comm, partial(self._check, basis, tol))
            if found is not None:
                break
            if min(forecast, operator.n) > 2 * _MOST_STEPS or basis.steps == _MOST_STEPS:
                raise StalledError(f"it would take more than {_MOST_STEPS} steps")
            self._meter.report_work(_seconds(operator, self._request, min(forecast, operator.n)))
        weights, truncation, rounding = found
        values = basis.combine(beta * weights)
        # Take the error to be as peaked as the newest vector, and rounding as the result too.
        norms, shape = layout.norms(values), layout.norms(basis.newest)
        peaks = np.maximum(shape, norms / np.maximum(norms[:, :1], TINY))
        return Part(
            values, beta * np.outer(truncation, shape), beta * rounding[:, None] * peaks, norms
        )

    def _check(self, basis: Basis, tol: float) -> tuple[int, float, tuple[Array, ...] | None]:
        """Return the step of the next check, a forecast of the last, and any final result."""
        h, m = basis.hessenberg, basis.steps
        if not np.isfinite(h).all():
            raise StalledError("a product has overflowed")
        forecast = _steps(_shape_of(h), self._request)
        if m == _FIRST_STEPS and not basis.is_invariant and forecast > 2 * m:
            return int(min(0.8 * forecast, 4 * m)), forecast, None
        # Errors are wanted in the ∞-norm too, and the newest vector may be the more peaked.
        goal = _TRUNCATION_SHARE * tol / _SAFETY
        if (weights := self._weights(h[:-1])) is None:
            if basis.is_invariant:
                raise StalledError("a Ritz value lies at a pole, or far to the right")
            self._earlier = None
            return m + m // 4 + 2, max(forecast, 1.5 * m), None
        sizes = np.maximum(lengths(weights), TINY)
        sizes = sizes.max(keepdims=True) if self._request.is_trajectory else sizes
        tail, earlier = float((lengths(weights[:, -2:]) / sizes).max()), self._earlier
        self._earlier, errors = (weights, tail), np.zeros(len(weights))
        rate = -math.log(0.5)  # by which a step lowers the logarithm of the error
        if not basis.is_invariant:
            if earlier is None:
                return self._next(m, tail / goal / 30, rate, forecast)
            gain = tail / max(earlier[1], TINY)
            rate = -math.log(max(gain, TINY)) / (m - earlier[0].shape[1])
            errors = change_since(weights, earlier[0]) * min(max(_SAFETY * gain, _MOST_GAIN), 1)
            if (error := float((errors / sizes).max())) <= max(goal, _SAFETY * self._unit * m):
                errors = np.maximum(errors, self._unseen(h, weights))
                error = float((errors / sizes).max())
            if not error <= max(goal, _SAFETY * self._unit * m):
                if tail > self._unit * m or gain < 0.1:
                    return self._next(m, error / goal, rate, forecast)
                rounding = self._rounding(h, weights)  # it has stopped falling
                if not (errors <= np.maximum(goal * sizes, 10 * rounding)).all():
                    return self._next(m, error / goal, rate, forecast)
        return m, m, (weights, errors, self._rounding(h, weights))

    @staticmethod
    def _next(m: int, excess: float, rate: float, forecast: float) -> tuple[int, float, None]:
        """Convergence gets quicker, so a check comes no later than the present rate asks for."""
        needed = math.log(max(excess, 1)) / max(rate, 1e-9) if excess < math.inf else math.inf
        due = m + int(min(max(0.8 * needed, 3, m // 25), m // 3 + 3))
        return due, min(m + needed, max(forecast, 1.5 * m)), None

    def _weights(self, square: Array) -> Array | None:
        """Return f(H)·e₁ in a row for each f, or None where that fails."""
        square, start = np.ascontiguousarray(square), np.eye(len(square), 1)
        if self._terms and small.is_compiled():
            found = array_products.in_double(square, self._terms, [start])
            return None if found is None else found[..., 0]
        rows = []
        for f in self._functions:
            try:
                rest = remainders([replace(f, t=1.0)], f.t * square, start[:, 0])[0]
            except StalledError:
                return None
            rows.append(rest + f.linear_part[0] * start[:, 0] + f.linear_part[1] * square[:, 0])
        is_real = square.dtype.kind != "c" and self._request.is_real
        weights = np.real(rows) if is_real else np.array(rows)
        return weights if np.isfinite(weights).all() else None

    def _unseen(self, h: Array, weights: Array) -> Array:
        """Return the error that a slow or a growing mode could cause, which no Ritz value shows.

        Growth from a part of b that is below rounding is not looked for.
        """
        errors, centre = np.zeros(len(weights)), _shape_of(h).centre
        for t, places in self._request.rays:
            if not t:
                continue
            xs = _ABSCISSAS[max(self._growth, 0) >= _ABSCISSAS]
            points = np.concatenate([xs + 1j * y for y in {0.0, (t * centre).imag}]) / t
            g = np.array([self._functions[i].at(points) for i in places])
            found, parts = errors_along(h, weights[places], points, g)
            counts = (parts > UNIT_ROUNDOFF) | ((t * points).real <= 1)
            errors[places] = found[:, counts].max(axis=1)
        return errors

    def _rounding(self, h: Array, weights: Array) -> Array:
        """Return the change in the weights when H moves by the rounding of the products."""
        m = h.shape[1]
        noise = np.random.default_rng(0).uniform(-2, 2, (m, m)) / math.sqrt(m)
        # The multiple of I moves all slow eigenvalues the same way, which noise might not.
        # Squaring moves them by a unit of the whole norm, however small their own columns are.
        sizes = 2 * self._unit * np.linalg.norm(h, axis=0)
        moved = self._weights(h[:-1] + sizes * noise + sizes.max() * np.eye(m))
        change = np.inf if moved is None else lengths(moved - weights)
        return np.asarray(_SAFETY * change + 2 * self._unit * math.sqrt(m) * lengths(weights))


def _shape_of(h: Array) -> Ellipse:
    """Return the ellipse whose Faber polynomials have the recurrence of H's last columns."""
    m = h.shape[1]
    last = slice(max(m - 5, 0), m)
    count = last.stop - last.start
    centre, below = h.diagonal()[last].sum() / count, h.diagonal(-1)[last].real.sum() / count
    above = h.diagonal(1)[max(m - 6, 0) :].real.sum() / count
    return Ellipse(complex(centre), float(abs(below + above)), float(abs(below - above)))
