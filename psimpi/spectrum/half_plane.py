"""The paper's assumption: every eigenvalue lies in the open left half-plane.

Cheap sufficient conditions are tried first. If none holds, rank 0 looks for the rightmost
eigenvalue: by the QR algorithm for a small matrix, and by a Krylov method for a large one.
"""

import sys
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.linalg import get_lapack_funcs
from scipy.sparse.csgraph import connected_components

from psimpi.array_types import Array, Sparse
from psimpi.backends.eigensolvers import TOLERANCE, WANTED, Eigensolver, Product, eigensolver
from psimpi.backends.mpi import unlimited
from psimpi.backends.petsc import CHECK_OPTIONS
from psimpi.backends.petsc_errors import guarded
from psimpi.distributed.grid import Grid, own_grid
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.sparse import as_graph, replicated_sparse
from psimpi.errors import InputError
from psimpi.operators.balancing import balancing
from psimpi.spectrum import half_plane_proofs as bounds

# Up to this order one rank finds all eigenvalues, in seconds and tens of megabytes.
SMALL_ORDER = 1200
# The QR algorithm's error in an eigenvalue, relative to the norm of the balanced matrix.
QR_ERROR = 4 * sys.float_info.epsilon
KRYLOV_ERROR = 10 * TOLERANCE
# Relative to the norm. The best is the geometric mean of the extreme eigenvalues' moduli.
CAYLEY_SHIFTS = (1e-2, 1e-4)

UNDECIDED = (
    "Could not establish that every eigenvalue lies in the open left half-plane, as method paper "
    "assumes; method auto needs no such assumption."
)


@dataclass(frozen=True)
class Eigenvalue:
    """A computed eigenvalue, and how far rounding may have moved it."""

    value: complex
    error: float

    @property
    def is_outside(self) -> bool:
        """Whether it lies on or right of the imaginary axis, as far as can be told."""
        return self.value.real >= -self.error

    def __str__(self) -> str:
        real, imag = (x if abs(x) > self.error else 0.0 for x in (self.value.real, self.value.imag))
        text = f"{real:.6g}"
        if imag:
            text = f"{text}{imag:+.6g}i" if real else f"{imag:.6g}i"
        return text if real or not self.error else f"{text} (to within {self.error:.0e})"


# The rightmost eigenvalue from each search, or None for a search that did not converge.
Findings = list[Eigenvalue | None]


def require_left_half_plane(a: DistMatrix) -> str | None:
    """Raise an InputError that names an eigenvalue outside the open left half-plane. Collective.

    One within rounding of the imaginary axis counts as outside. Return None if there is no such
    eigenvalue, and a warning if that could not be settled. The entries must be finite.
    """
    if bounds.discs_lie_left(a):
        return None
    grid, n = a.grid, a.shape[0]
    entries = replicated_sparse(a)
    if entries is not None and grid.decide(lambda: bounds.scaled_discs_lie_left(entries)):
        return None
    solver = eigensolver(grid.comm, a.dtype)
    with guarded(grid.comm, CHECK_OPTIONS):
        if entries is None and n > SMALL_ORDER:
            findings = _search_distributed(a, solver)
        else:
            whole = a.to_numpy(root=0) if entries is None else entries
            findings = grid.decide(lambda: _search_blocks(sparse.csr_array(whole), solver))
    outside = [finding for finding in findings if finding is not None and finding.is_outside]
    if outside:
        raise InputError(
            f"the matrix has the eigenvalue {max(outside, key=lambda found: found.value.real)}, "
            "but method paper needs them all in the open left half-plane; use method auto"
        )
    return UNDECIDED if None in findings else None


def _rightmost(values: Array, errors: Array | float) -> Eigenvalue | None:
    if values.size == 0:
        return None
    errors = np.broadcast_to(errors, values.shape)
    k = np.argmax(values.real + errors)
    return Eigenvalue(complex(values[k]), float(errors[k]))


def _rightmost_converged(values: Array, errors: Array | float) -> Eigenvalue | None:
    """A partly converged search can find an eigenvalue outside, but cannot rule one out."""
    found = _rightmost(values, errors)
    return found if found and (found.is_outside or values.size >= WANTED) else None


