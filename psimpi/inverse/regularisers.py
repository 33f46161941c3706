"""What the routes to a regularised answer share. In each, one basis serves every parameter.

The routes' answers differ by a percent or so. So their forecasts are for one rank, however many
run, and the answer does not depend on the ranks.
"""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial

import numpy as np

from psimpi.action.iterative import bytes_with
from psimpi.action.meter import Meter
from psimpi.action.request import INNER_ENOUGH, Request
from psimpi.array_types import TINY, Array
from psimpi.distributed.krylov import Basis
from psimpi.expansion.region import proper
from psimpi.inverse.choice import LARGEST_GAIN, Choice, Noise, solve_small
from psimpi.inverse.inner_products import InnerProduct
from psimpi.operators.operator import Operator
from psimpi.planning.planner import Plan
from psimpi.scalar.function import Function
from psimpi.spectrum.findings import spectrum_of
from psimpi.spectrum.shapes import Ellipse


@dataclass(frozen=True)
class Regularised:
    """An answer, the choice of its parameter, and the relative error of our arithmetic."""

    value: Array
    choice: Choice
    error: float
    true_noise: float | None = None  # where the data show more than was stated
    route: str = ""


# What a plan runs. It gives the answer for this rank's rows of data whose plain norm is 1.
Run = Callable[[Array, Noise, Meter], Regularised]


@dataclass(frozen=True)
class Regulariser:
    """What is to be regularised: the map `forward`(M⁻¹A), in an inner product.

    `stack` frees what the routes have made, once all columns are done.
    """

    inner: InnerProduct
    forward: Function
    stack: ExitStack

    @property
    def operator(self) -> Operator:
        """The matrix, written with the inner product's weights if they make it Hermitian."""
        return self.inner.operator

    @property
    def ellipse(self) -> Ellipse:
        """About the shape of its spectrum. Collective."""
        t = self.forward.t
        return Ellipse.inside(proper(spectrum_of(self.operator).box([t]), t))

    def plan(self, name: str, run: Run, seconds: float, entries: float, steps: str) -> Plan[Run]:
        """Return a plan that holds so many entries besides the matrix. Collective."""
        return Plan(name, seconds, bytes_with(self.operator, entries), steps, run)

    def request(self, tol: float) -> Request:
        """Return the request for the forward map."""
        return Request(((self.forward,),), tol, enough=INNER_ENOUGH)


class Space(Basis):
    """A Krylov basis that is orthonormal in an inner product. `size` is its start's norm there."""

    def __init__(self, inner: InnerProduct, start: Array, most_steps: int) -> None:
        self.size, self._grid = inner.norm(start), inner.operator.grid
        weigh = inner.weigh if inner.mass else None
        super().__init__(inner.operator.layout, start / self.size, most_steps, weigh)

    def frame(self) -> Array:
        """Return an L for which ‖L·y‖₂ is the plain norm of the combination y. Collective."""
        if self._weigh is None:
            return np.eye(self.steps + 1)
        return self._grid.decide(partial(_square_root, self.gram()))


def _square_root(gram: Array) -> Array:
    """Return L with LᴴL = `gram`. Scaling keeps long vectors from drowning short ones."""
    sizes = np.maximum(np.sqrt(gram.diagonal().real), TINY)
    values, vectors = np.linalg.eigh(gram / sizes / sizes[:, np.newaxis])
    return np.asarray(np.sqrt(values.clip(0))[:, np.newaxis] * vectors.conj().T * sizes)


def solve_projected(
    matrix: Array, size: float, noise: Noise, frames: tuple[Array, Array]
) -> tuple[Array, Choice]:
    """The data are `size` times the first basis vector."""
    rows, columns = matrix.shape
    data = size * np.eye(rows, 1)[:, 0]
    return solve_small(matrix, data, noise, (frames[0][:, :rows], frames[1][:, :columns]))


def magnified(error: float, choice: Choice, x: Array) -> float:
    """Return the answer's relative error, for a relative `error` in the fit of data of norm 1."""
    return max(error, 1e-15) * max(
        LARGEST_GAIN / choice.alpha / max(float(np.linalg.norm(x)), 1e-300), 1
    )
