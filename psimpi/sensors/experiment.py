"""What was measured, where and when. Each failure of a check is an InputError."""

import reprlib
import zlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from psimpi.array_types import Array, Sparse
from psimpi.distributed.arrays import as_matrix, as_numbers
from psimpi.errors import InputError
from psimpi.inverse.profile import Profile
from psimpi.tasks import Task

UNKNOWNS = ("source", "state")


@dataclass(frozen=True, eq=False)
class Experiment:
    """Every rank holds it whole. `readings` has a row for each time, and NaN for a gap."""

    sensors: Sparse  # m×n
    times: Array
    readings: Array
    unknown: str
    sigma: Array | None  # it broadcasts to the readings
    bounds: tuple[Array, Array] | None  # each a number, or one for each unknown
    profile: Profile | None = None

    @classmethod
    def checked(
        cls, n: int, sensors: Any, times: Any, readings: Any, unknown: Any, sigma: Any, bounds: Any
    ) -> "Experiment":
        """Return the experiment for a matrix of order n."""
        if not (isinstance(unknown, str) and unknown in UNKNOWNS):
            raise InputError(f"unknown is {reprlib.repr(unknown)}, but must be 'source' or 'state'")
        rows, moments = checked_sensors(sensors, n), _times(times)
        table = _readings(readings, len(moments), rows.shape[0])
        return cls(rows, moments, table, unknown, _sigma(sigma, table), _bounds(bounds, n))

    def with_profile(self, profile: Profile | None) -> "Experiment":
        """Return it with a course in time for its source."""
        return replace(self, profile=profile)

    @property
    def task(self) -> Task:
        """The function that names the problem in a report."""
        return Task("phi", int(self.unknown == "source"))

    @property
    def weights(self) -> Array:
        """1/sigma for each reading, or 1 if that is unknown, and 0 for a gap."""
        return np.where(np.isnan(self.readings), 0, 1 / (1.0 if self.sigma is None else self.sigma))

    @property
    def digest(self) -> tuple[Any, ...]:
        """Equal on two ranks only if they hold the same."""
        s, sigma = self.sensors, np.array(0.0 if self.sigma is None else self.sigma)
        arrays = s.data, s.indices, s.indptr, self.times, self.readings, sigma, *(self.bounds or ())
        return self.unknown, *(zlib.crc32(x.tobytes()) for x in arrays)


def checked_sensors(given: Any, n: int) -> Sparse:
    """Return the m×n matrix, for that or for m indices."""
    places = None if sparse.issparse(given) else np.atleast_1d(as_numbers(given, "sensors"))
    if places is None or places.ndim > 1:
        rows = sparse.csr_array(as_matrix(given if places is None else places, "sensors"))
        if rows.shape[1] != n:
            raise InputError(
                f"sensors is a {rows.shape[0]}×{rows.shape[1]} matrix, but needs a row for each "
                f"sensor and a column for each of the {n} unknowns; or give a list of indices"
            )
        if not np.isfinite(rows.data).all():
            raise InputError("sensors has entries that are not finite")
        return rows
    if np.asarray(given).dtype == bool:
        raise InputError("sensors holds truth values; pass their indices, by numpy.flatnonzero")
    for place in places[(places != np.rint(places.real)) | (places.real < 0) | (places.real >= n)]:
        raise InputError(
            f"sensors holds {place:g}, which is outside the matrix: an index is a whole number "
            f"from 0 to {n - 1}"
        )
    count = len(places)
    return sparse.csr_array((np.ones(count), places.real.astype(int), range(count + 1)), (count, n))


def _times(given: Any) -> Array:
    times = np.atleast_1d(as_numbers(given, "times"))
    if times.ndim > 1 or times.dtype.kind == "c" or not np.isfinite(times).all():
        raise InputError(
            f"times is {reprlib.repr(given)}, but must be a list of finite real numbers"
        )
    for k in np.flatnonzero(np.diff(times) < 0):
        raise InputError(
            f"times is out of order: {times[k + 1]:g} follows {times[k]:g}, in row {k + 2} "
            "(counting from 1); sort the readings by their times"
        )
    if len(times) and times[0] < 0:
        raise InputError(f"times starts at {times[0]:g}, but the model starts at the time 0")
    return times


def _readings(given: Any, k: int, m: int) -> Array:
    is_masked = np.ma.is_masked(given)
    table = as_numbers(given.data if is_masked else given, "readings")
    table = np.where(given.mask, np.nan, table) if is_masked else table
    if table.ndim < 2 and min(k, m) <= 1 and table.size == k * m:
        table = table.reshape(k, m)
    if table.shape != (k, m):
        raise InputError(
            f"readings has the shape {table.shape}, but {k} times and {m} sensors need ({k}, {m})"
            + "; transpose it" * (table.shape == (m, k))
        )
    for row, column in np.argwhere(np.isinf(table)) + 1:
        raise InputError(
            f"readings is infinite in row {row}, column {column} (counting from 1); "
            "a missing reading is NaN"
        )
    if np.isnan(table).all():
        raise InputError("there are no readings" + ": all are missing" * bool(table.size))
    return table


def _sigma(given: Any, readings: Array) -> Array | None:
    if given is None:
        return None
    sigma = as_numbers(given, "sigma")
    try:
        each = np.broadcast_to(sigma, readings.shape)
    except ValueError:
        raise InputError(
            f"sigma has the shape {sigma.shape}, which does not broadcast to that of the readings, "
            f"{readings.shape}"
        ) from None
    is_bad = (each.real <= 0) | (each.imag != 0) | ~(np.isfinite(each) | np.isnan(readings))
    for value in each[is_bad | isinstance(given, bool)]:
        raise InputError(f"sigma holds {value:g}, but must be finite and positive, or None")
    return np.asarray(sigma.real)


def _bounds(given: Any, n: int) -> tuple[Array, Array] | None:
    if given is None:
        return None
    if isinstance(given, str | dict) or not hasattr(given, "__len__") or len(given) != 2:
        raise InputError(f"bounds is {reprlib.repr(given)}, but must be a pair (low, high)")
    low, high = (
        as_numbers(far if side is None else side, "bounds")
        for side, far in zip(given, (-np.inf, np.inf), strict=True)
    )
    if any(
        x.shape not in ((), (n,)) or x.dtype.kind == "c" or np.isnan(x).any() for x in (low, high)
    ):
        raise InputError(f"each of the bounds must be None, a real number, or {n} of them")
    pairs = np.column_stack(np.broadcast_arrays(low, high))
    for a, b in pairs[(pairs[:, 0] > pairs[:, 1]) | np.isposinf(low) | np.isneginf(high)]:
        raise InputError(f"the bounds are crossed: no number lies from {a:g} up to {b:g}")
    return (low, high) if np.isfinite(pairs).any() else None
