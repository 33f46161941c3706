"""Several orders of φ or ψ from one chain. An order that it cannot serve well is left out."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from psimpi.array_types import UNIT_ROUNDOFF
from psimpi.dense.chain import Phis, squaring_chain
from psimpi.dense.evaluate import warnings_for
from psimpi.dense.failures import GrowingModesError, GrowthError
from psimpi.dense.journal import Journal
from psimpi.dense.linear import psi_from_linear_start
from psimpi.dense.passes import announce, phi_from_chain
from psimpi.dense.precision import EXTENDED_UNIT, gap_bounds_error, refined_error, worth_extending
from psimpi.dense.prepared import PreparedMatrix, prepare, takes_shortcuts
from psimpi.dense.relative import model_error, relative
from psimpi.dense.seed_plan import SeedPlan, make_plan
from psimpi.dense.small import MOST_GAP, small_functions
from psimpi.dense.task import Outcome, Task, Watcher
from psimpi.distributed.algebra import M
from psimpi.distributed.extended import Extended
from psimpi.distributed.matrix import DistMatrix
from psimpi.errors import NumericalError
from psimpi.operators.structure import Structure

# A chain for higher orders bounds the absolute error of exp, which needs a small relative one.
_UNDAMPED = 1 / 4  # from this norm on, the two are much the same
_LEAST_EXP = 2.0**-28  # the level before is then above 2⁻¹⁴, the margin of what is dropped


@dataclass(frozen=True)
class Member:
    """One function of the user's matrix, and how it went."""

    value: DistMatrix
    outcome: Outcome


class SharedChain:
    """The passes of the default method, each made once for all orders that need it.

    `task` has the highest order. ψ_0 is no member of a chain. With `in_c`, A is on one process
    and small enough for the C kernel to refine. All methods are collective.
    """

    def __init__(
        self, A: DistMatrix, task: Task, structure: Structure, watch: Watcher | None, *, in_c: bool
    ) -> None:
        self._A, self._task, self._structure = A, task, structure
        self._watch, self._in_c = watch, in_c
        self._inverts = task.function == "psi"
        self._members: dict[int, Member] = {}
        self.products = 0.0

    def run(self, orders: Sequence[int], may_extend: Callable[[], bool]) -> dict[int, Member]:
        """Return the members for the ascending `orders`, but for those that need a run alone."""
        grid, n, precision = self._A.grid, self._A.shape[0], self._task.precision
        flops, members = grid.meter.flops, self._members
        with np.errstate(all="ignore"), grid.skipping_tiles(self._task.shortcuts):
            shortcuts = takes_shortcuts(self._task, n)
            prepared = prepare(self._A, self._structure, shortcuts=shortcuts)
            careful = replace(prepared, shortcuts=False)
            with suppress(NumericalError, GrowingModesError):
                with suppress(GrowthError):
                    self._in_double(prepared, orders)
                if missing := [ell for ell in orders if ell not in members]:
                    self._in_double(careful, missing)
            limit = -1.0 if precision == "extended" else worth_extending(n)
            doubtful = [ell for ell in sorted(members) if self._error(ell) > limit]
            if doubtful and precision != "double" and (precision == "extended" or may_extend()):
                earlier = {ell: members.pop(ell).value for ell in doubtful}
                with suppress(NumericalError, GrowingModesError):
                    self._refine(replace(careful, unit=EXTENDED_UNIT), earlier)
        grid.drop_buffers()
        self.products += grid.total(grid.meter.flops - flops) / (2.0 * n**3)
        return members

    def _error(self, ell: int) -> float:
        return self._members[ell].outcome.error_estimate

    def _in_double(self, prepared: PreparedMatrix, orders: Sequence[int]) -> None:
        sparse = prepared.shortcuts and prepared.sparse is not None
        form = prepared.sparse if sparse else prepared.A
        plan = make_plan(form, prepared.A.grid, orders[-1], prepared.tolerance)
        journal, phis = self._chain(prepared.A, prepared, orders[-1], plan)
        for ell in orders:
            value, error, _, outcome = self._finish(prepared.A, prepared, phis, ell, journal)
            if ell > 0 or len(orders) == 1 or _serves_exp(outcome, value.norm() / prepared.spread):
                self._keep(ell, value, replace(outcome, error_estimate=error))

    def _refine(self, prepared: PreparedMatrix, earlier: dict[int, DistMatrix]) -> None:
        """Repeat in double-double, and keep the results that agree with the `earlier` ones."""
        if self._in_c:
            arrays = [value.local for value in earlier.values()]
            found = small_functions(self._A.local, [*earlier], arrays, inverts=self._inverts)
            self.products += found.products
            for ell, array in found.values.items():
                self._keep(ell, earlier.pop(ell).like(array), found.outcomes[ell])
        if not earlier:
            return
        A, top = Extended.of(prepared.A), max(earlier)
        plan = make_plan(prepared.A, prepared.A.grid, top, prepared.tolerance, exact=True)
        journal, phis = self._chain(A, prepared, top, plan)
        for ell in [*earlier]:
            value, in_double, noise, outcome = self._finish(A, prepared, phis, ell, journal)
            gap = relative((value - earlier.pop(ell)).norm(), value)
            bounds = gap_bounds_error(prepared.norm, prepared.unit, None, None)
            grading = prepared.grading if bounds else None
            error = refined_error(prepared.unit, UNIT_ROUNDOFF, gap, in_double, grading=grading)
            error = value.grid.max(UNIT_ROUNDOFF + noise + error)
            if gap <= MOST_GAP and error <= worth_extending(A.high.shape[0]):
                self._keep(ell, value, replace(outcome, error_estimate=error, precision="extended"))

    def _chain(
        self, A: M, prepared: PreparedMatrix, top: int, plan: SeedPlan
    ) -> tuple[Journal, Phis[M]]:
        journal = Journal("chain", self._watch)
        announce(plan, self._task, journal, rational=False)
        return journal, squaring_chain(A, prepared, top, plan, journal, to_invert=self._inverts)

    def _finish(
        self, A: M, prepared: PreparedMatrix, phis: Phis[M], ell: int, journal: Journal
    ) -> tuple[DistMatrix, float, float, Outcome]:
        """Return a function, its relative error in double, its noise, and a bare outcome."""
        scaling, shared = journal.state.scaling, len(journal.levels)
        if self._inverts:
            found = psi_from_linear_start(A, prepared, ell, scaling, lambda: phis, journal)
        else:
            found = phi_from_chain(phis, prepared, ell, journal)
        outcome = Outcome(scaling, 0.0, 0.0, "double", tuple(journal.levels), ())
        del journal.levels[shared:]
        value = prepared.undo(found.value)
        return value, model_error(found.error, value, prepared, journal.state), found.noise, outcome

    def _keep(self, ell: int, value: DistMatrix, outcome: Outcome) -> None:
        if np.isfinite(outcome.error_estimate):
            task, extended = replace(self._task, ell=ell), outcome.precision == "extended"
            warnings = warnings_for(task, outcome.error_estimate, extended=extended)
            self._members[ell] = Member(value, replace(outcome, warnings=warnings))


def _serves_exp(outcome: Outcome, norm: float) -> bool:
    """Say whether a chain for higher orders has left a small relative error in exp."""
    if norm >= _UNDAMPED:
        return True
    if outcome.scaling == 0 or any(level.rank is not None for level in outcome.levels):
        return False
    dropped = any(level.dropped for level in outcome.levels)
    return (outcome.levels[0].exp_norm or 0.0) >= _UNDAMPED and (norm >= _LEAST_EXP or not dropped)
