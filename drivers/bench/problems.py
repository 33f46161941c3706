"""Noisy inverse problems: our error beside the best that Tikhonov can do, and our time."""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, expm_multiply, lsqr, splu

import psimpi
from bench.action_peers import timed
from cluster.children import DRIVERS, python
from models import sparse_models as models
from models.problem_models import (
    CONSTANT,
    Tikhonov,
    Waveform,
    dense_generator,
    response_matrix,
    with_noise,
)
from models.references import Array
from psimpi import problems

SIDE, T = 30, 0.01
LEVELS, SEEDS = (0.001, 0.01, 0.05), range(10)


def show(*cells: object) -> None:
    """Print a row of a table."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def heading(*cells: str) -> None:
    """Begin a table."""
    print()
    show(*cells)
    print("|---" * len(cells) + "|")


def shapes(*axes: Array) -> dict[str, Array]:
    """A smooth answer and a discontinuous one, at points of the unit square or cube."""
    offsets = np.array([x - centre for x, centre in zip(axes, (0.4, 0.3, 0.5), strict=False)])
    smooth = np.exp(-(offsets**2).sum(axis=0) / 0.03)
    return {"smooth": smooth, "discontinuous": 1.0 * (np.abs(offsets).max(axis=0) < 0.17)}


def interior_points(m: int, axes: int) -> list[Array]:
    """The coordinates of a grid's points."""
    return [x.ravel() for x in np.meshgrid(*[np.arange(1, m + 1) / (m + 1)] * axes)]


def beside_tikhonov() -> None:
    """Our error over Tikhonov's at its best parameter: the median and the worst of ten seeds."""
    stiffness, mass = models.linear_elements(SIDE)
    operators = {
        "Laplacian": (100 * stiffness, None),
        "𝒜₂": (models.a2_sparse(SIDE), None),
        "P1 elements": (100 * stiffness, mass),
    }
    truths, profile = shapes(*interior_points(SIDE, 2)), Waveform.of(2, 1, 7 / T)
    heading("A", "Problem", "Answer", *(f"{level:.1%} noise" for level in LEVELS))
    for name, pencil in operators.items():
        a, op = dense_generator(*pencil), psimpi.Operator(*pencil)
        kinds: dict[str, tuple[Array, Callable[..., Any]]] = {
            "from_average": (
                response_matrix(a, CONSTANT, T) / T,
                partial(problems.from_average, op, T=T),
            ),
            "source": (
                response_matrix(a, profile, T),
                partial(problems.source, op, np.zeros(SIDE**2), T=T, profile=profile),
            ),
            "initial_state": (scipy.linalg.expm(T * a), partial(problems.initial_state, op, T=T)),
        }
        for kind, (forward, solve) in kinds.items():
            tikhonov = Tikhonov(forward)
            for shape, truth in truths.items():
                cells = []
                for level in LEVELS:
                    ratios = [
                        np.linalg.norm(solve(data, noise=level) - truth)
                        / tikhonov.least_error(data, truth)
                        for data in (with_noise(forward @ truth, level, seed) for seed in SEEDS)
                    ]
                    cells.append(f"{np.median(ratios):.2f}, {max(ratios):.2f}")
                show(name, f"`{kind}`", shape, *cells)


def stepper(a: Any, mass: Any, steps: int, damped: int) -> LinearOperator:
    """u(0) ↦ u(T) by Crank–Nicolson. The first `damped` steps are two of backward Euler each."""
    half = T / steps / 2 * a
    factors = splu(sparse.csc_array(mass - half), "MMD_AT_PLUS_A", options={"SymmetricMode": True})
    rights = [mass] * (2 * damped) + [sparse.csr_array(mass + half)] * (steps - damped)

    def forward(u: Array) -> Array:
        for right in rights:
            u = factors.solve(right @ u)
        return u

    def backward(u: Array) -> Array:
        for right in rights:
            u = right @ factors.solve(u)
        return u

    return LinearOperator(a.shape, forward, backward, dtype=float)


