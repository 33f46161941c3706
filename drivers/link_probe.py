"""Measure a machine for the scaling model: mpiexec -n P python link_probe.py > machine.json.

Rank i exchanges with rank i + P/2, all at once. So start it on two full nodes, and it gives each
rank's share of the link.
"""

import json
import os
import statistics
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from psimpi.backends.mpi import mpi
from psimpi.backends.progress import Poller
from psimpi.cli.launcher import Launch, start_mpi

WORLD = start_mpi(Launch.from_environment(os.environ))  # as the program does
MPI = mpi()
PEER = (WORLD.rank + WORLD.size // 2) % WORLD.size
MESSAGE_BYTES, ORDER = 16 << 20, 1536


def timed(work: Callable[[], object], rounds: int = 5) -> float:
    """Return the median of the slowest rank's seconds."""
    times = []
    for _ in range(rounds):
        WORLD.Barrier()
        start = time.perf_counter()
        work()
        times.append(WORLD.allreduce(time.perf_counter() - start, MPI.MAX))
    return float(statistics.median(times))


def main() -> None:
    """Print flop/s, the link's bytes/s and latency, and how messages fare during arithmetic."""
    sent, received = np.ones((2, MESSAGE_BYTES), np.uint8)
    a, c = np.ones((2, ORDER, ORDER))

    def start(size: int = MESSAGE_BYTES) -> list[Any]:
        return [WORLD.Isend(sent[:size], PEER), WORLD.Irecv(received[:size], PEER)]

    latency = timed(lambda: [MPI.Request.Waitall(start(8)) for _ in range(200)]) / 200
    travel = timed(lambda: MPI.Request.Waitall(start()))
    product = timed(lambda: np.matmul(a, a, out=c))

    def wait_after_arithmetic(*, polled: bool) -> float:
        """Compute for twice as long as the messages need, and return the wait that is left."""
        WORLD.Barrier()
        requests = start()
        poller = Poller(lambda: not polled or MPI.Request.Testall(requests))
        with poller.polling():
            for _ in range(int(2 * travel / product) + 1):
                np.matmul(a, a, out=c)
        poller.close()
        began = time.perf_counter()
        MPI.Request.Waitall(requests)
        return float(WORLD.allreduce(time.perf_counter() - began, MPI.MIN))

    machine = {
        "flops": 2 * ORDER**3 / product,
        "bandwidth": MESSAGE_BYTES / travel,
        "latency": latency,
        "left_unpolled": wait_after_arithmetic(polled=False) / travel,
        "left_polled": wait_after_arithmetic(polled=True) / travel,
    }
    if WORLD.rank == 0:
        print(json.dumps(machine))


if __name__ == "__main__":
    main()
