"""A check on the choice of the parameter, by comparison with the residuals of white noise.

A mildly ill-posed problem can fit noise too, and then a residual of the stated size misleads in
two ways. It may be lost signal, so that the parameter is too large. Or the stated noise may be too
small, and the answer is swamped with noise to reach it.

The constants only decide whether that comparison is made and believed. No error estimate uses
them, and `make bench-problems` measures the answers that they give.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from psimpi.array_types import Array
from psimpi.distributed.rows import RowLayout
from psimpi.inverse.choice import LEAST_GOAL, OVER_PURE_NOISE, Choice, Noise
from psimpi.inverse.regularisers import Regularised

_STEEP = 1.2  # a slope of log(residual) over log(α) that shows that noise is being fitted
_SWAMPED = 4.0  # the rise in the answer's drift, after it had been steady
_LARGEST_NOISE = 0.3  # relative to the data; above it the answer has yet to take shape
_LEAST_SHARE = 0.3  # of pure noise's residual; less is left by too few modes to compare
_ALIKE = 0.15  # two falls, in logarithms, may differ by this times their square root
_LEAST_ORDER = 100  # with fewer modes, one of them looks like white noise

Solve = Callable[[Array, Noise], Regularised]


def reviewed(solve: Solve, layout: RowLayout, data: Array, noise: Noise) -> Regularised:
    """Return `solve`'s answer, or another if white noise shows a better goal. Collective."""
    found = solve(data, noise)
    choice = found.choice

    def pure_noise(share: float) -> Choice:
        probe = layout.random(3).astype(data.dtype)
        return solve(probe / layout.norms(probe)[0], replace(noise, norm=share, lift=1.0)).choice

    if not choice.fits:
        return found
    if noise.n >= _LEAST_ORDER and len(steady := _steady_before_swamping(choice)):
        fall = choice.residuals[choice.place] / choice.residuals[steady[0]]
        larger = _true_norm(
            choice, steady, pure_noise(max(fall * (1 - noise.uncertainty), _LEAST_SHARE))
        )
        if larger > noise.norm * (1 + noise.uncertainty):
            return replace(solve(data, replace(noise, norm=larger)), true_noise=larger)
    if _is_steep(choice):
        half = pure_noise(1 / OVER_PURE_NOISE)
        if half.fits and half.alpha >= choice.alpha:
            pure = pure_noise(LEAST_GOAL / OVER_PURE_NOISE)  # whose residuals include any lift
            again = solve(data, replace(noise, pure=pure, lift=1.0))
            return again if again.choice.fits else found
    return found


def _is_steep(choice: Choice) -> bool:
    near = [choice.place - 1, choice.place + 1]
    (before, after), (large, small) = (
        x.take(near, mode="clip") for x in (choice.residuals, choice.alphas)
    )
    return bool(before > after * (large / small) ** _STEEP)


def _steady_before_swamping(choice: Choice) -> Array:
    """Return the places after which the drift rises a lot, the steadiest first."""
    drifts = choice.drifts[: choice.place + 1]
    later = np.maximum.accumulate(drifts[::-1])[::-1]
    is_steady = (later > _SWAMPED * drifts) & (choice.residuals[: len(drifts)] < _LARGEST_NOISE)
    places = np.flatnonzero(is_steady)
    return places[np.argsort(drifts[places])]


def _true_norm(choice: Choice, steady: Array, pure: Choice) -> float:
    """Return the norm of white noise, if the residual falls like its own from a steady place on."""
    known = np.count_nonzero(choice.alphas >= (pure.alpha if pure.fits else 0))
    end = min(choice.place + 1, int(known))
    left = pure.residuals_at(choice.alphas)
    for place in steady[steady < end - 1]:
        ours, whites = (np.log(x[place] / x[place:end]) for x in (choice.residuals, left))
        if np.abs(ours - whites).max() < _ALIKE * whites[-1] ** 0.5:
            return float(choice.residuals[place] / left[place])
    return 0.0
