"""The gradient of Re wᴴ·f(M⁻¹A)·b: the series' recurrence forwards, and its adjoint backwards.

With the vectors F_k of b, and the λ_k of Clenshaw's recurrence for w, it is Σ λ_{k+1}·F_kᴴ. The
forward pass keeps two vectors of each stretch, from which the backward pass makes the others again.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from psimpi.action.meter import Meter
from psimpi.action.recurrence import Ring, Sources
from psimpi.action.resolvent import refined_solve
from psimpi.array_types import TINY, Array
from psimpi.derivatives import whole
from psimpi.derivatives.derivative import WHOLE_SHARES, Derivative, Estimated, Piece, Solve, action
from psimpi.derivatives.pattern import pattern_of
from psimpi.derivatives.series import Series
from psimpi.derivatives.splitting import Split
from psimpi.operators.operator import Operator
from psimpi.scalar.function import Function
from psimpi.system.memory import require_bytes
from psimpi.tasks import Task

_BLOCK = 16  # outer products that one pass over the pattern adds
_KEPT_ENTRIES = 1 << 26  # on a rank, of vectors whose products are too costly to repeat


class Gradient(Derivative):
    """A result has this rank's entries of A's pattern, and is summed over the functions."""

    has_bound = True

    def __init__(self, operator: Operator, adjoint: Operator) -> None:
        super().__init__(operator)
        self._adjoint, self.pattern = adjoint, pattern_of(operator)

    def of_series(self, series: Series, piece: Piece, meter: Meter) -> Estimated:
        operator, total, error, peak = self.operator, self.pattern.zeros(), 0.0, self._peak
        lefts = np.array([peak(w) for w in piece.left])
        rounding = coherence = 0.0
        for b, sources in self._real_forms(series, piece):
            for k, left, right in self._pairs(series, b, sources, meter):
                self.pattern.add(total, left, right)
                size = len(left) * max(map(peak, left[:2])) * (reach := max(map(peak, right[:2])))
                rounding, coherence = rounding + size * (k + 1), coherence + size * (k + 1) ** 3
                error = max(error, reach * abs(series.scale) * float(series.left_out @ lefts))
        if series.slopes.any():
            self.pattern.add_one(total, series.slopes.conj() @ piece.left, piece.b)
        is_real = all(x.dtype.kind != "c" for x in (series.table, piece.b, piece.left, operator))
        for pole, residues in zip(series.poles.tolist(), series.residues.T, strict=False):
            if pole.imag >= 0 or not is_real:
                factor = -1 - (is_real and bool(pole.imag))
                w = factor * residues.conj() @ piece.left
                w = refined_solve(self._adjoint, pole.conjugate(), w, 0.0)[0]
                self.pattern.add_one(total, w, refined_solve(operator, pole, piece.b + 0j, 0.0)[0])
        # An error of one step grows linearly in the later ones. One that is the same in all steps
        # acts as a change of A does, and grows with the square of their number.
        error += series.unit(operator) * (
            2 * rounding + coherence / max(rounding, TINY) * peak(total)
        )
        return Estimated(total, np.array(math.inf if len(series.poles) else error))

    def of_split(self, split: Split, piece: Piece, solve: Solve, tol: float) -> Array:
        (state,), lefts = (
            action(self.operator, split.early[-1:], piece.b, tol),
            piece.left[split.going_on],
        )
        total = solve(Piece(split.late, state, lefts))
        del state
        back = sum(
            action(self._adjoint, [f.conjugate()], w, tol)[0]
            for f, w in zip(split.late, lefts, strict=True)
        )
        lefts = np.vstack([split.mix.T[:-1] @ piece.left, back])
        return total + solve(Piece(split.early, piece.b, lefts))

    def of_inverse(self, piece: Piece, phi: Function, solve: Solve, tol: float) -> Array:
        (psi,), (w,) = piece.functions, piece.left
        (image,) = action(self.operator, [psi], piece.b, tol)
        return -solve(Piece((phi,), image, action(self._adjoint, [psi.conjugate()], w, tol)))

    def of_whole(self, piece: Piece, task: Task) -> Estimated:
        """The gradient is M⁻¹·L_f(M⁻¹A, b·wᴴ)ᴴ."""
        operator, (f,), a = self.operator, piece.functions, self.operator.dense()
        b, w = map(self.layout.whole, (piece.b, operator.multiply_mass(piece.left[0])))
        e = a.like(np.outer(b[a.rows], w[a.cols].conj()))
        for share in WHOLE_SHARES:
            answer = whole.derivative(
                operator, e, replace(task, tol=max(share * task.tol, 1e-15)), f.t
            )
            full = answer.value[1].adjoint()
            full = operator.mass.inverse_times(full) if operator.mass else full
            found, error = (
                self.pattern.entries_of(full),
                answer.outcome.error_estimate * self._peak(full.local),
            )
            if operator.grid.max(error / max(self._peak(found), TINY)) <= task.tol:
                break
        return Estimated(found, np.array(error))

    def joined(self, count: int, parts: Iterable[tuple[Sequence[int], Estimated]]) -> Estimated:
        return self.gathered(part for _, part in parts)

    def gathered(self, columns: Iterable[Estimated]) -> Estimated:
        total = None
        for found in columns:
            total = found if total is None else Estimated(*map(np.add, total, found))
        return total or Estimated(self.pattern.zeros(), np.zeros(()))

    def peaks(self, value: Array) -> Array:
        return np.array(self._peak(value))

    def _peak(self, x: Array) -> float:
        if x.dtype.kind == "c":
            return self.layout.largest(np.abs(x))
        return self.layout.largest(np.array([x.max(initial=0), -x.min(initial=0)]))

    def _real_forms(self, series: Series, piece: Piece) -> Iterator[tuple[Array, Sources]]:
        """Yield each start with the sources of its adjoint recurrence. A real A keeps them real."""
        weights, dtype = (
            series.table.T[::-1].conj() * (series.scale * series.ellipse.capacity),
            self.operator.dtype,
        )

        def sources(vectors: Array, factors: Array) -> Sources:
            return Sources(*(np.ascontiguousarray(x, dtype) for x in (vectors, factors)))

        if dtype.kind == "c":
            yield piece.b, sources(piece.left, weights)
            return
        for b, turned in [(piece.b.real, weights), (piece.b.imag, -1j * weights)][
            : 1 + (piece.b.dtype.kind == "c")
        ]:
            if piece.left.dtype.kind == "c":
                parts = np.vstack([piece.left.real, piece.left.imag])
                yield b, sources(parts, np.hstack([turned.real, -turned.imag]))
            elif turned.real.any():
                yield b, sources(piece.left, turned.real)

    def _pairs(
        self, series: Series, b: Array, sources: Sources, meter: Meter
    ) -> Iterator[tuple[int, list[Array], list[Array]]]:
        """Yield a degree k, and some λ_{k+1} with their F_k from there downwards."""
        operator, degree, dtype = self.operator, series.degree, self.operator.dtype
        length = _BLOCK * math.ceil(math.sqrt(2 * degree) / _BLOCK)
        if series.resolvent or operator.packed() is None:
            length = max(length, _KEPT_ENTRIES * operator.ranks // operator.n)
        length, lag = min(length, degree), int(bool(series.resolvent))
        held = length + 2 * degree / length + 3 * _BLOCK
        work = f"the gradient, with {held:.0f} vectors of {operator.n} entries,"
        require_bytes(operator.grid.comm, work, held * operator.n * dtype.itemsize)
        forward = series.ring(operator, length + 2, dtype)
        backward = series.ring(self._adjoint, _BLOCK + 2, dtype, sources, is_adjoint=True)
        forward.own[0], starts, kept, done = b, range(0, degree, length), [], 0
        for start in starts:
            kept.append(_two_at(forward, start, None) if start != starts[-1] else None)
            forward.steps(start, min(start + length, degree))
            meter.count(length, 3 * degree - start)
        for start in reversed(starts):
            if (saved := kept.pop()) is not None:
                _two_at(forward, start, saved)
                forward.steps(start, start + length)
            degrees = range(min(start + length, degree) - 1, start - 1, -1)
            for some in (degrees[i : i + _BLOCK] for i in range(0, len(degrees), _BLOCK)):
                backward.steps(done, done := degree - some[-1] + lag)
                yield (
                    some[0],
                    [backward.factor(degree - k) for k in some],
                    [*map(forward.factor, some)],
                )
            meter.count(2 * len(degrees), 2 * start)


def _two_at(ring: Ring, k: int, saved: Array | None) -> Array:
    """Return copies of the vectors k − 1 and k, or put `saved` ones in their place."""
    places = [(k - 1) % len(ring.own), k % len(ring.own)]
    if saved is None:
        return np.asarray(ring.own[places])
    ring.own[places] = saved
    return saved
