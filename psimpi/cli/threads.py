"""Give each rank as many BLAS threads as it has cores to itself."""

import math
import os
import socket
from collections import Counter
from collections.abc import Mapping, Sequence
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import psutil
from mpi4py import MPI
from threadpoolctl import threadpool_limits

from psimpi.system import cgroups

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "GOTO_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


class CpuResources(NamedTuple):
    """Where a rank may run: the physical cores of its affinity, and its cgroups' CPU quotas."""

    cores: frozenset[str]
    quotas: Mapping[Path, float]


def match_threads(comm: MPI.Intracomm) -> tuple[str, ...]:
    """Set the BLAS threads unless the user has, and return any warning about them. Collective."""
    node, mine = socket.gethostname(), _own_resources()
    on_node = [other for host, other in comm.allgather((node, mine)) if host == node]
    threads = fair_threads(mine, on_node)
    chosen_by_user = any(os.environ.get(name) for name in THREAD_VARIABLES)
    if not chosen_by_user:
        # For libraries not loaded yet (PETSc's BLAS), and those beyond threadpoolctl (Accelerate).
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, str(threads)))
    # threadpoolctl sees only what is loaded, and NumPy and SciPy each bring their own OpenBLAS.
    from psimpi.backends import blas

    if not chosen_by_user:
        threadpool_limits(threads)

    running = blas.thread_count()
    excess, running, threads = max(comm.allgather((running - threads, running, threads)))
    if excess <= 0:
        return ()
    warning = (
        f"A rank runs {running} BLAS threads but has cores for {threads}, which is slow; "
        "unset OMP_NUM_THREADS and the like, and psimpi chooses."
    )
    return (warning,)


def fair_threads(mine: CpuResources, on_node: Sequence[CpuResources]) -> int:
    """Return a rank's share of its cores and quotas, at least 1. `on_node` includes `mine`."""
    users = Counter(core for other in on_node for core in other.cores)
    shares: list[Fraction | float] = [sum(Fraction(1, users[core]) for core in mine.cores)]
    for group, quota in mine.quotas.items():
        shares.append(quota / sum(group in other.quotas for other in on_node))
    return max(math.floor(min(shares)), 1)


def _own_resources() -> CpuResources:
    if hasattr(os, "sched_getaffinity"):
        cores = frozenset(map(_core_of, os.sched_getaffinity(0)))
    else:
        cores = frozenset(map(str, range(psutil.cpu_count(logical=False) or 1)))
    return CpuResources(cores, cgroups.cpu_quotas())


def _core_of(cpu: int) -> str:
    # Hardware threads of one core share its floating-point units, so BLAS gains nothing by them.
    siblings = Path(f"/sys/devices/system/cpu/cpu{cpu}/topology/thread_siblings_list")
    try:
        return siblings.read_text().strip()
    except OSError:
        return str(cpu)
