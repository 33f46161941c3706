"""The posterior: the mean Y·K·d and the covariance τ²·(C − Y·K·Yᴴ).

Here Y = C·Fᴴ, and K = (F·Y + I/ρ)⁻¹ is small.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from psimpi.array_types import Array
from psimpi.backends.mpi import add_up
from psimpi.distributed.grid import Grid
from psimpi.sensors.blocks import column_spans, inner
from psimpi.sensors.evidence import Evidence
from psimpi.sensors.priors import Prior, require_definite
from psimpi.sensors.reduced import Reduced

# ρ·‖G‖ for the error bars, if the readings show no signal from which to take a size. Whatever the
# sensors cannot see may then be as large as what would give readings 10⁴ times their noise.
_UNSEEN = 1e8


class Posterior:
    """For the prior's covariance, times the `envelope` on both sides. Collective."""

    def __init__(
        self,
        grid: Grid,
        prior: Prior,
        data: Reduced,
        *,
        knows_noise: bool,
        envelope: Array | float = 1.0,
    ) -> None:
        self.grid, self.prior, self.data, self.envelope = grid, prior, data, envelope
        layout, rows = prior.layout, data.rows
        self._images = self._prior_times(rows.conj() if rows.dtype == complex else rows)  # Yᵀ
        gram = add_up(layout.comm, rows @ self._images.T)
        self.evidence = evidence = grid.decide(partial(self._weigh, gram, knows_noise=knows_noise))
        gains = self._gains(evidence.ratio)
        self.mean: Array = evidence.vectors @ (gains * evidence.parts) @ self._images

    def times(self, block: Array) -> Array:
        """Return the covariance over τ², times each vector."""
        vectors, gains = self.evidence.vectors, self._gains(self.evidence.ratio)
        seen = inner(block, self._images, self.prior.layout) @ vectors.conj() * gains @ vectors.T
        return np.asarray(self._prior_times(block) - seen @ self._images)

    @property
    def wide(self) -> tuple[float, float]:
        """The ρ and the τ² for the error bars."""
        evidence = self.evidence
        if evidence.has_signal:
            return evidence.ratio, evidence.size
        return _UNSEEN / evidence.top, _UNSEEN / evidence.top * evidence.noise

    def exact_variance(self) -> Array:
        """Return the diagonal over τ², but no less than what its cancellation leaves uncertain."""
        before = self.envelope**2 * self.prior.diagonal
        learnt = self._squares(np.sqrt(self._gains(self.wide[0])))
        return np.asarray(np.maximum(before - learnt, self.prior.tol * before))

    def variance_from_noise(self) -> Array:
        """Return the part of it that the readings' errors cause."""
        return self._squares(self._gains(self.wide[0]) / np.sqrt(self.wide[0]))

    def missed(self, truths: Array) -> Array:
        """Return the sum of the squared errors that samples of the prior leave without noise."""
        truths, vectors = truths * self.envelope, self.evidence.vectors
        readings = add_up(self.prior.layout.comm, truths @ self.data.rows.T)
        found = readings @ vectors.conj() * self._gains(self.wide[0]) @ vectors.T @ self._images
        return _sum_of_squares(truths - found)

    def _prior_times(self, block: Array) -> Array:
        images = self.prior.times(block, self.envelope)
        images *= self.envelope
        return images

    def _weigh(self, gram: Array, *, knows_noise: bool) -> Evidence:
        evidence = Evidence(
            gram, self.data, knows_noise=knows_noise, knows_size=self.prior.has_size
        )
        if self.prior.has_size:
            require_definite(evidence.least, evidence.top)
        _ = evidence.ratio  # which is kept, and so travels to all ranks
        return evidence

    def _gains(self, ratio: float) -> Array:
        """K's eigenvalues."""
        return np.asarray(ratio / (1 + ratio * self.evidence.values))

    def _squares(self, factors: Array) -> Array:
        mix, found = (self.evidence.vectors * factors).T, np.zeros(self._images.shape[1])
        for span in column_spans(self._images):
            found[span] = _sum_of_squares(mix @ self._images[:, span])
        return found


def mean_variance(posteriors: Sequence[Posterior]) -> Array:
    """Return the mean of the diagonals of some posteriors for one prior. Collective.

    Where the prior's own diagonal is too costly, samples give the posterior's. Subtracting from a
    sampled prior variance would leave little but the error of sampling.
    """
    if not (prior := posteriors[0].prior).is_sampled:
        parts = [posterior.exact_variance() for posterior in posteriors]
    else:
        parts = [posterior.variance_from_noise() for posterior in posteriors]
        for truths in (x[k : k + 32] for x in prior.samples() for k in range(0, len(x), 32)):
            for part, posterior in zip(parts, posteriors, strict=True):
                part += posterior.missed(truths)  # noqa: PLW2901 (in place)
    return np.asarray(np.array([p.wide[1] for p in posteriors]) @ np.array(parts) / len(parts))


def _sum_of_squares(block: Array) -> Array:
    return np.asarray(
        np.einsum("ij,ij->j", block, block.conj() if block.dtype == complex else block).real
    )
