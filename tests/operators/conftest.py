import pytest
from mpi4py import MPI

from psimpi.backends.petsc import start_petsc
from psimpi.distributed.grid import Grid


@pytest.fixture
def grid():
    with Grid() as grid:
        yield grid


@pytest.fixture(params=["scipy", pytest.param("petsc", marks=pytest.mark.petsc)])
def backend(request, monkeypatch):
    """Run the test once as if PETSc were absent, and once with it."""
    monkeypatch.setenv("PSIMPI_PETSC", "off" if request.param == "scipy" else "")
    return request.param


@pytest.fixture
def petsc():
    return start_petsc(MPI.COMM_WORLD)
