"""The small problem of shift and invert: each remainder g on the projected matrix σ(I − H⁻¹).

That matrix is never formed. Its norm is the stiffest rate, and rounding at that size would wipe
out the slow ones. Instead H is split by its eigenvalues: the stiff part takes g's limit, a
rational function of H itself, and only the slow part is inverted.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polymul, polypow, polysub, polyval
from scipy.linalg import schur, solve_triangular
from scipy.linalg.lapack import ztrsyl

from psimpi.action.triangle import remainders
from psimpi.array_types import UNIT_ROUNDOFF, Array
from psimpi.errors import StalledError
from psimpi.scalar.function import Function, Limit
from psimpi.spectrum.enclosure import DECAYED

# Growth beyond this is not looked for: it starts from a part of b far below b's own rounding.
_LARGEST_GROWTH = 1e24
_EIGENVECTOR_ROUNDINGS = 30.0  # times their condition: the error of a sum over eigenvectors
_STIFF_START = 1e-4  # a smaller H·e₁ would cost the result four digits, and is worth a Schur form
_SPLIT_RANGE = 8.0  # the split may move up by this factor, to fall in a wide gap


@dataclass(frozen=True)
class SmallProblem:
    """The functions, the shift σ, and the modulus beyond which every eigenvalue has decayed.

    Each remainder is divided by (1 − z/σ)^damping, which keeps a growing one bounded.
    """

    functions: Sequence[Function]
    shift: float
    stiff_from: float
    tol: float
    damping: int = 0

    def at(self, f: Function, z: Array) -> Array:
        """Return g, the damped remainder of f."""
        return np.asarray(f.remainder_at(z) / (1 - z / self.shift) ** self.damping)

    def _limit(self, f: Function) -> Limit:
        """That of g, in y = 1/(tz), where 1/(1 − z/σ) is y/(y − 1/(tσ))."""
        if (limit := f.limit) is None:
            raise StalledError("the matrix is too stiff for a function without a limit")
        p, q = f.weight * limit.numerator, limit.denominator
        if not self.damping:
            return Limit(p, q)
        factor = polypow([-1 / (f.t * self.shift), 1], self.damping)
        return Limit(np.append(np.zeros(self.damping), p), polymul(q, factor)).reduced()

    def weights(self, square: Array) -> Array:
        """Return g(σ(I − H⁻¹))·e₁ in a row for each g. A stray Ritz value raises StalledError."""
        try:
            s, vectors = np.linalg.eig(square)
            parts = np.linalg.solve(vectors, np.eye(len(s), 1)[:, 0])
        except np.linalg.LinAlgError:
            s, vectors, parts = np.diag(square), square, np.full(len(square), np.inf)
        if not np.isfinite(square).all():
            raise StalledError("a solve has overflowed")
        # LAPACK balances H, which can leave its eigenvectors with residuals far above rounding.
        residuals = np.linalg.norm(square @ vectors - vectors * s, axis=0)
        errors = np.maximum(residuals, _EIGENVECTOR_ROUNDINGS * UNIT_ROUNDOFF)
        if errors @ np.abs(parts) <= max(self.tol, 1e-13) and not self._starts_stiff(square):
            weights = np.array([self._at(f, s) for f in self.functions]) * parts @ vectors.T
        else:
            weights = self._by_blocks(square, s)
        if not np.isfinite(weights).all():
            raise StalledError("the Krylov space has a Ritz value at a pole, or far to the right")
        return np.asarray(weights if square.dtype.kind == "c" else weights.real)

    def by_eigenvectors(self, square: Array) -> Array:
        """Return the whole matrix g(σ(I − H⁻¹)) for the first g, where H is nearly normal."""
        try:
            s, vectors = np.linalg.eig(square)
            values = np.linalg.solve(vectors.T, (vectors * self._at(self.functions[0], s)).T).T
        except np.linalg.LinAlgError:
            raise StalledError("the projected matrix has no eigenvectors") from None
        return np.asarray(values if square.dtype.kind == "c" else values.real)

    def unseen(self, hessenberg: Array, weights: Array, points: Array) -> Array:
        """Return the largest error that eigenvalues at any of the `points` could cause."""
        points = points[points != self.shift]
        g = np.array([self.at(f, points) for f in self.functions])
        scales = np.array([abs(f.weight) + abs(f.linear_part[0]) for f in self.functions])
        most = _LARGEST_GROWTH * np.maximum(np.abs(weights).max(axis=1), scales)[:, np.newaxis]
        g = np.where(np.abs(g) <= most, g, most)
        errors = errors_along(hessenberg, weights, self.shift / (self.shift - points), g)[0]
        return np.asarray(errors.max(axis=1))

    def sensitivity(self, square: Array, weights: Array, solve_errors: Array) -> Array:
        """Return the change in the weights when each column of H moves by its solve's error."""
        m = len(square)
        noise = np.random.default_rng(0).standard_normal((2, m, m))
        sizes = (solve_errors + 2 * UNIT_ROUNDOFF) * np.linalg.norm(square, axis=0)
        # The multiple of H moves all slow eigenvalues the same way, which noise might not.
        moved = square * (1 + solve_errors + 2 * UNIT_ROUNDOFF) + sizes * noise[0] / np.sqrt(m)
        moved += UNIT_ROUNDOFF * np.linalg.norm(square, axis=0) * np.triu(noise[1], -1)
        try:
            change = self.weights(moved) - weights
        except StalledError:
            return np.full(len(weights), np.inf)
        # Both runs may have dropped the same part of e₁ along a mode, if it is below rounding.
        s = np.linalg.eigvals(square).astype(complex)
        shares = np.ones(m)
        if self._starts_stiff(square):
            shares = np.minimum(lengths(square[:, 0][np.newaxis]) / np.abs(s), 1)
        dropped = np.nan_to_num([np.abs(self._at(f, s) * shares).max() for f in self.functions])
        # They may also round a slow eigenvalue of H alike, and that moves A's by σ times as much.
        slow_move = self.shift * max(np.abs(square).max(), 1)
        rounding = UNIT_ROUNDOFF * ((np.sqrt(m) + slow_move) * lengths(weights) + dropped)
        return np.asarray(lengths(change) + rounding)

    def _starts_stiff(self, square: Array) -> bool:
        """Say whether b lies nearly all in the stiff modes, as a penalty's source term does.

        Its slow part is then below the rounding of e₁, but not of H·e₁.
        """
        # Dividing by the slow eigenvalues must cost less than it gains.
        is_small = np.abs(square[:, 0]).sum() < min(_STIFF_START, self.shift / self.stiff_from)
        return bool(is_small and all(self._limit(f)[1][0] for f in self.functions))

    def _at(self, f: Function, s: Array) -> Array:
        """The remainder at the eigenvalues s of H. Rounding puts a stiff one on any side of 0."""
        inverse = s / (self.shift * (s - 1))
        is_stiff = np.abs(inverse) * self.stiff_from < 1
        z = self.shift * (s - 1) / np.where(s == 0, 1, s)
        is_stiff &= (s == 0) | (abs(f.t) * z.real > -DECAYED) | (np.abs(z) > 1e100)
        if not is_stiff.any():
            return self.at(f, z)
        p, q = (polyval(inverse / f.t, p) for p in self._limit(f))
        return np.where(is_stiff, p / q, self.at(f, np.where(is_stiff, 0, z)))

    def _by_blocks(self, square: Array, s: Array) -> Array:
        """Parlett's formula on a Schur form with a slow and a stiff block."""
        trials = self.stiff_from * np.geomspace(1, _SPLIT_RANGE, 16)
        distances = np.abs(np.log(np.abs(self.shift * (s - 1) / s) / trials[:, np.newaxis]))
        split = trials[np.argmax(np.nan_to_num(distances, nan=np.inf).min(axis=1))]
        try:
            T, Z, k = schur(
                square, "complex", sort=lambda x: abs(self.shift * (x - 1)) < split * abs(x)
            )
        except np.linalg.LinAlgError:
            raise StalledError("the slow and the stiff Ritz values cannot be told apart") from None
        X = np.zeros((k, len(T) - k), complex)
        if X.size:
            X, scale, _ = ztrsyl(T[:k, :k], T[k:, k:], T[:k, k:], isgn=-1)
            X /= scale
        start, eye = Z[0].conj(), np.eye(len(T))
        slow = self.shift * (eye[:k, :k] - np.triu(np.linalg.inv(T[:k, :k])))
        damper = np.linalg.matrix_power(T[:k, :k], self.damping)  # H is 1/(1 − z/σ)
        if k == len(T) and not self._starts_stiff(square):
            return np.asarray(remainders(self.functions, slow, damper @ start) @ Z.T)
        inverse = np.linalg.solve(T[k:, k:] - eye[k:, k:], T[k:, k:]) / self.shift
        limits = [self._limit(f) for f in self.functions]
        constants = np.zeros(len(limits))
        slow_start = start[:k] + X @ start[k:]
        stiff_starts = [start[k:]] * len(limits)
        if self._starts_stiff(square):
            # g(H)·e₁ = g(0)·e₁ + (g(H) − g(0))·H⁻¹·(H·e₁)
            image = Z.conj().T @ square[:, 0]
            slow_start = np.linalg.solve(T[:k, :k], image[:k] + X @ image[k:])
            inverse_start = np.linalg.solve(T[k:, k:] - eye[k:, k:], image[k:]) / self.shift
            stiff_starts = [inverse_start / f.t for f in self.functions]
            constants = np.array([p[0] / q[0] for p, q in limits])
            limits = [
                Limit(np.append(polysub(p, c * q)[1:], 0), q)
                for c, (p, q) in zip(constants, limits, strict=True)
            ]
        terms = zip(self.functions, limits, stiff_starts, strict=True)
        stiff = np.array([_rational(*pair, inverse / f.t, v) for f, pair, v in terms])
        upper = remainders(self.functions, slow, damper @ slow_start)
        upper = upper - np.outer(constants, slow_start)
        weights = np.hstack([upper - stiff @ X.T, stiff]) @ Z.T
        weights[:, 0] += constants
        return np.asarray(weights)


