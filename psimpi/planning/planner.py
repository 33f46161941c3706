"""The planner: routes offer plans with forecasts, and the cheapest plan is tried first."""

import heapq
import math
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count, islice
from typing import Generic, TypeVar

from psimpi.distributed.grid import Grid
from psimpi.errors import StalledError

Run = TypeVar("Run")
T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Plan(Generic[Run]):
    """One way to a result: the report's word for it, its forecast, and what is to `run`.

    `memory` is the peak in bytes, summed over the ranks, and `steps` describes the work for a dry
    run. A plan that `is_dense` holds n×n matrices in the block-cyclic layout. One that `is_brief`
    ends before the other routes could have measured the matrix, and goes before them. A `variant`
    tells it from other plans of its name, for `steered`.
    """

    name: str
    seconds: float
    memory: float
    steps: str
    run: Run
    is_dense: bool = False
    is_brief: bool = False
    variant: str = ""


# What a route yields. A number says that none of its further plans takes fewer seconds. Measuring
# has a cost too, so the route is resumed only once such a plan could be the cheapest that is left.
Offers = Iterator[Plan[Run] | float]

_handicaps: dict[str, float] = {}


@contextmanager
def steered(*, first: Collection[str] = (), never: Collection[str] = ()) -> Iterator[None]:
    """Within the block, try the plans with these names first, or never. It serves tests."""
    before = _handicaps.copy()
    _handicaps.update(dict.fromkeys(never, math.inf) | dict.fromkeys(first, 0.0))
    try:
        yield
    finally:
        _handicaps.clear()
        _handicaps.update(before)


def is_steered() -> bool:
    """Say whether any such block is open. No call may then pass the planner by."""
    return bool(_handicaps)


def is_ruled_out(name: str) -> bool:
    """Say whether a plan with this name is never to be tried."""
    return _handicaps.get(name) == math.inf


class Plans(Generic[Run]):
    """The plans of some routes in the order of trying, found only as far as needed. Collective."""

    def __init__(self, grid: Grid, routes: Iterable[Offers[Run]]) -> None:
        self._rest = _cheapest_first(grid, routes)
        self._known: list[Plan[Run]] = []
        self.proven: Plan[Run] | None = None

    def __iter__(self) -> Iterator[Plan[Run]]:
        plan = None
        while plan := self.after(plan):
            yield plan

    def after(self, plan: Plan[Run] | None) -> Plan[Run] | None:
        """Return the plan that follows this one, or the first for None."""
        place = self._known.index(plan) + 1 if plan else 0
        if place == len(self._known):
            self._known += islice(self._rest, 1)
        return self._known[place] if place < len(self._known) else None

    def prefer(self, plan: Plan[Run]) -> None:
        """Begin the next time with a plan that has succeeded."""
        self._known.sort(key=lambda other: other is not plan)
        self.proven = plan

    def first_to_finish(self, attempt: Callable[[Plan[Run]], T]) -> T:
        """Attempt the plans in turn, until one does not raise StalledError."""
        failure = StalledError("no route applies")
        for plan in self:
            try:
                found = attempt(plan)
            except StalledError as stall:
                failure = stall.with_traceback(None)  # which frees what the plan held
                continue
            self.prefer(plan)
            return found
        raise failure


def _cheapest_first(grid: Grid, routes: Iterable[Offers[Run]]) -> Iterator[Plan[Run]]:
    """Merge the routes' offers. Of equal forecasts, the one that was offered first wins."""
    turns, is_forced = count(), 0 in _handicaps.values()
    queue: list[tuple[float, int, Plan[Run] | Offers[Run]]]
    queue = [(-math.inf, next(turns), offers) for offers in routes]
    while queue:
        item = heapq.heappop(queue)[2]
        if isinstance(item, Plan):
            yield item
            continue
        for offer in item:
            if isinstance(offer, Plan):
                if (handicap := _handicaps.get(offer.variant or offer.name, 1.0)) < math.inf:
                    seconds = grid.max(offer.seconds * (not offer.is_brief)) if handicap else -1.0
                    heapq.heappush(queue, (seconds, next(turns), offer))
            elif not is_forced and queue and (bound := grid.max(offer)) > queue[0][0]:
                heapq.heappush(queue, (bound, next(turns), item))
                break
