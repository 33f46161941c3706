"""`--check`: list the libraries in use, and run a self-test."""

import platform

import mpi4py
import numpy as np
import scipy
from mpi4py import MPI
from scipy import sparse

from psimpi import __version__, phi, psi
from psimpi.backends import blas, kernels
from psimpi.backends.compensated import accurate_product
from psimpi.backends.mpi import together
from psimpi.backends.petsc import start_petsc, start_slepc
from psimpi.cli.console import Console
from psimpi.distributed.grid import Grid
from psimpi.distributed.matrix import DistMatrix
from psimpi.errors import NumericalError

_ORDER = 200  # large enough to exercise the sparse polynomial and the low-rank doublings
_TOLERANCE = 1e-13


def check(world: MPI.Intracomm, warnings: tuple[str, ...]) -> None:
    """Print rank 0's libraries, and run the self-test on all ranks. Collective."""
    console = Console(speaks=world.rank == 0)
    vendor, version = MPI.get_vendor()
    petsc, slepc = start_petsc(world), start_slepc(world)
    pools = blas.libraries()
    found = [
        ("psimpi", f"{__version__} on Python {platform.python_version()}"),
        ("wheels", f"NumPy {np.__version__}, SciPy {scipy.__version__}"),
        ("MPI", f"{vendor} {_dotted(version)}, mpi4py {mpi4py.__version__}, ranks: {world.size}"),
        *(("BLAS", _describe(pool)) for pool in pools),
        *([] if pools else [("BLAS", "not one whose threads can be seen or set")]),
        (
            "C kernel",
            "compiled" if kernels.library() else "absent: most routes are slower",
        ),
        ("PETSc", _dotted(petsc.Sys.getVersion()) if petsc else "absent: SciPy stands in"),
        ("SLEPc", _dotted(slepc[1].Sys.getVersion()) if slepc else "absent: SciPy stands in"),
    ]
    for name, text in found:
        console.say(f"{name + ':':11}{text}")
    for warning in warnings:
        console.warn(warning)
    with together(world):
        _check_compensated_arithmetic()
    error = _self_test(world)
    if not error <= _TOLERANCE:
        raise NumericalError(
            f"the self-test is off by {error:.1e}, so this BLAS or MPI computes wrongly; "
            "try NumPy's and SciPy's own wheels"
        )
    console.say(f"self-test: passed, with an error of {error:.1e}")


def _check_compensated_arithmetic() -> None:
    """Raise NumericalError unless results that need twice the precision are exact."""
    e, tiny = 2.0**-30, np.array([2.0**-1022])
    if not (tiny / 2).view(np.uint64).all():
        raise NumericalError(
            "this process flushes subnormal numbers to 0, as it does once a library that was "
            "linked with -ffast-math is loaded; rebuild that library without the flag"
        )
    # Double precision loses the e² of the first product, and the 1 beside 2⁶⁰.
    row = sparse.csr_array([[1 + e, -1, 0, 0, 0], [0, 0, 2.0**60, 1, -(2.0**60)]])
    x = np.array([1 - e, 1, 1, 1, 1])
    passed = all(
        np.array_equal(accurate_product(c * row, x), [-c * e * e, c]) for c in (1.0, 1 + 1j)
    )
    # The eigenvalues are 0 and −3·2²⁴, and each of the doublings costs a bit.
    limit = phi(2.0**24 * np.array([[-1, 2], [1, -2]]), 0)
    if not (passed and np.abs(limit - np.array([[2, 2], [1, 1]]) / 3).max() <= _TOLERANCE):
        raise NumericalError(
            "the self-test of compensated arithmetic failed, so the compiler has reordered sums in "
            "the C kernels; install again without -ffast-math, -Ofast or the like in CFLAGS"
        )


def _self_test(world: MPI.Intracomm) -> float:
    """Return the error of ψ₂ of a second difference, whose eigenvectors are sines. Collective."""
    n, k = _ORDER, np.arange(1, _ORDER + 1)
    a = 1e4 * (np.eye(n, k=1) - 2 * np.eye(n) + np.eye(n, k=-1))
    z = -4e4 * np.sin(np.pi * k / (2 * n + 2)) ** 2
    sines = np.sqrt(2 / (n + 1)) * np.sin(np.pi * np.outer(k, k) / (n + 1))
    # ψ₂(z) + z is bounded, so the eigenvectors' rounding is not magnified.
    exact = sines * (z * np.expm1(z) / (np.expm1(z) - z)) @ sines - a
    with Grid(world) as grid:
        A = DistMatrix.from_numpy(a, grid)
        # With shortcuts it takes sparse solves, and without them dense products.
        values = (psi(A, 2, shortcuts=flag).to_numpy(None) for flag in (True, False))
        gap = np.max([np.abs(value - exact).sum(axis=1) for value in values])
        return grid.max(gap / np.abs(exact).sum(axis=1).max())


def _describe(pool: dict[str, object]) -> str:
    kernel = f" ({pool['architecture']})" if pool.get("architecture") else ""
    return f"{pool['internal_api']} {pool['version']}{kernel}, threads: {pool['num_threads']}"


def _dotted(version: tuple[int, ...]) -> str:
    return ".".join(map(str, version))
