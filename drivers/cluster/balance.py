"""Count each rank's flops on every route for a whole function, and print the busiest over the mean.

Counts do not depend on the machine, so the ranks may share its cores.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np

from cluster import children
from models import workloads

# The route, the function, the class of matrix and its scale.
CASES = [
    ("chain", "phi", "A1", 1e-4),
    ("chain", "psi", "A1", 1),
    ("chain", "psi", "A2", 0.01),
    ("chain", "psi", "dense", 0.1),
    ("chain with LU", "psi", "A2", 0.01),
    ("quotient", "psi", "dense", 1),
    ("rational start", "psi", "A1", 1),
    ("rational start", "psi", "A2", 0.1),
    ("rational start", "psi", "A2", 1),
    ("resolvent series", "psi", "symmetric", 1),
    ("partial fractions", "psi", "A1", 1),
    ("Chebyshev", "psi", "3-D", 0.01),
    ("Chebyshev", "psi", "A1", 1e-5),
    ("poles taken out", "psi", "A2", 0.01),
    ("paper", "psi", "A1", 1e-6),
]


def count(route: str, function: str, path: str, block: str = "") -> None:
    """On the ranks: take one route, and print the block, the products, and busiest ÷ mean."""
    import psimpi
    from psimpi.planning.planner import steered

    a = np.load(path, mmap_mode="r")
    A = psimpi.DistMatrix.zeros(a.shape, block=int(block) if block else None)
    A.local[...] = a[np.ix_(A.rows, A.cols)]
    meter, method = A.grid.reset_meter(), "paper" if route == "paper" else "auto"
    with steered(first=[route]):
        getattr(psimpi, function)(A, 2, method=method)
    if flops := A.grid.comm.gather(meter.flops):
        print(
            A.block, f"{sum(flops) / (2 * len(a) ** 3):.3g}", f"{max(flops) / np.mean(flops):.2f}"
        )


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", type=int, help="their numbers, from 0 (default: all)")
    parser.add_argument("--n", type=int, default=4096)
    parser.add_argument("--ranks", type=int, default=16)
    parser.add_argument("--block", default="")
    options = parser.parse_args()
    print("| route | function | A | block | products | busiest ÷ mean |\n" + "|---" * 6 + "|")
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "a.npy")
        for route, function, name, scale in [CASES[i] for i in options.cases] or CASES:
            np.save(path, workloads.build(name, options.n, scale))
            arguments = "count", route, function, path, options.block
            found = children.python(
                children.DRIVERS, "cluster.balance", *arguments, ranks=options.ranks
            ).split()
            print("|", " | ".join([route, function, f"{scale:g}·{name}", *found]), "|", flush=True)


if __name__ == "__main__":
    count(*sys.argv[2:]) if sys.argv[1:2] == ["count"] else main()
