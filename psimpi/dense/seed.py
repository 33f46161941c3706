"""The default method's seed: the φ-functions of the scaled matrix, by the plan's series."""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import cast

import numpy as np
from scipy import sparse

from psimpi.array_types import Sparse
from psimpi.dense import taylor
from psimpi.dense.polynomials import polynomial
from psimpi.dense.prepared import PreparedMatrix
from psimpi.dense.seed_plan import SeedPlan
from psimpi.distributed import powers
from psimpi.distributed.algebra import I, Scalar, combine
from psimpi.distributed.matrix import DistMatrix, M

Weights = Mapping[int, Scalar]  # stands for Σ_j weights[j]·φ_j


def seed(
    A: M, prepared: PreparedMatrix, ell: int, plan: SeedPlan, *, less_identity: bool = False
) -> list[M]:
    """Return φ_0..φ_ℓ at B = A/2^s, with φ_0 − I for φ_0 if `less_identity`. Collective.

    A sparse plan sums a series for each. A dense one sums that of φ_ℓ, and recurs downwards.
    """
    if plan.sparse:
        return [cast(M, sparse_seed(prepared, {j: 1}, plan)) for j in range(ell + 1)]
    scale = Fraction(1, 2**plan.scaling)
    constant, *series = taylor.series(ell, plan.shift, plan.degree)
    constant -= less_identity and ell == 0
    single_from = plan.rough_from if prepared.shortcuts else math.inf
    phis = [polynomial(combine([(scale, A)], plan.shift), [constant, *series], single_from)]
    B = scale * A
    for j in reversed(range(ell)):
        constant = Fraction(1, math.factorial(j)) - (less_identity and j == 0)
        phis.insert(0, B @ phis[0] + constant * I)
    return phis


def sparse_seed(prepared: PreparedMatrix, weights: Weights, plan: SeedPlan) -> DistMatrix:
    """Return a combination of φ-functions at B = A/2^s, by its own series. Collective."""
    # With the variable scaled by about the shift, the coefficients neither overflow nor underflow.
    unit = 2.0 ** max(math.frexp(plan.shift)[1], 0)
    table = {j: taylor.series(j, plan.shift, plan.degree, unit) for j in weights}
    series: Sequence[Scalar] = table[max(weights)]
    if [*weights.values()] != [1]:
        series = [sum(w * table[j][k] for j, w in weights.items()) for k in range(plan.degree + 1)]
    S: Sparse = prepared.sparse
    C = (S * math.ldexp(1, -plan.scaling) + plan.shift * sparse.eye_array(S.shape[0])) / unit
    return powers.polynomial(C, np.array(series, float), prepared.A)
