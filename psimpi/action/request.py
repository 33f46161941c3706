"""What is asked of an operator: sums of functions of it, each applied to some vectors."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from psimpi.action.functions import Function
from psimpi.array_types import Array
from psimpi.dense.task import Task

PROBLEM_ORDERS = {"from_average": 1, "constant_source": 1, "linear_source": 2}  # the ℓ of each


@dataclass(frozen=True)
class Request:
    """Output i is Σ_j outputs[i][j](A)·inputs[j], to the relative error `tol`.

    An input holds this rank's rows of `columns` vectors. Planning needs no inputs, so a dry run
    has none. `task` names the function in the report.
    """

    task: Task
    tol: float
    outputs: tuple[tuple[Function, ...], ...]
    columns: int = 1
    inputs: tuple[Array, ...] = field(default=(), compare=False, repr=False)

    @classmethod
    def product(cls, task: Task, times: Sequence[float], tol: float) -> "Request":
        """f(tA)·b for each t. ψ_0(tA) is exp(−tA)."""
        if task.ell == 0:
            sign = -1 if task.function == "psi" else 1
            return cls(task, tol, tuple((Function("phi", 0, sign * t),) for t in times))
        return cls(task, tol, tuple((Function(task.function, task.ell, t),) for t in times))

    @classmethod
    def problem(cls, kind: str, T: float, tol: float) -> "Request":
        """ψ_1(TA)·f, or the source ψ_ℓ(TA)·(uT − exp(TA)·u0)/T^ℓ from the inputs uT and u0.

        ψ_ℓ·exp is one function here: ψ_ℓ would multiply the error of exp(TA)·u0 by ‖TA‖.
        """
        ell = PROBLEM_ORDERS[kind]
        if kind == "from_average":
            return cls.product(Task("psi", ell), [T], tol)
        weight = 1 / T if ell == 1 else 1 / T / T
        terms = Function("psi", ell, T, weight), Function("psi_exp", ell, T, -weight)
        return cls(Task("psi", ell), tol, (terms,))

    def on(self, inputs: Sequence[Array]) -> "Request":
        """Return the request with its inputs, each a vector or a vector in each column."""
        columns = tuple(x[:, np.newaxis] if x.ndim == 1 else x for x in inputs)
        return replace(self, inputs=columns, columns=columns[0].shape[1])
