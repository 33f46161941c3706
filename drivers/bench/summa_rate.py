"""Time SUMMA against local dgemm: mpiexec -n P python drivers bench.summa_rate N [ROWS COLUMNS]."""

import json
import statistics
import sys
import time
from collections.abc import Callable

import numpy as np

import psimpi

ROUNDS = 11


def main(n: int, *grid: int) -> None:
    """Print the median times as JSON, and the ratio of the best ones.

    The local product does the same flops, into a warm array.
    """
    A = psimpi.DistMatrix.zeros((n, n), grid=psimpi.Grid(shape=grid or None))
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
    best = min(pair[1] for pair in pairs) / min(pair[0] for pair in pairs)
    if comm.rank == 0:
        print(json.dumps({"summa": summa, "local": local, "best": best}))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
