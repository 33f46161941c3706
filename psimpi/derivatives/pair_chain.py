"""The squaring phase on A + ε·E, in three products for each one of the function."""

import math
from collections.abc import Callable
from contextlib import suppress
from fractions import Fraction

from psimpi.array_types import UNIT_ROUNDOFF
from psimpi.dense import taylor
from psimpi.dense.doubling import double, doubled
from psimpi.dense.polynomials import EXP_DEGREE, MOST_POWERS, exp_taylor, polynomial_from
from psimpi.derivatives.pairs import Pair, relative
from psimpi.distributed.algebra import I, combine
from psimpi.distributed.dual import Dual
from psimpi.distributed.matrix import DistMatrix
from psimpi.errors import SingularError
from psimpi.tasks import Task

_DEGREES = (4, 8, 12, 16, 20)  # each takes one more product
_LARGEST_SEED = 2.0  # the series of a larger matrix may cancel
_MOST_HALVINGS = 40  # beyond those
_SMALL_INVERSE = 0.67  # ‖A⁻¹‖ up to which dividing by A costs no digits
_UNDERESTIMATE = 1.1  # of a norm by the power method
_LIKELY = 0.25  # of the bound, which adds up errors that are independent
_HUMPS = 3
_DECAYED = 1e-4  # a smaller exp no longer counts in φ_ℓ
_TRUNCATION_SHARE = 0.01  # of the error that is enough


def by_pair_chain(
    a: DistMatrix, e: DistMatrix, task: Task, enough: float, more: int = 0
) -> Pair | None:
    """Return the pair for φ_ℓ, or for ψ_ℓ with ℓ ≥ 1; or None if that fails. Collective.

    It takes `more` halvings than it needs, which changes all its errors.
    """
    A, ell = Dual.of(a, e), task.ell
    by_a = _divider_if_cheap(A, ell)
    phis, scaling = _seed(A, 0 if by_a else ell, enough, more)
    humps: list[float] = []
    for level in range(scaling):
        if level == scaling - 1 and len(phis) > 1 and not task.inverts:
            phis = [doubled(phis, {ell: 1})]
            break
        before = phis[0]
        double(phis)
        if not phis[-1].value.size < math.inf:
            return None
        if phis[0].value.size > (_DECAYED if ell else 0) and phis[0].slope.size:
            phis[0], hump = _without_hump(before, phis[0])
            humps.append(hump)
    factor = math.prod(sorted(humps)[-_HUMPS:])
    phis = [phi.with_errors(factor * phi.value.error, factor * phi.slope.error) for phi in phis]
    while by_a and len(phis) < ell + 1 - task.inverts:
        phis.append(by_a(phis[-1] - Fraction(1, math.factorial(len(phis) - 1)) * I))
    try:
        found = _psi(A, phis, ell, scaling) if task.inverts else phis[-1]
    except SingularError:
        return None
    error = max(relative(_LIKELY * part.error, part.size) for part in (found.value, found.slope))
    route = "chain" if not task.inverts else "quotient" if by_a else "chain with LU"
    return Pair(found.dense(), a.like(found.slope.local), error, route, scaling)


def _without_hump(before: Dual, square: Dual) -> tuple[Dual, float]:
    """Divide a square's errors by how far its norms fall short of its factors', and return that.

    These ratios do not multiply up over all levels. An error meets one where it is made, and then
    stands in a product exp(sA)·δ·exp(rA)·E·exp((1 − r − s)·A), which has two more.
    """
    (x, dx), value, slope = (before.value.size, before.slope.size), square.value, square.slope
    ratios = max(x * x / value.size, 1), max(2 * x * dx / slope.size, 1)
    return square.with_errors(value.error / ratios[0], slope.error / ratios[1]), max(ratios)


def _divider_if_cheap(A: Dual, ell: int) -> Callable[[Dual], Dual] | None:
    """Where A has no small eigenvalue, exp alone is squared, and φ_{j+1} = A⁻¹·(φ_j − I/j!)."""
    if ell and A.value.size > 2 * _LARGEST_SEED:
        with suppress(SingularError):
            divide, inverse = A.divider()
            return divide if inverse <= _SMALL_INVERSE else None
    return None


