"""The small problem: the remainder g on the projected matrix, and what that may have missed."""

from dataclasses import dataclass

import numpy as np

from psimpi.action.functions import Function
from psimpi.array_types import UNIT_ROUNDOFF as UNIT
from psimpi.array_types import Array
from psimpi.errors import NumericalError

# Growth beyond this is not looked for: it starts from a part of b far below b's own rounding.
_LARGEST_GROWTH = 1e24


@dataclass(frozen=True)
class Projection:
    """g(A)·v₁ ≈ V·weights, where weights = g(A_m)·e₁ and A_m = σ(I − H_m⁻¹)."""

    function: Function
    hessenberg: Array
    shift: float
    weights: Array

    @classmethod
    def of(cls, function: Function, hessenberg: Array, shift: float) -> "Projection":
        """Solve the small problem. A Ritz value at a pole, or far right, raises NumericalError."""
        small = _projected(hessenberg[:-1], shift)
        return cls(function, hessenberg, shift, function.remainder_column(small))

    def unseen(self, points: Array) -> float:
        """Return the largest error that eigenvalues at any of the `points` could cause.

        The columns are v_k = p_k(S)·v₁ for polynomials p that H defines, so the approximation is
        q(S)·v₁ with q = Σ weights_k·p_k. A unit left eigenvector u has uᴴV = (uᴴv₁)·p, and V is
        orthonormal, so |uᴴv₁| ≤ 1/‖p‖. The error along u is therefore at most |g − q|/‖p‖, whether
        or not a Ritz value has found it. The space tells about m such directions apart.
        """
        h, m = self.hessenberg, len(self.weights)
        if h[m, m - 1] == 0:
            return 0.0
        points = points[points != self.shift]
        s = self.shift / (self.shift - points)
        p = np.zeros((m + 1, len(s)), complex)
        p[0] = 1
        for k in range(m):  # ‖p‖ is kept at 1, since it soon overflows
            following = s * p[k] - h[: k + 1, k] @ p[: k + 1]
            size = np.hypot(abs(h[k + 1, k]), np.abs(following))
            p[: k + 1] *= abs(h[k + 1, k]) / size
            p[k + 1] = following / size
        g = self.function.remainder_at(points)
        most = _LARGEST_GROWTH * max(np.abs(self.weights).max(), self.function.slope, 1)
        g = np.where(np.abs(g) <= most, g, most)
        return float(np.sqrt(m) * np.abs(g * p[0] - self.weights @ p[:m]).max())

    def sensitivity(self, backward_error: float) -> float:
        """Return the change in the weights when H is rounded anew and A_m moves that far."""
        square, m = self.hessenberg[:-1], len(self.weights)
        noise = np.random.default_rng(0).standard_normal((2, m, m))
        rounding = UNIT * np.linalg.norm(self.hessenberg, axis=0) * np.triu(noise[1], -1)
        move = (backward_error + UNIT * self.shift) * (np.eye(m) + noise[0] / np.sqrt(m))
        try:
            moved = _projected(square + rounding, self.shift) + move
            change = self.function.remainder_column(moved) - self.weights
        except NumericalError:
            return np.inf
        return float(length(change) + UNIT * np.sqrt(m) * length(self.weights))


def _projected(square: Array, shift: float) -> Array:
    try:
        small: Array = shift * (np.eye(len(square)) - np.linalg.inv(square))
    except np.linalg.LinAlgError:
        small = np.full(square.shape, np.inf)
    if not np.abs(small).max() < 1e300:
        raise NumericalError("the projected matrix is infinite; scale A down")
    return small


def length(vector: Array) -> float:
    """Return the 2-norm, even of entries whose squares are out of range."""
    return float(np.hypot.reduce(np.abs(vector), initial=0.0))
