"""Division by a matrix that may be ill conditioned, in any precision."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Generic, cast

from psimpi.array_types import UNIT_ROUNDOFF
from psimpi.dense.failures import NotConvergedError
from psimpi.distributed.algebra import I
from psimpi.distributed.lu import LU
from psimpi.distributed.matrix import M
from psimpi.distributed.precise import Precise, promoted
from psimpi.errors import SingularError

_LEAST_BITS_A_STEP = 4  # a slower refinement is cut short
_BITS_A_FACTOR = 32  # that each of Rump's steps takes off the condition number, at least
_NEAR_IDENTITY = 2.0**-20
_ROUNDINGS = 2.0**12  # of backward error that a refined solution may keep


def divider(matrix: M, unit: float) -> Callable[[M], M]:
    """Return the function B ↦ matrix⁻¹·B, or raise NotConvergedError. Collective.

    Its solutions have a small backward error, which a product with the inverse would not. A plain
    matrix is overwritten.
    """
    if isinstance(matrix, Precise):
        return cast(Callable[[M], M], _Refiner(matrix, unit))
    try:
        return cast(Callable[[M], M], LU(matrix.dense()).solve)
    except SingularError:
        raise NotConvergedError from None


def factored_start(matrix: M) -> M:
    """Return the inverse by LU factors in double precision, as a start for Newton–Schulz."""
    return promoted(divider(1 * matrix.dense(), 0)((0 * matrix.dense()).shifted(1)), matrix)


def _approximate_inverse(matrix: M, unit: float) -> M:
    """Return about the inverse of a matrix that is singular in double precision, by Rump's method.

    The inverse in double has no digit right, but as a preconditioner it lowers the condition number
    by nearly 2⁵³ (Oishi, Tanabe, Ogita and Rump, 2007). So it is applied again and again.
    """
    inverse, product = 0 * matrix + I, matrix
    for _ in range(math.ceil(-math.log2(unit) / _BITS_A_FACTOR) + 1):
        try:
            factor = factored_start(product)
        except NotConvergedError:  # a pivot is 0 by chance
            factor = factored_start(product + 4 * UNIT_ROUNDOFF * product.norm() * I)
        inverse = factor @ inverse
        if not _NEAR_IDENTITY < (I - (product := inverse @ matrix)).norm() < math.inf:
            break
    return inverse


class _Refiner(Generic[M]):
    """Iterative refinement on factors in double, or on a finer inverse if they fail."""

    def __init__(self, matrix: M, unit: float) -> None:
        self._matrix, self._unit = matrix, unit
        self._factors: LU | None = None
        self._inverse: M | None = None
        with suppress(SingularError):
            self._factors = LU(1 * matrix.dense())

    def __call__(self, b: M) -> M:
        if (factors := self._factors) is not None:
            with suppress(NotConvergedError):
                return self._refined(b, lambda r: promoted(factors.solve(r.dense()), r))
        if self._inverse is None:
            self._factors, self._inverse = None, _approximate_inverse(self._matrix, self._unit)
        return self._refined(b, self._inverse.times)

    def _refined(self, b: M, approximate: Callable[[M], M]) -> M:
        x = approximate(b)
        change = x.norm()
        for _ in range(math.ceil(-math.log2(self._unit) / _LEAST_BITS_A_STEP) + 1):
            residual = b - self._matrix @ x
            correction = approximate(residual)
            before, change, x = change, correction.norm(), x + correction
            if change * change <= self._unit * before * x.norm() or not change < before / 2:
                break
        rounding = _ROUNDINGS * self._unit * self._matrix.norm() * x.norm()
        if not (change < before / 2 or residual.norm() <= rounding):
            raise NotConvergedError
        return x
