"""Time the program and SUMMA on two test hosts, beside a free link, one host and the model.

The link is set so that a product's traffic needs three quarters of the time of its arithmetic.
"""

import argparse
import json
import tempfile
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from scipy import sparse

from cluster.children import CONFIG, DRIVERS
from cluster.hosts import Hosts, is_open_mpi, running_hosts
from cluster.network_model import Machine, product_traffic
from models import workloads
from models.references import relative_error
from models.sparse_models import laplacian

N, SHARE = 3072, 0.75
OVERLAP_N = 2560
OVERLAP_RUNS = {"exp": ["function=phi", "ell=0"], "ψ₁": ["function=psi", "ell=1"]}
ONE_HOST, TWO_HOSTS = [2], [1, 1]
# The class of matrix, its order and its scale.
DENSE_RUNS = [("A1", 3072, 1), ("A2", 3025, 0.01), ("dense", 3072, 1), ("symmetric", 3072, 1)]


def summa(hosts: Hosts, slots: list[int], n: int, *grid: int) -> tuple[float, float, str]:
    """Return the seconds of SUMMA and of the same ranks' local dgemm, and their ratio in words."""
    found = json.loads(hosts.python(slots, DRIVERS, "bench.summa_rate", n, *grid))
    ours, local = found["summa"], found["local"]
    return ours, local, f"{local / ours:.2f} by the medians, {found['best']:.2f} by the best rounds"


def calibrate(hosts: Hosts, n: int, arithmetic: float) -> tuple[float, Machine]:
    """Return the link's setting in Mbit/s, and the machine as measured with it."""
    wanted = product_traffic(n, 2)[0] / (SHARE * arithmetic)
    mbit = 8e-6 * wanted
    for _ in range(2):  # the first trial finds what headers take
        setting = mbit
        hosts.limit(setting)
        printed = hosts.python(TWO_HOSTS, DRIVERS / "link_probe.py")
        machine, found = Machine.from_probe(printed), json.loads(printed)
        mbit *= wanted / machine.bandwidth
    print(f"{'Open MPI' if is_open_mpi() else 'MPICH'}, {setting:.0f} Mbit/s: {machine}")
    left = f"{found['left_unpolled']:.0%}, and with a polling thread {found['left_polled']:.0%}"
    print(f"Of a message's time, there remains after a dgemm of twice that length: {left}")
    return setting, machine


def inputs(folder: Path) -> dict[str, list[str]]:
    """Write the runs' files, and return each run's overrides."""
    runs = {}
    for name, n, scale in DENSE_RUNS:
        np.save(path := folder / f"{name}.npy", workloads.build(name, n, scale))
        runs[f"{scale:g}·{name}, n = {n}"] = [f"matrix.file={path}"]
    sparse.save_npz(folder / "grid.npz", 0.01 * laplacian(100, 3), compressed=False)
    np.save(folder / "b.npy", np.random.default_rng(0).standard_normal(10**6))
    runs["action, 100³"] = [f"matrix.file={folder / 'grid.npz'}", f"vectors={folder / 'b.npy'}"]
    return runs


def run(hosts: Hosts, slots: list[int], overrides: list[str], folder: Path) -> Any:
    """Start the program as a user does. Return its report, with the most bytes that a host sent."""
    before = np.array([hosts.bytes_sent(host) for host in hosts.names])
    hosts.python(slots, "-m", "psimpi.run", CONFIG, f"output.directory={folder}", *overrides)
    sent = np.array([hosts.bytes_sent(host) for host in hosts.names]) - before
    return json.loads((folder / "report.json").read_text()) | {"bytes": sent.max()}


def quickest(
    hosts: Hosts, slots: list[int], overrides: list[str], folder: Path, rounds: int
) -> Any:
    """Return the seconds of the quickest of some runs, and the result."""
    seconds = min(run(hosts, slots, overrides, folder)["seconds"]["total"] for _ in range(rounds))
    return seconds, np.c_[np.load(folder / "result.npy")]


