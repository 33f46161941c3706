"""Where an operator's spectrum lies: proved bounds where there are any, and else estimates."""

import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from psimpi.distributed.krylov import is_hermitian, power_method
from psimpi.operators.operator import Operator
from psimpi.spectrum import ritz
from psimpi.spectrum.gershgorin import Bounds, sparse_bounds
from psimpi.spectrum.shapes import Box

# A bound that lets exp(tA) grow by more than e to this power would cost digits if it is loose.
HARMLESS_GROWTH = 2.0
_ARNOLDI_STEPS = 24
_INSTANT = 1e-300  # a time so short that no end of the spectrum need be sharp


class Spectrum:
    """Each property is measured on first use. All are collective."""

    def __init__(self, operator: Operator) -> None:
        self._operator = operator

    @cached_property
    def is_real(self) -> bool:
        """Whether A is Hermitian, so that M⁻¹A is self-adjoint."""
        operator = self._operator
        return is_hermitian(operator.multiply_stiffness, operator.layout, operator.unit)

    @cached_property
    def bounds(self) -> Bounds | None:
        """What the entries prove, if there are sparse entries."""
        operator, mass = self._operator, self._operator.mass
        if not operator.is_sparse:
            return None
        if mass is None:
            return sparse_bounds(operator.rows(), is_hermitian=self.is_real)
        # xᴴAx/xᴴMx is xᴴAx/xᴴDx, for D = diag(M), over a number in the mass matrix's interval.
        box = sparse_bounds(operator.rows(), mass.scales**2, is_hermitian=self.is_real).box
        sides = np.array([box.left, box.right, box.bottom, box.top])
        least, most = (Box(*(sides / end).tolist()) for end in mass.interval)
        return Bounds(least.joined(most), ())

    @cached_property
    def radius(self) -> float:
        """About ‖M⁻¹A‖, the size by which a product's rounding goes."""
        if self.bounds is not None:
            return self.bounds.box.radius
        layout = self._operator.layout
        return 2 * power_method(self._operator.multiply, layout.random(0), layout.length, 3)[0]

    def proved_growth(self, times: Iterable[float]) -> float:
        """Return a bound on log ‖exp(tA)‖ for these times, or infinity."""
        return math.inf if self.bounds is None else max(map(self.bounds.box.growth, times))

    def box(self, times: Iterable[float], *, sharp: bool = False) -> Box:
        """Return a box that probably holds the spectrum, and is tight where exp(tA) is largest.

        A `sharp` one takes more products, and does not guess that the spectrum ends at 0.
        """
        times = [t for t in times if t] or [1.0]
        proved = self.bounds.box if self.bounds else None
        if proved and not sharp and self.proved_growth(times) <= HARMLESS_GROWTH:
            return proved
        ends = {min(times), max(times)} if min(times) < 0 < max(times) else {max(times, key=abs)}
        first, *others = (self._estimate(t, sharp=sharp) for t in sorted(ends))
        return (first.joined(others[0]) if others else first).within(proved)

    @cached_property
    def rough_box(self) -> Box:
        """An estimate from the fewest products, to a few percent of the spectrum's size."""
        return self._estimate(_INSTANT, sharp=False).within(
            self.bounds.box if self.bounds else None
        )

    def _estimate(self, t: float, *, sharp: bool) -> Box:
        operator, layout = self._operator, self._operator.layout
        if not self.is_real:
            steps = min(_ARNOLDI_STEPS * (1 + sharp), operator.n)
            return operator.remember(
                ("Arnoldi", steps),
                lambda: ritz.arnoldi_box(operator.multiply, layout, steps),
            )
        t = math.copysign(2.0 ** math.frexp(t)[1], t)  # so that nearby times share an estimate
        mass = operator.mass.multiply if operator.mass else None
        return operator.remember(
            ("Lanczos", t, sharp),
            lambda: ritz.lanczos_box(operator.multiply, layout, mass, t, sharp=sharp),
        )


def spectrum_of(operator: Operator) -> Spectrum:
    """Return what is known of the operator's spectrum."""
    return operator.keep("spectrum", lambda: Spectrum(operator))
