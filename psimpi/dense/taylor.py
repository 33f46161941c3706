"""Taylor coefficients of the φ-functions about a point of the negative axis."""

import math
from decimal import Decimal, localcontext
from fractions import Fraction


def coefficients(ell: int, shift: float, degree: int, unit: float = 1.0) -> list[list[Fraction]]:
    """Return a[j][k] with φ_j(z) = Σ_k a[j][k]·((z + shift)/unit)ᵏ, for j ≤ ell and k ≤ degree.

    From zφ_{j+1} = φ_j − 1/j! comes a[j+1][k−1] = a[j][k] + shift·a[j+1][k]. All terms are
    positive, so running it down from far beyond `degree` is stable. They carry 45 digits.
    """
    if shift == 0:
        return [
            [Fraction(unit) ** k / math.factorial(j + k) for k in range(degree + 1)]
            for j in range(ell + 1)
        ]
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
        return [[Fraction(a[k] * Decimal(unit) ** k) for k in range(degree + 1)] for a in table]
