"""A sum of terms f(A)·b for a sparse A, column by column on one factorisation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from psimpi.action.arnoldi import Resolvent, factor_resolvent
from psimpi.action.backend import Backend
from psimpi.action.convergence import TINY, Goal, Part, Watcher, converge
from psimpi.action.enclosure import enclose
from psimpi.action.functions import Function, Term, overflow
from psimpi.array_types import Array

_Summand = tuple[Function, Array, complex]  # the last is a factor


@dataclass(frozen=True)
class Applied:
    """Result vectors, with the largest relative error and step count among them."""

    vectors: Array
    error_estimate: float
    steps: int


def by_krylov(backend: Backend, terms: Sequence[Term], tol: float, watch: Watcher) -> Applied:
    """Return this rank's rows of the sum of the terms, given its rows of theirs. Collective."""
    rows = backend.rows
    dtype = np.result_type(rows.local.dtype, *(term.vectors for term in terms))
    vectors = np.zeros(terms[0].vectors.shape, dtype)
    error, steps = 0.0, 0
    if not any(rows.layout.largest(np.abs(term.vectors)) for term in terms):
        return Applied(vectors, error, steps)
    # Overflow is found from the norms, on all ranks at once.
    with np.errstate(all="ignore"):
        resolvent = factor_resolvent(backend, enclose(backend), terms[0].function.ell)
        for j in range(vectors.shape[1]):
            part = _column(resolvent, _summands(terms, j, rows.local.dtype), tol, watch)
            scale = np.maximum(rows.layout.norms(part.value), TINY)
            if scale[0] == np.inf:
                raise overflow()
            vectors[:, j] = part.value
            error = max(error, rows.layout.largest((part.truncation + part.rounding) / scale))
            steps = max(steps, part.steps)
    return Applied(vectors, min(error, 1e300), steps)


def _summands(terms: Sequence[Term], j: int, dtype: np.dtype[np.generic]) -> list[_Summand]:
    """Split a complex vector for a real matrix, whose factors stay real."""
    summands: list[_Summand] = []
    for function, vectors in terms:
        b = vectors[:, j]
        if b.dtype.kind == "c" and dtype.kind != "c":
            summands += [(function, b.real.copy(), 1), (function, b.imag.copy(), 1j)]
        else:
            summands.append((function, b.astype(dtype), 1))
    return summands


def _column(resolvent: Resolvent, summands: list[_Summand], tol: float, watch: Watcher) -> Part:
    """`tol` is relative to the sum, so summands that cancel are computed again. Collective."""
    rows, share = resolvent.backend.rows, tol / (2 * len(summands))

    def total(norms: Array | None) -> Part:
        found = Part(np.zeros(rows.local.shape[0]), np.zeros(2), np.zeros(2), 0)
        for function, b, factor in summands:
            if norms is None:
                goal = Goal(share, rows.layout.norms(found.value), np.full(2, np.inf), watch)
            else:
                goal = Goal(share, norms, norms, watch)
            part = converge(resolvent, function, b, goal)
            found = Part(
                found.value + factor * part.value,
                found.truncation + part.truncation,
                found.rounding + part.rounding,
                found.steps + part.steps,
            )
        return found

    first = total(None)
    norms = rows.layout.norms(first.value)
    allowed = np.maximum(np.maximum(tol * norms / 2, first.rounding), TINY)
    if len(summands) == 1 or rows.layout.largest(first.truncation / allowed) <= 1:
        return first
    second = total(norms / 2)
    return second._replace(steps=first.steps + second.steps)
