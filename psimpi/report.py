"""The record of a run: what ran, what it cost, and how far to trust the result."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from psimpi.backends.mpi import Comm
from psimpi.operators.operator import Operator
from psimpi.system.memory import peak_resident_bytes
from psimpi.tasks import Answer, Level, Task

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Seconds:
    """Wall times on the slowest rank: from matrix to distributed result, and the whole run."""

    compute: float
    total: float


@dataclass(frozen=True)
class Report:
    """How a result was reached: the contents of report.json, the same on every rank.

    Attributes
    ----------
    route : str
        The way taken, in a word or two.
    error_estimate : float
        An estimate, not a bound, of the result's relative error. It covers our arithmetic, and
        not errors in the data.
    amplification : float or None
        For a problem: about how many times a relative error in the data can grow in the answer.
    regularization : float or None
        For a problem with `noise`: the parameter that was chosen. `residuals` has pairs of each
        parameter that was weighed and its relative residual.
    seconds : Seconds
        `compute` and `total`, on the slowest rank.
    warnings : tuple of str
        Each was also issued as an `AccuracyWarning`.

    Methods
    -------
    to_json

    Notes
    -----
    docs/config.md explains every field.
    """

    format_version: int
    n: int
    ell: int
    function: str
    method: str
    precision: str
    ranks: int
    grid: tuple[int, int]
    block: int
    assembler: str | None
    scaling: int
    products: float
    seconds: Seconds
    error_estimate: float
    peak_bytes_per_rank: int
    levels: tuple[Level, ...]
    resumed_from: int | None
    warnings: tuple[str, ...]
    solver: str = "dense"
    steps: int = 0
    route: str = ""
    matvecs: int = 0
    amplification: float | None = None
    regularization: float | None = None
    noise: float | None = None
    residuals: tuple[tuple[float, float], ...] = ()
    sigma: float | None = None
    files: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        operator: Operator,
        task: Task,
        answer: Answer[Any],
        seconds: Seconds,
        *,
        assembler: str | None = None,
        resumed_from: int | None = None,
        warnings: Sequence[str] = (),
    ) -> "Report":
        """Describe a run. Internal, and collective.

        `seconds` are this rank's. `assembler` is None for a matrix that the caller supplied, and
        `warnings` go before the answer's own.
        """
        seconds, peak = _highest_costs(operator.grid.comm, seconds)
        outcome = answer.outcome
        return cls(
            format_version=FORMAT_VERSION,
            n=operator.n,
            ell=task.ell,
            function=task.function,
            method=task.method,
            precision=outcome.precision,
            ranks=operator.ranks,
            grid=answer.grid,
            block=answer.block,
            assembler=assembler,
            scaling=outcome.scaling,
            products=outcome.products,
            seconds=seconds,
            error_estimate=outcome.error_estimate,
            peak_bytes_per_rank=peak,
            levels=outcome.levels,
            resumed_from=resumed_from,
            warnings=(*warnings, *outcome.warnings),
            solver=answer.solver,
            steps=answer.steps,
            route=answer.route,
            matvecs=answer.matvecs,
            **asdict(answer.stability),
        )

    def to_json(self) -> str:
        """Return strict JSON, in which a number that is not finite is null."""
        return json.dumps(_plain(asdict(self)), indent=2, allow_nan=False) + "\n"


def _highest_costs(comm: Comm, seconds: Seconds) -> tuple[Seconds, int]:
    """Return the longest times and the highest peak of memory on any rank. Collective."""
    mine = (seconds.compute, seconds.total, peak_resident_bytes())
    compute, total, peak = map(max, zip(*comm.allgather(mine), strict=True))
    return Seconds(compute, total), peak


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value
