"""ψ on an oscillating spectrum: a solve for each pole near it, and a short series for the rest.

By Cauchy's formula on an ellipse round the spectrum, f(A) is the series of f on that ellipse plus
Σ residue·(A − pole)⁻¹ over the poles inside it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from psimpi.action.columns import Meter, Part
from psimpi.action.ellipse import Ellipse
from psimpi.action.functions import Function
from psimpi.action.resolvent import refined_solve
from psimpi.action.terms import Region, proper
from psimpi.array_types import UNIT_ROUNDOFF, Array
from psimpi.errors import PoleError, SingularError
from psimpi.operators.bounds import Box
from psimpi.operators.operator import Operator

MOST_POLES = 20_000
# The capacity of the contour over the spectrum's. A solve costs many products, so it is near 1.
_LEAST_MARGIN = 1.06
_TRIALS = 8  # contours between one pole and the next


class AtPoleError(PoleError):
    """A − pole is singular to working precision, so no other route need be tried."""


def _at_pole(pole: complex) -> AtPoleError:
    return AtPoleError(
        f"to working precision A has the eigenvalue {pole:.6g}, which is at a pole of ψ; "
        "scale A differently"
    )


@dataclass(frozen=True)
class Contour:
    """A region whose edge passes between the poles, and which of the poles lie inside."""

    region: Region
    reach: float
    inside: Array

    @classmethod
    def around(cls, box: Box, f: Function, margin: float = _LEAST_MARGIN) -> "Contour | None":
        """Return a contour round the box, or None if too many poles would be in it."""
        return cls.outside(Ellipse.around(proper(box, f.t, with_zero=False)), f, margin)

    @classmethod
    def outside(cls, core: Ellipse, f: Function, margin: float) -> "Contour | None":
        """Like `around`, for an ellipse whose capacity is to grow by the factor `margin`."""
        reach = abs(core.centre.imag) + core.scaled(1.2 * margin).height + 20 / abs(f.t)
        if not reach * abs(f.t) < math.pi * MOST_POLES:
            return None
        levels = np.log(core.levels(f.poles(reach)[0]))
        beyond = np.sort(levels[levels > math.log(margin)])
        span = min(2 * (beyond[min(4, len(beyond) - 1)] - math.log(margin)), 0.15)
        trials = math.log(margin) + span * np.arange(_TRIALS) / _TRIALS
        gaps = np.abs(levels - trials[:, np.newaxis]).min(axis=1)
        level, gap = trials[np.argmax(gaps)], gaps.max()
        return cls(
            Region(core.scaled(math.exp(level)), 32 / level, 30 / gap), reach, levels < level
        )


def pole_sums(
    operator: Operator,
    functions: Sequence[Function],
    contour: Contour,
    columns: Sequence[Sequence[Array]],
    meter: Meter,
) -> list[Part]:
    """Return the poles' terms for each column, which has a vector for each function. Collective.

    The functions have the same poles. Each is factored once, for all columns.
    """
    layout, is_real = operator.layout, operator.dtype.kind != "c"
    poles = functions[0].poles(contour.reach)[0]
    residues = np.array([f.poles(contour.reach)[1] for f in functions])
    used = np.flatnonzero(contour.inside & ((poles.imag > 0) | (not is_real)))
    sums = np.zeros((len(columns), layout.count), operator.dtype)
    errors = np.zeros((len(columns), 2))
    scatter = 1 + layout.random(0)
    for turn, k in enumerate(used):
        pole = complex(poles[k])
        for j, vectors in enumerate(columns):
            b = -residues[:, k] @ np.array(vectors)
            try:
                x, error = refined_solve(operator, pole, b, 0.0)
            except SingularError:
                raise _at_pole(pole) from None
            # The pole is rounded, and so is each entry of pole·x in a residual. The resolvent
            # multiplies both, and the second far more if A is not normal.
            moved = abs(pole) * operator.solver(pole).solve(operator.multiply_mass(x * scatter))
            if not layout.largest(UNIT_ROUNDOFF * layout.norms(moved) - layout.norms(x)) <= 0:
                raise _at_pole(pole)
            error_here = 2 * error * layout.norms(x) + 2 * UNIT_ROUNDOFF * layout.norms(moved)
            errors[j] = np.hypot(errors[j], error_here)
            sums[j] += 2 * x.real if is_real else x
        meter.solver = operator.solver(pole).name
        meter.count(1, len(used) - 1 - turn)
    rounding = 3 * errors[:, np.newaxis]  # the poles' errors add up at random
    return [Part(x[np.newaxis], 0 * e, e) for x, e in zip(sums, rounding, strict=True)]
