"""The seconds of the pieces of work that routes are made of, by the table in costs.py."""

import math

import numpy as np

from psimpi.array_types import TINY, UNIT_ROUNDOFF
from psimpi.costs import RATES
from psimpi.operators import iterative
from psimpi.operators.fill import Fill, forecast_fill, iteration_seconds
from psimpi.operators.operator import Operator
from psimpi.spectrum.findings import HARMLESS_GROWTH, spectrum_of
from psimpi.spectrum.shapes import Ellipse

MOST_DENSE_BYTES = 2 << 30  # on each rank, of dense matrices that the caller did not ask for
NEWTON_PRODUCTS = 6  # of a typical inversion of I − R, with the product that gives ψ
_LU_PRODUCTS = 4.5  # the same by an LU solve, without the work on its panels
_PRODUCTS_IN_USER_SOLVE = 40  # as for multigrid
_ENTRIES_A_ROW = 10  # of a matrix-free operator
_MEASURING_STEPS = 45  # of the spectrum's estimate and the shortest series
_ASSEMBLY_PRODUCTS = 40  # that take as long as forming and packing a sum of two matrices
_MASS_CONDITION = 4.0  # of a typical mass matrix with a unit diagonal
_CHECKS = 5  # eigenproblems of its final size that a Krylov method's convergence checks add up to


def product_seconds(n: int, itemsize: int, ranks: int) -> float:
    """Forecast one product of dense n×n matrices, with the sums and norms that go with it."""
    width = itemsize / 8
    work = 2.0 * n**3 * width**2 * RATES.flop + n * n * width * RATES.dense_entry
    return work / ranks + RATES.dense_call


def array_product_seconds(n: int, itemsize: int) -> float:
    """The same in the C chain, where a complex product takes three real ones."""
    width = itemsize / 8
    return 2.0 * n**3 * (2 * width - 1) * RATES.array_flop + n * n * width * RATES.array_sums


def dense_seconds(operator: Operator, products: float) -> float:
    """Forecast so many products of matrices like the operator's."""
    return products * product_seconds(operator.n, operator.dtype.itemsize, operator.ranks)


def dense_bytes(operator: Operator, matrices: float) -> float:
    """Return the size of so many."""
    return matrices * operator.n**2 * operator.dtype.itemsize


def lu_products(n: int, itemsize: int, ranks: int) -> float:
    """Forecast an inversion by LU factors, in products. More ranks do not speed up its panels."""
    panels = n * n * (itemsize / 8) ** 2 * RATES.panel_entry + 10 * RATES.dense_call
    return _LU_PRODUCTS + panels / product_seconds(n, itemsize, ranks)


def eigen_seconds(n: float, itemsize: int) -> float:
    """Forecast the eigenvectors or the SVD of an array, on one rank."""
    return RATES.eigen_cube * n**3 * itemsize / 8 + RATES.series_call


def hermitian_seconds(n: int, itemsize: int) -> float:
    """Forecast the eigenvectors of a Hermitian array."""
    return RATES.eigen_entry * n * n * itemsize / 8 + 2 * array_product_seconds(n, itemsize)


def entries_of(operator: Operator) -> float:
    """Return the number of a sparse matrix's entries, or a guess. Collective."""
    return operator.rows().entry_count if operator.is_sparse else _ENTRIES_A_ROW * operator.n


def step_seconds(operator: Operator, ranks: int) -> float:
    """Forecast one step of a recurrence: a product, with any solve with the mass matrix."""
    n, mass, width = operator.n, operator.mass, operator.dtype.itemsize / 8
    entries, packed = entries_of(operator), operator.packed()
    if packed is not None:
        entry = RATES.stencil_entry if packed.is_by_diagonals else RATES.scattered_entry
        return width * (entries + 2 * n) * entry / ranks + RATES.step_call / 100
    is_array = operator.is_dense or operator.has_small_mass
    product = n * n * RATES.array_entry if is_array else entries * RATES.vector_entry
    solve = mass.solve_seconds if mass and not (mass.is_diagonal or operator.has_small_mass) else 0
    return width * (product + solve + 6 * n * RATES.vector_entry) / ranks + 8 * RATES.step_call