def _seed(A: Dual, ell: int, enough: float, more: int) -> tuple[list[Dual], int]:
    """Return φ_0..φ_ℓ at A/2^s, and s. The powers show how little scaling will do.

    exp alone is expanded about the mean eigenvalue, and has a quicker scheme.
    """
    mean = 0.0 if ell else A.layout.grid.max(A.dense().diagonal().real.mean())
    unit = Fraction(2) ** math.frexp(A.value.size)[1]
    powers = [combine([(1 / unit, A)], -Fraction(mean) / unit)]
    powers = [powers[0].measured().measured()] if mean else powers
    exponents = (1, 2, 3, 4) if ell else (1, 2, 3, 6)
    for k in exponents[1:]:
        powers.append(powers[-1] @ powers[0 if k < 6 else -1])
    size, *rates = (
        float(unit) * x.value.size ** (1 / k) for k, x in zip(exponents, powers, strict=True)
    )
    rate = max(_UNDERESTIMATE * max(rates[2], rates[1] * bool(ell)), UNIT_ROUNDOFF)
    # The derivative of a high power has a low one on each side of E, which may be larger than that.
    excess = max(1, *(x / rate for x in (size, rates[0] ** 2 / rate, rates[1] ** 3 / rate**2)))

    def left_out(degree: int, scaling: int) -> float:
        """The first term beyond the degree, in the slope of φ_0, relative to the scaled E."""
        return (
            2 * excess * math.ldexp(rate, -scaling) ** (degree + ell) / math.factorial(degree + ell)
        )

    least = max(math.ceil(math.log2(max(rate / _LARGEST_SEED, 1))), 0)
    allowed = max(_TRUNCATION_SHARE * enough, UNIT_ROUNDOFF)
    _, scaling, degree = min(
        (degree // MOST_POWERS + (ell + 1) * s, s, degree)
        for s in range(least, least + _MOST_HALVINGS)
        for degree in (_DEGREES if ell else (EXP_DEGREE,))
        if left_out(degree, s) * max(rate, 1) <= allowed or s == least + _MOST_HALVINGS - 1
    )
    scale = unit / 2 ** (scaling := scaling + more)
    sizes = float(scale) * powers[0].value.size, float(scale) * powers[0].slope.size
    if ell:
        series = [c * scale**k for k, c in enumerate(taylor.series(ell, 0, degree))]
        phis, B = [polynomial_from(powers, series)], scale * powers[0]
        for j in reversed(range(ell)):
            phis.insert(0, B @ phis[0] + Fraction(1, math.factorial(j)) * I)
    else:
        phis = [exp_taylor(powers, scale, factor := math.exp(min(math.ldexp(mean, -scaling), 700)))]
    for j, phi in enumerate(phis):
        lost = (
            left_out(degree, scaling) / max(sizes[0], UNIT_ROUNDOFF) ** j * (1 if ell else factor)
        )
        value = phi.value.error + lost * sizes[0] / (degree + ell + 1)
        phis[j] = phi.with_errors(value, phi.slope.error + lost * sizes[1])
    return phis, scaling


def _psi(A: Dual, phis: list[Dual], ell: int, scaling: int) -> Dual:
    """ψ_ℓ/(ℓ−1)! is φ_{ℓ−1}/φ_ℓ − A, and only the bounded quotient passes through the solve.

    Both its parts are multiplied by σ − A first, which keeps the divisor well conditioned however
    stiff A is. That needs no product, since A·φ_j = φ_{j−1} − I/(j−1)!. If A is far from singular,
    σ is 0, and φ_ℓ is not needed.
    """
    sigma = 0 if len(phis) == ell else ell + 2 * max(math.log(max(phis[0].value.size, 1)), 0)

    def shifted(j: int) -> Dual:
        own = [(sigma, phis[j])] if sigma else []
        if j:
            return combine([*own, (-1, phis[j - 1])], Fraction(1, math.factorial(j - 1)))
        return combine([*own, (-1, _times_exp(A, phis[0], scaling))])

    numerator, (divide, _) = shifted(ell - 1), shifted(ell).divider()
    phis.clear()
    return math.factorial(ell - 1) * (divide(numerator) - A).measured()


def _times_exp(A: Dual, exp: Dual, scaling: int) -> Dual:
    """Return A·exp(A). An error in exp lies in the modes that survive, where A is not large.

    Each level's rounding meets as much of A as the later levels leave undamped.
    """
    product = A @ exp
    reach = min(product.value.size / max(exp.value.size, UNIT_ROUNDOFF) + scaling, A.value.size)
    (a, da), (x, dx), unit = (A.value, A.slope), (exp.value, exp.slope), 3 * UNIT_ROUNDOFF
    slope = reach * dx.error + da.size * x.error + unit * (a.size * dx.size + da.size * x.size)
    return product.with_errors(reach * x.error + unit * a.size * x.size, slope)
