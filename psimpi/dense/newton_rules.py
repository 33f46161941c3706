"""The rules that steer Newton–Schulz: which step to take next, and when to stop."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from psimpi.array_types import UNIT_ROUNDOFF
from psimpi.dense.failures import NotConvergedError
from psimpi.dense.polynomials import GEOMETRIC_DEGREES, geometric_sum
from psimpi.distributed.algebra import Algebra
from psimpi.distributed.matrix import DistMatrix, M
from psimpi.distributed.probes import PowerNorms

# Accuracy.
_SINGLE_ROUNDOFF = 2.0**-23  # error of a single-precision product, relative to its factors' norms
_CONTRACTING = 0.25  # a residual below this at least quarters in a step, unless it is rounding
_SETTLED = 1e-3  # a larger relative update is taken for progress, not for rounding
_MOST_STALLS = 2  # updates that fail to halve; so many may do so by chance
_SPARE_STEPS = 12  # for the quadratic phase, and for the stalls after it

# Speed. A single-precision step is tried only where the next one is sure to correct it.
_SINGLE_BELOW = 16.0  # ‖R‖; the step's rounding grows with it
_SINGLE_LEAVES = -4.0  # log₂‖R⁹‖ must be below this, so that the iteration clearly contracts
_SHORT_DEGREE = 2  # above it, a single-precision step and a short double one beat one long one


@dataclass(frozen=True)
class Step:
    """X ← X + X·(R + … + R^degree), which leaves the residual R^(degree + 1).

    A `single` step multiplies in single precision. A `final` one is known to reach the tolerance.
    """

    degree: int = 1
    single: bool = False
    final: bool = False

    def series(self, R: M) -> M:
        """Return R + … + R^degree. Collective."""
        return geometric_sum(R, self.degree, rough=self.single)

    def product(self, X: M, series: M) -> M:
        """Return the update X·series. Collective."""
        return X.times(series, rough=self.single)


StepRule = Callable[[DistMatrix, float], Step]  # chooses from the residual R and ‖R‖∞; collective


def second_order(_R: DistMatrix, _norm: float) -> Step:
    """Take the step of Algorithm 1, whatever the residual."""
    return Step()


@dataclass(frozen=True)
class VariableOrder:
    """Take the least order that reaches `tolerance`, as products with vectors predict it."""

    tolerance: float

    def __call__(self, R: DistMatrix, norm: float) -> Step:
        """Choose the next step. Collective."""
        logs = PowerNorms.of(R, norm)
        return self._final(logs, norm) or self._intermediate(logs)

    def _final(self, logs: PowerNorms, norm: float) -> Step | None:
        goal = math.log2(self.tolerance)
        enough = (d for d in GEOMETRIC_DEGREES if norm <= 1 and logs[d + 1] <= goal)
        return next((Step(d, final=True) for d in enough), None)

    def _intermediate(self, logs: PowerNorms) -> Step:
        """Aim for the tolerance's square root, from which one step of order 2 finishes."""
        most = GEOMETRIC_DEGREES[-1]
        if logs[most + 1] > max(logs[1], 0) + 1:
            return Step()  # growing powers would cancel in a long sum
        goal = math.log2(self.tolerance)
        return Step(next((d for d in GEOMETRIC_DEGREES if 2 * logs[d + 1] <= goal), most))


@dataclass(frozen=True)
class MixedPrecision(VariableOrder):
    """Also use single precision, where the update is tiny or a later step corrects it.

    `iterate_norm` is the size of X apart from its multiple of I, which needs no product.
    """

    iterate_norm: float = 1.0

    def __call__(self, R: DistMatrix, norm: float) -> Step:
        """Choose the next step. Collective."""
        logs = PowerNorms.of(R, norm)
        step = self._final(logs, norm)
        if step is not None and step.degree <= _SHORT_DEGREE:
            rounding = _SINGLE_ROUNDOFF * norm * max(self.iterate_norm, norm)
            return Step(step.degree, single=rounding <= 2 * self.tolerance, final=True)
        single = norm < _SINGLE_BELOW and logs[GEOMETRIC_DEGREES[-1] + 1] < _SINGLE_LEAVES
        return Step(self._intermediate(logs).degree, single=single)


@dataclass(frozen=True)
class StoppingRule:
    """Iterate until only rounding is left, in an arithmetic with this unit roundoff."""

    unit: float = UNIT_ROUNDOFF

    def diverged(self, history: "History", n: int) -> bool:
        """Say whether the latest residual, of order n, shows that there is no hope."""
        # The adjoint start, the slowest, begins with the residual 1 − 1/cond(M)².
        too_long = len(history.updates) >= round(-2 * math.log2(self.unit)) + _SPARE_STEPS
        # Each step squares the residual's eigenvalues, so one beyond 1 never comes back.
        return too_long or history.residuals[-1] == math.inf or history.trace > 2 * n

    def converged(self, history: "History") -> bool:
        """Say whether another step would gain nothing."""
        r = history.residuals
        at_floor = len(r) > 1 and r[-2] < _CONTRACTING and r[-1] >= r[-2] / 2
        negligible = history.settled and history.change <= self.unit
        return at_floor or negligible or history.stalls > _MOST_STALLS


IN_DOUBLE = StoppingRule()


class History:
    """The measurements of one iteration, from which its two rules decide."""

    def __init__(self, steps: StepRule, stop: StoppingRule) -> None:
        self._steps, self._stop, self._step = steps, stop, Step()
        self.residuals: list[float] = []
        self.updates: list[float] = []
        self.trace = 0.0  # modulus of the latest residual's trace
        self.change = 0.0  # norm of the latest update, relative to the iterate's
        self.stalls = 0

    @property
    def settled(self) -> bool:
        """Whether X has nearly stopped changing, with no eigenvalue of R left near 1.

        The trace shows such an eigenvalue even where rounding keeps ‖R‖ large.
        """
        return self.trace < _CONTRACTING and self.change < _SETTLED

    def next_step(self, residual: Algebra[DistMatrix]) -> Step:
        """Measure a residual and return the step to take, or raise NotConvergedError."""
        R = residual.dense()
        self.residuals.append(R.norm())
        self.trace = R.grid.max(abs(R.diagonal().sum()))
        if self._stop.diverged(self, R.shape[0]):
            raise NotConvergedError
        self._step = self._steps(R, self.residuals[-1])
        return self._step

    def ends_with(self, X: Algebra[DistMatrix], update: Algebra[DistMatrix]) -> bool:
        """Measure the update that gave X, and say whether X is the result."""
        self.updates.append(update.norm())
        if self._step.final:
            self.change = 0.0
            return True
        self.change = self.updates[-1] / max(X.norm(), math.ulp(0))
        slow = len(self.updates) > 1 and self.updates[-1] >= self.updates[-2] / 2
        self.stalls += self.settled and slow
        return self._stop.converged(self)
