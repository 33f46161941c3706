"""Measure a rank's peak memory beside its bound and the dry run's figure, and the growth in n."""

import math
import re
import tempfile
from pathlib import Path

import numpy as np

from cluster import children
from models.references import a1_psi2, relative_error

WORK = {
    "A1": ["matrix.operator=A1"],
    "A2": ["matrix.operator=A2"],
    "A2-small": ["matrix.operator=A2", "matrix.scale=0.01"],
}
N, LARGE, ELL = 4096, 10240, 2


def foreseen(ranks: int, overrides: list[str]) -> float:
    """Return the dry run's megabytes a rank."""
    text = children.python(
        "-m", "psimpi.run", children.CONFIG, *overrides, "--dry-run", f"--ranks={ranks}"
    )
    found = re.search(r"memory: +(\S+) ([MG])B", text)
    assert found is not None
    return float(found[1]) * (1000 if found[2] == "G" else 1)


def peaks(folder: Path) -> None:
    """Print the peak of each workload on 1, 2 and 4 ranks."""
    print("| matrix | ranks | peak MB | bound | dry run | dry run ÷ peak |\n" + "|---" * 6 + "|")
    for name, source in WORK.items():
        for ranks in (1, 2, 4):
            overrides = [*source, f"matrix.n={N}"]
            peak = children.program(ranks, folder, *overrides)["peak_bytes_per_rank"] / 1e6
            bound, dry = (ELL + 8) * 8 * N**2 / ranks / 1e6 + 250, foreseen(ranks, overrides)
            cells = f"{name} | {ranks} | {peak:.0f} | {bound:.0f} | {dry:.0f} | {dry / peak:.2f}"
            print(f"| {cells} |", flush=True)


def growth(folder: Path) -> None:
    """Print how time and memory grow up to ten times the default order."""
    small, large = (children.program(children.CORES, folder, f"matrix.n={n}") for n in (N, LARGE))
    error = relative_error(np.load(folder / "result.npy"), a1_psi2(LARGE))
    print(f"\nA1 from n = {N} to {LARGE}, where the error is {error:.0e}:")
    for what, before, after in [
        ("seconds", small["seconds"]["compute"], large["seconds"]["compute"]),
        ("MB a rank", small["peak_bytes_per_rank"] / 1e6, large["peak_bytes_per_rank"] / 1e6),
    ]:
        print(f"{before:.1f} to {after:.1f} {what}: n^{math.log(after / before, LARGE / N):.2f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as directory:
        peaks(Path(directory))
        growth(Path(directory))
