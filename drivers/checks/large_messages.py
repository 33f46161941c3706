"""Check messages above 2 GiB on two ranks, and result files in the directory that is named.

It needs about 14 GB of memory and 4 GB in DIR. Without DIR it checks only the pickled collectives,
which need Open MPI to show a fault.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np

import psimpi
from psimpi.backends.mpi import unlimited
from psimpi.distributed.matrix import assemble
from psimpi.distributed.rows import RowLayout
from psimpi.io.reading import open_matrix
from psimpi.io.writing import write_matrix

N = 16_500  # 8·N² bytes pass 2³¹


def numbered(grid: psimpi.Grid, block: int) -> psimpi.DistMatrix:
    """Return the matrix with the entries i + 2j."""
    A = psimpi.DistMatrix.zeros((N, N), float, grid, block)
    np.add(A.rows[:, None], 2.0 * A.cols, out=A.local)
    return A


def require(grid: psimpi.Grid, what: str, *, right: bool) -> None:
    """Report a check, and end all ranks if it failed on any."""
    if grid.max(not right):
        sys.exit(f"{what}: WRONG")
    if grid.rank == 0:
        print(f"{what}: right", flush=True)


def check_pickles(grid: psimpi.Grid) -> None:
    """Pass 2 GiB in one message, and in the sum of two smaller ones."""
    comm, count = unlimited(grid.comm), N * N

    def counts_up(x: np.ndarray) -> bool:
        return bool(len(x) == count and x[0] == 0 and x[-1] == count - 1 and (x[:-1] < x[1:]).all())

    layout = RowLayout.even(grid.comm, count)
    half = np.arange(layout.mine.start, layout.mine.stop)
    require(grid, "a vector above 2 GiB on all ranks", right=counts_up(layout.whole(half)))
    parts = comm.gather(half)
    require(grid, "a gather above 2 GiB", right=parts is None or counts_up(np.concatenate(parts)))
    require(grid, "a scatter above 2 GiB", right=np.array_equal(comm.scatter(parts), half))
    del half, parts
    got = comm.alltoall([None, None if grid.rank else np.arange(count)])[0]
    require(grid, "an exchange above 2 GiB", right=counts_up(got) if grid.rank else got is None)
    del got
    require(grid, "a broadcast above 2 GiB", right=counts_up(grid.decide(lambda: np.arange(count))))


def check_matrices(directory: Path) -> None:
    """Send the whole matrix as one panel; then write it on one grid and read it on another."""
    with psimpi.Grid(shape=(1, 2)) as wide, psimpi.Grid(shape=(2, 1)) as tall:
        # One tile a rank: rank 1 needs all of A for the last column of the product.
        B = psimpi.DistMatrix.zeros((N, N + 1), float, wide, N)
        B.local[...] = wide.col
        product = numbered(wide, N) @ B
        sums = wide.col * N * (product.rows[:, None] + N - 1.0)
        require(wide, "a panel above 2 GiB", right=bool((product.local == sums).all()))
        del B, product
        wide.drop_buffers()

        for form in ("npy", "mat", "petsc"):
            path = directory / f"large.{form}"
            write_matrix(numbered(wide, 100), path, form)
            source = tall.decide(partial(open_matrix, str(path)))
            read = assemble(source.shape, float, source.pieces(tall.rank, 2), tall, 77)
            right = np.array_equal(read.local, numbered(tall, 77).local)
            require(tall, f"a {form} file above 2 GiB", right=right)
            del read
            tall.decide(path.unlink)


if __name__ == "__main__":
    with psimpi.Grid() as both:
        check_pickles(both)
    if sys.argv[1:]:
        check_matrices(Path(sys.argv[1]))
