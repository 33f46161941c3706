"""From the config's `vectors` or `problem` to a request and the vectors that it acts on."""

from dataclasses import dataclass, replace

import numpy as np

from psimpi.action.request import Request
from psimpi.array_types import Array
from psimpi.backends.mpi import Comm, on_root, together
from psimpi.cli.config import Config
from psimpi.distributed.rows import RowLayout, collect_vectors
from psimpi.errors import InputError
from psimpi.inverse.problem import Problem
from psimpi.inverse.profile import Profile
from psimpi.io.readers.source import ArraySource
from psimpi.io.reading import Hints, Source, open_matrix, open_vectors
from psimpi.io.visibility import is_shared
from psimpi.submatrices import Block, Entries, Piece
from psimpi.tasks import Task


@dataclass(frozen=True)
class VectorInput:
    """Files of vectors, known so far by their headers, and the shape (n,) or (n, k) of each."""

    name: str
    wanted: Request | Problem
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

    def load(self, layout: RowLayout) -> list[Array]:
        """Return this rank's rows of each file's vectors. Collective."""
        shape = layout.count, *self.shape[1:]
        return [
            own_rows(source, name, layout).reshape(shape) for name, source in self.sources.items()
        ]


def own_rows(source: Source, name: str, layout: RowLayout) -> Array:
    """Read n rows, or one row of n entries, and send each piece to its owners. Collective."""
    comm, is_row = layout.comm, source.shape[0] != layout.n
    if not isinstance(source, ArraySource) and is_shared(comm, source.path):
        pieces = source.pieces(comm.rank, comm.size)
    else:
        pieces = source.pieces(0, 1) if comm.rank == 0 else iter(())
    pieces = map(_transposed, pieces) if is_row else pieces
    rows = collect_vectors(layout, 1 if is_row else source.shape[1], source.dtype, pieces)
    with together(comm):
        for row in np.flatnonzero(~np.isfinite(rows).all(axis=1))[:1] + layout.mine.start + 1:
            raise InputError(f"{name} is not finite in row {row} (counting from 1), but must be")
    return rows


def _transposed(piece: Piece) -> Piece:
    if isinstance(piece, Block):
        return Block(piece.col, piece.row, piece.values.T)
    return Entries(piece.cols, piece.rows, piece.values)


def describe_vectors(comm: Comm, config: Config, n: int, labels: tuple[str, ...]) -> VectorInput:
    """Let rank 0 open the files. A table's values stay there until `load`. Collective."""
    own: list[VectorInput] = []

    def described() -> VectorInput:
        own.append(_opened(config, n, labels))
        sources = own[0].sources
        tables = {
            k: replace(x, values=np.empty(0))
            for k, x in sources.items()
            if isinstance(x, ArraySource)
        }
        return replace(own[0], sources=sources | tables)

    shared = on_root(comm, described)
    return own[0] if own else shared


def _opened(config: Config, n: int, labels: tuple[str, ...]) -> VectorInput:
    """Open the files and check their shapes against the order n."""
    if config.problem is None:
        name, paths = f"{config.function}_{config.ell} on vectors", {"vectors": config.vectors}
        times = [t if t.imag else t.real for t in config.times or [1.0]]
        wanted: Request | Problem = Request.product(
            Task(config.function, config.ell), times, config.tol
        )
    else:
        name = config.problem.kind
        paths = {f"problem.{key}": getattr(config.problem, key) for key in config.problem.inputs}
        T, path, breaks = config.problem.T, config.problem.profile, config.problem.breaks or ()
        profile = None if path is None else open_profile(path, T, breaks, config.decimal_mark)
        wanted = Problem(name, T, config.tol, config.problem.noise, config.times, profile, breaks)
    sources = {
        f"{key} ({path})": open_vectors(str(path), vector_hints(config, n, labels, key))
        for key, path in paths.items()
    }
    shapes = [vector_shape(label, source, n) for label, source in sources.items()]
    if len({(*shape, 1)[:2] for shape in shapes}) > 1:
        raise InputError(
            f"{' and '.join(sources)} have the shapes {shapes[0]} and {shapes[1]}, "
            "but must hold equally many vectors"
        )
    return VectorInput(name, wanted, sources, shapes[0])


def vector_hints(config: Config, n: int, labels: tuple[str, ...], key: str) -> Hints:
    """Return what the config says about the file of vectors with this key."""
    key = key.removeprefix("problem.")
    chosen, count = config.columns or {}, len(config.problem.inputs) if config.problem else 1
    if config.problem and config.problem.has_sensors:  # the plain keys are for the readings
        return Hints(
            None, n, decimal=config.decimal_mark, columns=chosen.get(key, ()), row_labels=labels
        )
    return Hints(
        variable=config.sheet,
        order=n,
        row_labels=labels,
        decimal=config.decimal_mark,
        columns=chosen.get(key) or chosen.get("", ()),
        is_one_of_several=count > 1 and key not in chosen,
    )


def open_profile(path: str, T: float, breaks: tuple[float, ...], decimal: str | None) -> Profile:
    """Return the profile on [0, T], from a file of its samples."""
    name, source = f"problem.profile ({path})", open_matrix(path, decimal=decimal)
    if 2 not in source.shape or source.ndim == 1:
        rows, cols = source.shape
        raise InputError(
            f"{name} holds a {rows}×{cols} table, but needs the two columns t and g(t)"
        )
    table = source.whole()
    times, samples = table.T if table.shape[1] == 2 else table
    if not np.isfinite(table).all() or times.imag.any():
        raise InputError(f"{name} must hold real times and finite values")
    return Profile.of_samples(times.real, samples, T, name, breaks)


def vector_shape(label: str, source: Source, n: int) -> tuple[int, ...]:
    """Return (n,) or (n, k), or refuse the file."""
    rows, cols = source.shape
    if rows == n:
        return source.shape[: source.ndim]
    if (rows, cols) == (1, n):  # as SciPy saves a vector in a MAT-file
        return (n,)
    held = f"{rows} entries" if source.ndim == 1 else f"a {rows}×{cols} matrix"
    raise InputError(f"{label} holds {held}, but the matrix needs {n} entries, or {n}×k")
