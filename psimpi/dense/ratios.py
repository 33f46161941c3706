"""ψ_ℓ where exp grows: the chain as ratios φ_j = P_j/Q, whose parts all stay bounded.

    Q ← Q²,      P_j ← 2⁻ʲ·[P_0·P_j + Q·Σ_{i=1..j} P_i/(j − i)!]

After each level all are divided by Q + c·P_0, which leaves Q = 1/(1 + c·eᶻ) and P_0 = (1 − Q)/c.
That divisor is singular where c·eᶻ = −1, so c is 1 unless an eigenvalue lies near such a point.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from typing import Generic

import numpy as np
from scipy.special import expit

from psimpi.array_types import TINY, UNIT_ROUNDOFF
from psimpi.dense.division import divider
from psimpi.dense.estimate import Approximation, backward_error
from psimpi.dense.failures import NotConvergedError
from psimpi.dense.journal import Journal, named_phis, take_phis
from psimpi.dense.prepared import PreparedMatrix
from psimpi.distributed.algebra import I, combine
from psimpi.distributed.entries import flush, set_diagonal
from psimpi.distributed.matrix import DistMatrix, M
from psimpi.distributed.probes import two_norm
from psimpi.tasks import Level

_WEIGHTS = (1.0, 2.0, 0.5)  # the values of c to try; their reciprocals are exact
_NEARLY_SINGULAR = 100.0  # a jump of ‖Q‖ by this factor makes another c worth a try
_LIFT = 4.0  # roundings
_SAFETY = 2.0  # the estimate is in the 2-norm, and errors spread over more entries than ψ
_NEGLIGIBLE = 2.0**-400  # of a matrix's norm; such entries would only turn subnormal


@dataclass
class Ratios(Generic[M]):
    """φ_j = parts[j]/Q for j ≥ 1, with Q in parts[0], and Q + weight·P_0 = I."""

    parts: list[M]
    weight: float

    def next_numerator(self, j: int) -> M:
        """Return P_j of the next level, before the division. Collective."""
        Q, P, c = self.parts[0], self.parts, Fraction(self.weight)
        own = Fraction(1, 2**j) / c * P[j]
        if j == 1 and c == 1:
            return own
        lower = [(Fraction(1, 2**j * math.factorial(j - i)), P[i]) for i in range(1, j)]
        return Q.times(combine([*lower, ((1 - 1 / c) / 2**j, P[j])]), onto=own)

    def double(self, unit: float) -> None:
        """Go to the next level. Collective."""
        for j in reversed(range(1, len(self.parts))):
            self.parts[j] = self.next_numerator(j)
        Q, c = self.parts[0], 1 / Fraction(self.weight) ** 2
        size, self.parts[0] = two_norm([Q.dense()]), Q @ Q
        P0 = combine([(-2 * c, Q), (c, self.parts[0])], c)
        del Q
        self.divide(P0, size, unit)

    def divide(self, P0: M, size: float, unit: float) -> None:
        """Divide all parts by Q + c·P_0, for a c that keeps ‖Q‖ near `size`. Collective."""
        trials = []
        for c in _WEIGHTS:
            with suppress(NotConvergedError):
                divide = divider(combine([(1, self.parts[0]), (c, P0)]), unit)
                Q = divide(self.parts[0])
                trials.append((two_norm([Q.dense()]), c))
                if trials[-1][0] <= _NEARLY_SINGULAR * max(size, 1):
                    break
                del divide, Q
        else:
            if not trials or min(trials)[0] == math.inf:
                raise NotConvergedError
            c = min(trials)[1]
            divide = divider(combine([(1, self.parts[0]), (c, P0)]), unit)
            Q = divide(self.parts[0])
        self.parts[0], self.weight = Q, c
        for j in range(1, len(self.parts)):
            self.parts[j] = divide(self.parts[j])


def psi_from_ratios(
    phis: list[M] | None, prepared: PreparedMatrix, ell: int, scaling: int, journal: Journal
) -> Approximation:
    """Return ψ_ℓ(A), from the φ_j of the journal's last level, or from a checkpoint. Collective."""
    if phis is None:
        ratios = Ratios(take_phis(journal.resumed("ratios"), ell), journal.state.weight or 1.0)
    else:
        ratios, P0 = Ratios(phis, 1.0), phis[0]
        phis[0] = 0 * P0 + I
        ratios.divide(P0, 1.0, prepared.unit)
        del P0
        _finish_level(ratios, len(journal.levels) - 1, prepared, scaling, journal)
    for level in range(journal.levels[-1].level + 1, scaling):
        ratios.double(prepared.unit)
        _finish_level(ratios, level, prepared, scaling, journal)

    # The last level is left undivided. P_ℓ is tiny on the growing modes, so its errors there must
    # meet a factor H on both sides: ψ = H·P_ℓ⁻¹·H, where H² is the last Q.
    H, P = ratios.parts[0], ratios.next_numerator(ell)
    # Near a pole the terms of P_ℓ cancel, here or at an earlier level. Rounding goes by their size.
    terms = [two_norm([H.dense(), part.dense()]) for part in ratios.parts[1:]]
    size = (
        two_norm([P.dense()])
        + sum(x / math.factorial(k) for k, x in enumerate(terms[::-1])) / 2**ell
    )
    size = max(size, journal.state.numerator or 0.0)
    ratios.parts.clear()
    try:
        Y = divider(P + TINY * I, prepared.unit)(H)
    except NotConvergedError:
        # On the fastest modes P_ℓ is all rounding, and may be singular. Lift it above that; the
        # estimate covers the change, which is as small as rounding.
        lift = _LIFT * prepared.unit * size
        Y = divider(combine([(1, P), (-lift, H)], lift), prepared.unit)(H)
    del P
    psi = (H @ Y).dense()
    journal.levels.append(Level(scaling, "quotient of the ratios", psi_norm=psi.norm()))
    error = _error(psi, H.dense(), Y.dense(), size, ell, prepared, journal)
    return Approximation(psi, error * psi.norm())