def least_series_seconds(operator: Operator, t: complex) -> float:
    """Bound a series from below, with no product or solve. Collective.

    Measuring takes some twenty steps where no bound will do, and each entry of the diagonal is a
    Rayleigh quotient.
    """
    spectrum, mass = spectrum_of(operator), operator.mass
    if mass and not mass.is_diagonal and operator.is_sparse:
        rate = operator.layout.largest(np.abs(spectrum.diagonal) * mass.scales**2)
        steps = Ellipse(0, rate / 2, 0).exp_degree(t)
        return RATES.plan_call + steps * mass.least_seconds / operator.ranks
    if spectrum.proved_growth([t]) <= HARMLESS_GROWTH:
        return RATES.plan_call
    return 2 * RATES.plan_call + _MEASURING_STEPS * step_seconds(operator, operator.ranks)


def series_seconds(operator: Operator, degree: float, sums: int = 1) -> float:
    """Forecast a recurrence on one vector, whose terms are added to so many sums."""
    adding = (sums - 1) * operator.n * RATES.stencil_entry / 2 / operator.ranks
    return degree * (step_seconds(operator, operator.ranks) + adding) + RATES.series_call


def basis_seconds(operator: Operator, steps: float) -> float:
    """Forecast making a Krylov basis orthogonal, and the small problems on the way."""
    itemsize = operator.dtype.itemsize
    vectors = RATES.vector_entry * steps**2 * operator.n * itemsize / 8 / operator.ranks
    return vectors + _CHECKS * eigen_seconds(steps, itemsize)


def fill_of(operator: Operator, ranks: int) -> Fill:
    """Forecast a sparse factorisation and a solve. Collective."""
    if operator.has_user_solver:
        product = entries_of(operator) * RATES.vector_entry + RATES.step_call
        return Fill(0, 0, _PRODUCTS_IN_USER_SOLVE * product)
    is_hermitian = spectrum_of(operator).is_real
    fill = operator.keep("fill", lambda: forecast_fill(operator.rows(), is_hermitian=is_hermitian))
    # A parallel factorisation gains about the square root of its ranks.
    gain = (ranks**0.5 if operator.solves_in_parallel else 1) * 8 / operator.dtype.itemsize
    return Fill(fill.entries, fill.factor_seconds / gain, fill.solve_seconds / gain)


def iterations_of(operator: Operator, shift: complex, digits: float, ranks: int) -> Fill | None:
    """Forecast an iterative solve with shift·M − A to so many digits, if one is likely to work.

    With the diagonal as the preconditioner, the condition number is about twice the ratio of the
    matrix's trace to its sum, which is the Rayleigh quotient of a constant. Collective.
    """
    if not operator.may_iterate:
        return None
    spectrum, layout, mass = spectrum_of(operator), operator.layout, operator.mass
    box, t = spectrum.guess([1 / shift]), 1 / shift
    if (
        not box.times(t).is_flat
        or spectrum.radius * abs(t) * UNIT_ROUNDOFF > iterative.MOST_ROUNDING
    ):
        return None
    ones = np.ones(layout.count)
    volume = layout.dot(ones, operator.multiply_mass(ones)).real
    stiffness = layout.dot(ones, np.abs(spectrum.diagonal)).real * abs(t) / max(volume, TINY)
    condition = 2 * stiffness + (_MASS_CONDITION if mass and not mass.is_diagonal else 1)
    products, setup = math.log(10) / 2 * math.sqrt(condition), 0.0
    if operator.has_multigrid and products > iterative.MULTIGRID_DIGIT:
        products, setup = iterative.MULTIGRID_DIGIT, iterative.MULTIGRID_SETUP
    is_hermitian = spectrum.is_real and not shift.imag
    width = 2 if shift.imag else operator.dtype.itemsize / 8
    entries = max(entries_of(operator), mass.rows.entry_count if mass else 0)
    each = iteration_seconds(entries, operator.n, ranks) * width * (1 if is_hermitian else 3)
    solve = digits * products * each + RATES.series_call
    held = entries * (1 + 3 * bool(setup)) + 3 * operator.n
    return Fill(held, (setup + _ASSEMBLY_PRODUCTS) * each, solve, is_iterative=True)
