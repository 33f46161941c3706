"""Show where rank 0's time goes in ψ₂, for the benchmark's large matrices."""

import cProfile
import pstats
import sys
from pathlib import Path

from cluster import children
from models import workloads

WORK = [("2-D", 2500), ("graph", 2500), ("A1", 2500), ("symmetric", 2048), ("dense", 2048)]
LEAST_SHARE = 0.04


def show(name: str, n: int) -> None:
    """Print the share of each costly function of the methods, with all it calls. Collective."""
    from psimpi import DistMatrix, psi

    A = DistMatrix.from_numpy(workloads.build(name, n))
    with cProfile.Profile() as profile:
        psi(A, 2)
    if A.grid.rank > 0:
        return
    spent = {
        f"{Path(file).stem}.{function}": times[3]
        for (file, _, function), times in vars(pstats.Stats(profile))["stats"].items()
        if Path(file).parent.name == "dense" or Path(file).stem in ("functions", "blas")
    }
    whole = spent["functions.psi"]
    print(f"{name}, {n}: {whole:.2f} s")
    for function, seconds in sorted(spent.items(), key=lambda item: -item[1]):
        if seconds >= LEAST_SHARE * whole and not function.startswith("functions."):
            print(f"{seconds / whole:6.0%}  {function}")


if __name__ == "__main__":
    if sys.argv[1:]:
        show(sys.argv[1], int(sys.argv[2]))
    else:
        for work in WORK:
            print(
                children.python(children.DRIVERS, "bench.time_shares", *work, ranks=children.CORES),
                flush=True,
            )
