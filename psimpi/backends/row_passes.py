"""The Python side of _rows.c: Gershgorin's discs, and the updates of conjugate gradients."""

from ctypes import c_double

import numpy as np

from psimpi.array_types import Array, Sparse
from psimpi.backends import kernels
from psimpi.backends.recurrence import csr_arrays, is_compiled_for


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
