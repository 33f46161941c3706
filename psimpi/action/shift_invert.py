"""The route for the stiffest matrices: Arnoldi's process on S = (I − tA/σ)⁻¹.

S maps a stiff spectrum into the unit disc. So the steps do not grow with the stiffness, but they do
with undamped frequencies.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from psimpi.action.columns import Evaluate, Part, Vectors, one_at_a_time
from psimpi.action.iterative import Run, at_time_zero, iterative_plan, towards_decay
from psimpi.action.meter import Meter
from psimpi.action.projection import SmallProblem, lengths
from psimpi.action.request import Request
from psimpi.action.resolvent import linear_parts, refined_solve, refinement_converges, undamped
from psimpi.array_types import LARGEST_EXPONENT, TINY, UNIT_ROUNDOFF, Array
from psimpi.backends.mpi import on_root
from psimpi.costs import RATES
from psimpi.distributed.krylov import LOT, Basis, power_method
from psimpi.errors import SingularError, StalledError
from psimpi.operators.operator import Operator
from psimpi.planning.forecasts import basis_seconds, fill_of
from psimpi.planning.planner import Offers
from psimpi.scalar.function import Function
from psimpi.spectrum.enclosure import Enclosure, enclose
from psimpi.spectrum.findings import spectrum_of

# Accuracy.
_LARGEST_RESOLVENT = 300.0  # ‖S‖ multiplies rounding; above this σ is too near an eigenvalue
_SOLVE_SHARE = 1e-2  # of the tolerance, for the effect of one solve's error
_UNDERFLOWS = 800.0  # exp is 0 this far left
_FEW_DIGITS = 1e-2
# Speed.
MOST_STEPS = 400
_FIRST_CHECK = 12
_STEPS = 27  # on the negative axis, for one time
_WIDEST_TIMES = 64.0  # the ratio of the longest to the shortest time that one shift serves
_FINEST = 1e-4  # share of the time; a larger shift for a finer one would take too many steps
_HOPELESS = 100  # times the cost, where the steps are not expected to suffice
_SHIFT_FACTORS = (1, 1.37, 2.3, 5.9, 23, 170)


def plans(operator: Operator, request: Request) -> Offers[Run]:
    """It needs entries to factor, or a solver."""
    if not (operator.is_sparse or operator.has_user_solver):
        return
    yield RATES.factor_row * operator.n / operator.ranks + _STEPS * RATES.series_call
    fill, groups = fill_of(operator, operator.ranks), _groups(request)
    seconds = steps = 0.0
    for t, shortest, _ in groups:
        steps = min(_steps(operator, towards_decay(operator, request, t), shortest), MOST_STEPS)
        work = _seconds(operator, request, steps)
        seconds += fill.factor_seconds + work * (1 if steps < MOST_STEPS else _HOPELESS)
    words = f"one sparse factorisation, then about {steps:.0f} solves a vector"
    words += f", for each of {len(groups)} ranges of times" * (len(groups) > 1)
    entries = (LOT * math.ceil(steps / LOT) + 8) * operator.n + 3 * fill.entries
    method = partial(_by_krylov_spaces, operator)
    yield iterative_plan(operator, request, "shift and invert", method, (seconds, entries, words))


def _steps(operator: Operator, t: float, shortest: float) -> float:
    box = spectrum_of(operator).box([t])
    height, growth = abs(t) * max(box.top, -box.bottom), max(box.growth(t), 0)
    # Only what is undamped counts. For waves that is all, and each costs a step or more.
    undamped = 1.5 * height if box.height > 3 * box.width else 4 * min(height, 1e4) ** 0.25
    # So does each growing mode, until they are denser than the function needs. They are counted
    # as if the spectrum were even, unless it is complex: then its right end is too uncertain.
    share = growth / max(abs(t) * box.width, growth, 1) if spectrum_of(operator).is_real else 0
    growing = 3 * math.sqrt(min(growth, MOST_STEPS)) + min(growth, share * operator.n)
    return float(_STEPS / shortest**0.25 + undamped + growing)


def _seconds(operator: Operator, request: Request, steps: float) -> float:
    """Forecast the steps for one shift."""
    each = steps * (2 * fill_of(operator, operator.ranks).solve_seconds + RATES.series_call)
    return request.columns * len(request.outputs[0]) * (each + basis_seconds(operator, steps))


def _groups(request: Request) -> list[tuple[float, float, list[int]]]:
    """Return for each shift its longest time, the shortest as a fraction of it, and the outputs."""
    groups, times = [], request.times
    finest = max(min(f.time_scale for f in request.functions), _FINEST)
    left = sorted((i for i, t in enumerate(times) if t), key=lambda i: -abs(times[i]))
    while left:
        t = times[left[0]]
        places = [i for i in left if times[i] / t >= 1 / _WIDEST_TIMES]
        groups.append((t, finest * times[places[-1]] / t, places))
        left = [i for i in left if times[i] / t < 1 / _WIDEST_TIMES]
    return groups


def _by_krylov_spaces(operator: Operator, request: Request, meter: Meter) -> Evaluate:
    """Build a Krylov space for each input and each range of times."""
    groups = _groups(request)

    def go_on(steps: int) -> None:
        meter.report_work(_seconds(operator, request, steps) * len(groups))

    def group(t: float, shortest: float, places: list[int], xs: Vectors, goal: Goal) -> Part:
        method = ShiftInvert.of(operator, towards_decay(operator, request, t), shortest)
        meter.solver = method.solver_name
        total = Part.exact(np.zeros((len(places), len(xs[0]))))
        terms = zip(zip(*request.only(places), strict=True), xs, strict=True)
        # What exp has damped comes last, and need only be small relative to the rest.
        for functions, b in sorted(terms, key=lambda term: term[0][0].is_damped):
            floor = np.maximum(operator.layout.norms(total.values), goal.floor)
            total += method.apply(functions, b, goal._replace(floor=floor), meter, go_on)
        return total

    def evaluate(vectors: Vectors, tol: float) -> Part:
        pieces, floor = [], np.zeros(2)
        if still := [i for i, t in enumerate(request.times) if t == 0]:
            pieces.append((still, at_time_zero(request.only(still), vectors)))
        for t, shortest, places in reversed(groups):  # a decaying trajectory is largest early on
            if request.is_trajectory and pieces:
                floor = np.maximum(floor, pieces[-1][1].norms(operator.layout).max(axis=0))
            goal = Goal(tol / (2 * len(vectors)), floor, request.is_trajectory)
            pieces.append((places, group(t, shortest, places, vectors, goal)))
        return Part.gathered(pieces)

    return one_at_a_time(evaluate)


class Goal(NamedTuple):
    """The error may be `tol` times each output's norms, or the largest one's, or `floor`."""

    tol: float
    floor: Array
    is_trajectory: bool


def first_shift(enclosure: Enclosure, shortest: float) -> float:
    """Return the σ that should need the fewest steps.

    The negative axis takes about 5√σ steps. Ruling out an undamped eigenvalue at the distance ω
    takes about 16√(ω/σ). Where nothing is stiffer than the oscillation, σ = ω is best.
    """
    right = max(enclosure.right, 0)
    clears = right <= LARGEST_EXPONENT
    reach = max(enclosure.imaginary_extent, 0 if clears else right)
    balance = reach if clears and enclosure.norm <= 4 * reach else 3.4 * np.sqrt(reach)
    return float(max(10 / math.sqrt(shortest), balance) + (right if clears else 0))


class ShiftInvert:
    """S for times of one sign, up to |t| and down to the fraction `shortest` of it. Collective.

    If the stiff modes grow, t has the other sign than the times. Only ψ is finite there.
    """

    def __init__(self, operator: Operator, t: float, shortest: float) -> None:
        self._operator, self._layout, self._t = operator, operator.layout, t
        self._enclosure = enclosure = enclose(operator, t, shortest)
        self._stiff_from = max(
            _UNDERFLOWS / shortest, 2 * enclosure.imaginary_extent, 2 * enclosure.right
        )
        for factor in _SHIFT_FACTORS:
            self._shift = operator.grid.max(factor * first_shift(enclosure, shortest))
            if self._is_clear_of_eigenvalues():
                return
        raise StalledError(
            "σM − A is nearly singular, or cannot be factored, for every shift tried"
        )

    @classmethod
    def of(cls, operator: Operator, t: float, shortest: float) -> "ShiftInvert":
        """Return the one that the operator keeps."""
        return operator.remember(
            ("shift and invert", t, shortest), lambda: cls(operator, t, shortest)
        )

    def apply(
        self,
        functions: Sequence[Function],
        b: Array,
        goal: Goal,
        meter: Meter,
        go_on: Callable[[int], None],
    ) -> Part:
        """Return each function on b, to the goal or to rounding.

        Two things must be small: the change since the last convergence check, which sees
        non-normality, and the error that unseen eigenvalues could cause, which sees through
        stagnation. `go_on` is told the steps so far before more are taken.
        """
        functions = [f if f.t / self._t > 0 else f.facing_right or f for f in functions]
        scaled, norm = [replace(f, t=f.t / self._t) for f in functions], self._enclosure.norm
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
        return self._iterate(small, linear, b, goal, meter, go_on)

    def advance(self, basis: Basis, steps: int, tol: float) -> Array:
        """Take so many steps of Arnoldi's process, and return the projection of S."""
        for _ in range(min(steps, MOST_STEPS - basis.steps)):
            if not basis.is_invariant:
                basis.extend(self._image(basis.newest, _SOLVE_SHARE * tol / self._shift)[0])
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
        go_on: Callable[[int], None],
    ) -> Part:
        layout, beta, tol = self._layout, self._layout.norms(b)[0], goal.tol
        if beta == 0:
            return linear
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
                weights, unseen = on_root(layout.comm, partial(self._check, small, basis))
            except StalledError as stray:  # Ritz values may pass where no eigenvalue is
                failure, earlier = stray, None
                continue
            change = 0 * unseen if basis.is_invariant else _distance(weights, earlier)
            change = self._trusted(change, weights, basis)
            remainder, earlier = basis.combine(weights), weights
            values = linear.values + beta * remainder
            scale = np.maximum(np.maximum(layout.norms(values), goal.floor), TINY)
            if goal.is_trajectory:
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
        start = self._layout.random(0).astype(self._operator.dtype)
        size = power_method(lambda x: self._image(x, 1e-3)[0], start, self._layout.length, 3)[0]
        return size <= _LARGEST_RESOLVENT

    def _advance(self, basis: Basis, tol: float, meter: Meter, *, far: bool) -> list[float]:
        """Step to the next convergence check, and return each solve's relative error."""
        stride = basis.steps // 2 if far else max(basis.steps // 4, 5)
        due = max(basis.steps + stride, _FIRST_CHECK)
        if due > MOST_STEPS * 7 // 8:  # or the last two checks would be too close to differ
            due = MOST_STEPS
        errors = []
        while not basis.is_invariant and basis.steps < due:
            image, error = self._image(basis.newest, _SOLVE_SHARE * tol / self._shift)
            basis.extend(image)
            errors.append(error)
            meter.count(1, due - basis.steps + stride)
        return errors

    def _check(self, small: SmallProblem, basis: Basis) -> tuple[Array, Array]:
        weights = small.weights(basis.hessenberg[:-1])
        return weights, small.unseen(basis.hessenberg, weights, self._enclosure.points)


def _distance(weights: Array, earlier: Array | None) -> Array:
    if earlier is None:
        return np.full(len(weights), np.inf)
    return lengths(weights - np.pad(earlier, ((0, 0), (0, weights.shape[1] - earlier.shape[1]))))
