"""Large sparse matrices, and their functions by routes that share no code with psimpi."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy.fft
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

from models.references import Array


def second_difference(m: int) -> Any:
    """tridiag(1, −2, 1) of order m."""
    return sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(m, m), format="csr")


def laplacian(m: int, axes: int = 2) -> Any:
    """0.01 × the Laplacian on the unit square or cube, with m interior points along each axis."""
    return _on_grid([0.01 * (m + 1) ** 2 * second_difference(m)] * axes)


def _on_grid(lines: list[Any]) -> Any:
    return sparse.csr_array(reduce(partial(sparse.kronsum, format="csr"), lines))


def second_difference_spectrum(m: int) -> Array:
    """The eigenvalues of second_difference(m) in long double, in the sine transform's order."""
    angles = np.arange(1, m + 1) * np.arccos(np.longdouble(-1)) / (2 * m + 2)
    return np.asarray(-4 * np.sin(angles) ** 2)


def laplacian_spectrum(m: int, axes: int = 2) -> Array:
    """The eigenvalues of laplacian(m, axes), in the shape of the grid."""
    return reduce(np.add.outer, [0.01 * (m + 1) ** 2 * second_difference_spectrum(m)] * axes)


def by_sines(values: Array, b: Array) -> Array:
    """Multiply each sine mode of b by its value, in long double."""
    modes = scipy.fft.dstn(b.astype(np.result_type(b, np.longdouble)).reshape(values.shape), type=1)
    y = scipy.fft.idstn(values * modes, type=1)
    return np.asarray(y, complex if np.iscomplexobj(y) else float).ravel()


def scalar_phi(z: Array, ell: int) -> Array:
    """φ_ℓ of each entry, in long double, for small ℓ."""
    z = z.astype(np.result_type(z, np.longdouble))
    small = np.abs(z) < 1
    near, far = np.where(small, z, 0), np.where(small, 1, z)
    series, closed = np.ones_like(z), np.exp(far)
    for k in range(ell + 22, ell, -1):
        series = 1 + series * near / k
    for k in range(ell):
        closed = (closed - np.longdouble(1) / math.factorial(k)) / far
    return np.where(small, series / math.factorial(ell), closed)


def laplacian_psi(m: int, ell: int, b: Array, axes: int = 2) -> Array:
    """ψ_ℓ(laplacian(m, axes))·b, by sine transforms in long double."""
    return by_sines(1 / scalar_phi(laplacian_spectrum(m, axes), ell), b)


def long_psi1(product: Callable[[Array], Array], reach: float, b: Array) -> Array:
    """ψ₁(A)·b by Chebyshev's series in long double, for a spectrum in [−reach, 0]."""
    count, half = int(9 * math.sqrt(reach)) + 40, np.longdouble(reach) / 2
    nodes = np.cos((np.arange(count) + 0.5) * np.arccos(np.longdouble(-1)) / count)
    weights = scipy.fft.dct(1 / scalar_phi(half * (nodes - 1), 1)) / count
    degree = np.flatnonzero(np.abs(weights) > 1e-17 * reach)[-1]
    before = b.astype(np.longdouble)
    term = before + product(before) / half
    total = weights[0] / 2 * before + weights[1] * term
    for weight in weights[2 : degree + 1]:
        before, term = term, 2 * (term + product(term) / half) - before
        total += weight * term
    return np.asarray(total, float)


def with_potential(m: int) -> Any:
    """laplacian(m, 3), less a random diagonal from [0, 10]."""
    potential = np.random.default_rng(1).uniform(0, 10, m**3)
    return sparse.csr_array(laplacian(m, 3) - sparse.diags_array(potential))


def variable_diffusion(m: int) -> Any:
    """0.01·∇·(k∇) on m³ interior points, with a random k from [0.1, 10] on each edge."""
    step = sparse.eye_array(m + 1, m) - sparse.eye_array(m + 1, m, k=-1)
    same = sparse.eye_array(m)
    slopes = [
        reduce(sparse.kron, [step if k == axis else same for k in range(3)]) for axis in range(3)
    ]
    gradient = sparse.vstack(slopes, format="csr")
    k = 10 ** np.random.default_rng(2).uniform(-1, 1, gradient.shape[0])
    return sparse.csr_array(gradient.T @ sparse.diags_array(-0.01 * (m + 1) ** 2 * k) @ gradient)


def convection_diffusion(m: int) -> Any:
    """0.01·(Δ − 10x·∂x − 30y·∂y − 60z·∂z) on m³ interior points."""
    second, drift = (m + 1) ** 2 * second_difference(m), _drift(m)
    return _on_grid([0.01 * (second - speed * drift) for speed in (10, 30, 60)])