def _search_blocks(a: Sparse, solver: Eigensolver) -> Findings:
    """Search the diagonal blocks of the block triangular form, which hold all eigenvalues."""
    _, labels = connected_components(as_graph(a != 0), connection="strong")
    sizes = np.bincount(labels)
    singletons = a.diagonal()[sizes[labels] == 1]
    findings = [_rightmost(singletons, 0.0)] if singletons.size else []
    order = np.argsort(labels, kind="stable")
    a = a[order][:, order]
    for start, stop in pairwise([0, *np.cumsum(sizes)]):
        if stop - start > SMALL_ORDER:
            findings += _search_large(a[start:stop, start:stop], solver)
        elif stop - start > 1:
            findings.append(_search_small(a[start:stop, start:stop].toarray(), solver))
    return findings


def _search_small(a: Array, solver: Eigensolver) -> Eigenvalue | None:
    # SLEPc neither balances a dense matrix nor keeps its products from overflowing.
    B = get_lapack_funcs("gebal", (a,))(a, scale=1)[0]
    norm = np.linalg.norm(B, np.inf)
    unit = max(norm, sys.float_info.min)  # complex division by a subnormal overflows
    return _rightmost(unit * solver.eigenvalues(B / unit), QR_ERROR * norm)


def _search_large(a: Sparse, solver: Eigensolver) -> Findings:
    n, moduli = a.shape[0], abs(a - sparse.diags_array(a.diagonal()))
    scales = _balancing(moduli, own_grid())
    B = sparse.diags_array(1 / scales) @ a @ sparse.diags_array(scales)
    if bounds.scaled_discs_lie_left(B) or any(map(bounds.numerical_range_lies_left, (a, B))):
        return []
    norm = float(abs(B).sum(axis=1).max())
    # The direct search misses a stiff matrix's small eigenvalues; Cayley's misses the large ones.
    direct = _direct_search(Product(n, B.dtype, B.dot), norm, solver)
    cayley = next(
        filter(None, (_cayley_search(B, s * norm, norm, solver) for s in CAYLEY_SHIFTS)), None
    )
    return [*filter(None, (direct, cayley))] or [None]


def _direct_search(a: Product, norm: float, solver: Eigensolver) -> Eigenvalue | None:
    # Convergence is judged relative to the eigenvalue, so shift those near 0 to near 1.
    shifted = Product(a.n, a.dtype, lambda x: a.apply(x) / norm + x)
    return _rightmost_converged(
        norm * (solver.outermost(shifted, "real part") - 1), KRYLOV_ERROR * norm
    )


def _cayley_search(a: Sparse, shift: float, norm: float, solver: Eigensolver) -> Eigenvalue | None:
    """Shift and invert: μ = (λ + σ)/(λ − σ) maps the left half-plane to the unit disc."""
    n = a.shape[0]
    factors = bounds.cheap_factors(a - shift * sparse.eye_array(n))
    if factors is None:
        return None
    transform = Product(n, a.dtype, lambda x: x + 2 * shift * factors.solve(x))
    mu = solver.outermost(transform, "magnitude")
    values = shift * (mu + 1) / (mu - 1)
    sensitivity = 2 * shift * np.abs(mu / (mu - 1) ** 2)  # |μ·dλ/dμ|
    return _rightmost_converged(values, KRYLOV_ERROR * (norm + sensitivity))


def _search_distributed(a: DistMatrix, solver: Eigensolver) -> Findings:
    """Rank 0 iterates; the others join in each product until it sends None. Collective."""
    grid, comm, n = a.grid, unlimited(a.grid.comm), a.shape[0]
    moduli = a.like(np.abs(a.local))
    moduli.local[moduli.on_diagonal()] = 0
    scales = _balancing(moduli, grid)
    norm = grid.max((moduli @ scales / scales + np.abs(a.diagonal())).max())
    del moduli

    def product(x: Array) -> Array:
        return np.asarray(a @ (scales * x) / scales)

    def search() -> Findings:
        operator = Product(n, a.dtype, lambda x: product(comm.bcast(np.array(x))))
        found = _direct_search(operator, norm, solver)
        comm.bcast(None)
        return [found]

    while grid.rank > 0 and (x := comm.bcast(None)) is not None:
        product(x)
    return grid.decide(search)


def _balancing(moduli: DistMatrix | Sparse, grid: Grid) -> Array:
    """Return the diagonal scaling that balances the moduli of the entries off the diagonal."""
    exponents = balancing(moduli, grid, least_gain=0)
    return np.ones(moduli.shape[0]) if exponents is None else np.exp2(exponents)
