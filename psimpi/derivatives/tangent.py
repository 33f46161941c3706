"""The derivative of f(M⁻¹A)·b in one direction E, carried forwards beside the vectors."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from psimpi.action.meter import Meter
from psimpi.action.recurrence import Sources
from psimpi.action.resolvent import refined_solve
from psimpi.array_types import TINY, Array
from psimpi.backends.mpi import largest_each
from psimpi.derivatives import whole
from psimpi.derivatives.derivative import WHOLE_SHARES, Derivative, Estimated, Piece, Solve, action
from psimpi.derivatives.series import Series
from psimpi.derivatives.splitting import Split
from psimpi.operators.operator import Operator
from psimpi.scalar.function import Function
from psimpi.tasks import Task

_BLOCK = 16  # vectors that one matrix product adds to the sums


class Tangent(Derivative):
    """A result has a row for each function."""

    def __init__(self, operator: Operator, direction: Operator) -> None:
        super().__init__(operator)
        self._direction = direction

    def of_series(self, series: Series, piece: Piece, meter: Meter) -> Estimated:
        operator, b, table = self.operator, piece.b, series.table
        dtype = np.result_type(operator.dtype, self._direction.dtype, b)
        source = Sources(np.zeros((1, len(b)), dtype), np.ones((series.degree + 1, 1), dtype))
        vectors, slopes = series.ring(operator, 3, dtype), series.ring(operator, 3, dtype, source)
        vectors.own[0], sums = (
            b,
            np.outer(
                series.slopes if table.dtype.kind == "c" else series.slopes.real, self._moved(b)
            ).astype(np.result_type(dtype, table)),
        )
        block = np.empty((_BLOCK, len(b)), dtype)
        for k in range(series.degree):
            vectors.steps(k, k + 1)
            moved = self._moved(vectors.factor(k))
            if series.resolvent:
                moved = (
                    series.resolvent.times(operator, series.errors, moved) / series.resolvent.shift
                )
            source.vectors[0] = moved
            slopes.steps(k, k + 1)
            block[k % _BLOCK] = slopes.own[(k + 1) % 3]
            if (count := k % _BLOCK + 1) == _BLOCK or k + 1 == series.degree:
                sums += table[:, k + 2 - count : k + 2] @ block[:count]
                meter.count(2 * count, 2 * (series.degree - k))
        is_real = sums.dtype.kind != "c"
        for pole, residues in zip(series.poles.tolist(), series.residues.T, strict=False):
            if pole.imag >= 0 or not is_real:
                once = refined_solve(operator, pole, b + 0j, 0.0)[0]
                term = np.outer(-residues, refined_solve(operator, pole, self._moved(once), 0.0)[0])
                sums += (1 + bool(pole.imag)) * term.real if is_real else term
        return Estimated(sums, np.full(len(sums), np.inf))

    def of_split(self, split: Split, piece: Piece, solve: Solve, tol: float) -> Array:
        """The later stretch also carries on what the earlier one has changed."""
        early = solve(Piece(split.early, piece.b, piece.left[:1]))
        (state,) = action(self.operator, split.early[-1:], piece.b, tol)
        late = solve(Piece(split.late, state, piece.left[:1]))
        total = (split.mix @ early).astype(np.result_type(early, late))
        total[split.going_on] += late + action(self.operator, split.late, early[-1], tol)
        return np.asarray(total)

    def of_inverse(self, piece: Piece, phi: Function, solve: Solve, tol: float) -> Array:
        (image,) = action(self.operator, piece.functions, piece.b, tol)
        return -action(
            self.operator, piece.functions, solve(Piece((phi,), image, piece.left))[0], tol
        )

    def of_whole(self, piece: Piece, task: Task) -> Estimated:
        operator, b, (f,) = self.operator, self.layout.whole(piece.b), piece.functions
        e = whole.direction_for(operator, self._direction)
        for share in WHOLE_SHARES:
            answer = whole.derivative(
                operator, e, replace(task, tol=max(share * task.tol, 1e-15)), f.t
            )
            slope = answer.value[1]
            row, error = (
                slope.apply(b),
                answer.outcome.error_estimate * slope.norm() * np.abs(b).max(),
            )
            if operator.grid.max(error / max(np.abs(row).max(), TINY)) <= task.tol:
                break
        return Estimated(row[np.newaxis, self.layout.mine], np.array(error))

    def joined(self, count: int, parts: Iterable[tuple[Sequence[int], Estimated]]) -> Estimated:
        rows, errors = np.zeros((count, self.layout.count)), np.zeros(count)
        for places, part in parts:
            rows = rows.astype(np.result_type(rows, part.value), copy=False)
            rows[[*places]], errors[[*places]] = part
        return Estimated(rows, errors)

    def gathered(self, columns: Iterable[Estimated]) -> Estimated:
        return Estimated(*(np.stack(parts, axis=-1) for parts in zip(*columns, strict=True)))

    def only_column(self, value: Array) -> Array:
        return value[..., 0]

    def peaks(self, value: Array) -> Array:
        return largest_each(self.layout.comm, np.abs(value).max(axis=1, initial=0))

    def _moved(self, x: Array) -> Array:
        """Return M⁻¹E·x."""
        direction, mass = self._direction, self.operator.mass
        if direction.layout.spans == self.layout.spans:
            y = direction.multiply(np.ascontiguousarray(x))
        else:
            y = direction.matvec(self.layout.whole(x))[self.layout.mine]
        return y if mass is None else mass.solve(y)
