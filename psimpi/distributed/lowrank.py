"""Factor a matrix of small numerical rank as U·V, by a random sketch that is then checked."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
from scipy.linalg import eigh

from psimpi.array_types import Array
from psimpi.distributed.algebra import I
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.probes import gaussian

_SPARE = 24  # columns of a sketch beyond the expected rank
_ROUNDING = 2.0**-49  # what a sketch of a rounded matrix can reach, in the Frobenius norm
_GRAM_FLOOR = 2.0**-50  # eigenvalues of a Gram matrix below this share are noise


@dataclass(frozen=True)
class Factors:
    """U with orthonormal columns, V, and the measured Frobenius norm of what U·V leaves out."""

    left: DistMatrix
    right: DistMatrix
    error: float

    @property
    def rank(self) -> int:
        """The number of columns of U."""
        return self.left.shape[1]


def compress(factors: Sequence[DistMatrix], negligible: float, most: int) -> Factors | None:
    """Factor a product of matrices to rounding level, or return None above rank `most`.

    A product smaller than `negligible` gets rank 0. Collective.
    """
    first, n = factors[0], factors[-1].shape[1]
    grid = first.grid
    images = reduce(lambda v, m: m.apply(v), reversed(factors), gaussian(n, 2))
    size = grid.max(np.linalg.norm(images, axis=0).max())
    if size <= negligible:
        left = DistMatrix.zeros((first.shape[0], 0), first.dtype, grid, first.block)
        return Factors(left, DistMatrix.zeros((0, n), first.dtype, grid, first.block), size)
    wanted = max(_ROUNDING * size, negligible)
    # About (‖·‖_F/‖·‖₂)² singular values are near the largest. For diffusion on a line, whose
    # singular values fall fastest, 7 times as many lie above rounding.
    back = reduce(lambda v, m: m.apply_adjoint(v), factors, images / size)
    largest = grid.max(np.linalg.norm(back, axis=0).max())
    least = 7.5 * (size / max(largest, size / n)) ** 2
    rank = min(math.ceil(least) + _SPARE, most) if least < most else 0
    while rank > 0:
        sketch = reduce(lambda y, m: m @ y, reversed(factors), _random(n, rank, first))
        basis = _orthonormal(sketch / size)
        missed = images - basis.apply(basis.apply_adjoint(images))
        error = grid.max(np.linalg.norm(missed, axis=0).max())
        if error <= wanted:
            return Factors(basis, reduce(lambda v, m: v @ m, factors, basis.adjoint()), error)
        # In 2-D the digits gained grow in proportion to the rank.
        short = math.log(size / wanted) / max(math.log(size / error), 1e-3)
        if rank == most or rank * short**0.75 > most:
            break
        rank = min(math.ceil(rank * short) + _SPARE, most)
    return None


def _random(rows: int, cols: int, like: DistMatrix) -> DistMatrix:
    result = DistMatrix.zeros((rows, cols), float, like.grid, like.block)
    random = np.random.default_rng([rows, cols, like.grid.rank])
    result.local[...] = random.uniform(-1, 1, result.local.shape)
    return result


def _orthonormal(y: DistMatrix) -> DistMatrix:
    """Return an orthonormal basis of a tall matrix's columns, however dependent they are.

    Each pass turns the columns to their Gram matrix's eigenvectors and scales them, which is
    backward stable and takes eight digits off the condition number. All but the small
    eigenproblem is SUMMA.
    """
    grid = y.grid
    for turn in range(3):
        gram = (y.adjoint() @ y).to_numpy()
        change, settled = grid.decide(partial(_whitening, gram, drop=turn == 2))
        y = y @ DistMatrix.from_numpy(change, grid, y.block)
        if settled:
            break
    # One Newton–Schulz step towards the polar factor clears the eigensolver's rounding.
    return y.times(0.5 * (I - y.adjoint() @ y), onto=1 * y)


def _whitening(gram: Array | None, *, drop: bool) -> tuple[Array, bool]:
    values, vectors = eigh(gram, driver="evd")
    floor = _GRAM_FLOOR * values[-1]
    keep = values > floor if drop else slice(None)
    return vectors[:, keep] / np.sqrt(np.maximum(values[keep], floor)), values[0] > floor**0.5
