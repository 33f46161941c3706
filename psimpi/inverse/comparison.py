"""Choosing between the answers that several inner products give.

Noise and errors are measured in the plain norm, and small weights can hide large values from a
weighted one. With convection the weights fall exponentially downstream, and the answer may explode
there. But a heat capacity or a graded mesh can give such weights and do no harm, so the filter is
tested, on white noise.

Nearly even weights need no test. Otherwise a weighted answer stands if it fits the data, and the
noise that its filter passes is not clearly larger in the plain norm than in the weighted one. If it
is, the next inner product's answer is computed too. That may be biased, which its drift does not
show. So, as in Hausman's test, it is taken only if it is the more certain one, and the first one's
uncertainty explains their difference.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psimpi.array_types import Array
from psimpi.backends.mpi import largest_each
from psimpi.errors import NumericalError
from psimpi.inverse.choice import DEVIATIONS, Noise
from psimpi.inverse.inner_products import InnerProduct
from psimpi.inverse.pure_noise import Solve, reviewed
from psimpi.inverse.regularisers import Regularised

# Independent errors add in squares, so beyond this factor an added error exceeds the one that was
# there before.
_CLEARLY = math.sqrt(2)
# One mode may carry all of the noise. Four probes then find under a third of it one time in fifty.
_PROBE_SEEDS = (5, 6, 7, 8)


class Candidate(NamedTuple):
    """An inner product, and the way to an answer in it."""

    inner: InnerProduct
    solve: Solve


def best_answer(candidates: Sequence[Candidate], data: Array, noise: Noise) -> Regularised:
    """Return the answer of one of the `candidates`, in the order of preference. Collective."""
    first, *others = candidates
    layout = first.inner.operator.layout
    is_even = layout.largest(np.array(first.inner.unevenness)) <= _CLEARLY
    try:
        found = reviewed(first.solve, layout, data, replace(noise, lift=1 if is_even else _CLEARLY))
    except NumericalError:
        if not others:
            raise
        return best_answer(others, data, noise)
    if is_even:  # as the last one is
        return found
    misfit = _misfit(found, noise)
    other = None if found.choice.fits else best_answer(others, data, noise)
    if other and misfit > _CLEARLY * _misfit(other, noise):
        return other
    plain, weighted = _noise_passed(first, data, replace(noise, alpha=found.choice.alpha))
    if plain <= _CLEARLY * weighted:
        return found
    other = other or best_answer(others, data, noise)
    distance = layout.largest(layout.norms(found.value - other.value)[:1])
    uncertainty = found.choice.drift + misfit * plain
    return found if uncertainty <= max(other.choice.drift, distance / DEVIATIONS) else other


def _misfit(found: Regularised, noise: Noise) -> float:
    """Return the noise that the answer needs to explain the data, and at least the stated one."""
    if not found.choice.fits:
        return float(found.choice.residuals.min())
    return found.true_noise or noise.norm


def _noise_passed(candidate: Candidate, like: Array, noise: Noise) -> Array:
    """Return the plain and the weighted norm of the answer for white noise of norm 1."""
    inner, layout, norms = candidate.inner, candidate.inner.operator.layout, []
    for seed in _PROBE_SEEDS:
        probe = layout.random(seed).astype(like.dtype)
        image = candidate.solve(probe / layout.norms(probe)[0], noise).value
        norms.append((layout.norms(image)[0], inner.norm(image)))
    return largest_each(layout.comm, np.hypot.reduce(norms) / math.sqrt(len(norms)))
