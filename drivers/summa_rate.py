"""Time SUMMA against the same ranks' local dgemm: mpiexec -n P python summa_rate.py N."""

import json
import statistics
import sys
import time
from collections.abc import Callable

import numpy as np

import psimpi

ROUNDS = 7


def main(n: int) -> None:
    """Print the median times as JSON. The local product does the same flops, into a warm array."""
    A = psimpi.DistMatrix.zeros((n, n))
    comm, (rows, cols) = A.grid.comm, A.local.shape
    random = np.random.default_rng(comm.rank)
    A.local[...] = random.random((rows, cols))
    B = 2 * A
    left, right, out = random.random((rows, n)), random.random((n, cols)), np.ones((rows, cols))

    def timed(work: Callable[[], object]) -> float:
        comm.Barrier()
        start = time.perf_counter()
        work()
        comm.Barrier()
        return time.perf_counter() - start

    pairs = [
        (timed(lambda: A @ B), timed(lambda: np.matmul(left, right, out=out)))
        for _ in range(ROUNDS)
    ]
    summa, local = map(statistics.median, zip(*pairs, strict=True))
    if comm.rank == 0:
        print(json.dumps({"summa": summa, "local": local}))


if __name__ == "__main__":
    main(int(sys.argv[1]))
