"""Taylor coefficients of the φ-functions about a point of the negative axis."""

import math
from decimal import Decimal, localcontext
from fractions import Fraction
from functools import lru_cache


@lru_cache(maxsize=16)  # a time stepper asks for the same few again and again
def series(ell: int, shift: float, degree: int, unit: float = 1.0) -> tuple[Fraction, ...]:
    """Return a[ell], where φ_j(z) = Σ_k a[j][k]·((z + shift)/unit)ᵏ, for k ≤ degree.

    From zφ_{j+1} = φ_j − 1/j! comes a[j+1][k−1] = a[j][k] + shift·a[j+1][k]. All terms are
    positive, so running it down from far beyond `degree` is stable. They carry 45 digits.
    """
    if shift == 0:
        return tuple(Fraction(unit) ** k / math.factorial(ell + k) for k in range(degree + 1))
    top = max(degree, math.ceil(shift)) + math.ceil(16 * math.sqrt(shift)) + ell + 50
    with localcontext() as context:
        context.prec = 45
        mu = Decimal(shift)
        table = [[(-mu).exp()]]
        for k in range(1, top + 1):
            table[0].append(table[0][-1] / k)
        for _ in range(ell):
            row = [Decimal(0)] * (top + 1)
            for k in range(top, 0, -1):
                row[k - 1] = table[-1][k] + mu * row[k]
            table.append(row)
        return tuple(Fraction(table[ell][k] * Decimal(unit) ** k) for k in range(degree + 1))
