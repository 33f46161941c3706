"""Time the action on vectors: bench_action.py [laplacian] [gmres] [mfn]. mfn needs SLEPc."""

import math
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres

import children
import long_action
import psimpi
from references import Array
from sparse_models import (
    a2_sparse,
    laplacian,
    laplacian_psi,
    scipy_phi_multiply,
    trial_vectors,
    vector_error,
)

TOL = 1e-10
SIDE = 100  # of 𝒜₂'s grid


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """Return the value and the best time of up to five calls, within about two seconds."""
    times: list[float] = []
    while len(times) < 5 and sum(times) < 2:
        start = time.perf_counter()
        value = work()
        times.append(time.perf_counter() - start)
    return value, min(times)


def one_laplacian(m: int) -> None:
    """Print the rows for one order. It has a process to itself, for the sake of the peak."""
    a = laplacian(m)
    for ell in (1, 2):
        for name, b in trial_vectors(m).items():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", psimpi.AccuracyWarning)  # the estimate is printed
                y, report = psimpi.psi_multiply(a, b, ell, tol=TOL, report=True)
            print(
                f"| {m * m:,} | {ell} | {name} | {report.steps} | {report.seconds.total:.2f} "
                f"| {report.peak_bytes_per_rank / 1e9:.2f} "
                f"| {vector_error(y, laplacian_psi(m, ell, b)):.0e} | {report.error_estimate:.0e} |"
            )


def bench_laplacian() -> None:
    """ψ_ℓ(A)·b for 0.01 × the 2-D Laplacian, against sine transforms."""
    print("| n | ℓ | b | Steps | Seconds | Peak GB | Error | Estimate |\n" + "|---" * 8 + "|")
    for m in (100, 500, 1000):
        print(children.python(__file__, m), end="", flush=True)


def by_gmres(a: Any, ell: int, b: Array, *, preconditioned: bool) -> Array:
    """Solve φ_ℓ(a)·y = b without restarts, with or without the linear start as preconditioner."""
    phi = LinearOperator(a.shape, partial(scipy_phi_multiply, a, ell), dtype=float)
    start = math.factorial(ell - 1) * (ell * sparse.eye_array(len(b)) - a)
    y, failed = gmres(phi, b, rtol=TOL, restart=500, M=start if preconditioned else None)
    if failed:
        raise ArithmeticError("GMRES did not converge")
    return np.asarray(y)


def bench_gmres() -> None:
    """ψ_ℓ(0.01·𝒜₂)·b against GMRES around expm_multiply. The reference is in long double."""
    a, b = 0.01 * a2_sparse(SIDE), trial_vectors(SIDE)["random"]
    print("\n| ℓ | Route | Seconds | Error | Time over ours |\n" + "|---" * 5 + "|")
    for ell in (1, 2):
        ours = partial(psimpi.psi_multiply, a, ell=ell, tol=TOL)
        operator: Any = LinearOperator(a.shape, ours, dtype=float)
        reference = long_action.psi_action(a, ell, operator, b)
        routes: dict[str, Callable[[Array], Array]] = {
            "`psi_multiply`": ours,
            "GMRES": partial(by_gmres, a, ell, preconditioned=False),
            "GMRES, preconditioned by ℓI − A": partial(by_gmres, a, ell, preconditioned=True),
        }
        times = []
        for name, route in routes.items():
            y, seconds = timed(partial(route, b))
            times.append(seconds)
            error = vector_error(y, reference)
            print(f"| {ell} | {name} | {seconds:.3f} | {error:.0e} | {seconds / times[0]:.1f} |")


def bench_mfn() -> None:
    """φ_2(scale·𝒜₂)·b with PETSc on one rank, against SLEPc's MFN."""
    from petsc4py import PETSc
    from slepc4py import SLEPc

    def by_mfn(mat: Any, b: Array) -> Array:
        x, y = mat.createVecs()
        x.setArray(b)
        solver = SLEPc.MFN().create()
        solver.setOperator(mat)
        solver.getFN().setType("phi")
        solver.getFN().setPhiIndex(2)
        solver.setTolerances(TOL, 1000)
        solver.solve(x, y)
        return np.array(y.array_r)

    print("\n| Scale | Route | Seconds | Error |\n" + "|---" * 4 + "|")
    b = trial_vectors(SIDE)["random"]
    for scale in (0.01, 0.1):
        a = scale * a2_sparse(SIDE)
        indices = (index.astype(PETSc.IntType) for index in (a.indptr, a.indices))
        mat = PETSc.Mat().createAIJ(a.shape, csr=(*indices, a.data))
        reference = long_action.phi_action(a, 2, b).astype(float)
        for name, route in {
            "`phi_multiply`, PETSc": partial(psimpi.phi_multiply, mat, b, 2, tol=TOL),
            "`phi_multiply`, SciPy": partial(psimpi.phi_multiply, a, b, 2, tol=TOL),
            "SLEPc's MFN": partial(by_mfn, mat, b),
        }.items():
            y, seconds = timed(route)
            print(f"| {scale} | {name} | {seconds:.3f} | {vector_error(y, reference):.0e} |")


BENCHES = {"laplacian": bench_laplacian, "gmres": bench_gmres, "mfn": bench_mfn}

if __name__ == "__main__":
    for word in sys.argv[1:] or ["laplacian", "gmres"]:
        if word.isdigit():
            one_laplacian(int(word))
        else:
            BENCHES[word]()
