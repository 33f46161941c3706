"""Conjugate gradients and BiCGStab. Each yields its iterates, and the caller decides when to stop.

With an iterate comes a norm of its residual, which is alike on all ranks. The iterate changes in
place. A method that breaks down simply ends.
"""

import math
from collections.abc import Iterator

import numpy as np

from psimpi.array_types import Array
from psimpi.backends.mpi import add_up, largest
from psimpi.backends.row_passes import Descent
from psimpi.distributed.halo import Halo
from psimpi.distributed.krylov import Product
from psimpi.distributed.rows import RowLayout

Iterates = Iterator[tuple[Array, float]]


def conjugate_gradients(
    matrix: Halo, weights: Array, multigrid: Product | None, layout: RowLayout, b: Array
) -> Iterates:
    """It ends if the matrix or the preconditioner is not positive definite. Collective.

    The preconditioner is `multigrid`, or else the diagonal matrix of the positive `weights`.
    """
    state, comm = Descent(b, weights, matrix.workspace(b.dtype)), layout.comm
    square, before = layout.dot(b, weights * b).real, math.inf

    def total(own: float) -> float:
        return own if comm.size == 1 else float(add_up(comm, np.array([own]))[0])

    while True:
        yield state.x, math.sqrt(largest(comm, square))
        if multigrid is None:
            state.redirect(square / before)
        else:
            smoothed = multigrid(state.residual)
            square = layout.dot(state.residual, smoothed).real
            state.direction[:] = smoothed + square / before * state.direction
        image, curvature = matrix.multiply_with_form(state.direction)
        curvature = total(curvature)
        if largest(comm, not (0 < curvature < math.inf and square > 0)):
            return
        before, square = square, total(state.descend(square / curvature, image))


def bicgstab(
    matrix: Halo, weights: Array, multigrid: Product | None, layout: RowLayout, b: Array
) -> Iterates:
    """Van der Vorst's method, for any matrix. Each half of a step gives an iterate. Collective."""
    x, residual, direction = np.zeros_like(b), b.copy(), b.copy()
    sizes, shadow = np.abs(weights), layout.random(4) * np.abs(b) + b / 2

    def precondition(v: Array) -> Array:
        return weights * v if multigrid is None else multigrid(v)

    def iterate() -> tuple[Array, float]:
        return x, math.sqrt(largest(layout.comm, layout.dot(residual, sizes * residual).real))

    def dot(u: Array, v: Array) -> complex:
        value = layout.dot(u, v)
        return value if b.dtype.kind == "c" else value.real

    yield iterate()
    rho = dot(shadow, residual)
    while True:
        image = matrix.multiply_often(step := precondition(direction))
        if largest(layout.comm, not (rho and (divisor := dot(shadow, image)))):
            return
        alpha = rho / divisor
        x += alpha * step
        residual -= alpha * image
        yield iterate()
        second = matrix.multiply_often(step := precondition(residual))
        weighted = sizes * second
        overlap, square = dot(weighted, residual), dot(weighted, second)
        omega = overlap / square if square else 0.0
        if largest(layout.comm, not omega):
            return
        x += omega * step
        residual -= omega * second
        yield iterate()
        before, rho = rho, dot(shadow, residual)
        direction = residual + rho / before * alpha / omega * (direction - omega * image)
