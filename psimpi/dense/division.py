"""Division by a matrix that may be ill conditioned, in double or in double-double arithmetic."""

from collections.abc import Callable
from contextlib import suppress
from typing import cast

from psimpi.dense.failures import NotConvergedError
from psimpi.dense.newton import adjoint_start, newton_schulz
from psimpi.dense.newton_rules import StoppingRule
from psimpi.distributed.algebra import M
from psimpi.distributed.extended import Extended
from psimpi.distributed.lu import LU
from psimpi.errors import SingularError

_MOST_REFINEMENTS = 24
_ROUNDINGS = 2.0**12  # of backward error that a refined solution may keep


def divider(matrix: M, unit: float) -> Callable[[M], M]:
    """Return the function B ↦ matrix⁻¹·B, or raise NotConvergedError. Collective.

    Its solutions have a small backward error, which a product with the inverse would not. A plain
    matrix is overwritten.
    """
    if isinstance(matrix, Extended):
        return cast(Callable[[M], M], _Refiner(matrix, unit))
    try:
        return cast(Callable[[M], M], LU(matrix.dense()).solve)
    except SingularError:
        raise NotConvergedError from None


def factored_start(matrix: M) -> M:
    """Return the inverse by LU factors in double precision, as a start for Newton–Schulz."""
    inverse = divider(1 * matrix.dense(), 0)((0 * matrix.dense()).shifted(1))
    return cast(M, Extended.of(inverse) if isinstance(matrix, Extended) else inverse)


class _Refiner:
    """Iterative refinement on factors in double, or on Newton–Schulz's inverse if they fail."""

    def __init__(self, matrix: Extended, unit: float) -> None:
        self._matrix, self._unit = matrix, unit
        self._factors: LU | None = None
        self._inverse: Extended | None = None
        with suppress(SingularError):
            self._factors = LU(1 * matrix.high)

    def __call__(self, b: Extended) -> Extended:
        if (factors := self._factors) is not None:
            with suppress(NotConvergedError):
                return self._refined(b, lambda r: Extended.of(factors.solve(r.high)))
        if self._inverse is None:
            start, stop = adjoint_start(self._matrix), StoppingRule(self._unit)
            self._factors, self._inverse = None, newton_schulz(self._matrix, start, stop=stop).value
        return self._refined(b, self._inverse.times)

    def _refined(self, b: Extended, approximate: Callable[[Extended], Extended]) -> Extended:
        x = approximate(b)
        change = x.norm()
        for _ in range(_MOST_REFINEMENTS):
            residual = b - self._matrix @ x
            correction = approximate(residual)
            before, change, x = change, correction.norm(), x + correction
            if change * change <= self._unit * before * x.norm() or not change < before / 2:
                break
        rounding = _ROUNDINGS * self._unit * self._matrix.norm() * x.norm()
        if not (change < before / 2 or residual.norm() <= rounding):
            raise NotConvergedError
        return x
