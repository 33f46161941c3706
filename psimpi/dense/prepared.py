"""The matrix that a pass works on: the user's, reordered and balanced."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from psimpi.array_types import UNIT_ROUNDOFF, Sparse
from psimpi.dense.precision import FIRST_DIGITS
from psimpi.distributed.entries import is_triangular, rescaled
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.sparse import replicated_sparse
from psimpi.operators.operator import Operator
from psimpi.operators.structure import Structure
from psimpi.tasks import Task

# Accuracy.
_TRUNCATION = 1 / 4  # of the unit roundoff, so that what is left out stays below rounding
_RESIDUAL = 32  # times that: about the rounding in a computed residual I − MX
_SPENT = 1 / 1024  # of `tol`: the residual then takes 1/128 of it
_LARGEST_SPREAD = 1e100  # keeps the tolerance, and its square, from underflowing

# Speed.
_SHORTCUTS_FROM = 64  # below this order the bookkeeping costs more than the products


def takes_shortcuts(task: Task, n: int) -> bool:
    """Say whether the first pass on a matrix of order n may take shortcuts.

    They bound the absolute error, but exp needs a small relative error even when it is tiny.
    """
    return task.shortcuts and task.ell > 0 and n >= _SHORTCUTS_FROM


def structure_for(operator: Operator, task: Task) -> Structure:
    """Return the structure, with a sparse form only if the task may use one. Collective."""
    with np.errstate(all="ignore"):
        return operator.structure(takes_shortcuts(task, operator.n))


def spread_of(structure: Structure) -> float:
    """Return cond(D), the most by which undoing the balancing D can magnify an error."""
    return 1.0 if structure.exponents is None else 2.0 ** int(np.ptp(structure.exponents))


def tolerance_for(structure: Structure, unit: float = UNIT_ROUNDOFF) -> float:
    """Return the absolute error that a truncated series or a shortcut may make."""
    return max(_TRUNCATION * unit / min(spread_of(structure), _LARGEST_SPREAD), math.ulp(0))


def coarse_unit(task: Task, structure: Structure, norm: float) -> float:
    """Return the unit at which a first pass may truncate, for a matrix of this norm.

    The doublings multiply it by about ‖A‖. That is harmless for ψ, whose own norm is as large, as
    long as errors stay small. Huge rates make a norm that says nothing of the slow modes.
    """
    doubled = task.spare / max(norm, 1)
    unit = min(task.spare, FIRST_DIGITS / max(norm, 1)) if task.inverts else doubled
    return max(_SPENT * unit * (not structure.has_huge_rates), UNIT_ROUNDOFF)


@dataclass(frozen=True)
class PreparedMatrix:
    """A = D⁻¹·Pᵀ·(the user's matrix)·P·D, with the order P and the balancing D of `frame`.

    Both are exact, and so is undoing them. `shortcuts` and the unit roundoff are those of a pass,
    which truncates at the unit `coarse` if that is larger.
    For a list of orders, `chains` keeps each pass's squaring chain for the lower ones.
    """

    operator: Operator
    A: DistMatrix
    sparse: Sparse | None
    norm: float
    triangular: bool
    frame: Structure
    shortcuts: bool
    unit: float = UNIT_ROUNDOFF
    coarse: float = 0.0
    may_factor: bool = False  # whether an LU solve may stand in for Newton–Schulz
    chains: dict[tuple[float, float, bool], Any] | None = None

    @property
    def spread(self) -> float:
        """cond(D)."""
        return spread_of(self.frame)

    @property
    def grading(self) -> float:
        """How far below the largest entries of a product those may be that matter to the result."""
        return self.spread * (self.norm if self.frame.has_huge_rates else 1.0)

    @property
    def tolerance(self) -> float:
        """The absolute error that a truncated series or a shortcut may make."""
        return tolerance_for(self.frame, max(self.unit, self.coarse))

    @property
    def truncation(self) -> float:
        """The tolerance if it is above rounding, and so counts in the estimate; else 0."""
        return self.tolerance if self.coarse > self.unit else 0.0

    @property
    def chain_key(self) -> tuple[float, float, bool]:
        """What tells the `chains` apart."""
        return self.unit, self.truncation, self.shortcuts

    @property
    def residual_tolerance(self) -> float:
        """The residual at which Newton–Schulz may stop."""
        return _RESIDUAL * self.tolerance

    def undo(self, X: DistMatrix) -> DistMatrix:
        """Turn a function of A into that function of the user's matrix. Collective."""
        order, exponents = self.frame.order, self.frame.exponents
        if exponents is not None:
            X = rescaled(X, exponents, -exponents)
        return X if order is None else X.permuted(np.argsort(order))


def prepare(operator: Operator, task: Task, saved: Structure | None = None) -> PreparedMatrix:
    """Reorder and balance A as its structure says, or as the `saved` frame does. Collective."""
    structure = structure_for(operator, task)
    frame = replace(saved, has_huge_rates=structure.has_huge_rates) if saved else structure
    A, S = framed(operator.dense(), frame), structure.sparse
    if saved is not None and S is not None:
        S = replicated_sparse(A)
    triangular, shortcuts = is_triangular(operator.dense()), takes_shortcuts(task, operator.n)
    prepared = PreparedMatrix(operator, A, S, A.norm(), triangular, frame, shortcuts)
    coarse = coarse_unit(task, frame, operator.norm() or 0.0)
    return replace(prepared, coarse=coarse, chains={} if task.lower else None)


def framed(A: DistMatrix, frame: Structure) -> DistMatrix:
    """Return D⁻¹·Pᵀ·A·P·D. Collective."""
    A = A if frame.order is None else A.permuted(frame.order)
    return A if frame.exponents is None else rescaled(A, -frame.exponents, frame.exponents)
