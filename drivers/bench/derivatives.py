"""Time the derivatives beside their functions, SciPy's `expm_frechet`, and matfree. One core."""

import argparse
import importlib.util
import time
import warnings
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse

import psimpi
from bench.problems import heading, show
from bench.survey import least_time
from cluster.children import DRIVERS, python
from models import sparse_models as models
from models import workloads
from models.references import Array, relative_error

FUNCTIONS = (("phi", 0), ("phi", 2), ("psi", 1), ("psi", 2))


def best(work: Any, rounds: int = 3) -> tuple[float, Any]:
    """Return the least time of some rounds, and the result."""
    return min((least_time(work) for _ in range(rounds)), key=lambda found: found[0])


def matrices(n: int) -> dict[str, Array]:
    """Dense classes, and one that the function itself takes as sparse."""
    rng = np.random.default_rng(n)
    gaussian = rng.standard_normal((n, n)) / n**0.5
    return {
        "Gaussian": gaussian,
        "dense": workloads.build("dense", n),
        "dense-slow": workloads.build("dense-slow", n),
        "symmetric": workloads.build("symmetric", n),
        "i·Hermitian": 10j * (gaussian + gaussian.T),
        "0.01·A2": workloads.build("A2", round(n**0.5) ** 2, 0.01),
    }


def whole() -> None:
    """The derivative's time over the function's, and SciPy's over ours for exp."""
    names = [f"{'ψ' if f == 'psi' else 'φ'}{'₀₁₂'[ell]}" for f, ell in FUNCTIONS]
    heading(
        "A",
        "n",
        *(f"{x} ÷ its function" for x in names),
        "`expm_frechet` ÷ ours",
        "Their difference",
    )
    for n in (50, 200, 700):
        for name, a in matrices(n).items():
            e, cells = np.random.default_rng(0).standard_normal(a.shape), []
            for function, ell in FUNCTIONS:
                plain = best(partial(getattr(psimpi, function), a, ell), 2)[0]
                seconds, pair = best(partial(getattr(psimpi, f"{function}_frechet"), a, e, ell), 2)
                cells.append(f"{seconds / plain:.1f}")
                if not ell:
                    theirs, (_, slope) = best(partial(scipy.linalg.expm_frechet, a, e), 2)
                    peer = f"{theirs / seconds:.1f}", f"{relative_error(pair[1], slope):.0e}"
            show(name, len(a), *cells, *peer)


def large() -> dict[str, tuple[Any, Any, complex]]:
    """Matrices of about 10⁵ unknowns in 3-D, with any mass matrix and a time."""
    stiffness, mass, _ = models.tetrahedra(47)
    return {
        "Laplacian": (models.laplacian(47, 3), None, 1.0),
        "Laplacian, t = 10": (models.laplacian(47, 3), None, 10.0),
        "variable coefficients": (models.variable_diffusion(47), None, 1.0),
        "convection": (models.convection_diffusion(47), None, 1.0),
        "Schrödinger": (models.with_potential(47), None, 1j),
        "elements with mass": (stiffness, mass, 0.02),
    }


def gradients() -> None:
    """A gradient's time over its action's, from a bare matrix, for random w and b."""
    heading("A", "Function", "Route", "Seconds", "÷ its action", "Estimate")
    for name, (a, mass, t) in large().items():
        w, b = np.random.default_rng(0).standard_normal((2, a.shape[0]))

        def call(what: str, *arguments: Any, a: Any = a, mass: Any = mass, t: complex = t) -> Any:
            given = a if mass is None else psimpi.Operator(a, mass)
            return getattr(psimpi, what)(given, *arguments, t=t, report=True)[1]

        for function, ell in [("phi", 0), ("psi", 1)][: 1 + (not t.imag and name != "convection")]:
            rounds = 3 if mass is None else 1
            action = best(partial(call, f"{function}_multiply", b, ell), rounds)[0]
            seconds, report = best(partial(call, f"{function}_gradient", w, b, ell), rounds)
            label = "ψ₁" if ell else "exp"
            show(
                name,
                label,
                report.route,
                f"{seconds:.2f}",
                f"{seconds / action:.1f}",
                f"{report.error_estimate:.0e}",
            )


def million() -> None:
    """A gradient on 100³ points, checked along A itself by sine transforms."""
    a, z = models.laplacian(100, 3), models.laplacian_spectrum(100, 3)
    heading("Unknowns", "t", "Seconds", "Peak, GB", "Error of ⟨G, A⟩")
    for t in (1.0, 30.0):
        b, start = np.random.default_rng(0).random(a.shape[0]), time.perf_counter()
        found, report = psimpi.phi_gradient(a, b, b, 0, t=t, report=True)
        seconds, exact = time.perf_counter() - start, b @ models.by_sines(t * z * np.exp(t * z), b)
        error = abs(found.data @ a.data / exact - 1)
        show("100³", t, f"{seconds:.1f}", f"{report.peak_bytes_per_rank / 1e9:.2f}", f"{error:.0e}")


def beside_matfree() -> None:
    """The gradient of wᵀ·exp(A)·b by matfree's Lanczos process, just deep enough to match ours.

    Its compilation and the search for that depth are not timed.
    """
    import jax
    from matfree import decomp, funm

    jax.config.update("jax_enable_x64", val=True)
    heading("A", "Seconds", "matfree's depth", "Its seconds", "Ratio", "Their difference")
    for name, a in {
        "Laplacian": models.laplacian(47, 3),
        "variable coefficients": models.variable_diffusion(30),
    }.items():
        entries, (w, b) = (
            sparse.coo_array(a),
            np.random.default_rng(0).standard_normal((2, a.shape[0])),
        )
        seconds, ours = best(partial(psimpi.phi_gradient, entries, w, b, 0))

        def product(x: Any, values: Any, entries: Any = entries) -> Any:
            return jax.ops.segment_sum(
                values * x[entries.col], entries.row, len(x), indices_are_sorted=True
            )

        for depth in range(60, 400, 20):
            steps = decomp.tridiag_sym(depth, reortho="none")
            apply = funm.funm_lanczos_sym(funm.dense_funm_pade_exp(), steps)

            # A Lanczos process sees only symmetric changes of A, so those are compared.
            gradient = jax.jit(
                jax.grad(lambda values, f=apply, w=w, b=b: w @ f(product, b, values))
            )
            theirs = sparse.coo_array(
                (np.array(gradient(entries.data)), (entries.row, entries.col))
            )
            gap = abs((theirs + theirs.T) - (ours + ours.T)).max() / abs(ours + ours.T).max()
            if gap < 1e-9:
                break
        own = best(lambda f=gradient, x=entries.data: f(x).block_until_ready())[0]
        show(
            f"{name}, n = {a.shape[0]}",
            f"{seconds:.2f}",
            depth,
            f"{own:.2f}",
            f"{own / seconds:.1f}",
            f"{gap:.0e}",
        )


TABLES = {"whole": whole, "gradients": gradients, "million": million, "matfree": beside_matfree}


def main() -> None:
    """Print the table that the command line names, or each in a process of its own."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", nargs="?", choices=TABLES)
    if table := parser.parse_args().table:
        warnings.simplefilter("ignore", psimpi.AccuracyWarning)  # the tables show the errors
        TABLES[table]()
        return
    for name in TABLES:
        if name == "matfree" and not importlib.util.find_spec("matfree"):
            print("\nmatfree is not installed; `pip install matfree` adds its table.")
        else:
            print(python(DRIVERS, "bench.derivatives", name), end="", flush=True)


if __name__ == "__main__":
    main()
