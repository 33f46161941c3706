"""What rank 0 works out reaches every rank."""

import numpy as np
import pytest
from mpi4py import MPI

from psimpi.backends.mpi import on_root


@pytest.mark.mpi
@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("rows", [0, 3, 999])
def test_an_array_arrives_whole_and_writable(rows, order):
    values = np.asarray(np.arange(rows * 200).reshape(rows, 200) / 7, order=order)
    arrived = on_root(MPI.COMM_WORLD, lambda: values + MPI.COMM_WORLD.rank)
    assert np.array_equal(arrived, values)
    assert arrived.flags.writeable
