"""Where an operator's spectrum lies: proved bounds where there are any, and else estimates."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cached_property

import numpy as np

from psimpi.array_types import TINY, Array
from psimpi.distributed.krylov import hermitian_turn, is_hermitian, power_method
from psimpi.operators.adjoint import adjoint_of
from psimpi.operators.operator import Operator
from psimpi.spectrum import ritz
from psimpi.spectrum.gershgorin import Bounds, Discs, all_discs, hermitian_discs, sparse_bounds
from psimpi.spectrum.shapes import Box

# A bound that lets exp(tA) grow by more than e to this power would cost digits if it is loose.
HARMLESS_GROWTH = 2.0
_PLAINLY_SKEW = 1e-6  # of the norm: no test with random vectors would take that for rounding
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
        if not 0 < self._skew <= _PLAINLY_SKEW:
            return self.is_hermitian_exactly
        return is_hermitian(operator.multiply_stiffness, operator.layout, operator.unit)

    @property
    def is_hermitian_exactly(self) -> bool:
        """Whether it is known to be so to the last bit."""
        return self._skew == 0

    @cached_property
    def _skew(self) -> float:
        """‖A − Aᴴ‖/2 relative to ‖A‖, where one process has the discs, and else an open case."""
        if not (self._operator.is_sparse and self._operator.layout.comm.size == 1):
            return _PLAINLY_SKEW
        centres, radii = self._discs
        skews = radii[3] + np.abs(centres.imag) if centres.dtype.kind == "c" else radii[3]
        return float(skews.max() / (radii[0] + np.abs(centres)).max()) if skews.any() else 0.0

    @cached_property
    def turn(self) -> complex | None:
        """A c of modulus 1 for which A is probably c·H + s·M with a Hermitian H, or None."""
        operator = self._operator
        if self.is_real:
            return 1.0
        products = operator.multiply_stiffness, operator.multiply_mass
        return hermitian_turn(*products, operator.layout, operator.unit)

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether A is its own plain transpose, as i times a real symmetric matrix is."""
        operator, layout = self._operator, self._operator.layout
        x, y = layout.random(0), layout.random(1)
        ax, ay = map(operator.multiply_stiffness, (x, y))
        gap = abs(layout.dot(x, ay) - layout.dot(y, ax))
        return not layout.largest(np.array(gap > _PLAINLY_SKEW * layout.length(ax)))

    @cached_property
    def is_diagonal(self) -> bool:
        """Whether A and M have entries, and none off the diagonal."""
        operator = self._operator
        if operator.mass and not operator.mass.is_diagonal:
            return False
        if operator.is_sparse:
            return not operator.layout.largest(self._own_discs.radii[0])
        if not (operator.is_dense and operator.can_multiply):
            return False
        # A product is quicker than a search. A row's other entries would not cancel in it.
        x = operator.layout.random(0)
        even = np.arange(operator.n)[operator.layout.mine] % 2 == 0
        if operator.layout.largest(np.abs(operator.multiply_stiffness(x * even)[~even])):
            return False
        a = operator.stiffness()
        return not operator.grid.max(bool(a.local[a.rows[:, np.newaxis] != a.cols].any()))

    @cached_property
    def diagonal(self) -> Array:
        """This rank's part of a sparse A's diagonal."""
        return self._own_discs.centres

    @cached_property
    def imbalance(self) -> float:
        """About the most by which a diagonal similarity could lower a sparse A's norm."""
        (centres, radii), largest = self._own_discs, self._operator.layout.largest
        rows, columns = radii[:2] + np.abs(centres)
        return largest(rows) / max(largest(np.sqrt(rows) * np.sqrt(columns)), TINY)

    @cached_property
    def bounds(self) -> Bounds | None:
        """What the entries prove, if there are sparse entries."""
        operator, mass = self._operator, self._operator.mass
        if not operator.is_sparse:
            return None
        weights = None if mass is None else mass.scales**2
        bounds = sparse_bounds(operator.layout, self._own_discs, weights, is_hermitian=self.is_real)
        if mass is None:
            return bounds
        # xᴴAx/xᴴMx is xᴴAx/xᴴDx, for D = diag(M), over a number in the mass matrix's interval.
        least, most = (bounds.box.times(1 / end) for end in mass.interval)
        return Bounds(least.joined(most), least.joined(most))

    @cached_property
    def _discs(self) -> Discs:
        return all_discs(self._operator.rows())

    @cached_property
    def _own_discs(self) -> Discs:
        """On several ranks a transpose takes long, and a Hermitian matrix needs none."""
        operator = self._operator
        if operator.layout.comm.size > 1 and self.is_real:
            return hermitian_discs(operator.rows())
        return self._discs

    @cached_property
    def radius(self) -> float:
        """About ‖M⁻¹A‖, the size by which a product's rounding goes."""
        if self.bounds is not None:
            return self.bounds.box.radius
        layout = self._operator.layout
        return 2 * power_method(self._operator.multiply, layout.random(0), layout.length, 3)[0]

    @property
    def has_costly_products(self) -> bool:
        """Whether each needs a solve with a large mass matrix, and there are entries to go by."""
        mass = self._operator.mass
        return bool(self._operator.is_sparse and mass and not (mass.is_diagonal or mass.is_small))

    def proved(self, times: Sequence[complex]) -> Box | None:
        """Return a box that holds the spectrum, and bounds the growth of exp(tA) at these times."""
        if (bounds := self.bounds) is None:
            return None
        return bounds.outer if any(t.imag for t in times) else bounds.box

    def proved_growth(self, times: Sequence[complex]) -> float:
        """Return a bound on log ‖exp(tA)‖ for these times, or infinity."""
        box = self.proved(times)
        return math.inf if box is None else max(map(box.growth, times))

    def box(self, times: Sequence[complex], *, sharp: bool = False) -> Box:
        """Return a box that probably holds the spectrum, and is tight where exp(tA) is largest.

        A `sharp` one takes more products, and does not guess that the spectrum ends at 0.
        """
        times = [t for t in times if t] or [1.0]
        proved = self.proved(times)
        if proved and not sharp and max(map(proved.growth, times)) <= HARMLESS_GROWTH:
            return proved
        low, high = min(t.real for t in times), max(t.real for t in times)
        ends = {low, high} if low < 0 < high else {max(low, high, key=abs) or _INSTANT}
        first, *others = (self._estimate(t, sharp=sharp) for t in sorted(ends))
        return (first.joined(others[0]) if others else first).within(proved)

    def guess(self, times: Sequence[complex]) -> Box:
        """Return `box` for a forecast. Where each product needs a solve, it takes none.

        Most such spectra end at 0, on the side that the diagonal does not pass.
        """
        layout, proved = self._operator.layout, self.proved(times)
        if proved is None or not self.has_costly_products:
            return self.box(times)
        has_left, has_right = (layout.largest(side * self.diagonal.real) for side in (-1, 1))
        return replace(
            proved, left=proved.left * bool(has_left), right=proved.right * bool(has_right)
        )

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


def adjoint_or_same(operator: Operator) -> AbstractContextManager[Operator]:
    """Give M⁻¹Aᴴ, which is the operator itself if A is Hermitian. Collective.

    Entries must be so exactly: beside huge rates, a skew part that matters passes for rounding.
    """
    spectrum, has_entries = spectrum_of(operator), operator.is_sparse or operator.is_dense
    is_same = operator.n and (spectrum.is_hermitian_exactly if has_entries else spectrum.is_real)
    return nullcontext(operator) if is_same else adjoint_of(operator)


def spectrum_of(operator: Operator) -> Spectrum:
    """Return what is known of the operator's spectrum."""
    return operator.keep("spectrum", lambda: Spectrum(operator))
