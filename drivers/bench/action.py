"""Time f(A)·b from a bare matrix, beside the best peer at equal accuracy.

The ratio is the peer's time over ours. Errors are relative, in the ∞-norm.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.fft import dst
from scipy.linalg import expm
from scipy.sparse.linalg import LinearOperator, expm_multiply, splu

import psimpi
from bench import action_peers as peers
from bench.action_peers import TOL, Timing, best, best_krylov, measured, psi1_column, timed
from cluster.children import DRIVERS
from models import long_action
from models import sparse_models as models
from models.references import Array

SIDE = 100  # of the 2-D grids
OPTIONS = argparse.Namespace()
COLUMNS = "Work|Route (matvecs)|Seconds|Peer|Peer's seconds|Ratio|Error|Peer's error"


def show(work: str, ours: Timing, peer: Timing | None = None) -> None:
    """Print a row of the table."""
    cells = [work, f"{ours.name} ({ours.steps})", f"{ours.seconds:.3g}"]
    cells += (
        [peer.name, f"{peer.seconds:.3g}", f"{peer.seconds / ours.seconds:.1f}"]
        if peer
        else [""] * 3
    )
    cells += [f"{ours.error:.0e}", f"{peer.error:.0e}" if peer else ""]
    print("|", " | ".join(cells), "|", flush=True)


def random(n: int) -> Array:
    """The vector of most rows."""
    return np.random.default_rng(0).standard_normal(n)


def here(reference: Array, multiply: Callable[..., Any], *arguments: Any, **options: Any) -> Timing:
    """Time a call of ours in this process."""
    (y, report), seconds = timed(partial(multiply, *arguments, tol=TOL, report=True, **options))
    return Timing(report.route, seconds, models.vector_error(y.T, reference.T), report.matvecs)


def apart(
    command: list[Any], call: str, a: Any, b: Array, reference: Array, **variables: str
) -> tuple[Timing, int]:
    """Time `call`, as action_child.py takes it, under `command`. Also return the peak bytes."""
    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        sparse.save_npz(directory / "a.npz", a, compressed=False)
        np.save(directory / "b.npy", b)
        command = [*command, DRIVERS, "bench.action_child", directory, *call.split()]
        subprocess.run(command, env=os.environ | variables, check=True, timeout=1800)
        facts = json.loads((directory / "timing.json").read_text())
        error = models.vector_error(np.load(directory / "y.npy"), reference)
    peak = facts.pop("peak", 0)
    return Timing(**facts, error=error), peak


def on_ranks(ranks: int, call: str, a: Any, b: Array, reference: Array) -> Timing:
    """Time `call` with PETSc, on ranks of one thread."""
    command = [OPTIONS.mpiexec, "-n", str(ranks), OPTIONS.petsc_python]
    return apart(command, call, a, b, reference, OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")[0]


def symmetric_psi1(work: str, a: Any, reference: Array | None = None) -> None:
    """Compare ψ₁(a)·b for a negative definite a; a million unknowns run apart, for the peak."""
    b = random(a.shape[0])
    if reference is None:
        reference = models.long_psi1(a.astype(np.longdouble).dot, abs(a).sum(axis=1).max(), b)
    if len(b) < 10**6:
        ours = here(reference, psimpi.psi_multiply, a, b, 1)
    else:
        ours, peak = apart([sys.executable], "scipy psi 1", a, b, reference)
        work += f" (peak {peak / 1e9:.2f} GB)"
    show(f"ψ₁, {work}", ours, best_krylov(psi1_column, a, b, reference, "hermitian"))


def cube(m: int) -> None:
    """0.01 × the 3-D Laplacian."""
    reference = models.laplacian_psi(m, 1, random(m**3), 3)
    symmetric_psi1(f"Laplacian, {m}³", models.laplacian(m, 3), reference)


def potential(m: int) -> None:
    """The same with a random potential, so that no transform applies."""
    symmetric_psi1(f"Laplacian and potential, {m}³", models.with_potential(m))


def graph() -> None:
    """The exponential of an adjacency matrix. Its Taylor series has no cancellation."""
    a, b = models.graph_with_hubs(SIDE**2), np.abs(random(SIDE**2))
    total = b.astype(np.longdouble)
    for k in range(200, 0, -1):
        total = b + a @ total / k
    reference = total.astype(float)
    peer = measured("`expm_multiply`", partial(expm_multiply, a, b), reference)
    show("exp, graph with hubs, n = 10⁴", here(reference, psimpi.phi_multiply, a, b, 0), peer)


def times() -> None:
    """One trajectory at 50 times."""
    a, b = 0.01 * models.a2_sparse(SIDE), random(SIDE**2)
    states, step = [b], a.astype(np.longdouble) / 49
    while len(states) < 50:
        states.append(long_action.phi_action(step, 0, states[-1]))
    reference = np.array(states, float)
    work = partial(expm_multiply, a, b, start=0, stop=1, num=50)
    peer = measured("`expm_multiply`, `num=50`", work, reference)
    ours = here(reference, psimpi.phi_multiply, a, b, 0, t=np.linspace(0, 1, 50))
    show("exp at 50 times, 0.01·𝒜₂, n = 10⁴", ours, peer)


def etdrk4(h: float) -> None:
    """100 steps for the Allen–Cahn equation. The reference is the same scheme on sine modes."""
    a, z = models.laplacian(SIDE), models.laplacian_spectrum(SIDE)
    start = 8 * models.trial_vectors(SIDE)["smooth"] + 0.1 * random(SIDE**2)
    weights = cache(lambda t, k: t**k * models.scalar_phi(t * z, k).astype(float))
    S = dst(np.eye(SIDE), type=1, norm="ortho")

    def on_modes(vectors: list[Array], t: float) -> Array:
        modes = sum(weights(t, k) * (S @ v.reshape(S.shape) @ S) for k, v in enumerate(vectors))
        return np.asarray(S @ modes @ S).ravel()

    def integrate() -> Array:
        with psimpi.Operator(a) as operator:
            return peers.allen_cahn(
                lambda vectors, t: psimpi.phi_combination(operator, vectors, t=t, tol=TOL), start, h
            )

    reference = peers.allen_cahn(on_modes, start, h)
    work = partial(peers.allen_cahn, partial(peers.augmented_combination, a), start, h)
    peer = measured("`expm_multiply`, augmented", work, reference)
    _, report = psimpi.phi_combination(a, [start] * 4, t=h, tol=TOL, report=True)
    ours = replace(measured(report.route, integrate, reference), steps=report.matvecs)
    show(f"ETDRK4, Allen–Cahn, n = 10⁴, 100 steps of {h}", ours, peer)


def mfn() -> None:
    """φ₂ on a Mat and a Vec, on one rank."""
    a, b = 0.01 * models.a2_sparse(SIDE), random(SIDE**2)
    case = (a, b, long_action.phi_action(a, 2, b).astype(float))
    peer = best([on_ranks(1, f"mfn:{length} phi 2", *case) for length in (15, 30, 60)])
    show("φ₂, 0.01·𝒜₂, n = 10⁴, PETSc", on_ranks(1, "petsc phi 2", *case), peer)


def ranks() -> None:
    """The speed-up of a second rank."""
    b = random(100**3)
    case = ("petsc psi 1", models.laplacian(100, 3), b, models.laplacian_psi(100, 1, b, 3))
    alone = replace(on_ranks(1, *case), name="ours on 1 rank")
    show("ψ₁, Laplacian, 100³, PETSc on 2 ranks", on_ranks(2, *case), alone)


def against_release(work: str, call: str, a: Any, b: Array, reference: Array) -> None:
    """Time a call, and the same in the older release if there is one."""
    case, peer = (f"scipy {call}", a, b, reference), None
    if OPTIONS.release:
        root = OPTIONS.release.resolve()
        peer = apart([root / ".venv/bin/python"], *case, PYTHONPATH=str(root))[0]
        peer = replace(peer, name="the older release")
    show(work, apart([sys.executable], *case)[0], peer)


def stiff(m: int) -> None:
    """0.01 × the 2-D Laplacian. The larger grids leave out two of the four cases."""
    a, vectors = models.laplacian(m), models.trial_vectors(m)
    cases = [(1, "random"), (2, "smooth"), (1, "smooth"), (2, "random")]
    for ell, kind in cases if m == SIDE else cases[:2]:
        work, b = f"ψ{'₀₁₂'[ell]}, Laplacian, {m}², {kind} b", vectors[kind]
        against_release(work, f"psi {ell}", a, b, models.laplacian_psi(m, ell, b))


def corrected_psi1(a: Any, b: Array) -> Array:
    """ψ₁(a)·b by SciPy, corrected with a residual in long double."""
    rough = LinearOperator(a.shape, partial(peers.krylov, psi1_column, a), dtype=float)
    return long_action.psi_action(a, 1, rough, b)


def stiff_a2() -> None:
    """𝒜₂ at two scales."""
    a, b = models.a2_sparse(SIDE), random(SIDE**2)
    against_release("ψ₁, 0.01·𝒜₂, n = 10⁴", "psi 1", 0.01 * a, b, corrected_psi1(0.01 * a, b))
    for scale in (0.01, 0.1):
        reference = long_action.phi_action(scale * a, 2, b).astype(float)
        against_release(f"φ₂, {scale}·𝒜₂, n = 10⁴", "phi 2", scale * a, b, reference)


def convection() -> None:
    """A 3-D matrix that is far from normal."""
    a, b = models.convection_diffusion(40), random(40**3)
    reference = corrected_psi1(a, b)
    peer = best_krylov(psi1_column, a, b, reference, "general")
    show("ψ₁, convection–diffusion, 40³", here(reference, psimpi.psi_multiply, a, b, 1), peer)


def elements() -> None:
    """A pencil. The peer factors the mass matrix, within its time."""
    (a, mass), b = models.linear_elements(SIDE), random(SIDE**2)
    factor = partial(splu, mass.tocsc(), permc_spec="MMD_AT_PLUS_A")
    solve = factor().solve

    def long_product(x: Array) -> Array:
        load = a @ x
        y = solve(load.astype(float)).astype(np.longdouble)
        return np.asarray(y + solve((load - mass @ y).astype(float)))

    def quotient() -> Any:
        factors = factor()
        return LinearOperator(a.shape, lambda x: factors.solve(a @ x), dtype=float)

    def multiply(**options: Any) -> Any:
        with psimpi.Operator(a, mass) as operator:
            return psimpi.psi_multiply(operator, b, 1, **options)

    # No eigenvalue of the mass matrix is below 1/4.
    reference = models.long_psi1(long_product, 4 * abs(a).sum(axis=1).max(), b)
    peer = best_krylov(psi1_column, quotient, b, reference, "general")
    show("ψ₁, P1 elements with mass, n = 10⁴", here(reference, multiply), peer)


def schroedinger() -> None:
    """An imaginary spectrum."""
    a, b = 0.5j * models.laplacian(SIDE), random(SIDE**2).astype(complex)
    reference = models.by_sines(np.exp(0.5j * models.laplacian_spectrum(SIDE)), b)
    taylor = measured("`expm_multiply`", partial(expm_multiply, a, b), reference)
    peer = best([taylor, best_krylov(expm, a, b, reference, "general")])
    show("exp, Schrödinger, n = 10⁴", here(reference, psimpi.phi_multiply, a, b, 0), peer)


def matrix_free() -> None:
    """An operator that gives only its products."""
    a, b = models.laplacian(55, 3), random(55**3)
    free, reference = LinearOperator(a.shape, a.dot, dtype=float), models.laplacian_psi(55, 1, b, 3)
    peer = best_krylov(psi1_column, free, b, reference, "hermitian")
    show("ψ₁, matrix-free Laplacian, 55³", here(reference, psimpi.psi_multiply, free, b, 1), peer)


ROWS: dict[str, Callable[[], None]] = {
    **{f"{row.__name__}-{m}": partial(row, m) for row in (cube, potential) for m in (55, 100)},
    "graph": graph,
    "times": times,
    "etdrk4-mild": partial(etdrk4, 0.01),
    "etdrk4-stiff": partial(etdrk4, 0.1),
    "mfn": mfn,
    "ranks": ranks,
    **{f"stiff-{m}": partial(stiff, m) for m in (SIDE, 500, 1000)},
    "stiff-a2": stiff_a2,
    "variable": lambda: symmetric_psi1("variable coefficients, 40³", models.variable_diffusion(40)),
    "convection": convection,
    "elements": elements,
    "schroedinger": schroedinger,
    "matrix-free": matrix_free,
}


def main() -> None:
    """Print the rows that the command line names, or all."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help=f"rows, or their first words: {', '.join(ROWS)}")
    parser.add_argument("--release", type=Path, help="an older checkout with its own .venv")
    parser.add_argument("--petsc-python", default=DRIVERS.parent / ".venv-petsc/bin/python")
    parser.add_argument("--mpiexec", default="mpiexec", help="the launcher of PETSc's MPI")
    words = set(parser.parse_args(namespace=OPTIONS).words)
    if unknown := words - {*ROWS, *(name.partition("-")[0] for name in ROWS)}:
        parser.error(f"there is no row {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore", psimpi.AccuracyWarning)  # the true error is printed
    print("|", COLUMNS.replace("|", " | "), "|\n" + "|---" * 8 + "|", flush=True)
    for name, row in ROWS.items():
        if not words or words & {name, name.partition("-")[0]}:
            row()


if __name__ == "__main__":
    main()
