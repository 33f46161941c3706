"""The [d/d] Padé approximants of the φ-functions, in exact fractions (the paper's section 2)."""

from fractions import Fraction
from math import factorial


def denominator(d: int, ell: int) -> list[Fraction]:
    """Return the coefficients of D̂_{d,ℓ}, lowest first."""
    scale = Fraction(factorial(d), factorial(2 * d + ell))
    return [
        scale * (-1) ** i * Fraction(factorial(2 * d + ell - i), factorial(i) * factorial(d - i))
        for i in range(d + 1)
    ]


def numerator(d: int, ell: int) -> list[Fraction]:
    """Return the coefficients of N̂_{d,ℓ}: the series of D̂·φ_ℓ up to degree d."""
    D = denominator(d, ell)
    return [
        sum((D[j] / factorial(ell + i - j) for j in range(i + 1)), Fraction(0))
        for i in range(d + 1)
    ]