def lumped_exponential(a: Any, mass: Any) -> LinearOperator:
    """u(0) ↦ u(T) by `expm_multiply`, which needs the entries and so a lumped mass matrix."""
    generator = sparse.csr_array(sparse.diags_array(T / mass.sum(axis=1)) @ a)
    products = (partial(expm_multiply, x) for x in (generator, sparse.csr_array(generator.T)))
    return LinearOperator(a.shape, *products, dtype=float)


def inverse_diffusion() -> None:
    """IR Tools' problem (Gazzola, Hansen and Nagy): P1 on 128² nodes, Neumann, 0.5% of noise."""
    import skfem
    from skfem.models import laplace, mass

    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, 128)] * 2)
    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    a, m = -sparse.csr_array(laplace.assemble(basis)), sparse.csr_array(mass.assemble(basis))
    x, y = mesh.p
    truth = 0.7 * np.exp(-(((x - 0.4) / 0.12) ** 2) - ((y - 0.5) / 0.15) ** 2)
    truth += np.exp(-(((x - 0.7) / 0.1) ** 2) - ((y - 0.4) / 0.08) ** 2)
    level = 0.005
    data = with_noise(stepper(a, m, 1000, 2) @ truth, level, 0)

    def ours() -> Any:
        with psimpi.Operator(a, m) as operator:
            return problems.initial_state(operator, data, T, noise=level)

    def by_lsqr(forward: Callable[[], LinearOperator]) -> Any:
        return lsqr(forward(), data, atol=0, btol=1.01 * level, iter_lim=60)[0]

    peers = {
        "100 steps of Crank–Nicolson, as in IR Tools": partial(stepper, a, m, 100, 0),
        "10 steps with a damped start": partial(stepper, a, m, 10, 1),
        "`expm_multiply` with a lumped mass": partial(lumped_exponential, a, m),
    }
    heading("Method", "Seconds", "Beside ours", "Error")
    works = {"psimpi": ours} | {f"LSQR, {name}": partial(by_lsqr, f) for name, f in peers.items()}
    times = []
    for name, work in works.items():
        found, seconds = timed(work)
        times.append(seconds)
        error = np.linalg.norm(found - truth) / np.linalg.norm(truth)
        show(name, f"{seconds:.2f}", f"{seconds / times[0]:.1f}", f"{error:.3f}")


def million() -> None:
    """A source on 100³ points with 1% of noise, in this process. The data come from sines."""
    m, level = 100, 0.01
    a, truth = models.laplacian(m, 3), shapes(*interior_points(m, 3))["smooth"]
    z = models.laplacian_spectrum(m, 3)
    response = 2 * models.scalar_phi(z, 1) - models.scalar_phi(z, 2)  # to g(t) = 2 − t
    exact = models.by_sines(response, truth)
    heading("Data", "Route", "Seconds", "Peak, GB", "Error")
    for name, noise in (("exact", None), ("1% noise", level)):
        data, start = with_noise(exact, noise or 0, 0), time.perf_counter()
        found, report = problems.source(
            a, 0 * data, data, 1, lambda t: 2 - t, noise=noise, report=True
        )
        seconds = time.perf_counter() - start
        error = np.linalg.norm(found - truth) / np.linalg.norm(truth)
        peak = report.peak_bytes_per_rank / 1e9
        show(name, report.route, f"{seconds:.1f}", f"{peak:.2f}", f"{error:.1e}")


TABLES = {"million": million, "diffusion": inverse_diffusion, "tikhonov": beside_tikhonov}


def main() -> None:
    """Print the table that the command line names, or each in a process of its own."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", nargs="?", choices=TABLES)
    if table := parser.parse_args().table:
        warnings.simplefilter("error", psimpi.AccuracyWarning)
        TABLES[table]()
    else:
        for name in TABLES:
            print(python(DRIVERS, "bench.problems", name), end="", flush=True)


if __name__ == "__main__":
    main()
