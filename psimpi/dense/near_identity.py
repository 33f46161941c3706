"""The inverse of I − R for a small R, in which both starts of the default method end."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from psimpi.dense.newton import Inverse, Pace, newton_schulz
from psimpi.dense.prepared import Problem
from psimpi.distributed.algebra import I, M, combine
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.probes import probes
from psimpi.distributed.shifted import Shifted


def pace_for(problem: Problem) -> Pace:
    """Return the pace that brings the residual to rounding level."""
    rough = problem.shortcuts and problem.spread == 1
    return Pace(32 * problem.tolerance, rough=rough, unit=problem.unit)


def invert_near_identity(
    R: M, pace: Pace, start: M | None = None, stepped: Callable[[M], None] = lambda _: None
) -> Inverse[M]:
    """Return (I − R)⁻¹, by Newton–Schulz from `start` or a multiple of I. Collective."""
    if not isinstance(R, DistMatrix):
        return newton_schulz(I - R, start or 0 * R + I, pace, stepped)
    centre, gain = _centre(R)
    # The sign goes with the shift, where it is free: we invert R − I.
    X = Shifted(-1 / (1 - centre), 0 * R) if start is None else Shifted(-1, I - start.dense())

    def plain(X: Shifted) -> Any:
        return combine([(-1, X.rest)], -X.shift)

    found = newton_schulz(Shifted(-1, R), X, replace(pace, gain=gain), lambda X: stepped(plain(X)))
    return Inverse(plain(found.value), found.residuals, found.updates, found.noise)


def _centre(R: DistMatrix) -> tuple[float, float]:
    """Return the middle c of R's spectrum, and by how much R shrinks the probes. Collective.

    The start I/(1 − c) has the residual (R − cI)/(1 − c). For a spectrum on one side of zero
    that is half of R, which saves a step. c makes the ninth power least on the probes.
    """
    powers = [probes(R.shape[0])]
    for _ in range(9):
        powers.append(R.apply(powers[-1]))

    def left(c: float) -> float:
        terms = (math.comb(9, k) * (-c) ** (9 - k) * v for k, v in enumerate(powers))
        return float(np.abs(sum(terms)).max() / (1 - c) ** 9)

    candidates = np.array(sorted(range(-16, 17), key=abs)) / 64
    return R.grid.decide(lambda: (float(min(candidates, key=left)), np.abs(powers[1]).max()))
