"""The seconds of the pieces of work that routes are made of, by the table in costs.py."""

from psimpi.costs import RATES
from psimpi.operators.fill import Fill, forecast_fill
from psimpi.operators.operator import Operator

MOST_DENSE_BYTES = 2 << 30  # on each rank, of dense matrices that the caller did not ask for
NEWTON_PRODUCTS = 6  # of a typical inversion of I − R, with the product that gives ψ
_LU_PRODUCTS = 4.5  # the same by an LU solve, without the work on its panels
_PRODUCTS_IN_USER_SOLVE = 40  # as for multigrid
_ENTRIES_A_ROW = 10  # of a matrix-free operator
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


def entries_of(operator: Operator) -> float:
    """Return the number of a sparse matrix's entries, or a guess. Collective."""
    return operator.rows().entry_count if operator.is_sparse else _ENTRIES_A_ROW * operator.n


def step_seconds(operator: Operator, ranks: int) -> float:
    """Forecast one step of a recurrence: a product, with any solve with the mass matrix."""
    n, mass, width = operator.n, operator.mass, operator.dtype.itemsize / 8
    entries, packed = entries_of(operator), operator.packed() if width == 1 else None
    if packed is not None:
        entry = RATES.stencil_entry if packed.is_by_diagonals else RATES.scattered_entry
        return (entries + 2 * n) * entry / ranks + RATES.step_call / 10
    product = n * n * RATES.array_entry if operator.is_dense else entries * RATES.vector_entry
    solve = mass.solve_seconds if mass and not mass.is_diagonal else 0
    return width * (product + solve + 6 * n * RATES.vector_entry) / ranks + 8 * RATES.step_call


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
    fill = operator.keep("fill", lambda: forecast_fill(operator.rows()))
    # A parallel factorisation gains about the square root of its ranks.
    gain = (ranks**0.5 if operator.solves_in_parallel else 1) * 8 / operator.dtype.itemsize
    return Fill(fill.entries, fill.factor_seconds / gain, fill.solve_seconds / gain)
