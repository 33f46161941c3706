"""Arnoldi's process on S = (I − tA/σ)⁻¹, which maps a stiff spectrum into the unit disc."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from psimpi.action.columns import TINY, Meter, Part
from psimpi.action.enclosure import Enclosure, enclose
from psimpi.action.functions import LARGEST_EXPONENT, Function
from psimpi.action.projection import SmallProblem, lengths
from psimpi.action.ratios import Ratio
from psimpi.action.resolvent import line_part, refined_solve, refinement_converges, undamped
from psimpi.array_types import UNIT_ROUNDOFF, Array
from psimpi.backends.mpi import on_root
from psimpi.distributed.basis import Basis
from psimpi.errors import SingularError, StalledError
from psimpi.operators.operator import Operator

# Accuracy.
_LARGEST_RESOLVENT = 300.0  # ‖S‖ multiplies rounding; above this σ is too near an eigenvalue
_SOLVE_SHARE = 1e-2  # of the tolerance, for the effect of one solve's error
_UNDERFLOWS = 800.0  # exp is 0 this far left
_FEW_DIGITS = 1e-2
# Speed.
MOST_STEPS = 400
WIDEST_TIMES = 64.0  # the ratio of the longest to the shortest time that one shift serves
_FIRST_LOOK = 12
_SHIFT_FACTORS = (1, 1.37, 2.3, 5.9, 23, 170)


def first_shift(enclosure: Enclosure, shortest: float) -> float:
    """Return the σ that should need the fewest steps.

    The negative axis takes about 5√σ steps. Ruling out an undamped eigenvalue at the distance ω
    takes about 16√(ω/σ). Where nothing is stiffer than the oscillation, σ = ω is best.
    """
    right = max(enclosure.right, 0)
    clears = right <= LARGEST_EXPONENT
    reach = max(enclosure.height, 0 if clears else right)
    balance = reach if clears and enclosure.norm <= 4 * reach else 3.4 * np.sqrt(reach)
    return float(max(10 / math.sqrt(shortest), balance) + (right if clears else 0))


class ShiftInvert:
    """S for times of one sign, up to |t| and down to the fraction `shortest` of it. Collective.

    If the stiff modes grow, t has the other sign than the times. Only ψ is finite there.
    """

    def __init__(self, operator: Operator, t: float, shortest: float) -> None:
        self._operator, self._layout, self._t = operator, operator.layout, t
        self._enclosure = enclosure = enclose(operator, t, shortest)
        self._stiff_from = max(_UNDERFLOWS / shortest, 2 * enclosure.height, 2 * enclosure.right)
        for factor in _SHIFT_FACTORS:
            self._shift = operator.grid.max(factor * first_shift(enclosure, shortest))
            if self._is_clear_of_eigenvalues():
                return
        raise StalledError(
            "σM − A is nearly singular, or cannot be factored, for every shift tried"
        )

    def apply(
        self,
        functions: Sequence[Function],
        b: Array,
        tol: float,
        least: Array,
        meter: Meter,
        go_on: Callable[[int], None],
    ) -> Part:
        """Return each function on b, to `tol` times its norms or the norms `least`, or to rounding.

        Two things must be small: the change since the last look, which sees non-normality, and the
        error that unseen eigenvalues could cause, which sees through stagnation. `go_on` is told
        the steps so far before more are taken.
        """
        ratios = [f for f in functions if isinstance(f, Ratio)]
        reach, shift = self._enclosure.norm / abs(self._t), self._shift / self._t
        orders = [f.growth_order(reach) for f in ratios]
        if not (order := int(self._layout.largest(np.array(orders))) if ratios else 0):
            return self._bounded(functions, b, tol, least, meter, go_on)
        # A polynomial in S is bounded at −∞, so the function's growth goes into the vector.
        b, error = undamped(self._operator, b, shift, order)
        ratios = [f.damped_by(order, shift) for f in ratios]
        part = self._bounded(ratios, b, tol, least, meter, go_on)
        sizes = np.array([[np.abs(f.at(np.array([-shift, -reach]))).max()] for f in ratios])
        return replace(part, rounding=part.rounding + sizes * error)

    def advance(self, basis: Basis, steps: int, tol: float) -> Array:
        """Take so many steps of Arnoldi's process, and return the projection of S."""
        for _ in range(min(steps, MOST_STEPS - basis.steps)):
            if not basis.is_invariant:
                basis.extend(self._image(basis.newest, _SOLVE_SHARE * tol / self._shift)[0])
        return basis.hessenberg[:-1]

    def projected(self, f: Function, square: Array) -> Array:
        """Return a function without a line, of the matrix that `advance` has projected."""
        small = SmallProblem(
            [replace(f, t=f.t / self._t)], self._shift, self._stiff_from / f.finest, 0
        )
        return small.by_eigenvectors(square)

    def _bounded(
        self,
        functions: Sequence[Function],
        b: Array,
        tol: float,
        least: Array,
        meter: Meter,
        go_on: Callable[[int], None],
    ) -> Part:
        layout, beta = self._layout, self._layout.norms(b)[0]
        if beta == 0:
            return Part.exact(np.outer(np.zeros(len(functions)), b))
        functions = [replace(f, is_far_right=(f.t < 0) != (self._t < 0)) for f in functions]
        line = line_part(self._operator, functions, b)
        scaled = [replace(f, t=f.t / self._t) for f in functions]
        stiff_from = max(self._stiff_from, _UNDERFLOWS / min(f.finest for f in functions))
        small = SmallProblem(scaled, self._shift, stiff_from, tol / 10)
        basis, earlier, error = Basis(layout, b / beta, MOST_STEPS), None, np.inf
        solve_errors: list[float] = []
        failure: StalledError | None = None
        while not basis.is_invariant and basis.steps < MOST_STEPS:
            go_on(basis.steps)
            solve_errors += self._advance(basis, tol, meter, far=bool(failure))
            # Rounding in H moves a slow eigenvalue of tA by σ times as much.
            if self._shift * UNIT_ROUNDOFF * layout.largest(np.abs(basis.hessenberg)) > _FEW_DIGITS:
                raise StalledError("the matrix is too badly scaled for its slow modes to show")
            try:
                weights, unseen = on_root(layout.comm, partial(self._look, small, basis))
            except StalledError as stray:  # Ritz values may pass where no eigenvalue is
                failure, earlier = stray, None
                continue
            change = 0 * unseen if basis.is_invariant else _distance(weights, earlier)
            change = self._trusted(change, weights, basis)
            remainder, earlier = basis.combine(weights), weights
            values = line.values + beta * remainder
            scale = np.maximum(np.maximum(layout.norms(values), least), TINY)
            if isinstance(functions[0], Ratio):  # several are the states of a trajectory
                scale = scale.max(axis=0, keepdims=True)
            # Take the error to be as peaked as the newest vector, and rounding as the remainder.
            shape = layout.norms(basis.newest)
            truncation = beta * np.outer(np.maximum(change, unseen), shape)
            before, error, failure = error, layout.largest(truncation / scale), None
            if error <= tol or before / 10 < error < _FEW_DIGITS * np.sqrt(basis.steps):
                square = basis.hessenberg[:-1]
                noise = on_root(
                    layout.comm, partial(small.sensitivity, square, weights, np.array(solve_errors))
                )
                noise = self._trusted(noise, weights, basis)
                peaks = layout.norms(remainder) / np.maximum(lengths(weights), TINY)[:, np.newaxis]
                rounding = beta * noise[:, np.newaxis] * np.maximum(peaks, shape) + line.rounding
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

    def _trusted(self, errors: Array, weights: Array, basis: Basis) -> Array:
        """Return the measured errors of the weights, or infinity where they prove nothing.

        If S is far from normal, weights with no digit right say nothing of the true ones' size.
        """
        if self._layout.largest(np.abs(basis.hessenberg)) <= _LARGEST_RESOLVENT:
            return errors
        return np.where(errors <= _FEW_DIGITS * lengths(weights), errors, np.inf)

    @property
    def _obstacle(self) -> str:
        if self._enclosure.right > max(self._enclosure.height, LARGEST_EXPONENT):
            return "there are too many modes on both sides of 0"
        return "fast modes that are hardly damped cannot be resolved, or cannot be ruled out"

    def _image(self, v: Array, target: float) -> tuple[Array, float]:
        shift = self._shift / self._t
        return refined_solve(self._operator, shift, shift * v, target)

    def _is_clear_of_eigenvalues(self) -> bool:
        """Factor, and estimate ‖S‖ by three steps of the power method unless it is known."""
        try:
            self.solver_name = self._operator.solver(self._shift / self._t).name
        except SingularError:
            return False
        if not refinement_converges(self._operator, self._shift / self._t):
            return False
        if self._shift > self._enclosure.right:
            return True
        x = self._layout.random(0).astype(self._operator.dtype)
        for _ in range(3):
            x = self._image(x / self._layout.norms(x)[0], 1e-3)[0]
        return bool(self._layout.norms(x)[0] <= _LARGEST_RESOLVENT)

    def _advance(self, basis: Basis, tol: float, meter: Meter, *, far: bool) -> list[float]:
        """Step to the next look, which costs many steps. Return each solve's relative error."""
        stride = basis.steps // 2 if far else max(basis.steps // 4, 5)
        due = max(basis.steps + stride, _FIRST_LOOK)
        if due > MOST_STEPS * 7 // 8:  # or the last two looks would be too close to differ
            due = MOST_STEPS
        errors = []
        while not basis.is_invariant and basis.steps < due:
            image, error = self._image(basis.newest, _SOLVE_SHARE * tol / self._shift)
            basis.extend(image)
            errors.append(error)
            meter.count(1, due - basis.steps + stride)
        return errors

    def _look(self, small: SmallProblem, basis: Basis) -> tuple[Array, Array]:
        weights = small.weights(basis.hessenberg[:-1])
        return weights, small.unseen(basis.hessenberg, weights, self._enclosure.points)


def _distance(weights: Array, earlier: Array | None) -> Array:
    if earlier is None:
        return np.full(len(weights), np.inf)
    return lengths(weights - np.pad(earlier, ((0, 0), (0, weights.shape[1] - earlier.shape[1]))))
