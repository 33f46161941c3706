"""The Python side of _rows.c: Gershgorin's discs, conjugate gradients, and outer products."""

from collections.abc import Callable, Sequence
from ctypes import c_double

import numpy as np

from psimpi.array_types import Array, Sparse
from psimpi.backends import kernels
from psimpi.backends.recurrence import csr_arrays, is_compiled_for

_GROUP = 16  # as in _rows.c


def discs(a: Sparse) -> tuple[Array, Array] | None:
    """Return the centres, and four rows of radii, or None if the kernel cannot take the matrix.

    The radii are those of a square A by rows, of Aᴴ, of (A + Aᴴ)/2 and of (A − Aᴴ)/2.
    """
    if not (is_compiled_for(a) and a.has_canonical_format):
        return None
    n = a.shape[0]
    found = np.zeros(n, a.dtype), np.zeros((4, n))
    kernels.call("discs", n, a.dtype.itemsize // 8, *csr_arrays(a), np.empty(n, np.int32), *found)
    return found


class Descent:
    """The iterate, the residual and the direction of conjugate gradients, for this rank's rows.

    `weights` is a diagonal preconditioner. The vectors are contiguous, and change in place.
    """

    def __init__(self, b: Array, weights: Array, direction: Array) -> None:
        self.x, self.residual, self.direction = np.zeros_like(b), b.copy(), direction
        direction[:] = 0
        self._weights = weights
        self._is_in_c = b.dtype == float and len(b) < 2**31 and kernels.library() is not None
        if self._is_in_c:
            self._descend, self._redirect = map(kernels.function, ("descend", "redirect"))
            self._descend.restype = c_double
            self._at = kernels.pointers([weights, self.x, self.residual, self.direction])

    def descend(self, length: float, image: Array) -> float:
        """Step along the direction, which has this `image`. Return Σ weights·|residual|²."""
        if self._is_in_c:
            weights, x, residual, direction = self._at
            vectors = direction, kernels.address(image), weights, x, residual
            return float(self._descend(len(image), c_double(length), *vectors))
        self.x += length * self.direction
        self.residual -= length * image
        return float(np.vdot(self.residual, self._weights * self.residual).real)

    def redirect(self, ratio: float) -> None:
        """Set the direction to weights·residual, plus `ratio` times the old one."""
        if self._is_in_c:
            weights, _, residual, direction = self._at
            self._redirect(len(self.x), c_double(ratio), weights, residual, direction)
        else:
            self.direction *= ratio
            self.direction += self._weights * self.residual


class OuterProducts:
    """Sums of outer products of real vectors, on the pattern of a rank's rows."""

    def __init__(self, a: Sparse) -> None:
        self._a, self._rights = a, np.zeros((a.shape[0], _GROUP))
        self._pattern = csr_arrays(a)[:2] if is_compiled_for(a) else None

    def add(
        self,
        entries: Array,
        lefts: Sequence[Array],
        rights: Sequence[Array],
        padded: Callable[[Array], Array],
    ) -> None:
        """Add Σ left·rightᵀ. The vectors are contiguous, and `padded` fetches other ranks' rows."""
        a, n = self._a, self._a.shape[0]
        for first in range(0, len(lefts), _GROUP):
            left, right = lefts[first : first + _GROUP], rights[first : first + _GROUP]
            if self._pattern is None:
                for x, y in zip(left, right, strict=True):
                    entries += np.repeat(x, np.diff(a.indptr)) * padded(y)[a.indices]
                continue
            starts = [np.array([x.ctypes.data for x in side], np.uintp) for side in (left, right)]
            kernels.call("side_by_side", n, len(right), starts[1], self._rights)
            kernels.call(
                "outer_products",
                n,
                *self._pattern,
                len(left),
                starts[0],
                padded(self._rights),
                entries,
            )
