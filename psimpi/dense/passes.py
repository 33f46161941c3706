"""What follows a route's first pass: passes of higher precision while its error is too large."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from psimpi.array_types import UNIT_ROUNDOFF, Array
from psimpi.dense import precision
from psimpi.dense.chain_pass import chain_pass, precise_pass
from psimpi.dense.estimate import Approximation, range_error
from psimpi.dense.failures import ExpOverflowError, GrowthError, NotConvergedError
from psimpi.dense.footprint import matrices_held, matrices_with_digits
from psimpi.dense.journal import Journal, State
from psimpi.dense.precision import EXTENDED_UNIT, NO_DIGIT, WARN_ABOVE
from psimpi.dense.prepared import PreparedMatrix, framed, prepare
from psimpi.dense.relative import column_peaks, model_error, relative, worst_column
from psimpi.distributed.extended import Extended
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.multiprecision import MultiPrecision, digit_count
from psimpi.distributed.precise import Precise
from psimpi.distributed.probes import log_spectral_radius
from psimpi.errors import NumericalError, PoleError
from psimpi.operators.operator import Operator
from psimpi.system.memory import has_room
from psimpi.tasks import Task

Pass = Callable[[PreparedMatrix, Task, Journal], Approximation]

_AT_POLE = 1e-3  # the last digit of A then decides the first three of ψ


@dataclass(frozen=True)
class _Result:
    """A pass's function of the user's matrix, if it gave one, and its relative errors.

    `strict` is the error that further passes are to remove. It is `error`, in the ∞-norm, but for ψ
    with huge rates: those make the norm, so there each column is held to its own size.
    """

    value: DistMatrix | None
    error: float
    strict: float
    unit: float
    state: State
    column_errors: Array | None = None  # see Outcome


def in_passes(
    first_pass: Pass,
    operator: Operator,
    task: Task,
    journal: Journal,
    prepared: PreparedMatrix | None = None,
) -> tuple[DistMatrix, float]:
    """Return the task's function of A, not ψ_0, and its estimated relative error. Collective.

    The passes, each only if the one before is not good enough, are: `first_pass` with shortcuts,
    the chain without, the chain in double-double, and the chain with ever more digits. If A is a
    rounded product t·B, the passes in higher precision start from t and B.
    """
    n, A = operator.n, operator.dense()
    prepared = prepared or prepare(operator, task, journal.state.frame)
    if journal.state.frame is None:
        journal.state.frame = prepared.frame
        journal.begin_pass(extended=0, shortcuts=prepared.shortcuts)
    passes = _Passes(prepared, task, journal)
    if not journal.state.extended:
        passes.in_double(first_pass)
        wanted = passes.best.strict > precision.worth_extending(n, task, journal.state)
        wanted |= precision.misses_tol(task, passes.best.error)
        held = matrices_held(replace(task, precision="extended"))
        if task.precision == "double" or (
            task.precision == "auto" and not (wanted and _has_room(A, held))
        ):
            return passes.conclusion()
        passes.begin()
    t, B = 1.0, prepared.A
    if operator.unrounded is not None:
        t, B = operator.unrounded[0], framed(operator.unrounded[1], prepared.frame)
    passes.refine(Extended.of(B) if t == 1 else t * Extended.of(B), EXTENDED_UNIT)
    for bits in precision.long_precisions(prepared.norm):
        # Undoing the balancing may magnify an error by its spread.
        digits = digit_count(n, bits + math.frexp(prepared.spread)[1])
        worth = precision.worth_long_pass(A, task, journal.state, digits)
        error = passes.best.error
        is_warned_of = precision.misses_tol(task, error) if task.spare else error > WARN_ABOVE
        wanted = passes.best.strict > worth or (is_warned_of and worth < math.inf)
        if not (wanted and _has_room(A, matrices_with_digits(task, digits))):
            break
        passes.begin()
        passes.refine(t * MultiPrecision.of(B, digits), 2.0**-bits)
    return passes.conclusion()


def _has_room(A: DistMatrix, matrices: float) -> bool:
    """Say whether there is memory for a later pass that holds so many matrices. Collective."""
    held = 2  # A and the result in double precision
    return has_room(A.grid.comm, A.shape[0], A.dtype.itemsize, matrices - held)


class _Passes:
    """The passes of one run, and the `best` result so far. All methods are collective."""

    def __init__(self, prepared: PreparedMatrix, task: Task, journal: Journal) -> None:
        self._prepared, self._task, self._journal = prepared, task, journal
        self._is_by_columns = task.inverts and prepared.frame.has_huge_rates
        self._overflow_time: int | None = None  # log₂ of it, if the last pass overflowed
        # A checkpoint inside the double-double pass holds the result before. Format 1 also has a
        # second such pass, numbered 2.
        state = journal.state
        error = math.inf if state.earlier_error is None else state.earlier_error
        unit = EXTENDED_UNIT if state.extended == 2 else UNIT_ROUNDOFF
        earlier = State(state.route, state.frame, 0, traces=state.earlier_traces)
        self.best = _Result(journal.earlier, error, math.inf, unit, earlier)

    def in_double(self, first_pass: Pass) -> None:
        """Run the first pass, and the chain without shortcuts if that pass asks for it.

        If what was left out for `tol` has cost too much, run the pass again with all terms.
        """
        prepared, journal = self._prepared, self._journal
        self._in_double(first_pass, prepared)
        error, misses = self.best.error, partial(precision.misses_tol, self._task)
        if (
            prepared.truncation
            and misses(error)
            and not misses(error * UNIT_ROUNDOFF / prepared.coarse)
        ):
            self.best = replace(self.best, value=None)
            journal.begin_pass(extended=0, shortcuts=False)
            self._in_double(first_pass, replace(prepared, coarse=0.0))

    def _in_double(self, first_pass: Pass, prepared: PreparedMatrix) -> None:
        task, journal = self._task, self._journal

        def run() -> Approximation:
            if journal.state.shortcuts:
                try:
                    return first_pass(prepared, task, journal)
                except GrowthError:  # leaving the handler frees the abandoned chain
                    journal.begin_pass(extended=0, shortcuts=False)
            return chain_pass(replace(prepared, shortcuts=False), task, journal)

        if (found := self._attempt(run, UNIT_ROUNDOFF)) is not None:
            error = found.error
            if task.inverts and prepared.truncation:
                # The last step's residual, and twice that for its product in single precision.
                error += 3 * prepared.residual_tolerance * found.value.norm()
            value = prepared.undo(found.value)
            error = model_error(error, value, prepared, journal.state)
            strict = worst_column(error * value.norm(), value) if self._is_by_columns else error
            self.best = _Result(value, error, strict, UNIT_ROUNDOFF, journal.state)

    def begin(self) -> None:
        """Start the journal of a pass in higher precision, with what a restart needs of `best`."""
        best, journal = self.best, self._journal
        journal.begin_pass(extended=1)
        journal.earlier, journal.state.earlier_traces = best.value, best.state.traces
        journal.state.earlier_error = best.error if best.error < NO_DIGIT else None

    def refine(self, A: Precise, unit: float) -> None:
        """Run the chain on A, which is the prepared matrix in a higher precision."""
        task, journal, earlier = self._task, self._journal, self.best
        prepared = replace(self._prepared, shortcuts=False, unit=unit, coarse=0.0)
        found = self._attempt(lambda: precise_pass(A, prepared, task, journal), unit)
        if found is None:
            return
        sensitivity = _pole_sensitivity(found.value, prepared, task)
        value, noise = prepared.undo(found.value), found.noise
        in_double = model_error(found.error, value, prepared, journal.state)
        del found
        change = value if earlier.value is None else value - earlier.value
        gap, norm = relative(change.norm(), value), value.norm()
        bounds = gap < NO_DIGIT and precision.gap_bounds_error(
            value.shape[0], prepared.norm, unit, journal.state.traces, earlier.state.traces
        )
        grading = prepared.grading if bounds else None
        refined = partial(precision.refined_error, unit, earlier.unit, grading=grading)
        error = value.grid.max(UNIT_ROUNDOFF + noise + refined(gap, in_double))
        columns = refined(column_peaks(change), in_double, norm)
        strict = UNIT_ROUNDOFF + worst_column(columns, value) if self._is_by_columns else error
        if error < NO_DIGIT and sensitivity > _AT_POLE:
            raise _pole(task)
        journal.sensitivity = sensitivity
        self.best = _Result(value, error, strict, unit, journal.state, columns)

    def conclusion(self) -> tuple[DistMatrix, float]:
        """Return the best result and its error, or raise the reason why there is none."""
        best, task, journal = self.best, self._task, self._journal
        if best.value is not None and (best.error < NO_DIGIT or not journal.state.extended):
            journal.state = best.state if best.state.levels else replace(journal.state, extended=0)
            journal.column_errors = best.column_errors
            journal.slow_error = best.strict if self._is_by_columns else 0.0
            return best.value, best.error
        is_singular = best.value is None and self._overflow_time is None
        raise _pole(task) if is_singular else _too_sensitive(task)

    def _attempt(self, run: Callable[[], Approximation], unit: float) -> Approximation | None:
        """Return what a pass gives, or None if it fails in a way that more digits might cure.

        Rounding can make a mode grow. An overflow is real if the levels before it were accurate,
        or if a finer pass overflows at the same time.
        """
        before, self._overflow_time = self._overflow_time, None
        try:
            return run()
        except NotConvergedError:
            return None
        except ExpOverflowError:
            state = self._journal.state
            self._overflow_time = len(state.levels) - state.scaling
            error = range_error(state.levels, state.scaling, self._prepared.norm)
            is_accurate = self._prepared.A.grid.max(error * (unit / UNIT_ROUNDOFF)) < NO_DIGIT
            if is_accurate or self._overflow_time == before:
                raise
            return None


def _pole_sensitivity(psi: DistMatrix, prepared: PreparedMatrix, task: Task) -> float:
    """Return the relative change in ψ from rounding A, if an eigenvalue is near a pole.

    Away from the poles no eigenvalue of ψ is much larger than those of the linear start.
    """
    if not task.inverts:
        return 0.0
    start = math.factorial(task.ell - 1) * (task.ell + prepared.norm)
    return UNIT_ROUNDOFF * math.pow(2, log_spectral_radius(psi)) / start


def _pole(task: Task) -> NumericalError:
    return PoleError(
        f"φ_{task.ell}(A) is singular to working precision: an eigenvalue of A lies at a pole of "
        f"ψ_{task.ell}, or would after a change in the last digits of A; scale A differently"
    )


def _too_sensitive(task: Task) -> NumericalError:
    way_out = "leave `precision` to auto" if task.precision == "double" else "scale A down"
    return NumericalError(
        f"φ_{task.ell}(A) is so sensitive to rounding that no digit of it is certain in any "
        f"precision that time and memory allow; {way_out}"
    )
