"""φ_ℓ(A) and ψ_ℓ(A) from eigenvectors in ball arithmetic, rounded to long double.

Doubling needs as many bits as exp(A) is wide, 7000 for a spectrum within ±5000. Eigenvectors need
a few hundred. A value beyond the largest double comes back as infinite or NaN.
"""

import math
from typing import Any

import numpy as np
from flint import acb, acb_mat, arb, ctx

from models.long_floats import CERTAIN_BITS, LongFunctions
from models.references import Array

Ball = Any  # acb
_SERIES_TERMS = 60


def _phi(z: Ball, ell: int) -> Ball:
    if abs(z) < 0.125:
        tail = arb(0, 1) * arb(8) ** -_SERIES_TERMS / math.factorial(_SERIES_TERMS)
        total = acb(0)
        for k in reversed(range(_SERIES_TERMS)):
            total = total * z + acb(1) / math.factorial(k + ell)
        return total + acb(tail, tail)
    value = z.exp()
    for k in range(ell):
        value = (value - acb(1) / math.factorial(k)) / z
    return value


def _scalar(function: str, z: Ball, ell: int) -> Ball:
    return _phi(z, ell) if function == "phi" else 1 / _phi(z, ell)


def _rounded(balls: list[Ball], like: Array) -> Array:
    high = [complex(ball) for ball in balls]
    low = [complex(ball - part) for ball, part in zip(balls, high, strict=True)]
    with np.errstate(invalid="ignore"):
        values = np.array(high, np.clongdouble) + np.array(low)
    return np.asarray(values if np.iscomplexobj(like) else values.real)


def _by_eigenvectors(function: str, a: Array, ell: int) -> Array | None:
    """The value at the working precision, or None if that leaves it uncertain."""
    try:
        values, left, right = acb_mat(a.tolist()).eig(left=True, right=True)
    except ValueError:  # the eigenvalues could not be told apart
        return None
    diagonal = acb_mat(len(a), len(a))
    for k, z in enumerate(values):
        diagonal[k, k] = _scalar(function, z, ell)
    entries = (right * diagonal * left).entries()
    if not all(entry.is_finite() for entry in entries):
        return None
    # With huge rates, ψ is judged column by column, down to the size 1.
    columns = [entries[j :: len(a)] for j in range(len(a))] if function == "psi" else []
    for part, least in [(entries, arb(0)), *((column, arb(1)) for column in columns)]:
        widest = max(entry.rad() for entry in part)
        if not widest * 2**CERTAIN_BITS <= max(least, *(entry.abs_lower() for entry in part)):
            return None
    return _rounded(entries, a).reshape(a.shape)


def small_answer(function: str, a: Array, ell: int) -> Array:
    """The value of "phi" or "psi" at a small matrix. Repeated eigenvalues go by doubling."""
    for bits in (256, 768, 2048):
        with ctx.workprec(bits):
            value = _by_eigenvectors(function, a, ell)
        if value is not None:
            return value
    return np.asarray(getattr(LongFunctions(a, ell), function)(ell))


def tridiagonal_answer(function: str, a: Array, ell: int) -> Array:
    """The value at a symmetric tridiagonal Toeplitz matrix, by the sine transform."""
    n = len(a)
    with ctx.workprec(192):
        on, beside = acb(complex(a[0, 0])), acb(complex(a[0, 1]))
        cosines = [(arb(k) / (n + 1)).cos_pi() for k in range(2 * n + 2)]
        modes = [_scalar(function, on + 2 * beside * c, ell) for c in cosines[1 : n + 1]]
        values, table = _rounded(modes, a), _rounded([acb(c) for c in cosines], a.real)
    # 2·sin(iθ)·sin(jθ) = cos((i − j)θ) − cos((i + j)θ)
    index = np.arange(1, n + 1)
    with np.errstate(invalid="ignore"):
        sums = table[np.outer(np.arange(2 * n + 1), index) % len(table)] @ values / (n + 1)
        return np.asarray(sums[abs(index[:, None] - index)] - sums[index[:, None] + index])


def hadamard_similar(a: Array) -> Array:
    """H·a·H⁻¹ for Sylvester's Hadamard matrix H, in the type of `a`. Its order is a power of 2."""
    n = len(a)
    with np.errstate(invalid="ignore"):
        for level in range(2 * (n.bit_length() - 1)):
            upper, lower = a.reshape(2**level, 2, -1).swapaxes(0, 1)
            a = np.stack([upper + lower, upper - lower], axis=1)
        return a.reshape(n, n) / n


def pole(ell: int, k: int) -> complex:
    """The k-th pole of ψ_ℓ above the real axis: a root of e^z = Σ_{j<ℓ} z^j/j!."""
    z = complex(ell, 2 * math.pi * k + ell)
    for _ in range(200):
        head = sum(z ** (j + 1 - ell) / math.factorial(j) for j in range(ell))
        z = complex((ell - 1) * np.log(z) + np.log(head) + 2j * math.pi * k)
    return z


def touches_pole(eigenvalues: Array, ell: int) -> bool:
    """Whether Newton's step from an eigenvalue to a pole of ψ_ℓ is as small as rounding."""
    rounding = 2.0**-50 * float(abs(eigenvalues).max())
    with ctx.workprec(192):
        for value in eigenvalues[abs(eigenvalues.imag) > 6]:
            z = acb(complex(value))
            slope = _phi(z, ell) - ell * _phi(z, ell + 1)
            if abs(_phi(z, ell) / slope) < rounding:
                return True
    return False
