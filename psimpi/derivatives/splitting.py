"""φ-functions at long times from those at shorter ones.

With θ = τ/t,
φ_ℓ(t) = (1 − θ)^ℓ·φ_ℓ(t − τ)·exp(τ) + Σ_{i=1..ℓ} θⁱ·(1 − θ)^(ℓ−i)/(ℓ − i)!·φ_i(τ).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from psimpi.array_types import Array
from psimpi.scalar.function import Function
from psimpi.scalar.phi import Phi


class Split(NamedTuple):
    """The functions are mix·early, and at the places `going_on` also late·exp(τ).

    The last of the `early` functions is exp(τ).
    """

    early: tuple[Function, ...]
    mix: Array
    late: tuple[Function, ...]
    going_on: list[int]

    @classmethod
    def in_half(cls, functions: Sequence[Function]) -> "Split":
        """Return it for times in one direction, at half the longest."""
        half = max((f.t for f in functions), key=abs) / 2
        going_on = [j for j, f in enumerate(functions) if abs(f.t) > abs(half)]
        ending = [j for j, f in enumerate(functions) if abs(f.t) <= abs(half)]
        highest = max(functions[j].phi_order or 0 for j in going_on)
        early = *(functions[j] for j in ending), *(Phi(i, t=half) for i in range(highest, -1, -1))
        mix, late = np.zeros((len(functions), len(early))), []
        mix[ending, range(len(ending))] = 1
        for j in going_on:
            f = functions[j]
            ell, share, weight = f.phi_order or 0, abs(half / f.t), f.weight.real
            late.append(Phi(ell, t=f.t - half, weight=weight * (1 - share) ** ell))
            for i in range(1, ell + 1):
                mix[j, -1 - i] = (
                    weight * share**i * (1 - share) ** (ell - i) / math.factorial(ell - i)
                )
        return cls(early, mix, tuple(late), going_on)
