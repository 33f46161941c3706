"""Solves without a factorisation, each only as exact as it is asked to be.

The diagonal is the first preconditioner, and multigrid takes over once it would be quicker.

A residual says little of the error on a graded mesh, or with coefficients that jump. So their ratio
is measured: when the residual has fallen tenfold, the change in the iterate is about the error that
was there before. The largest ratio so far stands, since a slow mode may show only in some solves.
"""

import math

import numpy as np

from psimpi.array_types import UNIT_ROUNDOFF, Array
from psimpi.backends import multigrid
from psimpi.distributed.halo import Halo
from psimpi.distributed.linear_systems import Iterates, bicgstab, conjugate_gradients
from psimpi.distributed.rows import SparseRows
from psimpi.errors import StalledError
from psimpi.operators.storage import Storage

# Accuracy.
MOST_ROUNDING = 1e-3  # in a product, relative to the shift: refinement is sure to remove that
_FALL = 10.0  # of the residual, between two measurements
_MISSED = 1e-6  # the chance that a random vector hides an eigenvector from conjugate gradients
# Speed. All are products with the matrix.
CYCLE_PRODUCTS = 22.0  # that take as long as a step with multigrid
MULTIGRID_SETUP = 700.0
MULTIGRID_DIGIT = 2 * CYCLE_PRODUCTS  # for each digit, with a share of the setup
_MOST_A_DIGIT = 2000.0  # beyond which a solve counts as stalled
_GRACE = 3  # digits by which a solve may lag, since convergence often starts late


class IterativeSolver:
    """For a sparse matrix whose diagonal has no zero. All methods are collective.

    `products` counts the work of all solves, in products with the matrix.
    """

    def __init__(self, matrix: SparseRows, storage: Storage, *, is_hermitian: bool) -> None:
        self._layout, self._storage, diagonal = matrix.layout, storage, matrix.diagonal()
        # Divided by the phase of its trace, a diffusion matrix is near a positive definite one.
        trace = self._layout.dot(np.ones(len(diagonal)), diagonal)
        phase = trace / abs(trace) if trace else 1 + 0j
        self._phase = phase if phase.imag and not is_hermitian else math.copysign(1, phase.real)
        self._matrix = matrix if self._phase == 1 else matrix.like(matrix.local / self._phase)
        self._halo, self._weights = Halo(self._matrix), 1 / (diagonal / self._phase).real
        if self._layout.largest(~(np.isfinite(self._weights) & (self._weights > 0))):
            raise StalledError("the diagonal of σM − A has both signs, so it must be factored")
        self._method = conjugate_gradients if is_hermitian else bicgstab
        self._multigrid: multigrid.Multigrid | None = None
        self._may_coarsen = multigrid.is_available(storage.ranks, has_petsc=bool(storage.petsc))
        self._gain = self.products = 0.0

    @property
    def name(self) -> str:
        """The report's word for the solver."""
        return "iterative" if self._multigrid is None else "multigrid"

    def solve_to(self, b: Array, tol: float, size: float = 0.0) -> tuple[Array, float]:
        """Return x and its error, which is at most `tol` times the larger of ‖x‖₂ and `size`."""
        layout, dtype = self._layout, self._matrix.local.dtype
        if b.dtype.kind == "c" != dtype.kind:
            (x, one), (y, other) = (self.solve_to(part, tol, size) for part in (b.real, b.imag))
            return x + 1j * y, math.hypot(one, other)
        if not 0 < (scale := layout.length(b)) < math.inf:
            return b, 0.0
        start, size = (b / (scale * self._phase)).astype(dtype, copy=False), size / scale
        while True:
            earlier, known, norm = np.zeros_like(start), 0.0, 0.0
            for x, residual in self._iterates(start):
                known = known or residual
                if residual <= known / _FALL:
                    self._gain = max(self._gain, layout.length(x - earlier) / known)
                    earlier, known, norm = x.copy(), residual, max(layout.length(x), size)
                if norm and self._gain * residual <= max(tol, UNIT_ROUNDOFF) * norm:
                    return scale * x, scale * self._gain * residual
            self._coarsen()

    def is_definite(self) -> bool:
        """Say whether conjugate gradients converge on a random vector, as they then only can."""
        layout = self._layout
        start = (layout.random(2) / np.sqrt(self._weights)).astype(self._matrix.local.dtype)
        try:
            while self._phase == 1:
                if any(residual <= _MISSED for _, residual in self._iterates(start)):
                    return True
                self._coarsen()
        except StalledError:
            pass
        return False

    def destroy(self) -> None:
        """Free the hierarchy, if there is one."""
        if self._multigrid is not None:
            self._multigrid.destroy()

    def _iterates(self, b: Array) -> Iterates:
        """End where multigrid should take over. Raise StalledError at a breakdown."""
        each = 1.0 if self._multigrid is None else CYCLE_PRODUCTS
        allowed, first, least = MULTIGRID_DIGIT if self._may_coarsen else _MOST_A_DIGIT, 0.0, 1.0
        iterates = self._method(self._halo, self._weights, self._multigrid, self._layout, b)
        for step, (x, residual) in enumerate(iterates):
            if not residual < math.inf:
                break
            yield x, residual
            first, self.products = first or residual, self.products + each
            least = max(min(least, residual / first), 1e-300)
            if step * each > allowed * (_GRACE - math.log10(least)):
                return
        raise StalledError("σM − A is too far from positive definite for an iterative solver")

    def _coarsen(self) -> None:
        if not self._may_coarsen:
            raise StalledError("the iterative solver converges too slowly")
        storage, rows = self._storage, self._matrix.local
        rows = rows if rows.dtype == float else rows.real.copy()
        self._multigrid = multigrid.Multigrid(rows, storage.petsc, self._layout.comm, storage.mat)
        self._may_coarsen, self.products = False, self.products + MULTIGRID_SETUP
