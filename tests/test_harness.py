"""The launcher and the `mpi` marker are what the other tests trust."""

import re
import shutil

import psutil
import pytest
from mpi4py import MPI

import launching

SUM_OF_RANKS = """
from mpi4py import MPI
total = MPI.COMM_WORLD.reduce(MPI.COMM_WORLD.rank + 1)
if total is not None:
    print(total)
"""

SLEEPERS = """
import os, signal, time
signal.signal(signal.SIGTERM, signal.SIG_IGN)
os.write(1, b"%d\\n" % os.getpid())
time.sleep(300)
"""

SUITE = """
import pytest
from mpi4py import MPI

@pytest.mark.mpi
def test_passes():
    MPI.COMM_WORLD.Barrier()

@pytest.mark.mpi
def test_fails_on_the_third_rank():
    assert MPI.COMM_WORLD.rank != 2, "the third rank objects"
    MPI.COMM_WORLD.Barrier()

@pytest.mark.shared
def test_reads_shared(shared_matrices):
    assert (shared_matrices / "pyproject.toml").exists()
"""

SWEEPS = """
import pytest

@pytest.mark.slow_except("2")
@pytest.mark.parametrize("n", [1, 2])
def test_sweep(n): pass

@pytest.mark.shared
def test_shared(): pass

@pytest.mark.mpi
def test_quick_on_ranks(): pass

@pytest.mark.mpi
@pytest.mark.slow
def test_slow_on_ranks(): pass
"""

# Prints each test that the chosen suite would run, with its rank count.
LISTING = """
def pytest_collection_finish(session):
    for item in session.items:
        for test in getattr(item, "tests", [item]):
            print("runs", test.name, getattr(item, "ranks", "alone"))
"""


@pytest.mark.parametrize(("ranks", "total"), [(None, 1), (3, 6)])
def test_ranks_form_one_job_though_this_process_has_its_own(ranks, total):
    assert MPI.Is_initialized()
    finished = launching.run_python(ranks, "-c", SUM_OF_RANKS)
    assert (finished.returncode, finished.stdout, finished.stderr) == (0, f"{total}\n", "")


def test_leaving_a_launch_ends_its_ranks():
    with launching.started(2, ["-c", SLEEPERS]) as job:
        ranks = [psutil.Process(int(job.stdout.readline())) for _ in range(2)]
    _, left = psutil.wait_procs(ranks, timeout=2)
    assert all(rank.status() == psutil.STATUS_ZOMBIE for rank in left)


def test_a_launch_past_its_time_limit_is_an_error():
    with pytest.raises(TimeoutError, match=r"ran past 0\.5 s"):
        launching.run_python(2, "-c", SLEEPERS, timeout=0.5)


@pytest.fixture
def run_suite(tmp_path):
    (tmp_path / "tests").mkdir()
    shutil.copy(launching.ROOT / "pyproject.toml", tmp_path)
    shutil.copy(launching.ROOT / "tests" / "conftest.py", tmp_path / "tests")
    (tmp_path / "tests" / "test_sample.py").write_text(SUITE)
    env = {"PSIMPI_SHARED_MATRICES": None, "PYTEST_ADDOPTS": None}
    return lambda *options: launching.run_python(
        None, "-m", "pytest", "tests", *options, cwd=tmp_path, env=env
    )


def test_one_failing_rank_fails_the_run_and_is_named(run_suite):
    finished = run_suite("--ranks=2,3")
    assert finished.returncode == 1
    assert "mpiexec -n 2: 2 passed" in finished.stdout
    assert "FAILED on rank 2 of 3" in finished.stdout
    assert "the third rank objects" in finished.stdout
    assert "1 marked shared deselected" in finished.stdout


@pytest.mark.slow
def test_the_quick_and_the_long_suite_share_out_all_the_tests(run_suite, tmp_path):
    (tmp_path / "tests" / "test_sample.py").write_text(SWEEPS)
    (tmp_path / "listing.py").write_text(LISTING)

    def listed(suite):
        finished = run_suite("--collect-only", "-plisting", "--shared-matrices=.", "--suite", suite)
        return sorted(re.findall(r"runs (test_.*)", finished.stdout))

    quick, everything = listed("quick"), listed("all")
    assert quick == [*(f"test_quick_on_ranks {n}" for n in (1, 2, 3)), "test_sweep[2] alone"]
    assert len(everything) == 3 + 2 * 6
    assert sorted(quick + listed("long")) == everything


@pytest.mark.slow
def test_a_quick_case_that_does_not_exist_is_an_error(run_suite, tmp_path):
    (tmp_path / "tests" / "test_sample.py").write_text(SWEEPS.replace('"2"', '"3"'))
    finished = run_suite("--collect-only")
    assert finished.returncode == pytest.ExitCode.INTERRUPTED
    assert "test_sweep has no case ['3']" in finished.stdout


@pytest.mark.slow
def test_the_selection_reaches_the_ranks(run_suite):
    finished = run_suite("--ranks=3", "-k", "not third", "--shared-matrices=.")
    assert finished.returncode == 0, finished.stdout
    assert "mpiexec -n 3: 1 passed" in finished.stdout
    assert "2 passed, 1 deselected" in finished.stdout
