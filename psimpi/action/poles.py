"""The terms residue·(A − pole)⁻¹·b of an expansion, by one sparse factorisation for each pole."""

from collections.abc import Sequence

import numpy as np

from psimpi.action.columns import Part, Vectors
from psimpi.action.meter import Meter
from psimpi.action.resolvent import refined_solve
from psimpi.array_types import UNIT_ROUNDOFF
from psimpi.errors import PoleError, SingularError
from psimpi.expansion.series import Expansion
from psimpi.operators.operator import Operator


class AtPoleError(PoleError):
    """A − pole is singular to working precision, so no other route need be tried."""


def _at_pole(pole: complex) -> AtPoleError:
    return AtPoleError(
        f"to working precision A has the eigenvalue {pole:.6g}, which is at a pole of ψ; "
        "scale A differently"
    )


def pole_sums(
    operator: Operator, expansions: Sequence[Expansion], columns: Sequence[Vectors], meter: Meter
) -> list[Part]:
    """Return the terms for each column, which has a vector for each expansion. Collective.

    The expansions have the same poles. Each is factored once, for all columns.
    """
    layout, is_real = operator.layout, expansions[0].coefficients.dtype.kind != "c"
    poles, residues = expansions[0].poles, np.array([e.residues[0] for e in expansions])
    used = np.flatnonzero((poles.imag >= 0) | (not is_real))
    sums = np.zeros((len(columns), layout.count), float if is_real else complex)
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
            sums[j] += (1 + bool(pole.imag)) * x.real if is_real else x
        meter.solver = operator.solver(pole).name
        meter.count(1, len(used) - 1 - turn)
    rounding = 3 * errors[:, np.newaxis]  # the poles' errors add up at random
    return [Part(x[np.newaxis], 0 * e, e) for x, e in zip(sums, rounding, strict=True)]
