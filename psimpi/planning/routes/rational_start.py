"""The route "rational start"."""

from dataclasses import replace

from psimpi.dense.evaluate import evaluate
from psimpi.dense.footprint import matrices_held
from psimpi.dense.task import Snapshot, Task, Watcher
from psimpi.distributed.matrix import DistMatrix
from psimpi.operators.half_plane import require_left_half_plane
from psimpi.operators.operator import Operator
from psimpi.planning.route import Answer, Cost, Route


class RationalStartRoute(Route[Task, DistMatrix]):
    """The route "rational start"."""

    name = "rational start"

    def applies(self, operator: Operator, wanted: Task) -> bool:
        """It follows the method."""
        return {"auto": "chain"}.get(wanted.method, wanted.method) == self.name

    def cost(self, operator: Operator, wanted: Task) -> Cost:
        """Forecast the memory."""
        return Cost(1, matrices_held(wanted) * operator.n**2 * operator.dtype.itemsize, self.name)

    def run(
        self, operator: Operator, wanted: Task, watch: Watcher | None, resume: Snapshot | None
    ) -> Answer[DistMatrix]:
        """Compute the function."""
        a, doubt = operator.dense(), None
        if wanted.method == "paper" and wanted.function == "psi" and wanted.ell > 0:
            doubt = require_left_half_plane(a)
        value, outcome = evaluate(a, wanted, watch, resume)
        outcome = replace(outcome, warnings=(*filter(None, [doubt]), *outcome.warnings))
        return Answer(value, outcome, self.name, a.grid.shape, a.block)
