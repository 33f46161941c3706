"""Errors relative to a result: to its norm, or column by column. All functions are collective."""

import numpy as np

from psimpi.array_types import TINY, UNIT_ROUNDOFF, Array
from psimpi.backends.mpi import largest_each
from psimpi.dense.estimate import range_error
from psimpi.dense.failures import finite_norm
from psimpi.dense.journal import State
from psimpi.dense.precision import NO_DIGIT
from psimpi.dense.prepared import PreparedMatrix
from psimpi.distributed.matrix import DistMatrix


def relative(error: float, value: DistMatrix) -> float:
    """Return an absolute error as a share of the value's norm."""
    return value.grid.max(error / max(finite_norm(value), TINY))


def model_error(error: float, value: DistMatrix, prepared: PreparedMatrix, state: State) -> float:
    """Return the relative error in the user's matrix, for the model's `error` in the prepared one.

    A result that underflows is as accurate as a double can be, unless rounding has made it decay.
    """
    if finite_norm(value) > TINY:
        return relative(error * prepared.spread, value)
    before = value.grid.max(range_error(state.levels, state.scaling, prepared.norm))
    return UNIT_ROUNDOFF if before < NO_DIGIT else before


def column_peaks(matrix: DistMatrix) -> Array:
    """Return the largest modulus in each column."""
    peaks = np.zeros(matrix.shape[1])
    for slab in matrix.slabs():
        peaks[matrix.cols] = np.maximum(peaks[matrix.cols], np.abs(matrix.local[slab]).max(axis=0))
    return largest_each(matrix.grid.comm, peaks)


def worst_column(errors: Array | float, psi: DistMatrix) -> float:
    """Return the largest of the columns' absolute errors, each relative to its column.

    A column below ψ(0) ≈ 1 belongs to a growing mode, and counts as 1, or as the largest.
    """
    peaks = column_peaks(psi)
    return psi.grid.max((errors / np.maximum(peaks, np.clip(peaks.max(), TINY, 1))).max())
