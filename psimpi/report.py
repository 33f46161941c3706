"""The record of a run: what ran, what it cost, and how far to trust the result."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from psimpi.dense.task import Level, Outcome, Task
from psimpi.distributed.matrix import DistMatrix
from psimpi.system.memory import peak_resident_bytes

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Seconds:
    """Wall times on the slowest rank: from matrix to distributed result, and the whole run."""

    compute: float
    total: float


class RunLayout(NamedTuple):
    """The ranks of a run, and how its matrix of order n was spread over them."""

    comm: MPI.Intracomm
    n: int
    grid: tuple[int, int]
    block: int


@dataclass(frozen=True)
class Report:
    """The contents of report.json, the same on every rank. docs/config.md explains the fields."""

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

    @classmethod
    def collect(
        cls,
        task: Task,
        outcome: Outcome,
        result: DistMatrix,
        seconds: Seconds,
        *,
        assembler: str | None = None,
        resumed_from: int | None = None,
        warnings: Sequence[str] = (),
    ) -> "Report":
        """Describe the run that gave `result`. Collective.

        `seconds` are this rank's. `assembler` is None for a matrix that the caller supplied, and
        `warnings` go before the outcome's own.
        """
        layout = RunLayout(result.grid.comm, result.shape[0], result.grid.shape, result.block)
        outcome = replace(outcome, warnings=(*warnings, *outcome.warnings))
        return cls.of(task, outcome, layout, seconds, assembler, resumed_from)

    @classmethod
    def of(
        cls,
        task: Task,
        outcome: Outcome,
        layout: RunLayout,
        seconds: Seconds,
        assembler: str | None,
        resumed_from: int | None = None,
    ) -> "Report":
        """Describe a run, whether or not its result is a DistMatrix. Collective."""
        seconds, peak = _highest_costs(layout.comm, seconds)
        return cls(
            format_version=FORMAT_VERSION,
            n=layout.n,
            ell=task.ell,
            function=task.function,
            method=task.method,
            precision=outcome.precision,
            ranks=layout.comm.size,
            grid=layout.grid,
            block=layout.block,
            assembler=assembler,
            scaling=outcome.scaling,
            products=outcome.products,
            seconds=seconds,
            error_estimate=outcome.error_estimate,
            peak_bytes_per_rank=peak,
            levels=outcome.levels,
            resumed_from=resumed_from,
            warnings=outcome.warnings,
        )

    def to_json(self) -> str:
        """Return strict JSON, in which a number that is not finite is null."""
        return json.dumps(_plain(asdict(self)), indent=2, allow_nan=False) + "\n"


def _highest_costs(comm: MPI.Intracomm, seconds: Seconds) -> tuple[Seconds, int]:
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
