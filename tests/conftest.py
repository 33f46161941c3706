"""Options, markers and fixtures of the whole suite."""

import os
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import across_ranks
import launching
from cluster.hosts import obstacle

# Before MPI starts in this process, so that it too stays on this machine.
os.environ.update(launching.SETTINGS)

# Derandomised, so that every run and every rank draws the same examples.
settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.register_profile("thorough", settings.get_profile("quick"), max_examples=1000)
settings.load_profile("quick")

_LEFT_OUT = pytest.StashKey[list[str]]()


def pytest_addoption(parser):
    group = parser.getgroup("psimpi")
    group.addoption(
        "--suite",
        choices=["quick", "long", "all"],
        default="all",
        help="quick: no slow or shared tests, and at most 3 ranks; long: the rest (default: all)",
    )
    group.addoption(
        "--ranks",
        type=lambda text: [int(count) for count in text.split(",")],
        default=[1, 2, 3, 4, 6, 7],
        help="rank counts for the tests marked mpi (default: 1,2,3,4,6,7)",
    )
    group.addoption(
        "--require-petsc",
        action="store_true",
        help="stop if PETSc or SLEPc is missing, instead of deselecting the tests marked petsc",
    )
    group.addoption(
        "--shared-matrices",
        metavar="DIRECTORY",
        default=os.environ.get("PSIMPI_SHARED_MATRICES") or None,
        help="public matrices for the tests marked shared (default: $PSIMPI_SHARED_MATRICES)",
    )


def _has_petsc():
    return all(find_spec(name) for name in ("petsc4py", "slepc4py"))


def pytest_configure(config):
    if config.getoption("require_petsc") and not _has_petsc():
        raise pytest.UsageError("petsc4py or slepc4py is missing; `make test` sets them up")
    shared = config.getoption("shared_matrices")
    if shared and not Path(shared).is_dir():
        raise pytest.UsageError(f"--shared-matrices: {shared} is not a directory")
    config.stash[_LEFT_OUT] = []
    is_rank = config.getoption("with_mpi") or config.getoption("only_mpi")
    config.pluginmanager.register(across_ranks.Rank() if is_rank else across_ranks.Launcher())


@pytest.hookimpl(wrapper=True)
def pytest_pycollect_makeitem():
    """Turn `slow_except` into `slow`. Only here are all the cases of a test seen together."""
    cases = yield
    if isinstance(cases, list) and cases and (mark := cases[0].get_closest_marker("slow_except")):
        if unknown := set(mark.args) - {case.callspec.id for case in cases}:
            pytest.fail(f"{cases[0].originalname} has no case {sorted(unknown)}", pytrace=False)
        for case in cases:
            if case.callspec.id not in mark.args:
                case.add_marker("slow")
    return cases


def pytest_collection_modifyitems(config, items):
    lacking = {
        "petsc": not _has_petsc() and "PETSc is absent here; `make test` runs them",
        "shared": not config.getoption("shared_matrices") and "no --shared-matrices was given",
        "hosts": any(item.get_closest_marker("hosts") for item in items) and obstacle(),
    }
    for marker, reason in lacking.items():
        marked = {item for item in items if reason and item.get_closest_marker(marker)}
        if marked:
            across_ranks.deselect(config, items, marked.__contains__)
            config.stash[_LEFT_OUT].append(f"{len(marked)} marked {marker} deselected: {reason}")


def pytest_terminal_summary(terminalreporter, config):
    if config.getoption("suite") == "quick":
        terminalreporter.line("This was the quick suite; `make test-all` runs every test.")
    for line in config.stash[_LEFT_OUT]:
        terminalreporter.line(line, yellow=True)


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread():
    """Small products gain nothing from threads, and NumPy may have loaded before this file."""
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def shared_matrices(pytestconfig):
    """The directory of public matrices, for tests marked `shared`."""
    directory = pytestconfig.getoption("shared_matrices")
    if not directory:
        pytest.fail("a test that uses shared_matrices must be marked shared")
    return Path(directory).resolve()


@pytest.fixture
def steer():
    """Give a function that steers the planner, as `steered` does, until the test ends."""
    from psimpi.planning.planner import steered

    with ExitStack() as stack:
        yield lambda **names: stack.enter_context(steered(**names))


@pytest.fixture
def without_small_route(steer):
    """Send small arrays to the routes that the program and a DistMatrix take."""
    steer(never=["small", "eigenvectors"])
