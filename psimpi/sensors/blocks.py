"""Blocks of vectors, each a row with this rank's entries, and functions of A on them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from psimpi.action import routes
from psimpi.action.request import Request
from psimpi.array_types import Array
from psimpi.backends.mpi import add_up
from psimpi.distributed.rows import RowLayout
from psimpi.operators.operator import Operator
from psimpi.scalar.function import Function
from psimpi.tasks import Answer

_BATCH_ENTRIES = 1 << 22  # on a rank


def batches(count: int, layout: RowLayout, outputs: int = 1) -> list[slice]:
    """Cut so many vectors into batches whose outputs take little memory."""
    size = max(_BATCH_ENTRIES * layout.comm.size // max(layout.n * outputs, 1), 1)
    return [slice(k, min(k + size, count)) for k in range(0, count, size)]


def inner(x: Array, y: Array, layout: RowLayout) -> Array:
    """Return the matrix of the sums Σ x_i·conj(y_j). Collective."""
    return add_up(layout.comm, np.ascontiguousarray(x @ (y.conj() if y.dtype == complex else y).T))


def column_spans(block: Array) -> Iterator[slice]:
    """Cut the entries of a block's vectors into short ranges."""
    width = max(_BATCH_ENTRIES // max(len(block), 1), 1)
    return (slice(k, k + width) for k in range(0, block.shape[1], width))


def mixed_in_place(weights: Array, block: Array) -> Array:
    """Return weights·block in the block's first rows, with no second block."""
    for span in column_spans(block):
        block[: len(weights), span] = weights @ block[:, span]
    return block[: len(weights)]


def units(places: Array, layout: RowLayout) -> Array:
    """Return some unit vectors."""
    return np.equal.outer(places, np.arange(layout.mine.start, layout.mine.stop)).astype(float)


def functions_times(
    operator: Operator, functions: Sequence[Function], block: Array, tol: float, enough: float
) -> Answer[Array]:
    """Return each function on the block, as (functions, vectors, entries). Collective.

    Errors are relative to a vector's largest output. No slow route is tried below `enough`.
    """
    request = Request(tuple((f,) for f in functions), tol, enough=enough, is_trajectory=True)
    answer = routes.compute(operator, request.on([block.T]))
    return replace(answer, value=answer.value.transpose(0, 2, 1))


def function_times(
    operator: Operator, f: Function, block: Array, tol: float, *, overwrite: bool = False
) -> Array:
    """Return one real function on a block of any size. Collective."""
    images = block if overwrite else np.empty_like(block)
    for some in batches(len(block), operator.layout):
        images[some] = functions_times(operator, [f], block[some], tol, max(tol, 1e-6)).value[0]
    return images
