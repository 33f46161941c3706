"""The plan for a whole function f(A): its routes, the memory that it needs, and running it."""

from psimpi.array_types import UNIT_ROUNDOFF
from psimpi.dense.footprint import matrices_held
from psimpi.dense.journal import saved_route
from psimpi.dense.task import Snapshot, Task, Watcher
from psimpi.distributed.matrix import DistMatrix
from psimpi.operators.operator import Operator
from psimpi.planning.route import Answer, MatrixRoute, cheapest_first
from psimpi.planning.routes.by_columns import (
    ChebyshevMatrixRoute,
    PartialFractionsRoute,
    PolesMatrixRoute,
)
from psimpi.planning.routes.chain import ChainRoute
from psimpi.planning.routes.factored import ChainWithLuRoute, QuotientRoute
from psimpi.planning.routes.paper import PaperRoute
from psimpi.planning.routes.rational_start import RationalStartRoute
from psimpi.planning.routes.resolvent_series import ResolventSeriesRoute
from psimpi.system.memory import require_room

ROUTES: tuple[MatrixRoute, ...] = (
    PaperRoute(),
    ChainRoute(),
    ChainWithLuRoute(),
    QuotientRoute(),
    RationalStartRoute(),
    ResolventSeriesRoute(),
    PartialFractionsRoute(),
    ChebyshevMatrixRoute(),
    PolesMatrixRoute(),
)


def plan(operator: Operator, task: Task) -> MatrixRoute:
    """Return the route that `compute` takes. Collective."""
    return next(cheapest_first(ROUTES, operator, task))


def require_memory(operator: Operator, task: Task, others: int = 0) -> None:
    """Raise InputError unless any route has room, before the dense matrix is made. Collective.

    `others` is the number of results that the call holds besides the task's own.
    """
    more = matrices_held(task) + others - operator.holds_dense
    require_room(operator.grid.comm, operator.n, operator.dtype.itemsize, more)


def compute(
    operator: Operator, task: Task, watch: Watcher | None = None, resume: Snapshot | None = None
) -> Answer[DistMatrix]:
    """Compute the function. A resumed run keeps the route that it began on. Collective."""
    if resume is None:
        route = plan(operator, task)
    else:
        route = next(route for route in ROUTES if route.name == saved_route(resume))
    return route.run(operator, task, watch, resume)


def error_from_entries(operator: Operator, t: float = 1.0) -> float:
    """Return the relative error in f(tA) from entries that inexact products gave. Collective.

    It is that for a normal matrix, whose eigenvalues move by as much as its entries.
    """
    is_exact = operator.unit == UNIT_ROUNDOFF
    return 0.0 if is_exact else operator.unit * (1 + abs(t) * (operator.norm() or 0.0))