def _drift(m: int) -> Any:
    central = sparse.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(m, m))
    return sparse.diags_array(np.arange(1, m + 1) / 2) @ central


def linear_elements(m: int) -> tuple[Any, Any]:
    """laplacian(m) and its P1 mass matrix on right triangles, both over the area of a cell."""
    up = sparse.eye_array(m, k=1)
    edges = sparse.kronsum(up, up) + sparse.kron(up, up)
    return laplacian(m), sparse.csr_array((6 * sparse.eye_array(m * m) + edges + edges.T) / 12)


def graph_with_hubs(n: int) -> Any:
    """The adjacency matrix of a graph whose new nodes join three others, chosen by degree."""
    rng, ends = np.random.default_rng(3), [0, 1]
    for node in range(2, n):
        for other in {ends[k] for k in rng.integers(len(ends), size=3)}:
            ends += [node, other]
    half = sparse.coo_array((np.ones(len(ends) // 2), (ends[::2], ends[1::2])), shape=(n, n))
    return sparse.csr_array(half + half.T)


def a2_sparse(m: int) -> Any:
    """𝒜₂ on m×m interior points."""
    second, drift = (m + 1) ** 2 * second_difference(m), _drift(m)
    return sparse.csr_array(sparse.kronsum(second - 10 * drift, second - 100 * drift))


def trial_vectors(m: int) -> dict[str, Array]:
    """A random vector on the m×m grid, and a smooth one that is no eigenvector."""
    x = np.arange(1, m + 1) / (m + 1)
    smooth = np.outer(x * (1 - x), x * (1 - x) * np.exp(x)).ravel()
    return {"random": np.random.default_rng(0).standard_normal(m * m), "smooth": smooth}


def scipy_phi_multiply(a: Any, ell: int, b: Array) -> Array:
    """φ_ℓ(a)·b for ℓ ≥ 1, from the exponential of the matrix bordered by b."""
    n, size = len(b), math.fsum(np.abs(b)) or 1.0  # scaled, or b would raise the norm
    border = sparse.csr_array(np.outer(b / size, np.eye(1, ell)))
    bordered = sparse.block_array([[a, border], [None, sparse.eye_array(ell, k=1)]], format="csr")
    return np.asarray(size * expm_multiply(bordered, np.eye(1, n + ell, n + ell - 1)[0])[:n])


def vector_error(y: Array, reference: Array) -> float:
    """The largest relative error of a column, in the ∞-norm."""
    if y.shape != reference.shape:
        raise ValueError(f"the shapes differ: {y.shape} and {reference.shape}")
    return float(np.max(np.abs(y - reference).max(axis=0) / np.abs(reference).max(axis=0)))


def tetrahedra(m: int, grading: float = 1.0) -> tuple[Any, Any, Array]:
    """−K, M and the nodes of linear elements on the unit cube, with insulated walls.

    Each cell of the m³ grid has six tetrahedra round its diagonal. The cells' sides grow by the
    factor `grading` from one wall to the other.
    """
    sides = grading ** np.linspace(0, 1, m - 1)
    sides /= sides.sum()
    h = np.meshgrid(sides, sides, sides, indexing="ij", sparse=True)
    volume, strides = h[0] * h[1] * h[2] / 6, np.array([m * m, m, 1])
    stiffness, mass = (defaultdict(lambda: np.zeros((m, m, m))) for _ in range(2))  # type: ignore[var-annotated]

    def add(bands: Any, row: Array, column: Array, values: Array) -> None:
        # A band of SciPy's is indexed by its column.
        cells = tuple(slice(k, k + m - 1) for k in column)
        bands[int((column - row) @ strides)][cells] += values

    for axes in itertools.permutations(range(3)):
        corners = np.vstack([np.zeros(3, int), np.cumsum(np.eye(3, dtype=int)[[*axes]], axis=0)])
        for p, q in itertools.product(range(4), repeat=2):
            add(mass, corners[p], corners[q], volume / 20 * (1 + (p == q)))
        for k, axis in enumerate(axes):  # the gradient has one component along each edge
            for p, q in itertools.product((k, k + 1), repeat=2):
                add(stiffness, corners[p], corners[q], volume / h[axis] ** 2 * (1 - 2 * (p == q)))
    a, weights = (
        sparse.dia_array(([x.ravel() for x in bands.values()], [*bands]), (m**3,) * 2).tocsr()
        for bands in (stiffness, mass)
    )
    line = np.append(0, np.cumsum(sides))
    nodes = np.reshape(np.meshgrid(line, line, line, indexing="ij"), (3, -1))
    return a.sorted_indices(), weights.sorted_indices(), nodes
