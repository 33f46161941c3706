"""From the config's `vectors` or `problem` to a request and the vectors that it acts on."""

from dataclasses import dataclass

import numpy as np

from psimpi.action.request import Request
from psimpi.arguments import checked_vectors
from psimpi.array_types import Array
from psimpi.cli.config import Config
from psimpi.dense.task import Task
from psimpi.errors import InputError
from psimpi.io.reading import Source, open_matrix
from psimpi.submatrices import Block


@dataclass(frozen=True)
class VectorInput:
    """Files of vectors, known so far by their headers, and the shape (n,) or (n, k) of each."""

    name: str
    request: Request
    sources: dict[str, Source]
    shape: tuple[int, ...]

    @property
    def count(self) -> int:
        """The number of vectors in the result."""
        return (*self.shape, 1)[1]

    @property
    def is_complex(self) -> bool:
        """Whether any file is."""
        return any(source.dtype.kind == "c" for source in self.sources.values())

    def load(self) -> list[Array]:
        """Return the vectors of each file, whole. It does not communicate."""
        named = {name: _read(source).reshape(self.shape) for name, source in self.sources.items()}
        return checked_vectors(named, self.shape[0])


def describe_vectors(config: Config, n: int) -> VectorInput:
    """Open the files and check their shapes against the order n. One rank calls this."""
    if config.problem is None:
        name, paths = f"{config.function}_{config.ell} on vectors", {"vectors": config.vectors}
        request = Request.product(
            Task(config.function, config.ell), config.times or [1.0], config.tol
        )
    else:
        name = config.problem.kind
        paths = {f"problem.{key}": getattr(config.problem, key) for key in config.problem.inputs}
        request = Request.problem(name, config.problem.T, config.tol)
    sources = {f"{key} ({path})": open_matrix(str(path)) for key, path in paths.items()}
    shapes = [_shape(label, source, n) for label, source in sources.items()]
    if len({(*shape, 1)[:2] for shape in shapes}) > 1:
        raise InputError(
            f"{' and '.join(sources)} have the shapes {shapes[0]} and {shapes[1]}, "
            "but must hold equally many vectors"
        )
    return VectorInput(name, request, sources, shapes[0])


def _shape(label: str, source: Source, n: int) -> tuple[int, ...]:
    rows, cols = source.shape
    if rows == n:
        return source.shape[: source.ndim]
    if (rows, cols) == (1, n):  # as SciPy saves a vector in a MAT-file
        return (n,)
    held = f"{rows} entries" if source.ndim == 1 else f"a {rows}×{cols} matrix"
    raise InputError(f"{label} holds {held}, but the matrix needs {n} entries, or {n}×k")


def _read(source: Source) -> Array:
    values = np.zeros(source.shape, source.dtype)
    with np.errstate(all="ignore"):
        for piece in source.pieces(0, 1):
            if isinstance(piece, Block):
                height, width = piece.values.shape
                values[piece.row : piece.row + height, piece.col : piece.col + width] += (
                    piece.values
                )
            else:
                np.add.at(values, (piece.rows, piece.cols), piece.values)
    return values
