"""The inverse of I − R for a small R, in which both starts of the default method end."""

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from psimpi.dense.newton import Inverse, newton_schulz
from psimpi.dense.newton_rules import MixedPrecision, StoppingRule, VariableOrder
from psimpi.dense.prepared import PreparedMatrix
from psimpi.distributed.algebra import I, combine
from psimpi.distributed.lu import LU
from psimpi.distributed.matrix import DistMatrix, M
from psimpi.distributed.panels import occupancy
from psimpi.distributed.probes import PowerNorms, probes
from psimpi.distributed.shifted import Shifted
from psimpi.errors import SingularError

# Speed.
_FEW_STEPS = -120.0  # log₂‖R⁹‖ below which two products, one in single precision, do as well
_MOSTLY_DENSE = 0.5  # the share of R's tiles in use; products skip the others, and LU does not
_LONGEST_ORDER = 9  # of a Newton–Schulz step; the start is chosen to suit that step
# The linear start's residual has its spectrum in [−1/4, 1/4] on the negative axis. Ties go to 0.
_CENTRES = np.array(sorted(range(-16, 17), key=abs)) / 64


def invert_near_identity(
    R: M,
    prepared: PreparedMatrix,
    start: M | None = None,
    watch: Callable[[M], None] = lambda _: None,
) -> Inverse[M]:
    """Return (I − R)⁻¹, by Newton–Schulz from `start` or a multiple of I. Collective."""
    steps, stop = VariableOrder(prepared.residual_tolerance), StoppingRule(prepared.unit)
    if not isinstance(R, DistMatrix):
        return newton_schulz(I - R, start or 0 * R + I, steps, stop, watch)
    if prepared.may_factor and start is None and (factored := _by_factors(R)) is not None:
        return cast("Inverse[M]", factored)
    centre, size = _centre(R)
    if prepared.shortcuts and prepared.spread == 1:
        steps = MixedPrecision(steps.tolerance, iterate_norm=size)
    # Inverting R − I, not I − R, saves a negated copy of R. The iterates are negated instead.
    X = Shifted(-1 / (1 - centre), 0 * R) if start is None else Shifted(-1, I - start.dense())

    def negated(X: Shifted) -> Any:
        return combine([(-1, X.rest)], -X.shift)

    found = newton_schulz(Shifted(-1, R), X, steps, stop, lambda X: watch(negated(X)))
    return Inverse(negated(found.value), found.residuals, found.updates, found.noise)


def _by_factors(R: DistMatrix) -> Inverse[DistMatrix] | None:
    """Return I + (I − R)⁻¹·R by LU, unless R is small or banded, or does not contract."""
    norm = R.norm()
    if not _FEW_STEPS < PowerNorms.of(R, norm)[_LONGEST_ORDER] < 0:
        return None
    if occupancy(R).mean() < _MOSTLY_DENSE:
        return None
    try:
        rest = LU(I - R).solve(R)
    except SingularError:
        return None
    update = rest.norm()
    rest.local[rest.on_diagonal()] += 1
    return Inverse(rest, (norm,), (update,), 0.0)


def _centre(R: DistMatrix) -> tuple[float, float]:
    """Return the middle c of R's spectrum, and the size of R on the probe vectors. Collective.

    The start I/(1 − c) has the residual (R − cI)/(1 − c). For a spectrum on one side of zero
    that is half of R, which saves a step. c minimises the residual of one step on the probes.
    """
    p, powers = _LONGEST_ORDER, [probes(R.shape[0])]
    for _ in range(p):
        powers.append(R.apply(powers[-1]))

    def residual(c: float) -> float:
        terms = (math.comb(p, k) * (-c) ** (p - k) * v for k, v in enumerate(powers))
        return float(np.abs(sum(terms)).max() / (1 - c) ** p)

    return R.grid.decide(lambda: (float(min(_CENTRES, key=residual)), np.abs(powers[1]).max()))
