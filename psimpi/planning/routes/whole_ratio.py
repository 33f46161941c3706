"""A problem's function by way of whole matrices: for small ones, and as the last resort."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from psimpi.action.columns import TINY
from psimpi.action.ratios import Ratio
from psimpi.action.request import Request
from psimpi.action.transform_matrices import Square, batch_for, transform_times
from psimpi.action.transforms import Transform
from psimpi.array_types import UNIT_ROUNDOFF, Array
from psimpi.dense.task import Outcome, Snapshot, Watcher
from psimpi.distributed.lu import LU
from psimpi.distributed.matrix import DistMatrix
from psimpi.errors import PoleError, SingularError, StalledError
from psimpi.operators.operator import Operator
from psimpi.operators.spectrum import spectrum_of
from psimpi.planning.route import Answer, Cost, VectorRoute
from psimpi.planning.routes.dense_run import cost_of
from psimpi.planning.routes.whole_function import MOST_BYTES
from psimpi.system.memory import require_room

_SECONDS_A_PRODUCT = 4e-5  # whatever its size
_CALLS_A_LEVEL = 8  # the time to cut a kernel and apply it to vectors, in such products
_THIN = (
    1 << 17
)  # entries up to which every rank holds the vectors whole, and multiplies all at once
_SECOND_TIME = 1 + 6 * UNIT_ROUNDOFF  # a run at this multiple of t rounds differently


class WholeRatioRoute(VectorRoute):
    """It forms the divisor, solves with it, and applies each top to the result."""

    name = "whole function"

    def least_seconds(self, operator: Operator, wanted: Request) -> float:
        """Two seeds take this long."""
        return cost_of(operator, 26, 0, []).seconds + 26 * _SECONDS_A_PRODUCT

    def applies(self, operator: Operator, wanted: Request) -> bool:
        """Say whether the dense matrices are affordable."""
        if not wanted.has_ratios:
            return False
        size = _matrices(operator, wanted) * operator.n**2 * operator.dtype.itemsize
        return operator.is_dense or size <= MOST_BYTES * operator.ranks

    def cost(self, operator: Operator, wanted: Request) -> Cost:
        """Forecast the two runs."""
        t, ratios = wanted.times[0], wanted.ratios
        norm = t * spectrum_of(operator).box([t]).radius if operator.can_multiply else 1e3
        levels = 15 + math.log2(min(max(norm, 1), 1e300))
        bottom, tops = ratios[0].bottom, [f.top for f in ratios]
        batches = math.ceil(max(_pieces(bottom), 1) / batch_for(operator.n**2))
        on_matrices = levels * (batches * (1 + _orders(bottom)) + len(tops))
        on_matrices += _pieces(bottom) * max(levels - 15, 1) / 2
        on_vectors = sum(levels * _orders(top) + _pieces(top) * (levels - 15) / 2 for top in tops)
        products = 2 * (on_matrices + on_vectors * wanted.columns / max(operator.n, 1))
        cost = cost_of(
            operator, products, _matrices(operator, wanted), ["whole functions, times the vectors"]
        )
        calls = 2 * (on_matrices + _CALLS_A_LEVEL * levels * len(tops))
        return replace(cost, seconds=cost.seconds + calls * _SECONDS_A_PRODUCT)

    def run(
        self, operator: Operator, wanted: Request, watch: Watcher | None, resume: Snapshot | None
    ) -> Answer[Array]:
        """Compute the outputs twice, which measures their error."""
        grid, n = operator.grid, operator.n
        require_room(grid.comm, n, operator.dtype.itemsize, _matrices(operator, wanted))
        a, flops = operator.dense(), grid.meter.flops
        inputs = [operator.layout.whole(x) for x in wanted.inputs]
        first, second = (_outputs(a, wanted, inputs, factor) for factor in (1, _SECOND_TIME))
        # Several outputs are the states of a trajectory, whose error is relative to the largest.
        peaks = np.maximum(np.abs(first).max(axis=(0, 1), initial=0), TINY)
        error = grid.max((np.abs(first - second).max(axis=1, initial=0) / peaks).max(initial=0))
        if not error < math.inf:
            raise StalledError("exp overflows on the way")
        products = grid.total(grid.meter.flops - flops) / max(2.0 * n**3, 1)
        outcome = Outcome(0, products, 3 * error + 8 * UNIT_ROUNDOFF, "double", (), ())
        return Answer(first[:, operator.layout.mine], outcome, self.name, grid.shape, a.block)


def _pieces(transform: Transform) -> int:
    return int((transform.kernel.degrees >= 0).sum()) if transform.kernel else 0


def _orders(transform: Transform) -> int:
    return int(transform.kernel.degrees.max()) + 1 if transform.kernel else 0


def _matrices(operator: Operator, request: Request) -> int:
    """Four stacks of the divisor's moments live at once, and of its cells: two for each edge."""
    bottom = request.ratios[0].bottom
    edges = min(_pieces(bottom), batch_for(operator.n**2)) if _pieces(bottom) > 1 else 0
    return 8 + 4 * (_orders(bottom) + 2 * edges)


def _outputs(a: DistMatrix, request: Request, inputs: list[Array], factor: float) -> Array:
    first = request.ratios[0]
    eye = (0 * a).shifted(1).local
    one = min(factor, 1 + 2 * UNIT_ROUNDOFF)
    square = Square(
        factor * first.t * a.local, eye, partial(_times, a, a), lambda x: a.like(x).norm(), one
    )
    kind = np.result_type(a.dtype, *inputs)
    columns = [DistMatrix.from_numpy(x.astype(kind), a.grid, a.block) for x in inputs]
    if not first.is_entire:
        divisor = transform_times(first.bottom, square, eye, a.shape[0] ** 2)
        if not a.like(divisor).norm() < math.inf:
            raise StalledError("exp overflows on the way")
        try:
            factors = LU(a.like(divisor.astype(kind)))
        except SingularError:
            raise PoleError("the problem's matrix is singular to working precision") from None
        columns = [factors.solve(x) for x in columns]

    def term(f: Ratio, x: DistMatrix) -> Array:
        if (entries := inputs[0].size) <= _THIN:
            whole = x.to_numpy(None)
            return f.weight * transform_times(f.top, square, whole, entries, partial(_thin, a))
        y = x.like(transform_times(f.top, square, x.local, entries, partial(_times, a, x)))
        return np.asarray(f.weight * y.to_numpy(None))

    terms = [term(f, columns[j % len(columns)]) for j, f in enumerate(request.ratios)]
    return np.asarray(np.reshape(terms, (-1, len(columns), *inputs[0].shape)).sum(axis=1))


def _times(left: DistMatrix, right: DistMatrix, a: Array, stack: Array) -> Array:
    """Multiply local parts that have the layouts of `left` and `right`."""
    return np.array([(left.like(a) @ right.like(np.ascontiguousarray(x))).local for x in stack])


def _thin(left: DistMatrix, a: Array, stack: Array) -> Array:
    """Multiply a local part in the layout of `left` by vectors that every rank holds."""
    count, n, k = stack.shape
    side_by_side = left.like(a).apply(stack.transpose(1, 0, 2).reshape(n, count * k))
    return side_by_side.reshape(n, count, k).transpose(1, 0, 2)
