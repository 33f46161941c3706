"""The caller's own code as part of an operator: a product in place of entries, or a solver."""

from collections.abc import Callable
from typing import Any

import numpy as np

from psimpi.array_types import UNIT_ROUNDOFF, Array
from psimpi.backends import petsc
from psimpi.backends.mpi import together
from psimpi.distributed.arrays import as_numbers
from psimpi.distributed.rows import RowLayout
from psimpi.errors import InputError

_SUM_ROUNDINGS = 64  # that a product in double precision may make: √n of them in a dense row


def checked_call(
    name: str, call: Callable[[Array], Any], x: Array, layout: RowLayout, dtype: np.dtype[Any]
) -> Array:
    """Return what the caller's linear map gives for this rank's rows of x. Collective.

    A real map gets real vectors only, and always a copy, which it may overwrite.
    """
    real = dtype.kind != "c"
    if real and x.dtype.kind == "c":
        parts = [checked_call(name, call, part, layout, dtype) for part in (x.real, x.imag)]
        return parts[0] + 1j * parts[1]
    result = call(np.array(x, dtype))
    with together(layout.comm):
        y = as_numbers(result, f"the result of {name}")
        if y.shape not in ((len(x),), (len(x), 1)):
            raise InputError(f"{name} returned the shape {y.shape}, but must return {x.shape}")
        if real and y.dtype.kind == "c":
            if y.imag.any():
                raise InputError(f"{name} returned complex numbers, but the matrix's dtype is real")
            y = y.real
    # An iteration that has overflowed is not the caller's fault.
    if layout.largest(np.array(not np.isfinite(y).all())) and layout.norms(x)[1] < 1e150:
        raise InputError(f"{name} returned NaN or Inf for a finite vector; check that function")
    return np.array(y.reshape(-1))


def measured_unit(multiply: Callable[[Array], Any], layout: RowLayout) -> float:
    """Return the unit roundoff of a product, from how far it is from additive. Collective.

    Its dtype does not tell: a float32 matrix may multiply in double precision, and a product that
    returns doubles may have rounded them to single precision on the way.
    """
    x, y = layout.random(0) / 3, layout.random(1) / 3
    images = np.array([multiply(x), multiply(y), -multiply(x + y)])
    sizes = layout.norms(np.vstack([images.sum(axis=0), images]))[:, 0]
    unit = layout.largest(2 * sizes[0] / np.maximum(sizes[1:].max(), 1e-300))
    return unit if unit > _SUM_ROUNDINGS * UNIT_ROUNDOFF else UNIT_ROUNDOFF


class UserSolver:
    """The caller's `solve(sigma, b)` at one shift. With a PETSc Mat, b and the result are Vecs."""

    name = "user"

    def __init__(
        self,
        solve: Callable[..., Any],
        shift: complex,
        layout: RowLayout,
        mat: Any,
        dtype: np.dtype[Any],
    ) -> None:
        self._solve, self._shift, self._layout, self._mat = solve, shift, layout, mat
        self._dtype = dtype

    def solve(self, b: Array) -> Array:
        """Return this rank's rows of the solution. Collective."""
        return checked_call("solve", self._call, b, self._layout, self._dtype)

    def fall_back(self, cause: str) -> bool:
        """Refuse the caller's solver, which is too inexact to be refined."""
        raise InputError(f"solve(sigma, b) does not return (σM − A)⁻¹b: {cause}")

    def destroy(self) -> None:
        """Do nothing: the caller owns the solver."""

    def _call(self, b: Array) -> Any:
        if self._mat is None:
            # Every rank holds a DistMatrix's vectors whole.
            x = self._solve(self._shift, self._layout.whole(b))
            return x[self._layout.mine] if self._layout.comm.size > 1 else x
        with petsc.destroying(petsc.vec_of(self._mat, b)) as vec:
            x = self._solve(self._shift, vec)
            return np.array(x.array_r) if petsc.is_vec(x) else x
