"""The routes to a regularised answer. In each, one basis serves every value of the parameter."""

import math
from abc import ABC, abstractmethod
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from psimpi.action.columns import TINY, Meter
from psimpi.action.functions import Function
from psimpi.action.ratios import Ratio
from psimpi.action.request import INNER_ENOUGH, Request
from psimpi.action.shift_invert import MOST_STEPS, ShiftInvert
from psimpi.array_types import Array
from psimpi.dense.task import Task
from psimpi.distributed.basis import Basis
from psimpi.errors import StalledError
from psimpi.inverse.choice import LARGEST_GAIN, Choice, Noise, has_settled, solve_small
from psimpi.inverse.inner_products import InnerProduct
from psimpi.operators.adjoint import adjoint_of
from psimpi.operators.operator import Operator
from psimpi.operators.spectrum import spectrum_of
from psimpi.planning import vectors

_LEAST_ITERATIONS, _MOST_ITERATIONS = 30, 300  # for data that cannot be fitted
_FIRST_STEPS, _STRIDE = 20, 10
_EARLIER_LOOK = 1e3  # times the accuracy: the look before is that much less accurate


@dataclass(frozen=True)
class Regularised:
    """An answer, the choice of its parameter, and the relative error of our arithmetic."""

    value: Array
    choice: Choice
    error: float
    true_noise: float | None = None  # where the data show more than was stated
    route: str = ""


class Regulariser(ABC):
    """One route, for the map `forward`(M⁻¹A) and an inner product. All methods are collective."""

    name: str
    steps: str  # in words, for a dry run
    vectors: int  # about how many it holds

    def __init__(self, inner: InnerProduct, forward: Function, stack: ExitStack) -> None:
        self._inner, self._operator = inner, inner.operator
        self._forward, self._stack = forward, stack

    @abstractmethod
    def solve(self, data: Array, noise: Noise, meter: Meter) -> Regularised:
        """Return the answer for this rank's rows of data whose plain norm is 1."""


class WholeSvd(Regulariser):
    """For a small matrix: the forward map in full."""

    name, steps, vectors = "whole function", "the whole forward map, and its SVD", 900

    def solve(self, data: Array, noise: Noise, meter: Meter) -> Regularised:
        """Form the map once, for all columns."""
        operator, layout = self._inner.given, self._operator.layout
        eye = np.eye(operator.n)[layout.mine]
        request = _request(self._forward, noise.accuracy)
        answer = operator.remember(
            ("whole", request), lambda: vectors.compute(operator, request.on([eye]))
        )
        meter.solver = answer.solver
        matrix, whole = layout.whole(answer.value[0]), layout.whole(data)
        weights = layout.whole(self._inner.weigh(eye))
        x, choice = operator.grid.decide(lambda: _solve_whole(matrix, whole, weights, noise))
        error = min(answer.outcome.error_estimate, noise.accuracy)
        return Regularised(x[layout.mine], choice, _magnified(error, choice, x))


