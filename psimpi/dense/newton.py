"""The paper's Algorithm 1: the Newton–Schulz iteration X ← X + X(I − MX), and starts for it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import inf
from typing import Generic

import numpy as np

from psimpi.array_types import Array
from psimpi.dense.failures import NotConvergedError
from psimpi.dense.newton_rules import IN_DOUBLE, History, StepRule, StoppingRule, second_order
from psimpi.distributed.algebra import I
from psimpi.distributed.entries import rescaled, set_diagonal
from psimpi.distributed.matrix import DistMatrix, M
from psimpi.distributed.precise import by_parts, promoted


@dataclass(frozen=True)
class Inverse(Generic[M]):
    """An inverse, with the norms of each step's residual and update.

    `noise` is the relative size of the last update, if rounding ended the iteration.
    """

    value: M
    residuals: tuple[float, ...]
    updates: tuple[float, ...]
    noise: float


def newton_schulz(
    matrix: M,
    X: M,
    steps: StepRule = second_order,
    stop: StoppingRule = IN_DOUBLE,
    watch: Callable[[M], None] = lambda _: None,
) -> Inverse[M]:
    """Invert `matrix` from the start X, or raise NotConvergedError. Collective.

    The defaults give Algorithm 1. Every step forms a fresh residual, so it also corrects the
    rounding of the steps before. `watch` sees each iterate but the last.
    """
    history = History(steps, stop)
    while True:
        R = I - matrix @ X
        step = history.next_step(R)
        R = step.series(R)  # R itself at order 2
        update = step.product(X, R)
        del R  # here and below, to free a matrix before the next one is made
        X = X + update
        if history.ends_with(X, update):
            return Inverse(X, tuple(history.residuals), tuple(history.updates), history.change)
        del update
        watch(X)


def invert(
    matrix: M, start: M, steps: StepRule = second_order, stop: StoppingRule = IN_DOUBLE
) -> Inverse[M]:
    """Invert a matrix of any precision from `start`, or else from its adjoint. Collective."""
    try:
        return newton_schulz(matrix, start, steps, stop)
    except NotConvergedError:
        pass  # leaving the handler frees the failed iterates
    return newton_schulz(matrix, adjoint_start(matrix), steps, stop)


def adjoint_start(matrix: M) -> M:
    """Return a start from which the iteration converges for any regular matrix. Collective.

    It is Nᴴ/(‖N‖₁‖N‖∞) for N, the matrix with its rows and then its columns scaled to one size.
    The steps needed grow with log cond(N), which that scaling brings near its least.
    """
    plain = matrix.dense()
    if not 0 < plain.norm() < inf:
        raise NotConvergedError
    rows = plain.grid.decide(partial(_exponents, plain.abs_sums(1)))
    plain = rescaled(plain, -rows, 0 * rows)
    cols = plain.grid.decide(partial(_exponents, plain.abs_sums(0)))
    plain = rescaled(plain, 0 * cols, -cols)
    scale = 1 / (plain.norm(1) * plain.norm())
    del plain

    def scaled_adjoint(part: DistMatrix) -> DistMatrix:
        return rescaled(rescaled(part, -rows, -cols).adjoint(), -cols, -rows)

    # The low part counts: rounded to double, Mᴴ·M is not positive once cond(M) passes 10¹⁶.
    return scale * by_parts(scaled_adjoint, matrix)


def diagonal_start(matrix: M) -> M:
    """Return the inverse of the diagonal, a start that converges for a triangular matrix."""
    start, diagonal = 0 * matrix.dense(), matrix.dense().diagonal()
    set_diagonal(start, 1 / diagonal)
    return promoted(start, matrix)


def _exponents(sums: Array) -> Array:
    return np.asarray(np.frexp(sums)[1])
