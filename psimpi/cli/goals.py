"""What a config asks for, a matrix or vectors, in the form that the job and the dry run share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from psimpi.action import routes as vectors
from psimpi.array_types import Array
from psimpi.backends.mpi import on_root
from psimpi.cli.config import Checkpoint, Config
from psimpi.cli.sensor_input import read_sensors
from psimpi.cli.vector_input import describe_vectors, own_rows, vector_hints, vector_shape
from psimpi.dense import routes as matrices
from psimpi.distributed.matrix import DistMatrix, assemble
from psimpi.errors import InputError
from psimpi.inverse import solving
from psimpi.inverse.problem import Problem
from psimpi.io.output import Output
from psimpi.io.reading import Source, open_vectors
from psimpi.operators.operator import Operator
from psimpi.planning.planner import Plan
from psimpi.sensors import recovery, reduced
from psimpi.submatrices import Block
from psimpi.system.memory import require_bytes
from psimpi.tasks import Answer, Snapshot, Task, Watcher

_NO_CHECKPOINTS = (
    "checkpoint is not used with vectors or problem: such a run is short, or mostly one "
    "factorisation, which cannot be saved, so a stopped run starts again."
)


class Goal(ABC):
    """A result of some `shape`, for an operator that is not loaded yet. Methods are collective."""

    task: Task
    shape: tuple[int, int]
    is_complex: bool
    sources: Sequence[Source] = ()  # its own files

    def __init__(self, operator: Operator) -> None:
        self.operator = operator

    @abstractmethod
    def heading(self, matrix_name: str) -> str:
        """Name the result in a line."""

    def layout(self) -> str:
        """Return what a run adds to its heading, once the matrix is loaded."""
        return ""

    def require_memory(self) -> None:
        """Raise InputError if the dense matrices cannot fit."""
        matrices.require_memory(self.operator, self.task)

    @abstractmethod
    def first_plan(self) -> Plan[Any]:
        """Return the plan that `compute` tries first."""

    @abstractmethod
    def load(self) -> None:
        """Read or assemble the inputs."""

    @abstractmethod
    def compute(self, watch: Watcher, resume: Snapshot | None) -> Answer[Any]:
        """Run the plan."""

    @abstractmethod
    def stage(self, output: Output, value: Any) -> None:
        """Write the answer's value."""


class MatrixGoal(Goal):
    """The whole function."""

    def __init__(self, config: Config, operator: Operator) -> None:
        super().__init__(operator)
        self.task, self.shape = task_of(config), operator.shape
        self.is_complex = operator.dtype.kind == "c"

    def heading(self, matrix_name: str) -> str:
        name = f"{self.task.function}_{self.task.ell}"
        return f"{name} of {matrix_name}: n = {self.operator.n}, method {self.task.method}"

    def layout(self) -> str:
        a = self.operator.dense()
        return f", {a.grid.shape[0]}x{a.grid.shape[1]} grid of ranks, block {a.block}"

    def first_plan(self) -> Plan[Any]:
        return matrices.first_plan(self.operator, self.task)

    def load(self) -> None:
        self.operator.dense()

    def compute(self, watch: Watcher, resume: Snapshot | None) -> Answer[DistMatrix]:
        answer = matrices.compute(self.operator, self.task, watch, resume)
        return matrices.held_to_tol(self.task, answer)

    def stage(self, output: Output, value: DistMatrix) -> None:
        output.stage(value)


class VectorGoal(Goal):
    """A function on vectors, or a problem."""

    def __init__(self, config: Config, operator: Operator) -> None:
        super().__init__(operator)
        n, labels = operator.n, operator.storage.row_labels
        self.files = describe_vectors(operator.grid.comm, config, n, labels)
        self.task, self._has_times = self.files.wanted.task, config.times is not None
        self.shape = operator.n, self.files.count * len(config.times or [0])
        self.sources = list(self.files.sources.values())
        self._inputs: list[Array] = []
        has_complex_time = any(isinstance(t, complex) for t in config.times or ())
        self.is_complex = operator.dtype.kind == "c" or self.files.is_complex or has_complex_time

    def heading(self, matrix_name: str) -> str:
        return f"{self.files.name} of {matrix_name}: n = {self.operator.n}, k = {self.files.count}"

    def require_memory(self) -> None:
        """The routes check their own needs, once the matrix is there to plan with."""
        if not self.operator.is_sparse:
            super().require_memory()
        work = f"the vectors, {self.files.count} of {self.operator.n} entries, and their results,"
        require_bytes(self.operator.grid.comm, f"the work on {work}", self.data_bytes)

    @property
    def data_bytes(self) -> float:
        """The inputs, and the result twice: in rows, and in the layout that is written."""
        columns = len(self.sources) * self.files.count + 2 * self.shape[1]
        return self.operator.n * columns * (16 if self.is_complex else 8)

    def first_plan(self) -> Plan[Any]:
        if isinstance(wanted := self.files.wanted, Problem):
            return solving.first_plan(self.operator, wanted, self.files.count)
        return vectors.first_plan(self.operator, replace(wanted, columns=self.files.count))

    def load(self) -> None:
        self._inputs = self.files.load(self.operator.layout)
        (self.operator.rows if self.operator.is_sparse else self.operator.dense)()

    def compute(self, watch: Watcher, resume: Snapshot | None) -> Answer[Array]:
        if isinstance(wanted := self.files.wanted, Problem):
            return solving.solve(self.operator, wanted, self._inputs, watch, measure=True)
        return vectors.apply(self.operator, wanted.on(self._inputs), watch)

    def stage(self, output: Output, value: Array) -> None:
        """Write the outputs one below the other in a .npy file, and else side by side."""
        (times, _, k), n, first = value.shape, self.operator.n, self.operator.layout.mine.start
        value = value.astype(complex if self.is_complex else value.dtype, copy=False)
        if output.form == "npy":
            shape, pieces = (
                (times * n, k),
                [Block(i * n + first, 0, x) for i, x in enumerate(value)],
            )
        else:
            shape, pieces = self.shape, [Block(first, i * k, x) for i, x in enumerate(value)]
        result = assemble(shape, value.dtype, pieces, self.operator.grid)
        output.stage(result, npy_shape=(*[times] * self._has_times, *self.files.shape))


