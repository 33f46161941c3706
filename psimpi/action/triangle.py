"""Functions of a small triangular matrix on one vector, by their recipes."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from psimpi.action.squaring import Square, phi_columns, transform_times
from psimpi.array_types import Array
from psimpi.dense import routes as matrices
from psimpi.errors import NumericalError, StalledError
from psimpi.operators.operator import Operator
from psimpi.scalar.function import Function
from psimpi.scalar.transforms import Transform
from psimpi.tasks import Task

_ENOUGH = 1e-12  # of ψ's estimate; the projected matrix itself is hardly known better


def remainders(functions: Sequence[Function], triangle: Array, v: Array) -> Array:
    """Return f(T)·v less f's asymptote, in a row for each f. Their times lie in (0, 1]."""
    if not len(v):
        return np.zeros((len(functions), 0))
    if not np.abs(triangle).max() < 1e100:
        raise StalledError("the projected matrix is infinite")
    times, weights = np.array([(f.t, f.weight) for f in functions]).T
    if len(orders := {f.phi_order for f in functions}) == 1 and (ell := orders.pop()) is not None:
        return np.asarray((weights * phi_columns(triangle, v, ell, times.real)).T)

    @cache
    def divided(denominator: int | Transform | None, t: complex) -> Array:
        if isinstance(denominator, Transform):
            square = Square.of_array(t * triangle)
            return np.linalg.solve(transform_times(denominator, square, square.eye, v.size**2), v)
        if denominator is None:
            return v
        task = Task("psi", denominator, tol=_ENOUGH, may_gather=True)
        return np.asarray(matrices.compute(Operator(t * triangle), task).value.local @ v)

    def applied(f: Function) -> Array:
        if f.recipe is None:
            return by_eigenvectors(f, triangle, v[:, np.newaxis])[0][:, 0]
        numerator, column = f.recipe.numerator, divided(f.recipe.denominator, f.t)[:, np.newaxis]
        if isinstance(numerator, Transform):
            column = transform_times(numerator, Square.of_array(f.t * triangle), column, v.size)
        elif numerator is not None:
            column = phi_columns(triangle, column[:, 0], numerator, np.array([f.t.real]))
        return f.weight * column[:, 0]

    try:
        values = np.array([applied(f) for f in functions])
    except (NumericalError, np.linalg.LinAlgError) as error:
        raise StalledError("the Krylov space has a Ritz value at a pole, or far right") from error
    starts, slopes = np.array([f.linear_part for f in functions]).T
    return np.asarray(values - np.outer(starts, v) - np.outer(slopes, triangle @ v))


def by_eigenvectors(f: Function, a: Array, x: Array) -> tuple[Array, Array]:
    """Return f(a)·x, and for each column the size of the terms that have added up to it."""
    values, vectors = np.linalg.eig(a)
    parts = f.at(values)[:, np.newaxis] * np.linalg.solve(vectors, x)
    return vectors @ parts, (np.abs(vectors) @ np.abs(parts)).max(axis=0, initial=0)
