"""Refuse a run that cannot fit in memory, and measure a run's peak memory."""

import math
import os
import resource
import socket
import sys
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import psutil

from psimpi.backends.mpi import Comm, largest, on_root
from psimpi.errors import InputError, NoRoomError
from psimpi.system import cgroups
from psimpi.system.units import spell_bytes

# Each rank's memory besides the matrices: SUMMA's panels, pieces in transit, BLAS's buffers.
WORKSPACE_BYTES = 64 << 20
# Below this, skip the check: importing NumPy took more, and small calls should stay fast.
_NEGLIGIBLE_BYTES = 16 << 20


class Pool(NamedTuple):
    """The free memory under one limit. Ranks that name the same node and owner share it."""

    node: str
    owner: str
    description: str
    free: int
    per_process: bool = False


def require_room(comm: Comm, n: int, itemsize: int, matrices: float) -> None:
    """Raise InputError unless `matrices` more n×n matrices fit on the ranks. Collective.

    What the ranks hold already is not free, so leave it out of `matrices`.
    """
    require_bytes(comm, f"a matrix of order {n}", matrices * n * n * itemsize)


def require_bytes(comm: Comm, work: str, total: float) -> None:
    """The same for the bytes that some `work` needs, on all ranks together. Collective."""
    if largest(comm, total) > _NEGLIGIBLE_BYTES:
        pools = comm.gather(own_pools(), root=0)
        on_root(comm, lambda: check_pools(work, math.ceil(total), pools or []))


def is_negligible(n: int, itemsize: int, matrices: float) -> bool:
    """Say whether so many n×n matrices need no check."""
    return matrices * n * n * itemsize <= _NEGLIGIBLE_BYTES


def has_room(comm: Comm, n: int, itemsize: int, matrices: float) -> bool:
    """Say whether `require_room` would pass. Collective."""
    try:
        require_room(comm, n, itemsize, matrices)
    except InputError:
        return False
    return True


def own_pools() -> list[Pool]:
    """Return every limit on what this process may still allocate."""
    node = socket.gethostname()
    pools = [Pool(node, "node", "the available memory", psutil.virtual_memory().available)]
    for group, free in cgroups.free_memory().items():
        pools.append(Pool(node, str(group), "the job's memory limit (cgroup)", free))
    if sys.platform == "linux":  # macOS does not enforce these
        used = psutil.Process().memory_info()
        for kind, description, taken in (
            (resource.RLIMIT_AS, "the address-space limit (ulimit -v)", used.vms),
            (resource.RLIMIT_DATA, "the data limit (ulimit -d)", used.data),
        ):
            limit = resource.getrlimit(kind)[0]
            if limit != resource.RLIM_INFINITY:
                free = max(limit - taken, 0)
                pools.append(Pool(node, f"{os.getpid()} {kind}", description, free, True))
    return pools


def check_pools(work: str, total: int, pools_by_rank: Sequence[Sequence[Pool]]) -> None:
    """Raise InputError unless every pool holds its ranks' equal shares of `total` bytes."""
    ranks = len(pools_by_rank)
    pools = [pool for own in pools_by_rank for pool in own]
    users = Counter((pool.node, pool.owner) for pool in pools)

    def share(pool: Pool) -> int:
        return pool.free // users[pool.node, pool.owner]

    need = -(-total // ranks) + WORKSPACE_BYTES
    tightest = min(pools, key=share)
    if share(tightest) >= need:
        return

    ranks_on_node = sum(own[0].node == tightest.node for own in pools_by_rank)
    if share(tightest) <= WORKSPACE_BYTES:
        advice = "free some memory, raise the limit, or put fewer ranks on a node"
    else:
        enough = -(-total // (share(tightest) - WORKSPACE_BYTES))
        # More ranks on a node lift a limit on each process, but only until the node is full.
        node_free = ranks_on_node * min(share(pool) for pool in pools if not pool.per_process)
        nodes = -(-(total + enough * WORKSPACE_BYTES) // node_free)
        advice = f"{_count(enough, 'rank')} on {_count(nodes, 'such node')} would do"
    raise NoRoomError(
        f"{work} needs about {spell_bytes(need * ranks)} of memory, "
        f"{spell_bytes(need)} a rank on {_count(ranks, 'rank')}, but {tightest.description} "
        f"on {tightest.node} leaves {spell_bytes(share(tightest))} a rank; {advice}"
    )


def peak_resident_bytes() -> int:
    """Return the largest resident size that this program has had."""
    if sys.platform == "linux":
        # ru_maxrss survives exec, so it would report a large parent's size as ours.
        for line in Path("/proc/self/status").read_bytes().splitlines():
            if line.startswith(b"VmHWM:"):
                return int(line.split()[1]) * 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else peak * 1024


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
