"""What every route offers to the planner, and what it gives back."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Generic, TypeVar

from psimpi.action.request import Request
from psimpi.array_types import Array
from psimpi.dense.task import Outcome, Snapshot, Task, Watcher
from psimpi.distributed.matrix import DistMatrix
from psimpi.operators.operator import Operator

Wanted = TypeVar("Wanted")
Value = TypeVar("Value")

# Costs only rank the routes, so one typical core serves for every machine.
FLOPS_PER_SECOND = 35e9  # of a dense double matrix product


@dataclass(frozen=True)
class Cost:
    """A route's forecast: wall time, peak memory summed over the ranks, and its steps in words."""

    seconds: float
    memory: float
    steps: str
    is_dense: bool = True  # whether it holds n×n matrices, in the block-cyclic layout


@dataclass(frozen=True)
class Answer(Generic[Value]):
    """A result, and how it was reached. `grid` and `block` tell how the matrix was spread."""

    value: Value
    outcome: Outcome
    route: str
    grid: tuple[int, int]
    block: int
    solver: str = "dense"
    steps: int = 0


class Route(ABC, Generic[Wanted, Value]):
    """One way to compute a function of an operator. All methods are collective.

    A dry run calls `applies` and `cost`, so they must not form the dense matrix.
    """

    name: ClassVar[str]

    @abstractmethod
    def applies(self, operator: Operator, wanted: Wanted) -> bool:
        """Say whether the route is safe for this operator, and gives what is wanted."""

    @abstractmethod
    def cost(self, operator: Operator, wanted: Wanted) -> Cost:
        """Forecast the time and the memory, where the route applies."""

    @abstractmethod
    def run(
        self, operator: Operator, wanted: Wanted, watch: Watcher | None, resume: Snapshot | None
    ) -> Answer[Value]:
        """Compute the result, from the start or from a snapshot that this route made."""


MatrixRoute = Route[Task, DistMatrix]  # gives f(A)
VectorRoute = Route[Request, Array]  # gives this rank's rows of f(A)·b


def cheapest_first(
    routes: Sequence[Route[Wanted, Value]], operator: Operator, wanted: Wanted
) -> list[Route[Wanted, Value]]:
    """Return the routes that apply, in order of cost. This is the only choice of route. Collective.

    Rank 0's order holds for all, since processors may round a cost differently.
    """
    usable = [route for route in routes if route.applies(operator, wanted)]
    if len(usable) < 2:
        return usable
    seconds = [route.cost(operator, wanted).seconds for route in usable]
    order = operator.grid.decide(lambda: sorted(range(len(usable)), key=seconds.__getitem__))
    return [usable[k] for k in order]
