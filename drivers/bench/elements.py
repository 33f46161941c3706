"""Time linear elements on tetrahedra, with a mass matrix, beside a scripted shift and invert.

The script is Lanczos's process with SciPy's conjugate gradients and the diagonal. It also makes the
manufactured solution u = w + exp(tM⁻¹A)·b, whose source is −M⁻¹A·w. Each of our runs is a process
of its own, from the bare matrices on, and its peak is summed over its ranks.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import eigh_tridiagonal
from scipy.sparse.linalg import cg

import psimpi
from bench.action_child import mat_of, vec_of
from bench.action_peers import TOL, timed
from cluster.children import DRIVERS
from models.references import Array
from models.sparse_models import tetrahedra, vector_error

T = 0.02
GRADINGS = {"uniform": 1.0, "graded": 20.0}
SETTINGS = ((25.0, 1e-10), (25.0, 1e-12), (10.0, 1e-10))  # the script's shift, and its solves' rtol
COLUMNS = "Mesh|Work|Matrices|Solver (steps)|Seconds|Script's seconds|Ratio|Peak, GB|Error"


def solved(matrix: Any, b: Array, rtol: float) -> Array:
    """By conjugate gradients with the diagonal."""
    return np.asarray(cg(matrix, b, rtol=rtol, M=sparse.diags_array(1 / matrix.diagonal()))[0])


def script(a: Any, mass: Any, b: Array, shift: float, rtol: float, tol: float = TOL) -> Array:
    """exp(T·M⁻¹A)·b by Lanczos's process on (M − T·A/shift)⁻¹·M, in M's inner product."""
    matrix, size = sparse.csr_array(mass - T / shift * a), np.sqrt(b @ (mass @ b))
    basis, alphas, betas, earlier = [b / size], [], [0.0], np.zeros(0)
    while True:
        weighted = mass @ basis[-1]
        w = solved(matrix, weighted, rtol)
        alphas.append(w @ weighted)
        w -= alphas[-1] * basis[-1] + betas[-1] * basis[max(len(basis) - 2, 0)]
        s, vectors = eigh_tridiagonal(alphas, betas[1:])
        weights = vectors @ (np.exp(shift * (1 - 1 / s)) * vectors[0])
        change = np.linalg.norm(weights - np.append(earlier, 0))
        if change < tol * np.linalg.norm(weights) or len(basis) == 80:
            return np.asarray(size * sum(c * v for c, v in zip(weights, basis, strict=True)))
        betas.append(np.sqrt(w @ (mass @ w)))
        basis.append(w / betas[-1])
        earlier = weights


def child(folder: Path, work: str, library: str) -> None:
    """Time one call, and leave its result and figures in the folder."""
    a, mass = (sparse.load_npz(folder / f"{name}.npz") for name in ("a", "mass"))
    vectors: Any = [
        np.load(folder / f"{name}.npy") for name in (("b",) if work == "exp" else ("u0", "uT"))
    ]
    gather: Any = lambda x: [x]  # noqa: E731
    if library == "PETSc":
        vectors = [*map(vec_of, vectors)]
        a, mass, gather = (
            mat_of(a, vectors[0]),
            mat_of(mass, vectors[0]),
            vectors[0].getComm().tompi4py().allgather,
        )

    def call() -> Any:
        with psimpi.Operator(a, mass) as operator:
            if work == "exp":
                return psimpi.phi_multiply(operator, vectors[0], 0, t=T, report=True)
            return psimpi.problems.constant_source(operator, *vectors, T, report=True)  # type: ignore[call-overload]

    warnings.simplefilter("ignore", psimpi.AccuracyWarning)  # the parent prints the true error
    (y, report), seconds = timed(call, lambda own: max(gather(own)))
    pieces = gather(y if library == "SciPy" else np.array(y.array_r))
    if library == "SciPy" or vectors[0].getComm().rank == 0:
        np.save(folder / "y.npy", np.concatenate(pieces))
        solver = f"{report.solver} ({report.matvecs})"
        print(json.dumps([solver, seconds, report.peak_bytes_per_rank * report.ranks]))


def compare(m: int, mesh: str, launchers: dict[str, list[Any]], folder: Path) -> None:
    """Print the rows for one mesh. A large one gives the script only its first setting."""
    a, mass, (x, y, z) = tetrahedra(m, GRADINGS[mesh])
    b = np.exp(
        -30 * ((x - 0.4) ** 2 + (y - 0.5) ** 2 + (z - 0.7) ** 2)
    ) + 0.1 * np.random.default_rng(0).standard_normal(m**3)
    steady, is_small = (
        np.cos(np.pi * x) * np.cos(2 * np.pi * y) + z * z * (3 - 2 * z),
        m**3 < 200_000,
    )
    trials = []
    for setting in SETTINGS if is_small else SETTINGS[:1]:
        start, found = time.perf_counter(), script(a, mass, b, *setting)
        trials.append((time.perf_counter() - start, found))
    exact = script(a, mass, b, 25.0, 1e-14, 1e-13) if is_small else found
    theirs = min((max(vector_error(found, exact), 10 * TOL), seconds) for seconds, found in trials)[
        1
    ]
    for name, matrix in {"a": a, "mass": mass}.items():
        sparse.save_npz(folder / f"{name}.npz", matrix, compressed=False)
    for name, vector in {"b": b, "u0": steady + b, "uT": steady + exact}.items():
        np.save(folder / f"{name}.npy", vector)
    for work, answer in {"exp": exact, "source": -solved(mass, a @ steady, 1e-15)}.items():
        for label, launcher in launchers.items():
            command = [
                *launcher,
                DRIVERS,
                "bench.elements",
                "--child",
                folder,
                work,
                label.split()[0],
            ]
            one_thread = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
            printed = subprocess.check_output([*map(str, command)], env=one_thread, timeout=3600)
            solver, seconds, peak = json.loads(printed)
            error = vector_error(np.load(folder / "y.npy"), answer)
            beside = [f"{theirs:.3g}", f"{theirs / seconds:.1f}"] if work == "exp" else ["", ""]
            cells = f"{mesh}, {m}³", work, label, solver, f"{seconds:.3g}", *beside
            print("|", " | ".join(cells), f"| {peak / 1e9:.2f} | {error:.0e} |", flush=True)


def main() -> None:
    """Print the table. Run it on one BLAS thread."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sides", nargs="*", type=int, default=[35, 100], help="nodes along an edge")
    parser.add_argument("--mesh", choices=list(GRADINGS), help="skip the other one")
    parser.add_argument("--petsc-python", default=DRIVERS.parent / ".venv-petsc/bin/python")
    parser.add_argument(
        "--mpiexec", help="the launcher of PETSc's MPI; without it, only SciPy runs"
    )
    parser.add_argument("--child", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        child(Path(options.child[0]), *options.child[1:])
        return
    launchers: dict[str, list[Any]] = {"SciPy": [sys.executable]}
    for ranks in (1, 2) if options.mpiexec else ():
        launchers[f"PETSc on {ranks}"] = [options.mpiexec, "-n", ranks, options.petsc_python]
    print("|", COLUMNS.replace("|", " | "), "|\n" + "|---" * 9 + "|", flush=True)
    with tempfile.TemporaryDirectory() as directory:
        run = partial(compare, launchers=launchers, folder=Path(directory))
        for m in options.sides:
            for mesh in [options.mesh] if options.mesh else GRADINGS:
                run(m, mesh)


if __name__ == "__main__":
    main()