def errors_along(hessenberg: Array, weights: Array, s: Array, g: Array) -> tuple[Array, Array]:
    """Bound the error of a Krylov approximation along eigenvectors, and the start's part in them.

    The process runs on a matrix S. `s` are trial eigenvalues, and `g` has each function there. The
    basis is v_k = p_k(S)·v₁ for polynomials p that H defines, so the approximation is q(S)·v₁ with
    q = Σ weights_k·p_k. A unit left eigenvector u has uᴴV = (uᴴv₁)·p, and V is orthonormal, so
    |uᴴv₁| ≤ 1/‖p‖. The error along u is therefore at most |g − q|/‖p‖, whether or not a Ritz value
    has found it. The space tells about m such directions apart.
    """
    m, below = weights.shape[1], hessenberg.diagonal(-1)
    if below[-1] == 0:
        return np.zeros(g.shape), np.zeros(len(s))
    p = np.empty((m + 1, len(s)), complex)
    p[0], columns, factors = 1, (hessenberg / below).T.astype(complex), np.outer(1 / below, s)
    for k in range(m):
        p[k + 1] = factors[k] * p[k] - columns[k, : k + 1].dot(p[: k + 1])
    parts = 1 / np.sqrt(np.einsum("ij,ij->j", p, p.conj()).real)
    errors = math.sqrt(m) * np.abs(g - weights @ p[:m]) * parts
    is_possible = parts > 0  # else p has overflowed
    return np.where(is_possible, np.fmin(errors, np.inf), 0), np.where(is_possible, parts, 0)


def _rational(p: Array, q: Array, inverse: Array, v: Array) -> Array:
    """Return the quotient of two polynomials in a triangular matrix, times v."""
    if not len(v):
        return v

    def of_matrix(coefficients: Array, x: Array) -> Array:
        total = coefficients[-1] * x
        for c in coefficients[-2::-1]:
            total = inverse @ total + c * x
        return np.asarray(total)

    divisor = of_matrix(q, np.eye(len(v)))
    return np.asarray(solve_triangular(divisor, of_matrix(p, v), check_finite=False))


def lengths(rows: Array) -> Array:
    """Return the 2-norm of each row, even of entries whose squares are out of range."""
    return np.asarray(np.hypot.reduce(np.abs(rows), axis=1, initial=0.0))


def change_since(weights: Array, earlier: Array) -> Array:
    """Return the distance of each row from the weights in a smaller space."""
    change = weights.astype(np.result_type(weights, earlier))
    change[:, : earlier.shape[1]] -= earlier
    return lengths(change)
