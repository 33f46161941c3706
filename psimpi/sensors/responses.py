"""The forward map: what the sensors read for an answer, and its rows, by actions of the adjoint."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse
from scipy.linalg import qr, solve_triangular

from psimpi.array_types import TINY, Array
from psimpi.backends.mpi import add_up
from psimpi.errors import InputError
from psimpi.operators.operator import Operator
from psimpi.scalar.function import Function
from psimpi.scalar.phi import Phi
from psimpi.scalar.ratio import Ratio
from psimpi.sensors.blocks import batches, functions_times
from psimpi.sensors.experiment import Experiment
from psimpi.tasks import Answer

# Accuracy.
TOL = 1e-10
ENOUGH = 1e-6  # where rounding keeps an action from that
_TIME_RANK = 10 * TOL  # relative size of a response that other times' responses leave over
# Speed.
_FEW_TIMES = 64  # about the rank in time of a diffusion, so fewer cannot be compressed
_TIMES_AT_ONCE = 256
_SKETCHES = (256, 1024, 4096)  # lengths, of which each shows a rank of up to half of it


def responses_of(experiment: Experiment) -> list[Function | None]:
    """Return the function that takes the answer to the state at each time, or None for 0."""
    times, profile = experiment.times.tolist(), experiment.profile
    if experiment.unknown == "state":
        return [Phi(0, t=t) for t in times]
    if profile is None:
        return [Phi(1, t=t, weight=t) if t else None for t in times]
    courses = (profile.response_until(t) for t in times)
    return [
        Ratio(course, t=t, weight=t * profile.size) if course else None
        for t, course in zip(times, courses, strict=True)
    ]


class Responses:
    """Functions of A between the sensors and a vector. All methods are collective.

    `worst` is the action with the largest error so far, without its value.
    """

    def __init__(self, operator: Operator, adjoint: Operator, experiment: Experiment) -> None:
        self._operator, self._adjoint, self._layout = operator, adjoint, operator.layout
        self.sensors = experiment.sensors[:, self._layout.mine]
        self.worst: Answer[None] | None = None

    def readings(self, functions: Sequence[Function | None], x: Array) -> Array:
        """Return the readings of each function on x, in a row for each."""
        dtype = np.result_type(x, self._operator.dtype, self.sensors.dtype)
        table = np.zeros((len(functions), self.sensors.shape[0]), dtype)
        live = [j for j, f in enumerate(functions) if f]
        for some, states in self._applied(self._operator, [f for f in functions if f], x[None]):
            table[live[some]] = (self.sensors @ states[:, 0].T).T
        return add_up(self._layout.comm, table)

    def rows(self, functions: Sequence[Function], sensors: Array) -> Iterator[tuple[slice, Array]]:
        """Yield sᵀ·f(M⁻¹A) for some functions at a time, as (functions, sensors, entries)."""
        mass, starts = self._operator.mass, sensors.conj()
        starts = np.array([mass.solve(s) for s in starts]) if mass else starts
        for some, images in self._applied(
            self._adjoint, [f.conjugate() for f in functions], starts
        ):
            for place in np.ndindex(images.shape[:2]) if mass else ():
                images[place] = self._operator.multiply_mass(np.ascontiguousarray(images[place]))
            yield some, images.conj() if images.dtype == complex else images

    def skeleton(self, functions: Sequence[Function], weights: Array) -> tuple[Array, Array]:
        """Return a few of the functions, and the matrix that combines them to give all.

        What holds for the responses of a random sum of the sensors holds for each sensor. `weights`
        has a row for each function, and says how much each sensor's reading counts.
        """
        count, layout = len(functions), self._layout
        if count <= _FEW_TIMES:
            return np.arange(count), np.eye(count)
        by_time, rng = weights.max(axis=1), np.random.default_rng(0)
        probe = self.sensors.T @ (weights.max(axis=0) * rng.uniform(1, 2, weights.shape[1]))
        for length in _SKETCHES:
            sketch, parts = self._sketch(length), []
            for _, images in self.rows(functions, probe[np.newaxis]):
                parts.append((sketch @ images[:, 0].T).T)
            table = add_up(layout.comm, np.ascontiguousarray(np.vstack(parts) * by_time[:, None]))
            chosen, mix = self._operator.grid.decide(lambda: _interpolative(table))  # noqa: B023
            if 2 * len(chosen) <= length or layout.n <= length:
                return chosen, mix * by_time[chosen] / by_time[:, np.newaxis]
        raise InputError(
            f"the readings at these {count} times hold over {_SKETCHES[-1] // 2} independent "
            "courses in time, which is the limit; use fewer times, or a shorter stretch of them"
        )

    def _sketch(self, length: int) -> sparse.csr_array:
        """Return this rank's columns of a matrix with one random entry in each column."""
        layout, own = self._layout, np.arange(self._layout.count)
        if layout.n <= length:
            return sparse.csr_array(
                (own * 0 + 1.0, (own + layout.mine.start, own)), (layout.n, len(own))
            )
        rows = (np.abs(layout.random(11)) * length).astype(int) % length
        return sparse.csr_array((np.sign(layout.random(12)), (rows, own)), (length, len(own)))

    def _applied(
        self, operator: Operator, functions: Sequence[Function], block: Array
    ) -> Iterator[tuple[slice, Array]]:
        size = min(
            batches(_TIMES_AT_ONCE * 8, self._layout, len(block))[0].stop * 8, _TIMES_AT_ONCE
        )
        for first in range(0, len(functions), size):
            some = slice(first, first + size)
            answer = functions_times(operator, functions[some], block, TOL, ENOUGH)
            if not self.worst or answer.outcome.error_estimate > self.worst.outcome.error_estimate:
                self.worst = answer.with_value(None)
            yield some, answer.value


def _interpolative(table: Array) -> tuple[Array, Array]:
    """Return some rows' places, and the X for which X·table[places] is the table."""
    r, order = qr(table.T, mode="r", pivoting=True)
    sizes = np.abs(r.diagonal())
    rank = int(np.count_nonzero(sizes > max(_TIME_RANK * sizes[0], TINY)))
    mix = np.zeros((len(table), rank), table.dtype)
    if rank:
        mix[order] = solve_triangular(r[:rank, :rank], r[:rank]).T
    return order[:rank], mix
