"""Arnoldi's process on S = (I − tA/σ)⁻¹: the choice of σ, the steps, and when to stop."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from psimpi.action.columns import Part
from psimpi.action.meter import Meter
from psimpi.action.projection import SmallProblem, change_since, lengths
from psimpi.action.resolvent import (
    inexact_solve,
    linear_parts,
    refined_solve,
    refinement_converges,
    undamped,
)
from psimpi.array_types import LARGEST_EXPONENT, TINY, UNIT_ROUNDOFF, Array
from psimpi.backends.mpi import on_root
from psimpi.distributed.krylov import Basis, power_method
from psimpi.errors import SingularError, StalledError
from psimpi.operators.iterative import IterativeSolver
from psimpi.operators.operator import Operator
from psimpi.scalar.function import Function
from psimpi.spectrum.enclosure import Enclosure, enclose
from psimpi.spectrum.findings import spectrum_of

# Accuracy.
_LARGEST_RESOLVENT = 300.0  # ‖S‖ multiplies rounding; above this σ is too near an eigenvalue
_SOLVE_SHARE = 1e-2  # of the tolerance, for the effect of one solve's error,
_ITERATIVE_SHARE = 0.1  # or more, where each digit costs; the estimate measures the effect of all
_FIRST_WEIGHT = 30.0  # ‖b‖ over the result's norm, until that is known; typical of a rough b
_MOST_FALL = 0.3  # in a vector's weight from one step to the next, that is counted on
_UNDERFLOWS = 800.0  # exp is 0 this far left
_FEW_DIGITS = 1e-2
_FEWEST_STEPS = 5  # between two convergence checks that are compared
# Speed.
MOST_STEPS = 400
_FIRST_CHECK = 12
_SHIFT = 10.0  # which needs the fewest steps,
ITERATIVE_SHIFT = 25.0  # or the fewest products in iterative solves
_SHIFT_FACTORS = (1, 1.37, 2.3, 5.9, 23, 170)

GoOn = Callable[[int, float], None]  # is told the steps, and the products in iterative solves


class Goal(NamedTuple):
    """The error may be `tol` times each output's norms, or the largest one's, or `floor`."""

    tol: float
    floor: Array
    is_trajectory: bool


def solve_digits(tol: float) -> float:
    """Return about the digits that the first iterative solve needs."""
    return -math.log10(_ITERATIVE_SHARE * tol / _SHIFT)


def first_shift(enclosure: Enclosure, shortest: float, *, is_iterative: bool) -> float:
    """Return the σ that should need the fewest steps.

    The negative axis takes about 5√σ steps. Ruling out an undamped eigenvalue at the distance ω
    takes about 16√(ω/σ). Where nothing is stiffer than the oscillation, σ = ω is best.
    """
    right = max(enclosure.right, 0)
    clears = right <= LARGEST_EXPONENT
    reach = max(enclosure.imaginary_extent, 0 if clears else right)
    balance = reach if clears and enclosure.norm <= 4 * reach else 3.4 * np.sqrt(reach)
    least = (ITERATIVE_SHIFT if is_iterative else _SHIFT) / math.sqrt(shortest)
    return float(max(least, balance) + (right if clears else 0))


class ShiftInvert:
    """S for times of one direction, up to t and down to the fraction `shortest` of it. Collective.

    If the stiff modes grow, t has the other sign than the times. Only ψ is finite there.
    """

    def __init__(self, operator: Operator, t: complex, shortest: float, is_iterative: bool) -> None:
        self._operator, self._layout, self._t = operator, operator.layout, t
        self._enclosure = enclosure = enclose(operator, t, shortest, factors=not is_iterative)
        # For a real spectrum, what unseen eigenvalues could cause is all of the error.
        self._fewest = 1 if spectrum_of(operator).is_real else _FEWEST_STEPS
        self._share = _ITERATIVE_SHARE if is_iterative else _SOLVE_SHARE
        self._is_iterative, self._dtype = is_iterative, np.result_type(operator.dtype, t)
        self._stiff_from = max(
            _UNDERFLOWS / shortest, 2 * enclosure.imaginary_extent, 2 * enclosure.right
        )
        first = operator.grid.max(first_shift(enclosure, shortest, is_iterative=is_iterative))
        if is_iterative and not first > enclosure.right:
            raise StalledError("σM − A may be indefinite, so it must be factored")
        for factor in _SHIFT_FACTORS:
            self._shift = factor * first
            if is_iterative or self._is_clear_of_eigenvalues():
                return
        raise StalledError(
            "σM − A is nearly singular, or cannot be factored, for every shift tried"
        )

    @classmethod
    def of(
        cls, operator: Operator, t: complex, shortest: float, *, is_iterative: bool
    ) -> "ShiftInvert":
        """Return the one that the operator keeps."""
        arguments = t, shortest, is_iterative
        return operator.remember(
            ("shift and invert", *arguments), lambda: cls(operator, *arguments)
        )

    @property
    def solver_name(self) -> str:
        """The report's word for the solver."""
        if self._is_iterative:
            return self._iterative.name
        return self._operator.solver(self._shift / self._t).name

    def apply(
        self,
        functions: Sequence[Function],
        b: Array,
        goal: Goal,
        meter: Meter,
        go_on: GoOn,
    ) -> Part:
        """Return each function on b, to the goal or to rounding.

        Two things must be small: the change since the last convergence check, which sees
        non-normality, and the error that unseen eigenvalues could cause, which sees through
        stagnation. `go_on` is told the work so far before more is done.
        """
        functions = [f if (f.t / self._t).real > 0 else f.facing_right or f for f in functions]
        scaled, norm = [replace(f, t=(f.t / self._t).real) for f in functions], self._enclosure.norm
        order = int(
            self._layout.largest(np.array([f.growth_order(norm * abs(f.t)) for f in scaled]))
        )
        stiff_from = max(self._stiff_from, _UNDERFLOWS / min(f.time_scale for f in functions))
        stiff_from = stiff_from if all(f.limit for f in functions) else np.inf
        small = SmallProblem(scaled, self._shift, stiff_from, goal.tol / 10, order)
        linear = linear_parts(self._operator, functions, b)
        if order:
            # A polynomial in S is bounded at −∞, so the function's growth goes into the vector.
            b, error = undamped(self._operator, b, self._shift / self._t, order)
            sizes = [[np.abs(small.at(f, np.array([-self._shift, -norm]))).max()] for f in scaled]
            linear = replace(linear, rounding=linear.rounding + np.array(sizes) * error)
        run = partial(
            self._iterate, small, linear, b.astype(self._dtype, copy=False), goal, meter, go_on
        )
        part = run(1.0)
        if self._is_iterative:
            excess = self._layout.largest(part.rounding / self._scale(part.values, goal)) / goal.tol
            if excess > 1:  # the solves may be the cause
                return run(min(10 * excess, 1 / UNIT_ROUNDOFF))
        return part

    def advance(self, basis: Basis, steps: int, tol: float) -> Array:
        """Take so many steps of Arnoldi's process, and return the projection of S."""
        for _ in range(min(steps, MOST_STEPS - basis.steps)):
            if not basis.is_invariant:
                basis.extend(self._image(basis.newest, self._share * tol / self._shift)[0])
        return basis.hessenberg[:-1]

    def projected(self, f: Function, square: Array) -> Array:
        """Return a function without an asymptote, of the matrix that `advance` has projected."""
        small = SmallProblem(
            [replace(f, t=f.t / self._t)], self._shift, self._stiff_from / f.time_scale, 0
        )
        return small.by_eigenvectors(square)

    def _iterate(
        self,
        small: SmallProblem,
        linear: Part,
        b: Array,
        goal: Goal,
        meter: Meter,
        go_on: GoOn,
        care: float,
    ) -> Part:
        """Iterative solves are `care` times as exact as they are expected to need."""
        layout, beta, tol = self._layout, self._layout.norms(b)[0], goal.tol
        first = _FIRST_WEIGHT if self._is_iterative else 1.0
        if beta == 0:
            return linear
        basis, error, weight = Basis(layout, b / beta, MOST_STEPS), np.inf, first
        products, fall = self._products, 1.0
        solve_errors: list[float] = []
        earlier: list[Array] = []
        failure: StalledError | None = None
        while not basis.is_invariant and basis.steps < MOST_STEPS:
            go_on(basis.steps, self._products - products)
            solve_errors += self._advance(
                basis, tol / weight / care, fall, meter, far=bool(failure)
            )
            # Rounding in H moves a slow eigenvalue of tA by σ times as much.
            if self._shift * UNIT_ROUNDOFF * layout.largest(np.abs(basis.hessenberg)) > _FEW_DIGITS:
                raise StalledError("the matrix is too badly scaled for its slow modes to show")
            try:
                weights, unseen = on_root(layout.comm, partial(self._check, small, basis))
            except StalledError as stray:  # Ritz values may pass where no eigenvalue is
                failure, earlier = stray, []
                continue
            change = 0 * unseen if basis.is_invariant else _distance(weights, earlier, self._fewest)
            change = self._trusted(change, weights, basis)
            remainder, earlier = basis.combine(weights), [*earlier[-2:], weights]
            values = linear.values + beta * remainder
            scale = self._scale(values, goal)
            # Take the error to be as peaked as the newest vector, and rounding as the remainder.
            shape = layout.norms(basis.newest)
            truncation = beta * np.outer(np.maximum(change, unseen), shape)
            before, error, failure = error, layout.largest(truncation / scale), None
            if self._is_iterative:
                # The vectors to come count little in the result, and so do the errors of their
                # solves (van den Eshof and Hochbruck).
                newest = np.maximum(unseen, np.abs(weights[:, -1]))
                last, weight = (
                    weight,
                    max(layout.largest(beta * np.outer(newest, shape) / scale), tol),
                )
                steps = basis.steps - earlier[-2].shape[1] if len(earlier) > 1 else math.inf
                fall = min(max(weight / last, _MOST_FALL**steps), 1) ** (1 / steps)
            if error <= tol or before / 10 < error < _FEW_DIGITS * np.sqrt(basis.steps):
                square = basis.hessenberg[:-1]
                noise = on_root(
                    layout.comm, partial(small.sensitivity, square, weights, np.array(solve_errors))
                )
                noise = self._trusted(noise, weights, basis)
                peaks = layout.norms(remainder) / np.maximum(lengths(weights), TINY)[:, np.newaxis]
                rounding = beta * noise[:, np.newaxis] * np.maximum(peaks, shape) + linear.rounding
                floor = np.maximum(tol * scale, 2 * np.sqrt(basis.steps) * rounding)
                if layout.largest(rounding / scale) > _FEW_DIGITS:
                    failure = StalledError("rounding leaves not two digits of the result certain")
                    if error <= tol:
                        return Part(values, truncation, rounding)
                elif layout.largest(truncation / floor) <= 1:
                    return Part(values, truncation, rounding)
        raise failure or StalledError(
            f"after {basis.steps} steps the error may still be {error:.1e}: {self._obstacle}"
        )

    def _scale(self, values: Array, goal: Goal) -> Array:
        """Return what each output's errors are relative to, in both norms."""
        scale = np.maximum(np.maximum(self._layout.norms(values), goal.floor), TINY)
        return np.asarray(scale.max(axis=0, keepdims=True) if goal.is_trajectory else scale)

    def _trusted(self, errors: Array, weights: Array, basis: Basis) -> Array:
        """Return the measured errors of the weights, or infinity where they prove nothing.

        If S is far from normal, weights with no digit right say nothing of the true ones' size.
        """
        if self._layout.largest(np.abs(basis.hessenberg)) <= _LARGEST_RESOLVENT:
            return errors
        return np.where(errors <= _FEW_DIGITS * lengths(weights), errors, np.inf)

    @property
    def _obstacle(self) -> str:
        if self._enclosure.right > max(self._enclosure.imaginary_extent, LARGEST_EXPONENT):
            return "there are too many modes on both sides of 0"
        return "fast modes that are hardly damped cannot be resolved, or cannot be ruled out"

    def _image(self, v: Array, target: float) -> tuple[Array, float]:
        shift = self._shift / self._t
        if self._is_iterative:
            return inexact_solve(self._operator, self._iterative, shift, shift * v, target)
        return refined_solve(self._operator, shift, shift * v, target)

    @property
    def _iterative(self) -> IterativeSolver:
        is_hermitian = spectrum_of(self._operator).is_real and not self._t.imag
        return self._operator.iterative_solver(self._shift / self._t, is_hermitian=is_hermitian)

    @property
    def _products(self) -> float:
        return self._iterative.products if self._is_iterative else 0.0

    def _is_clear_of_eigenvalues(self) -> bool:
        """Factor, and estimate ‖S‖ by three steps of the power method unless it is known."""
        try:
            self._operator.solver(self._shift / self._t)
        except SingularError:
            return False
        if not refinement_converges(self._operator, self._shift / self._t):
            return False
        if self._shift > self._enclosure.right:
            return True
        start = self._layout.random(0).astype(self._dtype)
        size = power_method(lambda x: self._image(x, 1e-3)[0], start, self._layout.length, 3)[0]
        return size <= _LARGEST_RESOLVENT

    def _advance(
        self, basis: Basis, tol: float, fall: float, meter: Meter, *, far: bool
    ) -> list[float]:
        """Step to the next convergence check, and return each solve's relative error.

        Each vector is expected to count `fall` times as much as the one before.
        """
        stride = basis.steps // 2 if far else max(basis.steps // 4, _FEWEST_STEPS)
        due = max(basis.steps + stride, _FIRST_CHECK)
        if self._is_iterative and not far:  # each check makes the solves after it cheaper
            due = basis.steps + (stride := max(basis.steps // 8, 3))
        if due > MOST_STEPS * 7 // 8:  # or the last two checks would be too close to differ
            due = MOST_STEPS
        errors = []
        while not basis.is_invariant and basis.steps < due:
            tol /= fall
            image, error = self._image(basis.newest, self._share * tol / self._shift)
            basis.extend(image)
            errors.append(error)
            meter.count(1, due - basis.steps + stride)
        return errors

    def _check(self, small: SmallProblem, basis: Basis) -> tuple[Array, Array]:
        weights = small.weights(basis.hessenberg[:-1])
        return weights, small.unseen(basis.hessenberg, weights, self._enclosure.points)


def _distance(weights: Array, earlier: list[Array], fewest: int) -> Array:
    """Return the change since the last convergence check that was enough steps before."""
    for old in reversed(earlier):
        if old.shape[1] <= weights.shape[1] - fewest:
            return change_since(weights, old)
    return np.full(len(weights), np.inf)
