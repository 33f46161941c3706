"""φ_ℓ, its inverse ψ_ℓ, and the product ψ_ℓ·exp."""

import math
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import Any

import numpy as np

from psimpi.array_types import Array
from psimpi.scalar.function import Function, Limit, Recipe
from psimpi.tasks import Task

_PSI_UNDERFLOWS = 1e3  # ψ_32 is 0 this far right
_NEEDS_DAMPING = 600.0  # exp may overflow to the right of this
_NEWTON_STEPS = 12  # for the zeros of φ_ℓ; ℓ = 32 takes 7
_VANISHES = Limit(np.zeros(1), np.ones(1))


@dataclass(frozen=True)
class Phi(Function):
    """φ_ℓ(x) = Σ_k xᵏ/(ℓ + k)!."""

    ell: int

    def values(self, x: Array) -> Array:
        return _phi(x, self.ell)[1] if self.ell else np.exp(x)

    @property
    def limit(self) -> Limit:
        return Limit(-np.append(0, _tail(self.ell)), np.ones(1))

    @property
    def recipe(self) -> Recipe:
        return Recipe(self.ell)


@dataclass(frozen=True)
class Psi(Function):
    """ψ_ℓ = 1/φ_ℓ, for ℓ ≥ 1. It tends to (ℓ−1)!·(ℓ − x) on the left, and to 0 on the right."""

    ell: int
    faces_right: bool = False

    def values(self, x: Array) -> Array:
        if not (damped := x.real > _NEEDS_DAMPING).any():
            return np.asarray(1 / _phi(x, self.ell)[1])
        psi = np.exp(np.where(damped, -x, 0)) / _phi(x, self.ell, damped)[1]
        return np.where(x.real > _PSI_UNDERFLOWS, 0, psi)  # there φ_ℓ/exp may be 0 as well

    def poles(self, reach: float) -> Array:
        count = int(reach / math.tau) + 2
        zeros = phi_zeros(self.ell, 1 << (count - 1).bit_length())[:count]  # few lists are kept
        return np.concatenate([zeros, zeros.conj()])

    def residues(self, poles: Array) -> Array:
        """At a zero x of φ_ℓ, its derivative is 1/((ℓ−1)!·x)."""
        return self._factorial * poles

    @property
    def asymptote(self) -> tuple[float, float]:
        return (0.0, 0.0) if self.faces_right else (self._factorial * self.ell, -self._factorial)

    def remainder(self, x: Array) -> Array:
        """It is ψ times the residual of the linear start, a form that does not cancel."""
        if self.faces_right:
            return self.values(x)
        damped = x.real > _NEEDS_DAMPING
        lower, phi = _phi(x, self.ell, damped if damped.any() else None)
        return np.asarray(self._factorial * (lower / phi - self.ell))

    @property
    def limit(self) -> Limit:
        if self.faces_right:
            return _VANISHES
        tail = _tail(self.ell)
        return Limit(self._factorial * (np.append(tail[1:], 0) - self.ell * tail), tail)

    @property
    def facing_right(self) -> "Psi":
        return replace(self, faces_right=True)

    @property
    def recipe(self) -> Recipe | None:
        return Recipe(None, self.ell)

    @property
    def _factorial(self) -> float:
        return float(math.factorial(self.ell - 1))


@dataclass(frozen=True)
class PsiExp(Psi):
    """ψ_ℓ·exp, which has ψ_ℓ's poles. It tends to 0 on the left, and to x^ℓ on the right."""

    def values(self, x: Array) -> Array:
        damped = x.real > 0
        return np.asarray(np.exp(np.where(damped, 0, x)) / _phi(x, self.ell, damped)[1])

    def residues(self, poles: Array) -> Array:
        return np.asarray(super().residues(poles) * np.exp(poles))

    @property
    def asymptote(self) -> tuple[float, float]:
        return 0.0, 0.0

    def remainder(self, x: Array) -> Array:
        return self.values(x)

    @property
    def limit(self) -> Limit:
        return Limit(np.ones(1), np.eye(self.ell + 1)[-1]) if self.faces_right else _VANISHES

    def growth_order(self, reach: float) -> int:
        return self.ell * self.faces_right

    @property
    def recipe(self) -> Recipe | None:
        """Far to the right the numerator would overflow."""
        return None if self.faces_right else Recipe(0, self.ell)


def function_of(task: Task, t: complex = 1.0) -> Function:
    """Return the function that a task names. ψ_0(x) is exp(−x)."""
    if task.inverts:
        return Psi(task.ell, t=t)
    return Phi(task.ell, t=t if task.function == "phi" else -t)


def _tail(ell: int) -> Array:
    """Return the polynomial p for which φ_ℓ(1/y) is −y·p(y), where exp has decayed."""
    return np.array([1 / math.factorial(j) for j in reversed(range(ell))])


@lru_cache(maxsize=64)
def phi_zeros(ell: int, count: int) -> Array:
    """Return the first zeros of φ_ℓ in the upper half-plane.

    There exp(x) = T(x), its Taylor polynomial of degree ℓ − 1. Zero k solves x = log T(x) + 2πik,
    on the branch of the logarithm that follows T's leading term.
    """
    turns = 2j * np.pi * np.arange(1, count + 1)
    x = turns + (ell - 1) * (1 + 1j)
    for _ in range(_NEWTON_STEPS if ell > 1 else 0):
        ratio = np.ones_like(x)  # of T to its leading term
        for j in range(1, ell):
            ratio = 1 + ratio * j / x
        log_taylor = (ell - 1) * np.log(x) - math.lgamma(ell) + np.log(ratio)
        x = x - (x - log_taylor - turns) * ratio
    return np.asarray(x)


def _phi(x: Array, ell: int, damped: Array | None = None) -> tuple[Array, Array]:
    """Return φ_{ℓ−1}(x) and φ_ℓ(x), for ℓ ≥ 1, times exp(−x) where `damped`."""
    one: Any
    if damped is None:
        lower, one = np.exp(x), 1.0
    else:
        exponential = np.exp(np.where(damped, -x, x))
        lower, one = np.where(damped, 1, exponential), np.where(damped, exponential, 1)
    inside = np.abs(x) <= ell + 1  # there the series' terms fall, and outside the recurrence damps
    near = x[inside]
    far = np.where(inside, 1, x) if near.size else x
    values = (lower - one) / far
    for j in range(1, ell):
        lower, values = values, (values - one / float(math.factorial(j))) / far
    if near.size:
        terms = np.multiply.accumulate(near * _reciprocals(ell), axis=0)
        scale = (1.0 if damped is None else one[inside]) / float(math.factorial(ell))
        values[inside] = series = scale * (1 + terms[::-1].sum(axis=0))
        if ell > 1:
            lower[inside] = ell * scale + near * series
    return lower, values


@cache
def _reciprocals(ell: int) -> Array:
    """Return a column of the ratios of the series' terms, to rounding at |x| = ℓ + 1."""
    return 1 / np.arange(ell + 1.0, ell + 14 + int(10 * math.sqrt(ell)))[:, np.newaxis]
