"""Functions of a dense matrix that have no error model: a second run measures their error.

These are φ at many times, quotients of transforms, and functions without a recipe, which take the
eigenvectors.
"""

import math
from collections.abc import Hashable, Sequence
from functools import partial

import numpy as np

from psimpi.action.array_products import Terms
from psimpi.action.squaring import Square, batch_for, phi_columns, transform_times
from psimpi.action.triangle import by_eigenvectors
from psimpi.array_types import UNIT_ROUNDOFF, Array
from psimpi.costs import RATES
from psimpi.distributed.lu import LU
from psimpi.distributed.matrix import DistMatrix
from psimpi.errors import PoleError, SingularError, StalledError
from psimpi.operators.operator import Operator
from psimpi.planning.forecasts import array_product_seconds, dense_seconds, eigen_seconds
from psimpi.scalar.function import Factor, Function
from psimpi.scalar.transforms import Transform
from psimpi.spectrum.shapes import rays

SECOND_TIME = 1 + 6 * UNIT_ROUNDOFF  # a run at this multiple of t rounds differently
_SAFETY = 3.0  # two runs may agree better than either is right
_ROUNDINGS = 8.0  # of the result itself, in which they may agree
_SEED_LEVELS = 15  # products of a seed, and the halvings down to its norm
_CALLS_A_LEVEL = 3  # the time to cut a kernel and apply it to vectors, in calls of a product
# Entries up to which every rank holds the vectors whole, and multiplies all at once.
_THIN = 1 << 17


class MeasuredProducts:
    """Functions of an operator times vectors that every rank holds. All methods are collective."""

    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        self._factors: dict[Hashable, LU] = {}

    def times(self, f: Function, b: Array) -> tuple[Array, Array, float]:
        """Return f(A)·b, each column's absolute error in the ∞-norm, and the dense products."""
        grid, flops = self._operator.grid, self._operator.grid.meter.flops
        run = self._by_transforms if f.recipe else self._by_eigenvectors
        (first, sizes), (second, _) = (run(f, b, factor) for factor in (1, SECOND_TIME))
        gaps = np.abs(first - second).max(axis=0, initial=0)
        if not grid.max(gaps.max(initial=0)) < math.inf:
            raise StalledError("exp overflows on the way")
        products = grid.total(grid.meter.flops - flops) / max(2.0 * len(b) ** 3, 1)
        return first, _SAFETY * gaps + _ROUNDINGS * UNIT_ROUNDOFF * sizes, products

    def _by_eigenvectors(self, f: Function, b: Array, factor: float) -> tuple[Array, Array]:
        a = (factor * self._operator.dense()).to_numpy()

        def compute() -> tuple[Array, Array]:
            assert a is not None
            try:
                y, sizes = by_eigenvectors(f, a, b)
            except np.linalg.LinAlgError:
                raise StalledError("the matrix has no basis of eigenvectors") from None
            return y.real if f.is_real and np.isrealobj(a) and np.isrealobj(b) else y, sizes

        return self._operator.grid.decide(compute)

    def _by_transforms(self, f: Function, b: Array, factor: float) -> tuple[Array, Array]:
        """Divide first: the numerator then damps the fast modes, and their rounding with them."""
        a, (numerator, denominator) = self._operator.dense(), f.recipe or (None, None)
        assert isinstance(numerator, Transform)
        eye, one = (0 * a).shifted(1).local, min(factor, 1 + 2 * UNIT_ROUNDOFF)
        scaled, times = factor * f.t * a.local, partial(_times, a, a)
        square = Square(scaled, eye, times, lambda x: a.like(x).norm(), one)
        x = DistMatrix.from_numpy(b.astype(np.result_type(a.dtype, b)), a.grid, a.block)
        if isinstance(denominator, Transform):
            if (key := (denominator, factor * f.t, x.dtype)) not in self._factors:
                divisor = transform_times(denominator, square, eye, len(b) ** 2)
                self._factors[key] = _factored(a.like(divisor.astype(x.dtype)))
            x = self._factors[key].solve(x)
        if b.size <= _THIN:
            y = transform_times(numerator, square, x.to_numpy(None), b.size, partial(_thin, a))
        else:
            local = transform_times(numerator, square, x.local, b.size, partial(_times, a, x))
            y = x.like(local).to_numpy(None)
        return f.weight * y, abs(f.weight) * np.abs(y).max(axis=0, initial=0)


