"""How many n×n matrices a computation holds at its peak."""

from psimpi.methods.polynomials import MOST_POWERS
from psimpi.methods.task import Task


def matrices_held(task: Task) -> float:
    """Return the peak count, the input included."""
    ell = task.ell
    # The input and its balanced or reordered copy, beside the larger of two stages: the seed's
    # stored powers with two partial sums, and one level with the two operands of a doubling.
    double = 2 + max(MOST_POWERS + 2.5, ell + 4)
    if task.method == "paper":
        return ell + 9
    # Two doubles an entry, six slices and their partial products, and the earlier result.
    return 2 * double + 14 if task.precision == "extended" else double