class Bidiagonalisation(Regulariser):
    """Golub and Kahan's process on the forward map, as in LSQR. It serves any matrix."""

    name, steps, vectors = "LSQR", "about 25 iterations, each with two φ-functions on a vector", 90
    _adjoint: Operator | None = None

    def solve(self, data: Array, noise: Noise, meter: Meter) -> Regularised:
        """Iterate until the data are fitted and the answer has settled."""
        operator, inner = self._operator, self._inner
        times = _Products(noise.accuracy, meter)
        start = self._back(times, data)
        if not inner.norm(start):
            nothing = _solve_whole(np.zeros((1, 1)), np.ones(1), np.eye(1), noise)[1]
            return Regularised(start, nothing, 0.0)
        left, right = (_Space(inner, v, _MOST_ITERATIONS) for v in (data, start))

        def projected() -> tuple[Array, Choice, Array]:
            frames = left.frame(), right.frame()
            small = partial(_solve_projected, left.hessenberg, left.size, noise, frames)
            return *operator.grid.decide(small), frames[1]

        due, earlier, residual = 4, None, 1.0
        while True:
            left.extend(times(operator, self._forward, right.newest))
            is_last = left.is_invariant or left.steps == _MOST_ITERATIONS
            if is_last or left.steps >= due:
                y, choice, frame = projected()
                is_done = choice.fits or _is_out_of_reach(choice, residual, noise, left.steps)
                if is_last or (is_done and has_settled((y, choice), earlier, frame)):
                    break
                due, earlier, residual = due + due // 4 + 1, (y, choice), choice.residuals.min()
            right.extend(self._back(times, left.newest))
            if right.is_invariant or times.is_exhausted:
                y, choice, frame = projected()
                break
        error = _magnified(times.error, choice, frame[:, : len(y)] @ y)
        return Regularised(right.combine(y), choice, error)

    def _back(self, times: "_Products", v: Array) -> Array:
        """Return the forward map's adjoint on v, in the inner product: W⁻¹·Fᴴ·W·v."""
        operator, inner, f = self._operator, self._inner, self._forward
        if self._adjoint is None:
            is_own = spectrum_of(operator).is_real
            self._adjoint = operator if is_own else self._stack.enter_context(adjoint_of(operator))
        f = replace(f, top=f.top.conjugate()) if isinstance(f, Ratio) else f
        if inner.mass is operator.mass:  # W cancels the M in Fᴴ = M·f̄(M⁻¹Aᴴ)·M⁻¹
            return times(self._adjoint, f, v)
        v = operator.mass.solve(inner.weigh(v)) if operator.mass else inner.weigh(v)
        return inner.unweigh(operator.multiply_mass(times(self._adjoint, f, v)))


