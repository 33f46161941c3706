"""A matrix with its derivative in one direction, by the product rule, and a running error bound."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.linalg import get_lapack_funcs

from psimpi.array_types import TINY, UNIT_ROUNDOFF, Array
from psimpi.backends import blas, passes
from psimpi.distributed.algebra import Algebra, Scalar, rounded
from psimpi.distributed.lu import LU
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.probes import gaussian, length
from psimpi.errors import SingularError

_PRODUCT_ROUNDINGS = 2.0  # times the 2-norms of the factors
_ACCUMULATES_FROM = 100 * 100  # entries, at which BLAS's own sum saves more than its call costs


@dataclass(frozen=True)
class Part:
    """A rank's part of a matrix, with about the whole matrix's 2-norm and its error in that."""

    local: Array
    size: float
    error: float


@dataclass(frozen=True)
class Dual(Algebra[DistMatrix]):
    """X + ε·dX with ε² = 0. Both are laid out as `layout` is, and have its type.

    `probes` are vectors that X and dX stretch much, from which a product's norms are estimated.
    """

    value: Part
    slope: Part
    layout: DistMatrix
    probes: tuple[Array, Array]

    @classmethod
    def of(cls, a: DistMatrix, e: DistMatrix) -> "Dual":
        """Return A + ε·E, for two matrices of one type and layout. Collective."""
        pair = cls(Part(a.local, 0, 0), Part(e.local, 0, 0), a, (_start(a.shape[0]),) * 2)
        pair = pair.measured().measured().measured()
        return pair.with_errors(UNIT_ROUNDOFF * pair.value.size, UNIT_ROUNDOFF * pair.slope.size)

    @classmethod
    def combination(cls, terms: Sequence[tuple[Scalar, "Dual"]], shift: Scalar = 0) -> "Dual":
        """Return shift·I + Σ c·X over the pairs (c, X). The scalars are real."""
        first, factors = terms[0][1], [rounded(c) for c, _ in terms]
        used = [(c, x) for c, (_, x) in zip(factors, terms, strict=True) if c] or [(0.0, first)]

        def added(parts: list[tuple[complex, Part]], constant: float) -> Part:
            local = np.empty_like(parts[0][1].local)
            passes.combine(local, [(c, x.local) for c, x in parts])
            size = constant + sum(abs(c) * x.size for c, x in parts)
            error = sum(abs(c) * x.error for c, x in parts)
            return Part(
                local, size, error + UNIT_ROUNDOFF * size * (len(parts) > 1 or constant > 0)
            )

        value = added([(c, x.value) for c, x in used], abs(rounded(shift)))
        if shift and first.layout.grid.size == 1:
            value.local.ravel()[:: len(value.local) + 1] += rounded(shift)
        elif shift:
            value.local[first.layout.on_diagonal()] += rounded(shift)
        return cls(
            value, added([(c, x.slope) for c, x in used], 0), first.layout, used[-1][1].probes
        )

    def times(self, other: "Dual", *, onto: "Dual | None" = None, rough: bool = False) -> "Dual":
        """Return onto + self·other, in three products. Collective."""
        del rough
        (x, dx), (y, dy) = (self.value, self.slope), (other.value, other.slope)
        value = self._product(x, y, onto.value if onto else None)
        slope = self._product(dx, y, self._product(x, dy, onto.slope if onto else None))
        return Dual(value, slope, self.layout, other.probes).measured()

    def divider(self) -> tuple[Callable[["Dual"], "Dual"], float]:
        """Return the function B ↦ self⁻¹·B and ‖X⁻¹‖₂, or raise SingularError. Collective."""
        solve, inverse = _solver(self.layout.like(self.value.local))
        moved = self.value.error + _PRODUCT_ROUNDINGS * UNIT_ROUNDOFF * self.value.size

        def divided(b: Part, probe: Array) -> tuple[Part, Array]:
            size, probe = self._norm(local := solve(b.local), probe)
            return Part(local, size, inverse * (b.error + moved * size)), probe

        def divide(b: "Dual") -> "Dual":
            value, first = divided(b.value, b.probes[0])
            rest = replace(b.slope, local=b.slope.local.copy())
            rest = self._product(self.slope, replace(value, local=-value.local), rest)
            slope, second = divided(rest, b.probes[1])
            return Dual(value, slope, self.layout, (first, second))

        return divide, inverse

    def with_errors(self, value: float, slope: float) -> "Dual":
        """Return the pair with other bounds, where more is known than its norms."""
        parts = replace(self.value, error=value), replace(self.slope, error=slope)
        return Dual(*parts, self.layout, self.probes)

    def dense(self) -> DistMatrix:
        """Return X."""
        return self.layout.like(self.value.local)

    def norm(self) -> float:
        """Return X's ∞-norm. Collective."""
        return self.dense().norm()

    def _product(self, a: Part, b: Part, onto: Part | None) -> Part:
        like, grid = self.layout.like, self.layout.grid
        if grid.size > 1:
            local = (
                like(a.local).times(like(b.local), onto=like(onto.local) if onto else None).local
            )
        else:
            grid.meter.flops += 2 * a.local.size * len(a.local) * (a.local.itemsize / 8) ** 2
            if onto is None:
                local = a.local @ b.local
            elif a.local.size < _ACCUMULATES_FROM:
                local = np.add(onto.local, a.local @ b.local, out=onto.local)
            else:
                blas.accumulate(local := onto.local, a.local, b.local)
        size = a.size * b.size + (onto.size if onto else 0)
        error = a.size * b.error + a.error * b.size + (onto.error if onto else 0)
        return Part(local, size, error + _PRODUCT_ROUNDINGS * UNIT_ROUNDOFF * size)

    def measured(self) -> "Dual":
        """Return the pair with its norms estimated anew, in place of bounds. Collective."""
        parts = self.value, self.slope
        (one, first), (other, second) = (
            self._norm(x.local, v) for x, v in zip(parts, self.probes, strict=True)
        )
        value, slope = (
            Part(parts[0].local, one, parts[0].error),
            Part(parts[1].local, other, parts[1].error),
        )
        return Dual(value, slope, self.layout, (first, second))

    def _norm(self, local: Array, probe: Array) -> tuple[float, Array]:
        """Take a step of the power method for the 2-norm. A little noise keeps it from sticking."""
        grid, matrix = self.layout.grid, self.layout.like(local)
        probe = probe + _start(len(probe)) / 8
        image = local @ probe if grid.size == 1 else matrix.apply(probe)
        image /= max(length(grid, image), TINY)
        probe = (image.conj() @ local).conj() if grid.size == 1 else matrix.apply_adjoint(image)
        size = length(grid, probe)
        return size, probe / max(size, TINY)


