"""The default method's seed: the φ-functions of the scaled matrix, by the plan's series."""

import math
from collections.abc import Mapping
from fractions import Fraction

import numpy as np
from scipy import sparse

from psimpi.array_types import Sparse
from psimpi.dense import taylor
from psimpi.dense.polynomials import polynomial
from psimpi.dense.seed_plan import Plan
from psimpi.distributed import powers
from psimpi.distributed.algebra import I, M, Scalar, combine
from psimpi.distributed.matrix import DistMatrix

Weights = Mapping[int, Scalar]  # stands for Σ_j weights[j]·φ_j


def dense_seed(A: M, ell: int, plan: Plan, *, rough: bool) -> list[M]:
    """Return φ_0..φ_ℓ at B = A/2^s: φ_ℓ by its series, the others downwards. Collective."""
    scale = Fraction(1, 2**plan.scaling)
    series = taylor.coefficients(ell, plan.shift, plan.degree)[ell]
    phis = [
        polynomial(
            combine([(scale, A)], plan.shift), series, plan.rough_from if rough else math.inf
        )
    ]
    B = scale * A
    for j in reversed(range(ell)):
        phis.insert(0, B @ phis[0] + Fraction(1, math.factorial(j)) * I)
    return phis


def sparse_seed(S: Sparse, weights: Weights, plan: Plan, like: DistMatrix) -> DistMatrix:
    """Return a combination of φ-functions at B = S/2^s, by its own series. Collective."""
    # In units near the shift the coefficients are like Poisson's weights, and stay in range.
    unit = 2.0 ** max(math.frexp(plan.shift)[1], 0)
    table = taylor.coefficients(max(weights), plan.shift, plan.degree, unit)
    series = [sum(w * table[j][k] for j, w in weights.items()) for k in range(plan.degree + 1)]
    C = (S * math.ldexp(1, -plan.scaling) + plan.shift * sparse.identity(S.shape[0])) / unit
    return powers.polynomial(C, np.array(series, float), like)
