"""Matrix polynomials in few products."""

import math
from collections.abc import Sequence
from fractions import Fraction

from psimpi.distributed.algebra import I, Scalar, combine
from psimpi.distributed.matrix import M

MOST_POWERS = 4  # stored at once; a fifth would save a product only above degree 24


def _stride(degree: int) -> int:
    return min(range(1, MOST_POWERS + 1), key=lambda p: p + -(-degree // p))


def polynomial_cost(degree: int) -> int:
    """Return the number of products that `polynomial` takes."""
    return max(_stride(degree) + -(-degree // _stride(degree)) - 2, 0)


def polynomial(B: M, coefficients: Sequence[Scalar], rough_from: float = math.inf) -> M:
    """Return Σ c_k·Bᵏ by Paterson and Stockmeyer's scheme. Collective.

    Terms of degree `rough_from` and above are small enough for single precision.
    """
    degree = len(coefficients) - 1
    if degree == 0:
        return combine([(0, B)], coefficients[0])
    p = _stride(degree)
    powers = [B]
    while len(powers) < p:
        powers.append(powers[-1] @ B)
    return polynomial_from(powers, coefficients, rough_from)


def polynomial_from(
    powers: Sequence[M], coefficients: Sequence[Scalar], rough_from: float = math.inf
) -> M:
    """The same, from B, B², … Collective."""
    B, p, degree = powers[0], len(powers), len(coefficients) - 1

    def group(first: int, last: int) -> M:
        terms = zip(coefficients[first + 1 : last + 1], powers, strict=False)
        return combine([*terms, (0, B)], coefficients[first])

    top = (degree - 1) // p * p
    total = group(top, degree)
    for k in range(top - p, -1, -p):
        total = powers[-1].times(total, onto=group(k, k + p - 1), rough=k + p >= rough_from)
    return total


# Sastre's form of degree 8 in three products: with y = x²(x² + x/2),
#     x + … + x⁸ = (y + bx² + cx)(y + dx²) + ey + x² + x,
# where matching powers gives c = 5/8, b = 3/4 − d, e = 2 − 5d/4 and d = (√22 − 1)/4.
_D = (Fraction(math.isqrt(22 << 2400), 1 << 1200) - 1) / 4
_B, _C, _E = Fraction(3, 4) - _D, Fraction(5, 8), 2 - 5 * _D / 4
GEOMETRIC_DEGREES = (1, 2, 4, 8)  # for 0, 1, 2 and 3 products


def geometric_sum(R: M, degree: int, *, rough: bool = False) -> M:
    """Return R + R² + … + R^degree, for one of GEOMETRIC_DEGREES. Collective."""
    if degree == 1:
        return R
    square = R.times(R, rough=rough)
    if degree == 2:
        return R + square
    if degree == 4:
        return (I + square).times(R + square, rough=rough)
    y = square.times(combine([(1, square), (0.5, R)]), rough=rough)
    left, rest = combine([(1, y), (_B, square), (_C, R)]), combine([(_E, y), (1, square), (1, R)])
    y = combine([(1, y), (_D, square)])
    del square
    return left.times(y, onto=rest, rough=rough)


# Taylor's polynomial of exp in five products (Bader, Blanes and Casas, Mathematics 7, 2019). With
# p_1..p_5 as these combinations of 1, x, x², x³ and x⁶, and q = p_1·p_5 + p_4, it is
# p_2 + (p_3 + q)·q.
EXP_DEGREE = 18
_EXP_TERMS = (
    (0, -0.10036558103014462, -0.00802924648241157, -0.00089213849804573, 0),
    (0, 0.39784974949964508, 1.3678377846041172, 0.49828962252538268, -0.0006378981945947233),
    (
        -10.967639605296206,
        1.680158138789062,
        0.05717798464788655,
        -0.006982101224880521,
        3.349750170860705e-05,
    ),
    (
        -0.09043168323908106,
        -0.06764045190713819,
        0.06759613017704597,
        0.029555257042931553,
        -1.391802575160607e-05,
    ),
    (0, 0, -0.09233646193671186, -0.01693649390020817, -1.400867981820361e-05),
)


def exp_taylor(powers: Sequence[M], scale: Scalar, factor: float) -> M:
    """Return factor·exp(scale·B) to that degree, from B, B², B³ and B⁶. Collective."""

    def p(k: int, weight: float = 1.0, *more: tuple[Scalar, M]) -> M:
        constant, *terms = (weight * c for c in _EXP_TERMS[k - 1])
        scaled = (c * scale**power for c, power in zip(terms, (1, 2, 3, 6), strict=True))
        return combine([*zip(scaled, powers, strict=True), *more], constant)

    q = p(1).times(p(5), onto=p(4))
    return p(3, factor, (factor, q)).times(q, onto=p(2, factor))