def overlap(hosts: Hosts, rounds: int) -> None:
    """Print the share of its speed on a free link that the program keeps on the limited one."""
    mbit, machine = calibrate(hosts, OVERLAP_N, summa(hosts, ONE_HOST, OVERLAP_N)[1])
    print(f"\nA dense matrix, n = {OVERLAP_N}, on two hosts; medians of {rounds}")
    print("| f | route | MB sent | their time ÷ the free run's ", end="")
    print(
        "| free link, s | limited, s | speed kept | with start-up and files |\n" + "|---" * 8 + "|"
    )
    with tempfile.TemporaryDirectory() as directory:
        folder = Path(directory)
        np.save(folder / "a.npy", workloads.build("dense", OVERLAP_N))
        for name, function in OVERLAP_RUNS.items():
            overrides = [f"matrix.file={folder / 'a.npy'}", *function]
            reports: dict[float | None, list[Any]] = {None: [], mbit: []}
            for link in [*reports] * rounds:  # in turns, so that both meet the same disturbances
                hosts.limit(link)
                reports[link].append(run(hosts, TWO_HOSTS, overrides, folder / "out"))
            (free, free_total), (limited, total) = (
                [median(r["seconds"][part] for r in runs) for part in ("compute", "total")]
                for runs in reports.values()
            )
            report = reports[None][0]
            share = report["bytes"] / machine.bandwidth / free
            figures = share, free, limited, free / limited, free_total / total
            cells = [name, report["route"], f"{report['bytes'] / 1e6:.0f}"]
            print(f"| {' | '.join([*cells, *(f'{x:.2f}' for x in figures)])} |", flush=True)


def whole_runs(hosts: Hosts, mbit: float, machine: Machine, rounds: int) -> None:
    """Print the seconds. The model knows the run on one host, and the bytes on a free link."""
    print("\n| run | route | MB | one host, s | two hosts, s | model, s | ÷ model | difference |")
    print("|---" * 8 + "|")
    with tempfile.TemporaryDirectory() as directory:
        folder = Path(directory)
        for name, overrides in inputs(folder).items():
            hosts.limit(None)
            one, expected = quickest(hosts, ONE_HOST, overrides, folder / "out", rounds)
            arguments = DRIVERS, "cluster.counted_run", CONFIG, f"output.directory={folder / 'out'}"
            counts = json.loads(hosts.python(ONE_HOST, *arguments, *overrides).splitlines()[-1])
            free = run(hosts, TWO_HOSTS, overrides, folder / "out")
            messages = counts["messages"] + free["matvecs"]
            model = one + machine.waiting(free["bytes"], messages, counts["overlapped"])
            hosts.limit(mbit)
            two, found = quickest(hosts, TWO_HOSTS, overrides, folder / "out", rounds)
            figures, difference = (one, two, model, two / model), relative_error(found, expected)
            cells = [name, free["route"], f"{free['bytes'] / 1e6:.0f}"]
            cells += [*(f"{x:.2f}" for x in figures), f"{difference:.0e}"]
            print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    """Calibrate, and print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="?", choices=["overlap", "summa", "runs"])
    parser.add_argument("--rounds", type=int, default=3, help="of each run of the program")
    options = parser.parse_args()
    with running_hosts() as hosts:
        if options.only in (None, "overlap"):
            overlap(hosts, options.rounds)
        if options.only == "overlap":
            return
        alone = summa(hosts, ONE_HOST, N)
        mbit, machine = calibrate(hosts, N, alone[1])
        if options.only != "runs":
            print(f"\nOne host: dgemm ÷ SUMMA is {alone[2]}")
            for grid in ((1, 2), (2, 1)):
                ours, local, ratio = summa(hosts, TWO_HOSTS, N, *grid)
                share = product_traffic(N, 2)[0] / machine.bandwidth / local
                model = ours / machine.product(N, 2)
                print(
                    f"Two hosts, grid {grid}: {ratio}; the traffic needs {share:.2f} "
                    f"of dgemm's time; SUMMA ÷ model is {model:.2f}"
                )
        if options.only != "summa":
            whole_runs(hosts, mbit, machine, options.rounds)


if __name__ == "__main__":
    main()