class ResolventSpace(Regulariser):
    """For a self-adjoint matrix that is cheap to factor: the space of shift and invert.

    The forward map is close to a short polynomial in the resolvent, so it takes all but the last
    basis vectors into the space. Those that two looks agree on are searched for the answer.
    """

    name, steps, vectors = "shift and invert", "one sparse factorisation, then about 70 solves", 110

    def solve(self, data: Array, noise: Noise, meter: Meter) -> Regularised:
        """Extend the space until the data are fitted and the answer has settled."""
        operator, f = self._operator, self._forward
        method = operator.remember(
            ("shift and invert", f.t, 1.0), lambda: ShiftInvert(operator, f.t, 1.0)
        )
        meter.solver = method.solver_name
        basis, before, earlier = _Space(self._inner, data, MOST_STEPS), np.zeros((0, 0)), None

        def look(square: Array, frame: Array) -> tuple[Array, Array, Choice, float] | None:
            matrix, m = method.projected(f, square), len(before)
            change = matrix[:, :m] - np.pad(before, ((0, len(matrix) - m), (0, 0)))
            errors = np.linalg.norm(change, axis=0) / max(np.abs(matrix).max(), 1e-300)
            known = int(np.argmax(np.append(~(errors <= _EARLIER_LOOK * noise.accuracy), True)))
            known = len(matrix) if basis.is_invariant else known
            if not np.isfinite(matrix).all():
                return None
            y, choice = _solve_projected(
                matrix[:, : max(known, 1)], basis.size, noise, (frame, frame)
            )
            error = (
                0.0 if basis.is_invariant else float(errors[: len(y)] @ np.abs(y)[:m]) if m else 1
            )
            return matrix, y * bool(known), choice, error / max(float(np.linalg.norm(y)), 1e-300)

        while True:
            stride = max(_STRIDE, basis.steps // 4) if basis.steps else _FIRST_STEPS
            square = method.advance(basis, stride, noise.accuracy)
            meter.count(basis.steps - len(before), 2 * _STRIDE)
            frame = basis.frame()
            if (found := operator.grid.decide(partial(look, square, frame))) is None:
                raise StalledError("the Krylov space has a Ritz value far to the right")
            before, y, choice, error = found
            is_last = basis.is_invariant or basis.steps == MOST_STEPS
            if is_last and not y.any():
                raise StalledError("the forward map is no short polynomial in the resolvent")
            if is_last or (choice.fits and y.any() and has_settled((y, choice), earlier, frame)):
                error = _magnified(error, choice, frame[:, : len(y)] @ y)
                return Regularised(basis.combine(y), choice, error)
            earlier = y, choice


class _Products:
    """Products of the forward map and its adjoint, with errors relative to the map's norm.

    Late vectors of LSQR lie near the null space. No route gives their images to a small relative
    error, and none need be tried for that.
    """

    def __init__(self, accuracy: float, meter: Meter) -> None:
        self._accuracy, self._meter = accuracy, meter
        self._norm = self._gain = TINY  # the largest ratio of an image to its vector, and the last
        self._error = 0.0

    @property
    def error(self) -> float:
        """The largest so far."""
        return min(self._error / self._norm, 1)

    @property
    def is_exhausted(self) -> bool:
        """Whether the last image is below the accuracy, so that more steps would find nothing."""
        return self._gain < self._accuracy * self._norm

    def __call__(self, operator: Operator, f: Function, v: Array) -> Array:
        layout = operator.layout
        for enough in (math.inf, INNER_ENOUGH):
            request = replace(_request(f, self._accuracy), enough=enough)
            answer = vectors.compute(operator, request.on([v]))
            self._meter.count(answer.matvecs, 10 * answer.matvecs)
            image = np.ascontiguousarray(answer.value[0, :, 0])
            self._gain = operator.grid.max(layout.norms(image)[0] / layout.norms(v)[0])
            error = operator.grid.max(answer.outcome.error_estimate * self._gain)
            if error <= INNER_ENOUGH * max(self._norm, self._gain):
                break
        self._norm, self._error = max(self._norm, self._gain), max(self._error, error)
        self._meter.solver = answer.solver
        return image


class _Space(Basis):
    """A Krylov basis that is orthonormal in an inner product. `size` is its start's norm there."""

    def __init__(self, inner: InnerProduct, start: Array, most_steps: int) -> None:
        self.size, self._grid = inner.norm(start), inner.operator.grid
        weigh = inner.weigh if inner.mass else None
        super().__init__(inner.operator.layout, start / self.size, most_steps, weigh)

    def frame(self) -> Array:
        """Return an L for which ‖L·y‖₂ is the plain norm of the combination y. Collective."""
        if self._weigh is None:
            return np.eye(self.steps + 1)
        return self._grid.decide(partial(_square_root, self.gram()))


def _square_root(gram: Array) -> Array:
    """Return L with LᴴL = `gram`. Scaling keeps long vectors from drowning short ones."""
    sizes = np.maximum(np.sqrt(gram.diagonal().real), TINY)
    values, vectors = np.linalg.eigh(gram / sizes / sizes[:, np.newaxis])
    return np.asarray(np.sqrt(values.clip(0))[:, np.newaxis] * vectors.conj().T * sizes)


def _is_out_of_reach(choice: Choice, earlier: float, noise: Noise, steps: int) -> bool:
    """Say whether the residual falls too slowly to reach the noise in the iterations allowed."""
    least = choice.residuals.min()
    # A look comes after a fifth of the steps so far; allow for twice the present rate.
    reached = least * min(least / earlier, 1) ** (10 * _MOST_ITERATIONS / steps)
    return bool(steps >= _LEAST_ITERATIONS and reached > noise.norm)


def _request(f: Function, tol: float) -> Request:
    return Request(Task("phi", f.ell), tol, ((f,),), enough=INNER_ENOUGH)


def _solve_whole(matrix: Array, data: Array, weights: Array, noise: Noise) -> tuple[Array, Choice]:
    """With `weights` = RᴴR, the entries of R·x are orthonormal coordinates."""
    factor = cholesky(weights)
    frame = solve_triangular(factor, np.eye(len(data)))
    y, choice = solve_small(factor @ matrix @ frame, factor @ data, noise, (frame, frame))
    return frame @ y, choice


def _solve_projected(
    matrix: Array, size: float, noise: Noise, frames: tuple[Array, Array]
) -> tuple[Array, Choice]:
    """The data are `size` times the first basis vector."""
    rows, columns = matrix.shape
    data = size * np.eye(rows, 1)[:, 0]
    return solve_small(matrix, data, noise, (frames[0][:, :rows], frames[1][:, :columns]))


def _magnified(error: float, choice: Choice, x: Array) -> float:
    """Return the answer's relative error, for a relative `error` in the fit of data of norm 1."""
    return max(error, 1e-15) * max(
        LARGEST_GAIN / choice.alpha / max(float(np.linalg.norm(x)), 1e-300), 1
    )
