"""Accurate solves and products with a stiff operator, each with the error that is left in it."""

import math
from collections.abc import Sequence

import numpy as np

from psimpi.action.columns import Part
from psimpi.array_types import TINY, UNIT_ROUNDOFF, Array
from psimpi.distributed.krylov import power_method
from psimpi.errors import NumericalError, SingularError
from psimpi.operators.iterative import MOST_ROUNDING, IterativeSolver
from psimpi.operators.operator import Operator
from psimpi.scalar.function import Function
from psimpi.spectrum.findings import spectrum_of

_MOST_REFINEMENTS = 40  # enough for a solver that gives half a digit
_LOOSEST = 1e-2  # error of a solve, beyond which its effect would not be of first order
_ROUNDINGS = 1e4  # of backward error that a solve may have before its solver is blamed


def refined_solve(
    operator: Operator, shift: complex, v: Array, target: float
) -> tuple[Array, float]:
    """Return (shift − M⁻¹A)⁻¹·v and its relative error. Collective.

    A factorisation rounds a slow rate away beside a fast one. Residuals in twice the precision
    restore it, and the corrections measure the error, where a bound by ‖A‖ would say nothing.
    A residual below `target` needs no correction.
    """
    layout, solver, mass = operator.layout, operator.solver(shift), operator.mass
    weights = 1.0 if mass is None else mass.scales**2

    def residual_of(x: Array) -> tuple[Array, float]:
        r = operator.multiply_mass(v - shift * x) + operator.multiply_stiffness(x, accurate=True)
        return r, layout.norms(weights * r)[0]

    x, size = solver.solve(operator.multiply_mass(v)), layout.norms(v)[0]
    r, residual = residual_of(x)
    if not residual < np.inf:
        raise SingularError("a solve with σM − A has overflowed")
    if residual <= target * size:
        return x, max(residual / max(size, TINY), UNIT_ROUNDOFF)
    change = 1.0
    for turn in range(_MOST_REFINEMENTS):
        correction = solver.solve(r)
        x = x + correction
        before, change = change, layout.norms(correction)[0] / max(layout.norms(x)[0], TINY)
        rate = change / before if turn else math.sqrt(change)
        # Without entries the residual is rounded too, and corrections stay at that level.
        error = change * min(2 * rate, 1) if operator.is_sparse else change
        if error <= max(target, UNIT_ROUNDOFF):
            return x, max(error, UNIT_ROUNDOFF)
        earlier, (r, residual) = residual, residual_of(x)
        # An iterative solver lowers the residual steadily, but not the corrections.
        if not (change < before / 2 or residual < earlier / 2):
            break
    radius = abs(shift) + spectrum_of(operator).radius
    if residual <= _ROUNDINGS * operator.unit * (size + radius * layout.norms(x)[0]) < np.inf:
        return x, change
    cause = f"a solve with σM − A left the relative residual {residual / size:.1e}"
    if solver.fall_back(cause):
        return refined_solve(operator, shift, v, target)
    raise NumericalError(
        f"{cause}; with PETSc, lower -psimpi_ksp_rtol, or use a direct solver that exchanges rows, "
        "such as MUMPS"
    )


def inexact_solve(
    operator: Operator, solver: IterativeSolver, shift: complex, v: Array, target: float
) -> tuple[Array, float]:
    """The same by an iterative solver, which stops at the relative error `target`. Collective.

    Its own products round by a unit of ‖A‖. Where that could matter, it is refined likewise.
    """
    rounding = UNIT_ROUNDOFF * (1 + spectrum_of(operator).radius / abs(shift))
    x, error = solver.solve_to(operator.multiply_mass(v), min(max(target, rounding), _LOOSEST))
    size = change = max(operator.layout.length(x), TINY)
    target, before = max(target, UNIT_ROUNDOFF), math.inf
    while rounding * change > target * size and change < before / 2:
        r = operator.multiply_mass(v - shift * x) + operator.multiply_stiffness(x, accurate=True)
        correction, error = solver.solve_to(r, target, size)
        x, before, change = x + correction, change, operator.layout.length(correction)
    return x, max((error + rounding * change) / size, UNIT_ROUNDOFF)


def refinement_converges(operator: Operator, shift: complex) -> bool:
    """Say whether refinement at least halves every error of a sparse solve. Collective.

    Where huge rates cancel, the factors may have lost the shift to rounding. The corrections along
    a slow mode are then tiny, and `refined_solve` would take them for a tiny error. The power
    method on the error's iteration matrix finds such a mode.
    """
    rounding = UNIT_ROUNDOFF * spectrum_of(operator).radius if operator.is_sparse else 0
    if rounding < MOST_ROUNDING * abs(shift):
        return True
    layout, solver = operator.layout, operator.solver(shift)

    def refined(error: Array) -> Array:
        image = shift * operator.multiply_mass(error)
        image = image - operator.multiply_stiffness(error, accurate=True)
        return np.asarray(error - solver.solve(image))

    start = solver.solve(operator.multiply_mass(layout.random(0).astype(operator.dtype)))
    return layout.length(power_method(refined, start, layout.length, 3)[1]) < 0.5


def linear_parts(operator: Operator, functions: Sequence[Function], b: Array) -> Part:
    """Return each function's linear asymptote, applied to b. Collective."""
    starts, slopes = np.array([f.linear_part for f in functions]).T
    if not slopes.any():
        return Part.exact(np.outer(starts, b))
    product, rounding = _product(operator, b)
    errors = np.outer(2 * UNIT_ROUNDOFF * abs(starts), operator.layout.norms(b))
    errors += np.outer(abs(slopes), rounding)
    return Part(np.outer(starts, b) + np.outer(slopes, product), 0 * errors, errors)


def undamped(operator: Operator, b: Array, shift: complex, order: int) -> tuple[Array, Array]:
    """Return (I − M⁻¹A/shift)^order·b, and its error in both norms. Collective."""
    error = np.zeros(2)
    for _ in range(order):
        product, rounding = _product(operator, b)
        error = error * (1 + spectrum_of(operator).radius / abs(shift)) + rounding / abs(shift)
        error += UNIT_ROUNDOFF * operator.layout.norms(b)
        b = b - product / shift
    return b, error


def _product(operator: Operator, b: Array) -> tuple[Array, Array]:
    """Return M⁻¹A·b, and its error in both norms."""
    layout, product = operator.layout, operator.multiply_stiffness(b, accurate=True)
    product = operator.mass.solve(product, is_often=False) if operator.mass else product
    sizes = layout.norms(product) * (operator.mass.condition if operator.mass else 1)
    if not operator.is_sparse:
        sizes = sizes + spectrum_of(operator).radius * layout.norms(b)
    return product, 2 * operator.unit * sizes
