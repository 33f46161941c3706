"""Grids and matrices for the tests that run on several ranks."""

from functools import cache

import numpy as np
from mpi4py import MPI

from psimpi import Grid


@cache
def grids():
    """Every shape of grid that the ranks allow."""
    size = MPI.COMM_WORLD.size
    return [Grid(shape=(rows, size // rows)) for rows in range(1, size + 1) if size % rows == 0]


def integers(rows, cols, kind=float, seed=0):
    """Small whole numbers, whose sums and products are exact in any order."""
    values = np.random.default_rng([rows, cols, seed]).integers(-9, 10, (2, rows, cols))
    return values[0] + 1j * values[1] if kind is complex else values[0].astype(float)


def whole(matrix):
    return matrix.to_numpy(None)
