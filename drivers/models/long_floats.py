"""φ_ℓ(A) and ψ_ℓ(A) in ball arithmetic, by Taylor's series and doubling.

Every number carries a proven error bound. The precision rises until the bound on the result is
far below double precision, so a returned matrix is right to its last bit in the ∞-norm.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from flint import acb, acb_mat, arb, arb_mat, ctx
from numpy.typing import NDArray

Array = NDArray[Any]
Balls = Any  # arb_mat or acb_mat

CERTAIN_BITS = 80
MOST_BITS = 1 << 14


class LongFunctions:
    """φ_ℓ and ψ_ℓ of one matrix for every ℓ ≤ top, from one chain. Results are read-only."""

    def __init__(self, a: Array, top: int) -> None:
        self.a = a
        self.top = top
        norm = float(np.abs(a).sum(axis=1).max(initial=0.0))
        self._doublings = max(math.frexp(norm)[1], 0)
        # A doubling widens the balls by a bit or two; 1/top! must not drown in the bound.
        self._bits = CERTAIN_BITS + 48 + 2 * self._doublings + math.factorial(top).bit_length()
        self._phis: list[Balls] = []
        self._known: dict[tuple[str, int], Array] = {}

    def phi(self, ell: int) -> Array:
        """φ_ℓ(A), rounded to double."""
        return self._certain(("phi", ell), lambda phis: phis[ell])

    def psi(self, ell: int) -> Array:
        """ψ_ℓ(A), rounded to double."""
        if ell == 0:
            # Inverting exp(A) would need as many bits as its spectrum is wide.
            if ("psi", 0) not in self._known:
                self._known["psi", 0] = LongFunctions(-self.a, 0).phi(0)
            return self._known["psi", 0]
        return self._certain(("psi", ell), lambda phis: phis[ell].inv())

    def remainder(self, ell: int) -> Array:
        """ψ_ℓ(A) − (ℓ−1)!·(ℓI − A) for ℓ ≥ 1: what the linear part hides when A is stiff."""

        def linear() -> Balls:
            return (_identity(self.a) * ell - _balls(self.a)) * math.factorial(ell - 1)

        return self._certain(("remainder", ell), lambda phis: phis[ell].inv(), linear)

    def _certain(
        self,
        key: tuple[str, int],
        value: Callable[[list[Balls]], Balls],
        less: Callable[[], Balls] | None = None,
    ) -> Array:
        if self.a.size == 0:
            return self.a
        while key not in self._known:
            if self._bits > MOST_BITS:
                raise ArithmeticError(f"{key[0]}_{key[1]} is uncertain at {MOST_BITS} bits")
            with ctx.workprec(self._bits):
                self._phis = self._phis or chain(_balls(self.a), self.top, self._doublings)
                try:
                    balls = value(self._phis)
                except ZeroDivisionError:  # too wide to prove that the inverse exists
                    balls = None
                if balls is not None and _is_narrow(balls):
                    self._known[key] = _rounded(balls - less() if less else balls, self.a)
                else:
                    self._bits, self._phis = 2 * self._bits, []
        return self._known[key]


def chain(a: Balls, top: int, doublings: int) -> list[Balls]:
    """φ_0(A)…φ_top(A) at the working precision."""
    B = a * arb(2) ** -doublings
    identity = type(a)(np.eye(a.nrows()).tolist())
    phis = [_taylor(B, identity, top)]
    for j in reversed(range(top)):
        phis.insert(0, B * phis[0] + identity / math.factorial(j))
    for _ in range(doublings):
        # 2^j φ_j(2z) = φ_0(z) φ_j(z) + Σ_{k=1..j} φ_k(z)/(j−k)!
        phis = [
            sum((phis[k] / math.factorial(j - k) for k in range(1, j + 1)), phis[0] * phis[j])
            / 2**j
            for j in range(top + 1)
        ]
    return phis


def _taylor(B: Balls, identity: Balls, ell: int) -> Balls:
    """φ_ℓ(B) for ‖B‖∞ ≲ 1, by Paterson and Stockmeyer's rule, with the tail in the radii."""
    width = 1
    while math.factorial(width**2 + ell).bit_length() < ctx.prec:
        width += 1
    powers = [identity, B]
    while len(powers) <= width:
        powers.append(powers[-1] * B)
    total = identity * 0
    for start in reversed(range(0, width**2, width)):
        terms = (powers[k] / math.factorial(start + k + ell) for k in range(width))
        total = sum(terms, total * powers[width])
    tail = arb(0, 1) * 4 / math.factorial(width**2 + ell)
    n = B.nrows()
    return total + type(B)(n, n, [acb(tail, tail) if isinstance(B, acb_mat) else tail] * n**2)


def _balls(a: Array) -> Balls:
    return (acb_mat if np.iscomplexobj(a) else arb_mat)(a.tolist())


def _identity(a: Array) -> Balls:
    return _balls(np.eye(len(a), dtype=a.dtype))


def _is_narrow(balls: Balls) -> bool:
    entries = balls.entries()
    if not all(entry.is_finite() for entry in entries):
        return False
    widest = max(entry.rad() for entry in entries)
    largest = max(entry.abs_lower() for entry in entries)
    return bool(widest * balls.nrows() * 2**CERTAIN_BITS <= largest)


def _rounded(balls: Balls, like: Array) -> Array:
    convert = complex if np.iscomplexobj(like) else float
    result = np.array([convert(entry) for entry in balls.entries()]).reshape(like.shape)
    result.flags.writeable = False
    return result
