"""The Newton–Schulz iteration X ← X + X(I − MX), and its forms of higher order."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Generic, cast

import numpy as np

from psimpi.array_types import Array
from psimpi.dense.polynomials import GEOMETRIC_DEGREES, geometric_sum
from psimpi.distributed.algebra import I, M
from psimpi.distributed.entries import rescaled, set_diagonal
from psimpi.distributed.extended import Extended
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.probes import PowerNorms
from psimpi.errors import NumericalError

UNIT = 2.0**-53
SINGLE = 2.0**-23  # error of a single-precision product, relative to its factors' norms


class NotConvergedError(NumericalError):
    """The iteration diverged or stalled: the start was too poor, or the matrix is singular."""

    def __init__(self, message: str = "the Newton–Schulz iteration did not converge") -> None:
        super().__init__(message)


@dataclass(frozen=True)
class Pace:
    """How to iterate. The default is the paper's Algorithm 1: order 2, until nothing improves.

    With a `tolerance`, each step takes the order that products with vectors show it needs, and
    the iteration ends without a further residual once that is predicted to be below it.
    """

    tolerance: float = 0.0
    _: KW_ONLY
    rough: bool = False  # single precision wherever a later step, or smallness, hides it
    gain: float = 1.0  # the size of what a product with X really multiplies, beside its shift
    unit: float = UNIT

    @property
    def most_steps(self) -> int:
        """Enough for the adjoint start, whose residual begins at 1 − 1/cond(M)²."""
        return round(-2 * math.log2(self.unit)) + 12


@dataclass(frozen=True)
class Inverse(Generic[M]):
    """An inverse, the history that led to it, and the relative size of a step that stalled."""

    value: M
    residuals: tuple[float, ...]
    updates: tuple[float, ...]
    noise: float


def newton_schulz(
    matrix: M, X: M, pace: Pace, stepped: Callable[[M], None] = lambda _: None
) -> Inverse[M]:
    """Invert `matrix` from the start X, or raise NotConvergedError. Collective.

    Every step forms a fresh residual, so it also corrects the rounding of the steps before.
    """
    residuals: list[float] = []
    updates: list[float] = []
    stalls = 0
    for _ in range(pace.most_steps):
        R = I - matrix @ X
        plain = R.dense()
        r, trace = plain.norm(), plain.grid.max(abs(plain.diagonal().sum()))
        # The residual's eigenvalues are squared by each step; one beyond 1 never comes back.
        if r == math.inf or trace > 2 * plain.shape[0]:
            break
        degree, rough, last = _next_step(plain, r, pace) if pace.tolerance else (1, False, False)
        del plain
        R = geometric_sum(R, degree, rough=rough)
        update = X.times(R, rough=rough)
        del R
        X = X + update
        residuals.append(r)
        updates.append(update.norm())
        del update
        if last:
            return Inverse(X, tuple(residuals), tuple(updates), 0.0)
        change = updates[-1] / max(X.norm(), math.ulp(0))
        # Below 1/4 the residual must at least quarter; if it does not, rounding is all that is
        # left. Where rounding keeps ‖R‖ above that, the trace still shows an eigenvalue near 1.
        at_floor = len(residuals) > 1 and residuals[-2] / 2 <= r and residuals[-2] < 0.25
        settled = trace < 0.25 and change < 1e-3
        stalls += settled and len(updates) > 1 and updates[-1] >= updates[-2] / 2
        if at_floor or stalls > 2 or (settled and change <= pace.unit):
            return Inverse(X, tuple(residuals), tuple(updates), change)
        stepped(X)
    raise NotConvergedError


def _next_step(R: DistMatrix, r: float, pace: Pace) -> tuple[int, bool, bool]:
    """Return a step's degree, whether single precision will do, and whether it is the last.

    A step of degree d leaves the residual R^(d+1).
    """
    logs = PowerNorms.of(R, r)
    goal = math.log2(pace.tolerance)
    reached = next((d for d in GEOMETRIC_DEGREES if r <= 1 and logs[d + 1] <= goal), 0)
    # Above degree 2, a rough step and a short exact one are cheaper than one long exact one.
    if reached and (reached <= 2 or not pace.rough):
        return reached, pace.rough and SINGLE * r * max(pace.gain, r) <= 2 * pace.tolerance, True
    rough = pace.rough and r < 16
    if logs[9] > max(logs[1], 0) + 1:
        return 1, False, False  # growing powers would cancel in a long sum
    enough = (d for d in GEOMETRIC_DEGREES if 2 * logs[d + 1] <= goal)
    return next(enough, GEOMETRIC_DEGREES[-1]), rough and logs[9] < -4, False


def adjoint_start(matrix: M) -> M:
    """Return a start from which the iteration converges for any regular matrix. Collective.

    It is Nᴴ/(‖N‖₁‖N‖∞) for N, the matrix with its rows and then its columns scaled to one size.
    The steps needed grow with log cond(N), which that scaling brings near its least.
    """
    plain = matrix.dense()
    if not 0 < plain.norm() < math.inf:
        raise NotConvergedError
    rows = plain.grid.decide(partial(_exponents, plain.abs_sums(1)))
    plain = rescaled(plain, -rows, 0 * rows)
    cols = plain.grid.decide(partial(_exponents, plain.abs_sums(0)))
    plain = rescaled(plain, 0 * cols, -cols)
    scale = 1 / (plain.norm(1) * plain.norm())
    del plain

    def turned(part: DistMatrix) -> DistMatrix:
        return rescaled(rescaled(part, -rows, -cols).adjoint(), -cols, -rows)

    # The low part counts: rounded to double, Mᴴ·M is not positive once cond(M) passes 10¹⁶.
    return scale * _by_parts(turned, matrix)


def diagonal_start(matrix: M) -> M:
    """Return the inverse of the diagonal, a start that converges for a triangular matrix."""
    start, diagonal = 0 * matrix.dense(), matrix.dense().diagonal()
    set_diagonal(start, 1 / diagonal)
    return cast(M, Extended.of(start) if isinstance(matrix, Extended) else start)


def _by_parts(exact: Callable[[DistMatrix], DistMatrix], matrix: M) -> M:
    """Apply a linear map that does not round to a plain or a double-double matrix."""
    if isinstance(matrix, Extended):
        return cast(M, Extended(exact(matrix.high), exact(matrix.low)))
    return cast(M, exact(matrix.dense()))


def _exponents(sums: Array) -> Array:
    return np.asarray(np.frexp(sums)[1])


def invert(matrix: M, start: M, pace: Pace) -> Inverse[M]:
    """Invert a plain or double-double matrix from `start`, or else from its adjoint. Collective."""
    try:
        return newton_schulz(matrix, start, pace)
    except NotConvergedError:
        pass  # leaving the handler frees the failed iterates
    return newton_schulz(matrix, adjoint_start(matrix), pace)
