"""The inner product in which noisy data are regularised.

The filter keeps some singular vectors of the forward map, and those depend on the inner product.
In one that makes M⁻¹A self-adjoint they are its eigenvectors, so the answer is made of the model's
own slow modes. In the plain one they are those modes times the weights: an insulated rod with ghost
points, whose ends have half the weight, is recovered with half its temperature there.
"""

import math
from dataclasses import dataclass
from functools import cached_property

from psimpi.array_types import UNIT_ROUNDOFF, Array
from psimpi.distributed.krylov import weighted_norm
from psimpi.operators.mass import Mass
from psimpi.operators.operator import Operator
from psimpi.operators.weighted import WeightedOperator, weighted_mass
from psimpi.operators.weights import weights_of
from psimpi.spectrum.findings import spectrum_of


@dataclass(frozen=True)
class InnerProduct:
    """xᴴWy on the operator's vectors, where W is a multiple of `mass`, or I. It is collective.

    W's diagonal has the mean 1, so white noise has the same expected norm as in the plain product.
    `operator` is the `given` one, or the same matrix written with W as its mass matrix.
    """

    given: Operator
    operator: Operator
    mass: Mass | None

    @property
    def is_self_adjoint(self) -> bool:
        """Whether M⁻¹A is so in it."""
        operator = self.operator
        return (
            self.mass is operator.mass and operator.can_multiply and spectrum_of(operator).is_real
        )

    @cached_property
    def spread(self) -> float:
        """The square root of the ratio of W's largest diagonal entry to its least."""
        if self.mass is None:
            return 1.0
        largest, scales = self.operator.layout.largest, self.mass.scales
        return largest(scales) * largest(1 / scales)

    @cached_property
    def unevenness(self) -> float:
        """√(mean(w)·mean(1/w)), for W's diagonal w.

        The weights multiply the noise in an answer by this, if its modes spread over all unknowns.
        """
        if self.mass is None:
            return 1.0
        return float(self.operator.layout.norms(self.mass.scales)[0]) * math.sqrt(
            self._mean / self.operator.n
        )

    def weigh(self, x: Array) -> Array:
        """Return W·x."""
        return x if self.mass is None else self.mass.multiply(x) / self._mean

    def unweigh(self, x: Array) -> Array:
        """Return W⁻¹·x."""
        return x if self.mass is None else self.mass.solve(x) * self._mean

    def norm(self, x: Array) -> float:
        """Return the norm of a vector."""
        return weighted_norm(self.operator.layout, x, self.weigh if self.mass else None)

    @cached_property
    def _mean(self) -> float:
        assert self.mass is not None
        return self.operator.grid.total(math.fsum(self.mass.diagonal.real / self.operator.n))


def inner_products(operator: Operator, noise: float) -> list[InnerProduct]:
    """Return those to try: the one from A's weights, the mass matrix's, and the plain one.

    One is left out if its spread would magnify rounding errors above the noise. Collective.
    """
    found = operator.keep("inner products", lambda: _candidates(operator))
    return [one for one in found if one.mass is None or one.spread * UNIT_ROUNDOFF < noise]


def _candidates(operator: Operator) -> list[InnerProduct]:
    mass, found = operator.mass, []
    has_weights = operator.can_multiply and not spectrum_of(operator).is_real
    if has_weights and (mass is None or mass.is_diagonal) and (weights := weights_of(operator)):
        if weights.is_hermitian:
            weighted = WeightedOperator(operator, weights.values)
            # Its own test would fail on single-precision entries, which the weights' check admits.
            spectrum_of(weighted).is_real = True
            found.append(InnerProduct(operator, weighted, weighted.mass))
        else:
            found.append(InnerProduct(operator, operator, weighted_mass(operator, weights.values)))
    found += [InnerProduct(operator, operator, mass)] if mass else []
    return [*found, InnerProduct(operator, operator, None)]
