"""The one table of costs: seconds of a typical core for each unit of work.

Forecasts only rank the routes, so one table serves every machine, and no accuracy depends on it.
`make bench-routes` times each route on a set of problems, and prints the table that fits best.
"""

from dataclasses import dataclass


@dataclass
class Rates:
    """An entry is a real one; a complex entry counts as two."""

    # Dense matrices.
    flop: float = 2.4e-11  # of a product in double precision
    dense_entry: float = 8e-9  # in the sums and norms that go with one product
    dense_call: float = 3e-4  # Python's share of one product, with those
    panel_entry: float = 3.3e-8  # of a distributed LU, whose panels every rank factors
    eigen_cube: float = 1.5e-9  # times n³, for eigenvectors or an SVD
    eigen_entry: float = 6e-8  # in those of a Hermitian array, besides a few products
    array_flop: float = 1.8e-11  # of a product in the C chain,
    array_sums: float = 3e-9  # and for each entry in the sums and norms that go with it
    # Strips of the identity.
    search_call: float = 3e-2  # to measure a spectrum, and find an expansion to the last digit
    stored_entry: float = 1.5e-8  # of the result, to store and to measure it
    strip_entry: float = 9e-11  # of a sparse matrix or of its factors, for each column
    # Vectors.
    plan_call: float = 4e-4  # to measure a small matrix, to plan, and to run a short series
    step_call: float = 2e-6  # one call of NumPy on a short vector
    series_call: float = 2.5e-4  # to start and finish a series, or a step of Arnoldi's process
    coefficient: float = 5e-7  # of a series
    stencil_entry: float = 1.6e-10  # in the C recurrence, for a matrix from a grid
    scattered_entry: float = 7e-10  # there, for any other sparse matrix
    array_entry: float = 2e-10  # in BLAS's product of an array with a vector
    vector_entry: float = 1e-9  # in one NumPy or SciPy operation
    basis_call: float = 1.5e-5  # to make a short vector orthogonal to a Krylov basis,
    basis_entry: float = 1.5e-10  # and for each entry of that
    iteration_entry: float = 3e-10  # of a matrix, in a step of conjugate gradients
    # Sparse factors.
    factor_row: float = 7e-7
    factor_entry: float = 4e-8
    factor_cube: float = 3.5e-9  # times the cube of the widest separator, a dense block
    solve_entry: float = 1.5e-9


RATES = Rates()
