"""Time ψ₂ by class, ours as MPI ranks and the best peer as BLAS threads, and print a table."""

import argparse
import json
import tempfile
import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import scipy.linalg
from scipy import sparse

import psimpi
from cluster import children
from models import workloads
from models.long_action import psi_action
from models.references import Array, a1_psi2, relative_error

QUICK, EIGH, TRIDIAGONAL = "SciPy quick", "eigh", "eigh_tridiagonal"
WORK = [
    *[(name, 2500, (0.01, 1, 100), EIGH) for name in ("2-D", "Neumann", "elements", "graph")],
    ("3-D", 2744, (0.01, 1, 100), EIGH),
    ("A1", 2500, (0.01, 0.1, 1), TRIDIAGONAL),
    ("A2", 2500, (0.01, 0.04, 0.06, 0.1, 1), QUICK),
    ("symmetric", 2048, (1,), EIGH),
    ("dense", 2048, (1,), QUICK),
    ("dense-slow", 2048, (1,), QUICK),
    ("orsirr_1.mtx", 1030, (1,), QUICK),
]
LONGEST_SERIES = 3e4  # the norm up to which the long double reference takes a few seconds


def judge(name: str, scale: float, a: Array, ours: Array) -> Callable[[Array], float] | None:
    """Return the error measure against an independent reference, where there is one."""
    if name == "A1" and scale == 1:
        exact = a1_psi2(len(a))
        return lambda x: relative_error(x, exact)
    is_sparse = np.count_nonzero(a) < a.size / 10
    if -a.diagonal().min() > (LONGEST_SERIES if is_sparse else 100):
        return None
    v = np.random.default_rng(2).standard_normal((len(a), 1))
    image = psi_action(sparse.csr_array(a) if is_sparse else a, 2, ours, v)
    return lambda x: relative_error(x @ v, image)


def compare(name: str, scale: float, a: Array, peer: str, rounds: int) -> None:
    """Print a row, from the best of some rounds in which the two take turns."""
    ours, loose, theirs = [], [], []
    with tempfile.TemporaryDirectory() as directory:
        folder = Path(directory)
        source, target = folder / "a.npy", folder / "peer.npy"
        np.save(source, a)
        masses = ["elements"] * (name == "elements")
        for _ in range(rounds):
            report = children.program(children.CORES, folder, f"matrix.file={source}", "tol=1e-10")
            loose.append(report["seconds"]["compute"])
            report = children.program(children.CORES, folder, f"matrix.file={source}")
            ours.append(report["seconds"]["compute"])
            printed = children.python(
                children.DRIVERS, "bench.peers", peer, source, target, *masses
            )
            theirs.append(json.loads(printed)["seconds"])
        x, y = np.load(folder / "result.npy"), np.load(target)
    error = judge(name, scale, a, x)
    cells = [f"{name}, {len(a)}", f"{scale:g}", report["route"], f"{min(ours):.2f}", peer]
    cells += [f"{min(theirs):.2f}", f"{min(theirs) / min(ours):.1f}"]
    cells.append(f"{min(ours) / min(loose):.1f}")
    cells += (
        [f"{error(x):.0e}", f"{error(y):.0e}"] if error else ["", f"({relative_error(y, x):.0e})"]
    )
    print(f"| {' | '.join(cells)} |", flush=True)


def calls() -> None:
    """Time a Python call for a list of orders."""
    a, bordered = workloads.build("dense", 200), np.eye(800, k=200)
    bordered[:200, :200] = a
    both = partial(psimpi.phi, a, [0, 1, 2, 3]), partial(scipy.linalg.expm, bordered)
    ours, theirs = (1e3 * min(timeit.repeat(call, number=1, repeat=20)) for call in both)
    print(f"\nφ₀ to φ₃, n = 200: {ours:.3g} ms, or {theirs / ours:.2g}× one augmented expm")


def main() -> None:
    """Run the workloads that the command line picks."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="names of classes, calls or summa (default: all)")
    parser.add_argument("--matrices", type=Path, help="the directory that holds orsirr_1.mtx")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--patience", type=float, help="has no effect: every peer here is quick")
    options = parser.parse_args()
    print(
        "| class, n | scale | route | s | peer | peer's s | ratio | gain | error | peer's error |"
    )
    print("|---" * 10 + "|")
    for name, n, scales, peer in WORK:
        is_wanted = not options.only or name in options.only
        for scale in (
            scales if is_wanted and (options.matrices or name in workloads.CLASSES) else ()
        ):
            compare(
                name, scale, workloads.build(name, n, scale, options.matrices), peer, options.rounds
            )
    if not options.only or "calls" in options.only:
        calls()
    if not options.only or "summa" in options.only:
        printed = children.python(children.DRIVERS, "bench.summa_rate", 3072, ranks=children.CORES)
        summa, local, _ = json.loads(printed).values()
        print(f"\nSUMMA, n = 3072: {summa:.3f} s; local dgemm: {local:.3f} s; {local / summa:.3f}")


if __name__ == "__main__":
    main()
