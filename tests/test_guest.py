"""The library leaves its host's process as it found it, and needs no MPI for arrays.

What is imported, started or finalised belongs to a whole process, so most tests start their own.
"""

import threading
from concurrent.futures import ThreadPoolExecutor
from textwrap import dedent

import numpy as np
import pytest
from scipy import sparse

import psimpi
from launching import run_python

SECONDS = 60
THREADS = 8

# Each script starts with this. `compute` checks two calls against ψ₁(z) = z/(eᶻ − 1).
PRELUDE = """
import sys

import numpy as np
from scipy import sparse


def compute(_=None):
    import psimpi

    z = -np.linspace(1, 50, 3000)
    exact = z / np.expm1(z)
    np.testing.assert_allclose(psimpi.psi(np.diag(z[::300]), 1), np.diag(exact[::300]), atol=1e-12)
    action = psimpi.psi_multiply(sparse.diags_array(z).tocsr(), np.ones(len(z)), 1)
    np.testing.assert_allclose(action, exact, rtol=1e-8)
    return "computed"


def loaded(*packages):
    return [name for name in packages if name in sys.modules]


# Its eigenvalues are −1 ± 3i, but no Gershgorin disc shows that: method paper must compute them.
ROTATION = np.array([[-1.0, 3.0], [-3.0, -1.0]])
"""


@pytest.fixture
def run(tmp_path):
    """Run a script after PRELUDE, require that it succeeds, and return the words it printed."""

    def run(source, *arguments, ranks=None, env=None):
        script = tmp_path / "host.py"
        script.write_text(PRELUDE + dedent(source), encoding="utf-8")
        done = run_python(ranks, script, *arguments, env=env, timeout=SECONDS)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout.split()

    return run


def test_one_rank_computes_alone_while_mpi_is_not_started(run):
    source = """
    import os

    if os.environ.get("PMI_RANK", os.environ.get("OMPI_COMM_WORLD_RANK")) == "1":
        print(compute(), *loaded("mpi4py"))
    """
    assert run(source, ranks=2) == ["computed"]


def test_a_spawned_pool_computes_under_mpiexec(run):
    source = """
    if __name__ == "__main__":
        from concurrent.futures import ProcessPoolExecutor
        from multiprocessing import get_context

        from mpi4py import MPI

        if MPI.COMM_WORLD.rank == 0:
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                print(*pool.map(compute, range(2)))
    """
    assert run(source, ranks=2) == ["computed", "computed"]


def test_arrays_work_after_mpi_is_finalised(run):
    source = """
    from mpi4py import MPI

    MPI.Finalize()
    print(compute())
    """
    assert run(source) == ["computed"]


def test_mpi_stays_unstarted_for_a_host_that_starts_it_by_hand(run):
    source = """
    import mpi4py

    mpi4py.rc.initialize = False
    from mpi4py import MPI

    print(compute(), MPI.Is_initialized())
    """
    assert run(source) == ["computed", "False"]


def test_signal_handlers_environment_and_blas_threads_stay_as_they_were(run):
    source = """
    import os
    import signal
    import subprocess

    import scipy.linalg
    from threadpoolctl import threadpool_info, threadpool_limits

    def state():
        threads = {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()}
        handlers = [signal.getsignal(number) for number in signal.valid_signals()]
        # A child also sees what C code has set, which os.environ does not show.
        return threads, handlers, dict(os.environ), subprocess.check_output(["env"])

    signal.signal(signal.SIGHUP, lambda *_: print("handled"))
    threadpool_limits(2)
    before = state()
    assert 2 in before[0].values() or sys.platform == "darwin"  # Accelerate hides its threads
    print(compute())
    import psimpi

    psimpi.psi(ROTATION, 1, method="paper")
    assert state() == before
    # signal.getsignal does not see a handler that C code has replaced.
    signal.raise_signal(signal.SIGHUP)
    """
    unset = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"])
    assert run(source, env=unset) == ["computed", "handled"]


def test_calls_on_arrays_import_neither_mpi_nor_petsc(run):
    source = """
    import psimpi

    print(compute())
    A = 1e3 * sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(3000, 3000)).tocsr()
    b = np.ones(3000)
    psimpi.psi(A[:200, :200], 2, report=True)[1].to_json()
    psimpi.phi(ROTATION, 2, report=True)[1].to_json()
    psimpi.psi(ROTATION, 1, method="paper", report=True)[1].to_json()
    try:
        psimpi.psi(ROTATION + 2 * np.eye(2), 1, method="paper")
    except psimpi.InputError as error:
        print("searched" if "eigenvalue 1" in str(error) else error)
    psimpi.phi_multiply(psimpi.Operator(A), b, 1, report=True)[1].to_json()
    psimpi.problems.constant_source(A, b, 2 * b, 0.5, report=True)[1].to_json()
    print(*loaded("mpi4py", "petsc4py", "slepc4py"))
    """
    assert run(source) == ["computed", "searched"]


@pytest.mark.petsc
@pytest.mark.parametrize("matrix", ["ROTATION", "psimpi.DistMatrix.from_numpy(ROTATION)"])
def test_petsc_takes_the_options_of_a_host_that_starts_it_later(run, matrix):
    source = f"""
    import psimpi

    A = {matrix}
    psimpi.psi(A, 1, method="paper")
    psimpi.psi_multiply(A, np.ones(2), 1)
    print(*loaded("petsc4py.PETSc", "slepc4py.SLEPc"))
    import petsc4py

    petsc4py.init(sys.argv)
    from petsc4py import PETSc

    print(PETSc.Options().getString("ksp_type", "dropped"))
    """
    assert run(source, "-ksp_type", "cg") == ["cg"]


def test_without_mpi4py_arrays_work_and_a_grid_says_how_to_install_mpi(run):
    source = """
    sys.modules["mpi4py"] = None  # makes importing it fail
    import psimpi

    np.testing.assert_allclose(psimpi.psi([[0.0]], 2), [[2.0]], rtol=1e-15)  # ψ₂(0) = 2!
    print(compute())
    try:
        psimpi.Grid()
    except ImportError as error:
        print(error)
    """
    words = run(source)
    assert words[0] == "computed"
    assert "pip install" in " ".join(words)


def _calls(seed):
    """Return ψ₂ of a dense and of a sparse matrix, and its action for a large sparse one."""
    random = np.random.default_rng(seed)
    dense = random.standard_normal((300, 300)) - (20 + seed) * np.eye(300)
    diffusion = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(3000, 3000))
    large = sparse.csr_array(sparse.diags_array(random.uniform(1e3, 2e3, 3000)) @ diffusion)
    return (
        psimpi.psi(dense, 2),
        psimpi.psi(large[:300, :300], 2),
        psimpi.psi_multiply(large, random.standard_normal(3000), 2),
    )


def test_threads_get_what_they_get_alone():
    start = threading.Barrier(THREADS, timeout=SECONDS)

    def at_once(seed):
        start.wait()
        return _calls(seed)

    with ThreadPoolExecutor(THREADS) as pool:
        concurrent = list(pool.map(at_once, range(THREADS)))
    for seed, results in enumerate(concurrent):
        for result, alone in zip(results, _calls(seed), strict=True):
            assert np.linalg.norm(result - alone, np.inf) <= 1e-13 * np.linalg.norm(alone, np.inf)
