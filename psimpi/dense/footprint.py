"""How many n×n matrices a computation holds at its peak, the input included.

drivers/bench/memory_use.py measures these.
"""

from dataclasses import replace

from psimpi.dense.polynomials import MOST_POWERS
from psimpi.tasks import Task

SOLVES_ALONE = 3.0  # the rational start where exp vanishes: A, the partial fractions, their sum
LOW_RANK = 5.0  # where exp has low rank: A, X₁, T(A)⁻¹ or ψ, one more, and the thin factors


def matrices_held(task: Task) -> float:
    """Return the most that any matrix needs, short of an unasked double-double pass."""
    inverts = task.inverts
    if task.method == "paper":
        # The seeds so far, B, a denominator and its start, stored powers and two partial sums.
        return task.ell + MOST_POWERS + 5
    # The seed holds its powers and two partial sums, a doubling one level and two operands, and
    # Newton–Schulz R, X, the residual and four parts of a geometric sum. One half is a product
    # in single precision, and the two more are the input and its balanced or reordered copy.
    double = 2 + max(MOST_POWERS + 2.5, task.ell + 3.5 + inverts / 2, 7.5 * inverts)
    # Two doubles an entry, six slices with their partial products, and the earlier result.
    return 2 * double + 16 if task.precision == "extended" else double


def matrices_with_digits(task: Task, digits: int) -> float:
    """Return the same for a pass in multiple precision, whose operations hold five temporaries."""
    return (matrices_held(replace(task, precision="double")) + 5) * (digits + 4)