def _finish_level(
    ratios: Ratios[M], level: int, prepared: PreparedMatrix, scaling: int, journal: Journal
) -> None:
    Q, state = ratios.parts[0], journal.state
    if isinstance(Q, DistMatrix):
        if prepared.triangular and Q.dtype.kind != "c":
            z = math.ldexp(1, level - scaling) * prepared.A.diagonal()
            set_diagonal(Q, expit(-z - math.log(ratios.weight)))
        flush(Q, _NEGLIGIBLE * Q.norm() / prepared.spread)
    state.weight = ratios.weight
    state.amplification = max(state.amplification or 1.0, two_norm([Q.dense()]))
    ell = len(ratios.parts) - 1
    numerator = math.ldexp(two_norm([ratios.parts[ell].dense()]), ell * (level - scaling))
    state.numerator = max(state.numerator or 0.0, numerator)
    if level > journal.levels[-1].level:
        journal.levels.append(Level(level, "doubling of ratios"))
    journal.mark("ratios", f"ratios, level {level}", named_phis(ratios.parts))


def _error(
    psi: DistMatrix,
    H: DistMatrix,
    Y: DistMatrix,
    size: float,
    ell: int,
    prepared: PreparedMatrix,
    journal: Journal,
) -> float:
    """Return the relative error, given the size of P_ℓ and Y = P_ℓ⁻¹·H. Collective.

    An error in P_ℓ is multiplied by Y on both sides. On the modes that have not decayed, which
    I − H picks out, the rounding of the early levels has also grown to that of a change in A.
    On those that have, which H² picks out, ψ follows that change with the slope (ℓ − 1)!.
    Each division multiplies errors by up to ‖Q‖ on both sides.
    """
    norm, alive = two_norm([psi]), I - H
    if not norm > TINY:
        return UNIT_ROUNDOFF
    levels: Sequence[Level] = journal.levels
    change = backward_error(levels, journal.state.scaling, prepared.norm)
    everywhere, on_alive = two_norm([Y]), two_norm([Y, alive])
    rounding = UNIT_ROUNDOFF * (math.sqrt(len(levels)) + everywhere / norm * everywhere * size)
    drift = change * (two_norm([psi, alive]) / norm + on_alive / norm * on_alive * size) / 2
    drift += change * math.factorial(ell - 1) * two_norm([H, H]) / norm / 2
    return float(_SAFETY * np.square(journal.state.amplification or 1.0) * (rounding + drift))
