"""Ranks × BLAS threads stays within the cores."""

import json
import sys
from pathlib import Path

import psutil
import pytest

from launching import run_python
from psimpi.cli.threads import THREAD_VARIABLES, CpuResources, fair_threads

UNSET = dict.fromkeys(THREAD_VARIABLES)

# NumPy comes first, so that one BLAS has started its threads already and the other has not.
COUNT_THREADS = """
import json, numpy, threadpoolctl
from mpi4py import MPI
from psimpi.cli.threads import match_threads

def counts():
    return [p["num_threads"] for p in threadpoolctl.threadpool_info() if p["user_api"] == "blas"]

before, warnings = counts(), match_threads(MPI.COMM_WORLD)
import scipy.linalg
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps([before, counts(), warnings]))
"""


def resources(cores, quota=None):
    return CpuResources(frozenset(map(str, cores)), {Path("job"): quota} if quota else {})


@pytest.mark.parametrize(
    ("ranks_on_node", "threads"),
    [
        ([resources(range(8))], 8),
        ([resources(range(6))] * 3, 2),
        ([resources(range(8))] * 3, 2),
        ([resources(range(2))] * 7, 1),
        ([resources(range(4)), resources(range(4, 8))], 4),
        ([resources(range(8)), resources(range(8)), resources(range(8, 16))], 4),
        ([resources(range(64), quota=4.5)] * 2, 2),
    ],
    ids=["alone", "even", "uneven", "crowded", "bound", "by socket", "container"],
)
def test_a_rank_gets_its_share_of_the_cores(ranks_on_node, threads):
    assert fair_threads(ranks_on_node[0], ranks_on_node) == threads


def count_threads(ranks, env):
    """The threads of each BLAS before and after `match_threads`, and its warnings."""
    finished = run_python(ranks, "-c", COUNT_THREADS, env=env)
    assert finished.returncode == 0, finished.stderr
    before, after, warnings = json.loads(finished.stdout)
    if not after and sys.platform == "darwin":
        pytest.skip("threadpoolctl cannot see Accelerate")
    assert before, "threadpoolctl found no BLAS, so there are no threads to count"
    return before, after, warnings


def test_every_blas_is_limited():
    _, after, warnings = count_threads(3, UNSET)
    assert max(after) <= max(psutil.cpu_count() // 3, 1)
    assert warnings == []


def test_the_users_choice_stands_with_a_warning_if_it_crowds_the_cores():
    env = UNSET | {"OMP_NUM_THREADS": str(psutil.cpu_count())}
    before, after, warnings = count_threads(2, env)
    assert set(after) == set(before)
    assert len(warnings) == (max(before) > 1)
