"""Check a model of SUMMA's traffic against counts on real ranks, then project it to a cluster."""

import argparse
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from cluster import children
from cluster.hosts import running_hosts
from cluster.network_model import Machine, product_traffic

N, LAYERS = 1024, 4
ORDERS, RANKS = (10_000, 50_000, 200_000), (64, 1024, 4096)
# A rank's share of a link: 16 and 100 Gbit/s, divided among 32 ranks.
MBITS = (500, 3125)


def column(counts: Any, part: str, key: str) -> Any:
    """Return one count for every rank."""
    return np.array([rank[part][key] for rank in counts["ranks"]])


def check() -> Any:
    """Print the counts on real ranks over the model's; return the last run's counts."""
    print("| ranks | product: bytes ÷ model | messages ÷ model | dense ψ₂: bytes ÷ model |")
    print("|---" * 4 + "|")
    for ranks in (4, 16, 64):
        counts = json.loads(
            children.python(children.DRIVERS, "cluster.traffic", N, "dense", ranks=ranks)
        )
        size, messages = product_traffic(N, ranks)
        ratios = [
            column(counts, "product", "bytes_received").max() / size,
            column(counts, "product", "messages_received").max() / messages,
            column(counts, "run", "bytes_received").max() / (size * counts["products"]),
        ]
        print(f"| {ranks} | {' | '.join(f'{ratio:.2f}' for ratio in ratios)} |", flush=True)
    return counts


def measured_machines() -> list[Machine]:
    """Measure two test hosts, at each speed of their link."""
    machines = []
    with running_hosts() as hosts:
        for mbit in MBITS:
            hosts.limit(mbit)
            machines.append(
                Machine.from_probe(hosts.python([1, 1], children.DRIVERS / "link_probe.py"))
            )
    return machines


def project(machine: Machine, counts: Any) -> None:
    """Print the modelled efficiency of a dense ψ₂, and in brackets the gain from 2.5D."""
    products, reductions = counts["products"], column(counts, "run", "reductions").max()
    vectors = column(counts, "run", "bytes_reduced").max() / (8 * N)
    print(f"\n{machine}; {products:.1f} products; {reductions} reductions of {vectors:.0f} vectors")
    print(f"| ranks | bound by traffic below n = | {' | '.join(f'n = {n:,}' for n in ORDERS)} |")
    print("|---" * (2 + len(ORDERS)) + "|")
    for ranks in RANKS:
        cells = [f"{float(f'{machine.traffic_bound_below(ranks):.2g}'):,.0f}"]
        for n in ORDERS:
            ideal = products * 2 * n**3 / ranks / machine.flops
            sums = machine.waiting(2 * 8 * n * vectors, 2 * reductions * math.log2(ranks))
            flat, layered = (products * machine.product(n, ranks, c) + sums for c in (1, LAYERS))
            cells.append(f"{ideal / flat:.0%} ({flat / layered:.2f})")
        print(f"| {ranks} | {' | '.join(cells)} |")


def main() -> None:
    """Project for the machine that the command line names, or for the test hosts."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("machine", nargs="?", type=Path, help="what link_probe.py has printed")
    given = parser.parse_args().machine
    machines = [Machine.from_probe(given.read_text())] if given else measured_machines()
    counts = check()
    for machine in machines:
        project(machine, counts)


if __name__ == "__main__":
    main()