@lru_cache(maxsize=8)
def _start(n: int) -> Array:
    start = gaussian(n, 1)[:, 0]
    return np.asarray(start / np.linalg.norm(start))


def _solver(matrix: DistMatrix) -> tuple[Callable[[Array], Array], float]:
    """Return the map from B's local part to that of matrix⁻¹·B, and about ‖matrix⁻¹‖₂."""
    if matrix.grid.size > 1:
        factors = LU(1 * matrix)
        return lambda b: factors.solve(matrix.like(b)).local, factors.inverse_norm()
    n, (getrf, getrs) = len(matrix.local), get_lapack_funcs(("getrf", "getrs"), (matrix.local,))
    lu, pivots, failed = getrf(matrix.local)
    if failed or not np.isfinite(lu.diagonal()).all():
        raise SingularError("the matrix is singular")
    probe, size = _start(n), math.inf
    for transposed in (0, 2, 0, 2):
        size = length(matrix.grid, probe := getrs(lu, pivots, probe, trans=transposed)[0])
        probe = probe / max(size, TINY)

    def solve(b: Array) -> Array:
        matrix.grid.meter.flops += 2 * n**3 * (b.itemsize / 8) ** 2
        return np.ascontiguousarray(getrs(lu, pivots, b)[0])

    return solve, size