class SensorGoal(Goal):
    """A source or a state from the readings of sensors, with `std` and `fitted` beside it."""

    _STEMS = ("std", "fitted", "fitted_to")

    def __init__(self, config: Config, operator: Operator) -> None:
        super().__init__(operator)
        n, comm, path = operator.n, operator.grid.comm, config.problem and config.problem.u0
        self._experiment, self._prior, sources = on_root(comm, lambda: read_sensors(config, n))
        self._start: Source | None = None
        self._u0: Array | None = None
        self._label = f"problem.u0 ({path})"
        if path:
            hints = vector_hints(config, n, operator.storage.row_labels, "u0")
            sources.append(start := on_root(comm, lambda: open_vectors(path, hints)))
            if vector_shape(self._label, start, n)[1:] not in ((), (1,)):
                raise InputError(
                    f"{self._label} holds several vectors; choose one, as in columns: {{u0: 1}}"
                )
            self._start = start
        self.task, self.shape, self.sources = self._experiment.task, (n, 1), sources
        self.is_complex = "c" in [operator.dtype.kind, *(x.dtype.kind for x in sources)]
        targets = [
            Path(config.output.directory, f"{x}.{config.output.format}") for x in self._STEMS
        ]
        for source in sources:
            if operator.grid.max(Path(source.path).resolve() in map(Path.resolve, targets)):
                raise InputError(
                    f"the run would write over {source.path}; choose another output.directory"
                )

    def heading(self, matrix_name: str) -> str:
        k, m = self._experiment.readings.shape
        return f"from_sensors of {matrix_name}: n = {self.operator.n}, {m} sensors at {k} times"

    def require_memory(self) -> None:
        if not self.operator.is_sparse:
            super().require_memory()
        reduced.require_room(self.operator, self._experiment)

    def first_plan(self) -> Plan[Any]:
        return recovery.first_plan(self.operator, self._experiment)

    def load(self) -> None:
        if self._start is not None:
            self._u0 = own_rows(self._start, self._label, self.operator.layout).ravel()
        (self.operator.rows if self.operator.is_sparse else self.operator.dense)()

    def compute(self, watch: Watcher, resume: Snapshot | None) -> Answer[recovery.Recovered]:
        return recovery.recover(self.operator, self._experiment, self._u0, self._prior, watch)

    def stage(self, output: Output, value: recovery.Recovered) -> None:
        grid, layout, experiment = self.operator.grid, self.operator.layout, self._experiment
        for stem, x in zip(("", self._STEMS[0]), value[:2], strict=True):
            column = assemble(self.shape, x.dtype, [Block(layout.mine.start, 0, x[:, None])], grid)
            output.stage(column, npy_shape=self.shape[:1], stem=stem)
        tables = value.fitted, np.column_stack([experiment.times, experiment.readings])
        for stem, x in zip(self._STEMS[1:], tables, strict=True):
            output.stage(
                assemble(x.shape, x.dtype, [Block(0, 0, x)] * (grid.rank == 0), grid), stem=stem
            )


def goal_of(config: Config, operator: Operator) -> Goal:
    """Return what the config asks for. Collective."""
    if config.problem and config.problem.has_sensors:
        return SensorGoal(config, operator)
    return (VectorGoal if config.acts_on_vectors else MatrixGoal)(config, operator)


def remarks_on(sources: Sequence[Source]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the notes on how these files were taken, and the warnings about them."""
    notes = dict.fromkeys(f"{s.path}: {note}" for s in sources for note in s.notes)
    warnings = dict.fromkeys(f"{s.path}: {warning}" for s in sources for warning in s.warnings)
    return tuple(notes), tuple(warnings)


def task_of(config: Config) -> Task:
    """Return the function and the method that the config names."""
    return Task(
        function=config.function,
        ell=config.ell,
        method=config.method,
        degree=config.pade.degree,
        theta=config.pade.theta,
        shortcuts=config.shortcuts,
        precision=config.precision,
        tol=config.tol if "tol" in config.model_fields_set else 0.0,
        cuts_short=True,
    )


def checkpoint_settings(config: Config) -> tuple[Checkpoint | None, tuple[str, ...]]:
    """Return the settings that take effect, and a warning if the config's do not."""
    if config.acts_on_vectors and config.checkpoint:
        return None, (_NO_CHECKPOINTS,)
    return config.checkpoint, ()