def at_many_times(a: Array, terms: Terms, inputs: Sequence[Array]) -> tuple[Array, Array]:
    """Return sums of φ-functions of an array on vectors, and each column's error in the ∞-norm."""
    dtype = np.result_type(a, *inputs, *terms.times)
    runs = np.zeros((2, len(terms.times), *inputs[0].shape), dtype)
    weights = np.array(terms.weights or np.ones((len(terms.times), len(inputs))))
    for t, places in rays(terms.times):
        shares = np.array([(terms.times[i] / (t or 1)).real for i in places])
        for run, factor in zip(runs, (1, SECOND_TIME), strict=True):
            for k, j in np.ndindex(len(inputs), inputs[0].shape[1]):
                columns = phi_columns(factor * t * a, inputs[k][:, j], terms.orders[k], shares)
                run[places, :, j] += (columns * weights[places, k]).T
    # Both runs round each share alike, which changes the time by a unit.
    gaps, sizes = (np.abs(x).max(axis=1) for x in (runs[0] - runs[1], runs[0]))
    return runs[0], _SAFETY * gaps + _ROUNDINGS * UNIT_ROUNDOFF * sizes


def many_times_seconds(operator: Operator, terms: Terms, norm: float) -> float:
    """Forecast that for one column."""
    n, is_complex = operator.n, operator.dtype.kind == "c" or any(t.imag for t in terms.times)
    levels = math.log2(min(max(max(map(abs, terms.times)) * norm, 1), 1e300)) + _SEED_LEVELS
    product = array_product_seconds(n, 16 if is_complex else 8) * (1 + len(terms.times) / n)
    return (
        2 * len(terms.orders) * len(rays(terms.times)) * levels * (product + 12 * RATES.step_call)
    )


def seconds_for(
    operator: Operator, functions: Sequence[Function], columns: int, norm: float
) -> float:
    """Forecast both runs, for an operator with this norm."""
    recipes = [(f.t, *f.recipe) for f in functions if f.recipe]
    n, products, calls = max(operator.n, 1), 0.0, 0.0
    for t, numerator, denominator in recipes:
        levels = math.log2(min(max(abs(t) * norm, 1), 1e300)) + _SEED_LEVELS
        on_vectors = levels * _orders(numerator) + _pieces(numerator) * (levels - _SEED_LEVELS) / 2
        batches = math.ceil(max(_pieces(denominator), 1) / batch_for(n * n))
        dividing = levels * batches * (1 + _orders(denominator))
        dividing += _pieces(denominator) * max(levels - _SEED_LEVELS, 1) / 2
        products += levels + on_vectors * columns / n + dividing / len(recipes)
        calls += _CALLS_A_LEVEL * levels
    eigenvectors = (len(functions) - len(recipes)) * eigen_seconds(n, operator.dtype.itemsize)
    return 2 * (dense_seconds(operator, products) + calls * RATES.dense_call / 3 + eigenvectors)


def matrices_held(operator: Operator, f: Function) -> int:
    """Four stacks of the denominator's moments live at once, and of its cells, two an edge."""
    if f.recipe is None:
        return 10 * operator.ranks  # all on rank 0
    pieces = _pieces(f.recipe.denominator)
    edges = min(pieces, batch_for(operator.n**2)) if pieces > 1 else 0
    return 9 + 4 * (_orders(f.recipe.denominator) + 2 * edges)


def _pieces(factor: Factor) -> int:
    kernel = factor.kernel if isinstance(factor, Transform) else None
    return int((kernel.degrees >= 0).sum()) if kernel else 0


def _orders(factor: Factor) -> int:
    kernel = factor.kernel if isinstance(factor, Transform) else None
    return int(kernel.degrees.max()) + 1 if kernel else 0


def _factored(divisor: DistMatrix) -> LU:
    if not divisor.norm() < math.inf:
        raise StalledError("exp overflows on the way")
    try:
        return LU(divisor)
    except SingularError:
        raise PoleError("the problem's matrix is singular to working precision") from None


def _times(left: DistMatrix, right: DistMatrix, a: Array, stack: Array) -> Array:
    """Multiply local parts that have the layouts of `left` and `right`."""
    return np.array([(left.like(a) @ right.like(np.ascontiguousarray(x))).local for x in stack])


def _thin(left: DistMatrix, a: Array, stack: Array) -> Array:
    """Multiply a local part in the layout of `left` by vectors that every rank holds."""
    count, n, k = stack.shape
    side_by_side = left.like(a).apply(stack.transpose(1, 0, 2).reshape(n, count * k))
    return side_by_side.reshape(n, count, k).transpose(1, 0, 2)
