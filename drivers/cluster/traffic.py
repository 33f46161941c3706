"""Count what each rank computes and receives for ψ₂. The arguments are N WORKLOAD..."""

import json
import sys
from dataclasses import asdict

import psimpi
from models import workloads
from psimpi.planning.planner import steered


def count(name: str, n: int) -> None:
    """Print every rank's counts as JSON: of one dense product, and of the whole computation."""
    A = psimpi.DistMatrix.from_numpy(workloads.build(name, n))
    grid = A.grid
    full = A.like(A.local + 1)
    product = grid.reset_meter()
    full @ full
    run = grid.reset_meter()
    report = psimpi.psi(A, 2, report=True)[1]
    counts = grid.comm.gather({"product": asdict(product), "run": asdict(run)})
    if grid.rank == 0:
        print(json.dumps({"products": report.products, "block": A.block, "ranks": counts}))


if __name__ == "__main__":
    with steered(first=["chain"]):  # the other routes send little, or are for few ranks
        for workload in sys.argv[2:]:
            count(workload, int(sys.argv[1]))
