"""The answer to readings from sensors."""

from dataclasses import dataclass

from psimpi.array_types import Array
from psimpi.report import Report


@dataclass(frozen=True, eq=False)
class Fit:
    """What `problems.from_sensors` returns. Its arrays are whole on every rank.

    Attributes
    ----------
    value : numpy.ndarray of shape (n,)
        The likeliest source or state.
    std : numpy.ndarray of shape (n,)
        The posterior standard deviation of each entry, without the bounds.
    fitted : numpy.ndarray of shape (k, m)
        The readings that `value` gives, also where one is missing.
    sigma : float or numpy.ndarray
        The standard deviation of the readings' errors, as given or as estimated.
    report : Report
        Its `route` and `error_estimate` are those of the least accurate action of A.
    """

    value: Array
    std: Array
    fitted: Array
    sigma: float | Array
    report: Report
