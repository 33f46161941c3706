"""A source's course in time, g(t) on [0, T], as polynomials on pieces of any length."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from psimpi.array_types import Array
from psimpi.inverse.fitting import Fit
from psimpi.inverse.piecewise import Piecewise
from psimpi.inverse.sampling import fit_function
from psimpi.inverse.splines import fit_table
from psimpi.scalar.transforms import Transform

_ROUNDING = 1e-14  # of g's size, between two fits that are as good as can be


@dataclass(frozen=True)
class Profile:
    """g = size·shape, to within size·errors at each time. `size` is the mean of |g|.

    A g that is known only by a table may differ from that by size·`uncertainty`, on average.
    """

    shape: Piecewise
    errors: Piecewise
    size: float
    uncertainty: float = 0.0
    warnings: tuple[str, ...] = ()

    @classmethod
    def of_function(
        cls, g: Callable[[float], Any], T: float, breaks: Sequence[float] = ()
    ) -> "Profile":
        """Fit a function, which is called with one time at a time."""
        fit, warnings = fit_function(g, T, breaks)
        return replace(cls._of(fit), warnings=warnings)

    @classmethod
    def of_samples(
        cls, times: Array, values: Array, T: float, name: str, breaks: Sequence[float] = ()
    ) -> "Profile":
        """Fit splines through samples. `name` is theirs in a message."""
        fit, uncertainty = fit_table(times, values, T, breaks, name)
        profile = cls._of(fit)
        return replace(profile, uncertainty=uncertainty / (profile.size or 1))

    @classmethod
    def _of(cls, fit: Fit) -> "Profile":
        size = fit.values.mean_size()
        shape, errors = (replace(f, table=f.table / (size or 1)) for f in (fit.values, fit.errors))
        return cls(shape, errors, size)

    def is_close_to(self, other: "Profile") -> bool:
        """Say whether both may be fits of one function."""
        edges = np.union1d(self.shape.edges, other.shape.edges)
        own, others = (p.size * p.shape.on(edges).table for p in (self, other))
        allowed = 10 * (self.errors.mean_size() + other.errors.mean_size() + _ROUNDING)
        return Piecewise(edges, own - others).mean_size() <= allowed * self.size

    @property
    def is_complex(self) -> bool:
        """Whether g is."""
        return self.shape.table.dtype.kind == "c"

    @cached_property
    def response(self) -> Transform:
        """u(T) over T·size·p, from u(0) = 0."""
        return Transform(self.shape.kernel())

    def response_until(self, time: float) -> Transform | None:
        """The same for an earlier time in place of T, or None if g has been 0 so far."""
        if not (time := self.shape.snapped(time)):
            return None
        kernel = self.shape.between(0, time).kernel()
        return Transform(kernel) if kernel.table.any() else None

    @cached_property
    def response_error(self) -> Transform:
        """A bound on the error of `response`, at real points."""
        return Transform(self.errors.kernel())

    @property
    def mean(self) -> complex:
        """The mean of `shape`."""
        return self.shape.kernel().mean

    def swing(self, time: float) -> Transform:
        """Return the K̂ for which the periodic u(time) is size·(T·K̂/φ₁ − mean·A⁻¹)·p.

        K is the integral of the periodic kernel less its mean. That leaves no pole at 0.
        """
        return Transform(self.shape.periodic_kernel(time).swing())

    def periodic_response(self, time: float) -> Transform:
        """Return the k̂ for which the periodic u(time) is −size·(k̂/φ₁)·A⁻¹·p."""
        return Transform(self.shape.periodic_kernel(time))

    def periodic_error(self, time: float) -> Transform:
        """Return a bound on the error of `periodic_response`, at real points."""
        return Transform(self.errors.periodic_kernel(time))
