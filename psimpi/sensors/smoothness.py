"""The smooth prior: about C = (I − s·L)⁻ᵖ·V⁻¹, a Matérn field for a Laplacian L and volumes V.

That is the mean of exp(s·X·L)·V⁻¹ over a gamma distributed X. We take s·X from a ladder of values,
its rungs. Vectors diffuse from each rung to the next, and lose most of their rank before the long
steps come. One such pass gives F·C·Fᴴ for every s and p, from which the readings choose.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import gammainc, softmax

from psimpi.array_types import TINY, Array
from psimpi.operators.operator import Operator
from psimpi.scalar.mixture import Mixture
from psimpi.scalar.phi import Phi
from psimpi.sensors.blocks import column_spans, function_times, inner, mixed_in_place
from psimpi.sensors.evidence import Evidence
from psimpi.sensors.priors import Prior
from psimpi.sensors.reduced import Reduced, principal_axes
from psimpi.spectrum.findings import spectrum_of

# The model. `make bench-problems` shows the errors and the coverage that these give.
_ORDERS = (2, 2.75, 3.5)  # below 2 the variance is infinite in 3-D; beyond these, std is too small
_ENVELOPE_LENGTH = 0.15  # times s
_ENVELOPE_FLOOR = 0.1  # of the mean variance, that is left where the first answer is 0
# Accuracy.
_OF_NOISE = 0.1  # the error that the prior's products may cause in the readings
_GRAM_RESOLVES = 1e-7  # of the largest singular value
_SAMPLE_TOL = 1e-2
_FEWEST_SAMPLES = 200  # they leave 5% of error in a standard deviation
# Speed.
_RUNG = 4.0  # times the one before, which is twice the length
_FIRST_RUNG = 16.0  # times 1/‖L‖, which is a length of about two cells
_MOST_RUNGS = 60
_ROWS_THAT_CHOOSE = 80
_EXACT_ENTRIES = 25_000_000  # n², up to which a product for each unknown is affordable
_SAMPLED_ENTRIES = 4_000_000  # that are worth drawing, if that gives more samples


class Shape(NamedTuple):
    """The square length s and the order p."""

    length: float
    order: float

    def shares(self, rungs: Array) -> Array:
        """Return the chance that s·X is nearest to each rung, of which the first is 0."""
        edges = rungs[1:] / math.sqrt(_RUNG) / self.length
        below: Array = gammainc(self.order, edges)
        return np.diff(below, prepend=0, append=1)

    def function(self, rungs: Array) -> Mixture:
        """Return the function of L."""
        shares = self.shares(rungs)
        rates, shares = (x[shares > 0].tolist() for x in (rungs / self.length, shares))
        return Mixture(tuple(rates), tuple(shares), t=self.length)


class Diffusion(NamedTuple):
    """A Laplacian that is self-adjoint with these volumes, and the `tol` of its functions."""

    laplacian: Operator
    volumes: Array
    tol: float

    def stages(
        self, block: Array, times: Array, weights: Array
    ) -> Iterator[tuple[Array, Array, Array]]:
        """Yield exp(t·L) on the block, for times from 0 on, as mix·basis. Collective.

        With them comes the basis's Gram matrix, weighted by the volumes. The block is overwritten.
        A stage counts by its weight, so those that count little may have a large error.
        """
        layout, grid, roots = self.laplacian.layout, self.laplacian.grid, np.sqrt(self.volumes)
        mix, gram = np.eye(len(block)), np.zeros(0)
        for k, weight in enumerate(np.maximum.accumulate(weights[::-1])[::-1] / weights.max()):
            if (tol := self.tol / max(weight, TINY)) >= 1:
                return
            if k:
                lengths, turn = grid.decide(partial(principal_axes, gram))
                turn = turn[lengths >= tol * lengths[0]]
                if tol > _GRAM_RESOLVES and 10 * len(turn) <= 9 * len(block):
                    block, mix = mixed_in_place(turn, block), mix @ turn.conj().T
                step = Phi(0, t=float(times[k] - times[k - 1]))
                block = function_times(self.laplacian, step, block, tol, overwrite=True)
            block *= roots
            gram = inner(block, block, layout)
            block /= roots
            yield mix, block, gram


class Smooth(Prior):
    """The prior for one Laplacian and one shape."""

    def __init__(self, diffusion: Diffusion, rungs: Array, shape: Shape) -> None:
        super().__init__(diffusion.laplacian.layout)
        self._diffusion, self._rungs, self._shape = diffusion, rungs, shape
        self.tol, self.is_sampled = diffusion.tol, _is_large(diffusion.laplacian)
        self._shares = shape.shares(rungs)

    def times(self, block: Array, scales: Array | float = 1.0) -> Array:
        laplacian, volumes, tol = self._diffusion
        block = np.multiply(block, scales / volumes, dtype=np.result_type(block, laplacian.dtype))
        if not self.is_sampled:
            function = self._shape.function(self._rungs)
            return function_times(laplacian, function, block, tol, overwrite=True)
        total, stages = (
            np.zeros_like(block),
            self._diffusion.stages(block, self._rungs, self._shares),
        )
        for share, (mix, basis, _) in zip(self._shares, stages, strict=False):
            _add(total, share * mix, basis)
        return total

    def samples(self) -> Iterator[Array]:
        """A sample takes new white noise at each rung, so that its terms are independent."""
        layout, diffusion = self.layout, self._diffusion._replace(tol=_SAMPLE_TOL)
        count = max(_FEWEST_SAMPLES, _SAMPLED_ENTRIES // layout.n)
        scales = np.sqrt(3 / count / diffusion.volumes).astype(diffusion.laplacian.dtype)
        for seeds in np.array_split(100 + np.arange(count), count // _FEWEST_SAMPLES):
            white = np.array([layout.random(int(seed)) * scales for seed in seeds])
            total, stages = (
                np.zeros_like(white),
                diffusion.stages(white, self._rungs / 2, np.sqrt(self._shares)),
            )
            for k, (share, (mix, basis, _)) in enumerate(zip(self._shares, stages, strict=False)):
                _add(total, math.sqrt(share) * np.roll(mix, k, axis=0), basis)
            yield total

    def envelope(self, insulated: Operator, answer: Array) -> Array:
        """Return a factor for each unknown's prior, which is large where a first answer is."""
        blur = self._shape._replace(length=_ENVELOPE_LENGTH * self._shape.length)
        squares, volumes = np.abs(answer[np.newaxis]) ** 2, self._diffusion.volumes
        blurred = function_times(
            insulated, blur.function(self._rungs), squares.astype(insulated.dtype), self.tol
        )
        total, volume = (self.layout.dot(x, volumes).real for x in (squares[0], 0 * volumes + 1))
        return np.asarray(np.sqrt(np.abs(blurred[0]) / max(total / volume, TINY) + _ENVELOPE_FLOOR))


