"""Fréchet derivatives in ball arithmetic, as the corner of f([[A, E], [0, A]])."""

import math
from typing import Any

import numpy as np
from flint import acb, acb_mat, arb, arb_mat, ctx

from models.long_floats import chain
from models.references import Array, dense

MOST_BITS = 4096
_CERTAIN = 2.0**-60


def long_derivative(
    a: Any,
    mass: Any,
    function: str,
    ell: int,
    t: complex,
    e: Any,
    b: Array | None = None,
    *,
    is_gradient: bool = False,
) -> tuple[Array, Array]:
    """Return f(t·M⁻¹A) and its derivative in the direction M⁻¹E, or both times b in a column.

    With `is_gradient`, E is b·wᴴ, and the second is the gradient M⁻¹·L_f(t·M⁻¹A, t·E)ᴴ.
    """
    a, e, n = dense(a), dense(e), np.shape(a)[0]
    m = np.eye(n) if mass is None else dense(mass)
    if function == "psi" and not ell:
        function, t = "phi", -t
    is_complex = any(np.iscomplexobj(np.asarray(x)) for x in (a, e, m, t, b))
    balls, number = (acb_mat, acb) if is_complex else (arb_mat, arb)
    sizes = [abs(t) * np.abs(np.linalg.solve(m, x)).sum(axis=1).max() for x in (a, e)]
    doublings, shift = max(math.frexp(sizes[0])[1], 0) + 1, -math.frexp(sizes[1])[1]
    shift -= math.frexp(n * np.abs(m).max())[1] if is_gradient and mass is not None else 0
    bits = 128 + 2 * doublings + math.factorial(ell).bit_length()
    while bits <= MOST_BITS:
        with ctx.workprec(bits):
            inverse = balls(m.tolist()).inv()
            direction = balls(e.tolist()) * arb(2) ** shift
            top = [inverse * balls(a.tolist()), direction if is_gradient else inverse * direction]
            (left, right), zeros = (x.tolist() for x in top), [0] * n
            rows = [x + y for x, y in zip(left, right, strict=True)] + [zeros + x for x in left]
            whole = chain(balls(rows) * number(t), ell, doublings)[ell]
            try:
                rows = (whole.inv() if function == "psi" else whole).tolist()[:n]
            except ZeroDivisionError:  # too wide to prove that the inverse exists
                bits *= 2
                continue
            value, slope = (
                balls([x[:n] for x in rows]),
                balls([x[n:] for x in rows]) * arb(2) ** -shift,
            )
            if is_gradient:
                slope = inverse * (
                    slope.transpose().conjugate() if is_complex else slope.transpose()
                )
            if b is not None:
                value, slope = (x * balls(b.reshape(n, -1).tolist()) for x in (value, slope))
            if _is_certain(value) and _is_certain(slope):
                kind = complex if is_complex else float
                first, second = (
                    np.array([[*map(kind, row)] for row in x.tolist()]) for x in (value, slope)
                )
                return first, second
        bits *= 2
    raise ArithmeticError(f"the derivative is uncertain at {MOST_BITS} bits")


def _is_certain(balls: Any) -> bool:
    entries = balls.entries()
    if not all(x.is_finite() for x in entries):
        return False
    widest, largest = max(x.rad() for x in entries), max(x.abs_lower() for x in entries)
    return bool(widest <= _CERTAIN * largest or widest < arb(2) ** -1100)
