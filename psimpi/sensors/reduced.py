"""The forward map F and the readings d, with noise of one size, cut to their numerical rank.

Turning both by one orthogonal matrix changes no posterior. Where a turned row of F is negligible,
its reading is pure noise, and only the sum of the squares of such readings is kept.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from psimpi.array_types import TINY, Array
from psimpi.errors import InputError
from psimpi.operators.operator import Operator
from psimpi.scalar.function import Function
from psimpi.sensors.blocks import batches, inner, mixed_in_place
from psimpi.sensors.experiment import Experiment
from psimpi.sensors.responses import TOL, Responses
from psimpi.system.memory import require_bytes

MOST_RANK = 3000  # every rank holds matrices of twice this order, and rank 0 diagonalises them
_NEGLIGIBLE = 3 * TOL  # a row, relative to the largest
_RESOLVED = 1e-6  # a Gram matrix tells only such rows from rounding, so smaller ones get their own
_FIRST_ROWS, _FIRST_ENTRIES = 1024, 1 << 27  # on a rank, before rows are cut for the first time
BLOCKS_HELD = 3  # F, and its images under the prior in two passes


@dataclass(frozen=True)
class Reduced:
    """`rows` has this rank's columns of F. They are orthogonal, with descending `lengths`.

    `spare_count` more readings are pure noise, with the sum of squares `spare`.
    """

    rows: Array
    lengths: Array
    data: Array
    spare: float
    spare_count: int

    def leading(self, count: int, *, is_rest_noise: bool = True) -> "Reduced":
        """Return the first rows. The other readings count as noise, or are left out."""
        rest = self.data[count:] if is_rest_noise else self.data[:0]
        spare = self.spare + float(np.vdot(rest, rest).real), self.spare_count + len(rest)
        return Reduced(self.rows[:count], self.lengths[:count], self.data[:count], *spare)


def require_room(operator: Operator, experiment: Experiment) -> None:
    """Refuse at once if not even a row for each sensor can be held. Collective."""
    sensors = int(experiment.weights.any(axis=0).sum())
    _require_rank(operator, min(sensors, operator.n))
    _require_rows(operator, min(sensors, operator.n), operator.dtype)


def reduce(
    operator: Operator,
    responses: Responses,
    functions: Sequence[Function | None],
    readings: Array,
    weights: Array,
    tell: Callable[[int, int], None],
) -> Reduced:
    """Return F and d times the weights, which are 0 at gaps. `tell` shows progress. Collective."""
    data, m = np.where(weights > 0, weights * readings, 0), weights.shape[1]
    live = np.array([bool(f) for f in functions]) & weights.any(axis=1)
    acting = [f for f, is_live in zip(functions, live, strict=True) if f and is_live]
    chosen, mix = responses.skeleton(acting, weights[live])
    dtype = np.result_type(operator.dtype, responses.sensors.dtype)
    total = int(np.minimum(np.count_nonzero(weights[live], axis=0), len(chosen)).sum())
    store = _Store(operator, dtype, total)
    store.spare = float(np.vdot(data[~live], data[~live]).real)
    data, live_weights = data[live], weights[live]
    for some in batches(m, operator.layout, len(chosen)):
        tell(some.start, m)
        found = responses.rows([acting[j] for j in chosen], responses.sensors[some].toarray())
        parts = [images for _, images in found] or [np.zeros((0, m, operator.layout.count))]
        images = np.concatenate(parts) if parts[1:] else parts[0]
        for k, i in enumerate(range(some.start, some.stop)):
            turn = partial(_for_one_sensor, mix, live_weights[:, i], data[:, i])
            factors, own, spare = operator.grid.decide(turn)
            store.add(factors @ images[:, k], own, spare)
    rows, lengths, turned = store.cut()
    return Reduced(rows, lengths, turned, store.spare, int(np.count_nonzero(weights)) - len(rows))


def _for_one_sensor(mix: Array, weights: Array, data: Array) -> tuple[Array, Array, float]:
    """Return at most as many combinations of its readings as `mix` has columns, and the rest."""
    factors, data = (weights[:, np.newaxis] * mix)[weights > 0], data[weights > 0]
    if len(factors) <= mix.shape[1]:
        return factors, data, 0.0
    q, r = np.linalg.qr(factors)
    own = q.conj().T @ data
    return r, own, float(np.linalg.norm(data - q @ own) ** 2)


class _Store:
    """Collects rows, and cuts them to their rank whenever its room is used up. Collective."""

    def __init__(self, operator: Operator, dtype: np.dtype[np.generic], total: int) -> None:
        self._operator, self._dtype, self._left, self.spare = operator, dtype, total, 0.0
        self._rows, self._data = np.zeros((0, operator.layout.count), dtype), np.zeros(0)

    def add(self, rows: Array, data: Array, spare: float) -> None:
        if len(self._data) + len(rows) > len(self._rows):
            kept, operator = self.cut()[0], self._operator
            first = min(_FIRST_ROWS, _FIRST_ENTRIES * operator.ranks // operator.n)
            room = len(kept) + min(self._left, max(len(kept), len(rows), first - len(kept)))
            if room > len(self._rows):
                _require_rows(operator, room, self._dtype)
                self._rows = np.empty((room, operator.layout.count), self._dtype)
                self._rows[: len(kept)] = kept
        self._rows[len(self._data) :][: len(rows)] = rows
        self._data, self._left = np.append(self._data, data), self._left - len(rows)
        self.spare += spare

    def cut(self) -> tuple[Array, Array, Array]:
        """Make the rows orthogonal and drop the negligible ones. Return rows, lengths and data."""
        operator, rows = self._operator, self._rows[: len(self._data)]
        data, lengths, first = (
            self._data.astype(np.result_type(rows, self._data)),
            np.zeros(len(rows)),
            0,
        )
        for share in (_RESOLVED, _NEGLIGIBLE):
            if first < len(rows):
                gram = inner(rows[first:], rows[first:], operator.layout)
                lengths[first:], turn = operator.grid.decide(partial(principal_axes, gram))
                data[first:] = turn @ data[first:]
                count = np.count_nonzero(lengths[first:] > max(share * lengths[0], TINY))
                mixed_in_place(turn if share == _RESOLVED else turn[:count], rows[first:])
                first += int(count)
        _require_rank(operator, first)
        self.spare += float(np.vdot(data[first:], data[first:]).real)
        self._data = data[:first]
        return rows[:first], lengths[:first], self._data


def principal_axes(gram: Array) -> tuple[Array, Array]:
    """Return some rows' descending singular values, and the matrix that makes them orthogonal."""
    if not np.isfinite(gram).all():
        raise InputError("the sensors' responses over sigma overflow; change the units, or sigma")
    squares, vectors = np.linalg.eigh(gram)
    return np.sqrt(np.maximum(squares[::-1], 0)), vectors[:, ::-1].conj().T


def _require_rank(operator: Operator, rank: int) -> None:
    if rank > MOST_RANK:
        raise InputError(
            f"the sensors make at least {rank} independent measurements of the {operator.n} "
            f"unknowns, but the limit is {MOST_RANK}; use fewer sensors, or for data at every "
            "unknown `source` or `initial_state`"
        )


def _require_rows(operator: Operator, count: int, dtype: np.dtype[np.generic]) -> None:
    work = f"the forward map, with {count} rows of {operator.n} entries,"
    require_bytes(operator.grid.comm, work, BLOCKS_HELD * count * operator.n * dtype.itemsize)