def smooth_prior(
    laplacians: Sequence[Operator],
    volumes: Array,
    data: Reduced,
    scales: tuple[float, float],
    *,
    knows_noise: bool,
) -> Smooth:
    """Return the prior that the readings favour. Collective.

    `scales` are a time, and the readings' norm over their noise. Rungs are that time over powers of
    `_RUNG`, so they are the same on every mesh.
    """
    (time, signal), grid = scales, laplacians[0].grid
    tol = min(max(_OF_NOISE / signal, 1e-11), 1e-4) if _is_large(laplacians[0]) else 1e-11
    data = data.leading(_ROWS_THAT_CHOOSE, is_rest_noise=False)
    diffusions = [Diffusion(laplacian, volumes, 10 * tol) for laplacian in laplacians]
    ladders = [_ladder(diffusion, data.rows, time) for diffusion in diffusions]
    which, shape = grid.decide(partial(_favoured, ladders, data, knows_noise=knows_noise))
    return Smooth(diffusions[which]._replace(tol=tol), ladders[which].rungs, shape)


class _Ladder(NamedTuple):
    """The rungs s from 0 on, and F·exp(s·L)·V⁻¹·Fᴴ at each."""

    rungs: Array
    grams: Array


def _is_large(laplacian: Operator) -> bool:
    return laplacian.n**2 > _EXACT_ENTRIES


def _add(total: Array, mix: Array, basis: Array) -> None:
    """Until the first compression, `mix` only scales and reorders."""
    is_diagonal = mix.shape[0] == mix.shape[1] and np.count_nonzero(mix) == len(mix)
    for span in column_spans(total):
        total[:, span] += (sparse.csr_array(mix) if is_diagonal else mix) @ basis[:, span]


def _ladder(diffusion: Diffusion, rows: Array, time: float) -> _Ladder:
    """Let the rows diffuse until they vanish, or only modes are left that do not decay."""
    laplacian, volumes, _ = diffusion
    first = laplacian.grid.max(_FIRST_RUNG / spectrum_of(laplacian).radius / time)
    powers = math.floor(math.log(first, _RUNG)) + np.arange(_MOST_RUNGS)
    rungs, grams, has_fallen = np.append(0, time * _RUNG**powers), [], False
    block = np.divide(rows.conj(), volumes, dtype=np.result_type(rows, laplacian.dtype))
    for mix, basis, gram in diffusion.stages(block, rungs / 2, np.ones(len(rungs))):
        grams.append((mix @ gram @ mix.conj().T).conj())
        if len(grams) > 1:
            kept = laplacian.grid.max(np.trace(grams[-1]).real / np.trace(grams[-2]).real)
            rate = _mean_rate(diffusion, basis[0]) if kept > 0.99 and not has_fallen else math.inf
            if kept < 0.01 or (kept > 0.99 and (has_fallen or rate < 1e-12)):
                break
            has_fallen |= kept < 0.9
    return _Ladder(rungs[: len(grams)], np.array(grams))


def _mean_rate(diffusion: Diffusion, x: Array) -> float:
    """Return ‖L·x‖/‖x‖ over ‖L‖, which is rounding for a vector that will never diffuse."""
    laplacian, length = diffusion.laplacian, diffusion.laplacian.layout.length
    return length(laplacian.multiply(x)) / max(length(x), TINY) / spectrum_of(laplacian).radius


def _favoured(ladders: Sequence[_Ladder], data: Reduced, *, knows_noise: bool) -> tuple[int, Shape]:
    """Return the likeliest Laplacian. Means of s and p, unlike maxima, barely feel the mesh."""
    found = []
    for rungs, grams in ladders:
        means = rungs[1] * math.sqrt(_RUNG) ** np.arange(2 * len(rungs) - 1)  # of s·X, which is s·p
        trials = [Shape(mean / p, p) for p in _ORDERS for mean in means]
        weigh = partial(Evidence, data=data, knows_noise=knows_noise, knows_size=False)
        totals = [weigh(np.tensordot(trial.shares(rungs), grams, 1)).total for trial in trials]
        weights, (lengths, orders) = softmax(totals), np.array(trials).T
        order = float(1 / (weights @ (1 / orders)))
        shape = Shape(math.exp(weights @ np.log(lengths * orders)) / order, order)
        found.append((np.logaddexp.reduce(totals), shape))
    best = max(range(len(found)), key=lambda k: found[k][0])
    return best, found[best][1]
