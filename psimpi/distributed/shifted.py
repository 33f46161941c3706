"""A multiple of the identity plus a remainder, stored separately."""

from collections.abc import Sequence
from dataclasses import dataclass

from psimpi.distributed.algebra import Algebra, Scalar, combine
from psimpi.distributed.matrix import DistMatrix


@dataclass(frozen=True)
class Shifted(Algebra[DistMatrix]):
    """The matrix shift·I + rest. Near I, rounding errors scale with the small `rest`, not with I.

    With a `core` K = V·U, it stands for the low-rank update shift·I + U·rest·V. Products then
    need only K, whose order is the rank. `dense` and `norm` do not apply, as they need U and V.
    """

    shift: Scalar
    rest: DistMatrix
    core: DistMatrix | None = None

    @classmethod
    def combination(cls, terms: Sequence[tuple[Scalar, "Shifted"]], shift: Scalar = 0) -> "Shifted":
        """Return shift·I + Σ c·X over the pairs (c, X). Collective."""
        rest = combine([(c, x.rest) for c, x in terms])
        return cls(shift + sum(c * x.shift for c, x in terms), rest, terms[0][1].core)

    def times(
        self, other: "Shifted", *, onto: "Shifted | None" = None, rough: bool = False
    ) -> "Shifted":
        """Return onto + self·other; `onto` may be overwritten. Collective."""
        terms = [(self.shift, other.rest), (other.shift, self.rest)]
        if onto is None:
            linear = combine(terms)
        else:
            linear = combine([*terms, (1, onto.rest)]) if self.shift or other.shift else onto.rest
        left = self.rest if self.core is None else self.rest @ self.core
        rest = left.times(other.rest, onto=linear, rough=rough)
        return Shifted(self.shift * other.shift + (onto.shift if onto else 0), rest, self.core)

    def dense(self) -> DistMatrix:
        """Return the sum as one matrix. Collective."""
        return self.rest.shifted(self.shift) if self.shift else self.rest

    def norm(self) -> float:
        """Return an upper bound on the ∞-norm. Collective."""
        return float(abs(self.shift)) + self.rest.norm()
