"""The paper's two operators, as the entries in any range of their rows."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from psimpi.array_types import Array
from psimpi.errors import InputError
from psimpi.submatrices import Entries

# One diagonal of the matrix: its offset, its values, and a mask of the rows that have it.
Diagonal = tuple[int, Array, Array]


def a1(n: int, rows: range) -> Entries:
    """𝒜₁ = diag(cos x_i)⁻¹·h⁻²·tridiag(1, −2, 1), with h = 2/(n+1) and x_i = −1 + ih."""
    k = np.arange(rows.start, rows.stop)
    # Work in long double, so that only the final rounding to double matters where it is wider.
    intervals = np.longdouble(n + 1)
    weight = (intervals**2 / 4 / np.cos((2 * k + 1 - n) / intervals)).astype(np.float64)
    return _entries(k, [(-1, weight, k > 0), (0, -2 * weight, k >= 0), (1, weight, k < n - 1)])


def a2(n: int, rows: range) -> Entries:
    """𝒜₂ = Δ − 10x·∂x − 100y·∂y on (0, 1)² by central differences, with x running fastest."""
    m = math.isqrt(n)
    if m * m != n:
        raise InputError(
            f"matrix.n is {n}, but A2 needs a perfect square; try {m**2} or {(m + 1) ** 2}"
        )
    k = np.arange(rows.start, rows.stop)
    i, j = k % m + 1, k // m + 1
    # With x = ih and y = jh, every entry is an integer, and so exact.
    diffusion = np.full(len(k), float((m + 1) ** 2))
    return _entries(
        k,
        [
            (-m, diffusion + 50 * j, j > 1),
            (-1, diffusion + 5 * i, i > 1),
            (0, -4 * diffusion, k >= 0),
            (1, diffusion - 5 * i, i < m),
            (m, diffusion - 50 * j, j < m),
        ],
    )


STENCILS: Mapping[str, Callable[[int, range], Entries]] = {"A1": a1, "A2": a2}


def _entries(rows: Array, diagonals: Sequence[Diagonal]) -> Entries:
    return Entries(
        np.concatenate([rows[inside] for _, _, inside in diagonals]),
        np.concatenate([rows[inside] + offset for offset, _, inside in diagonals]),
        np.concatenate([values[inside] for _, values, inside in diagonals]),
    )
