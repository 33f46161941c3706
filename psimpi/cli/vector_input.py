"""From the config's `vectors` or `problem` to a request and the vectors that it acts on."""

import socket
from dataclasses import dataclass

import numpy as np

from psimpi.action.request import Request
from psimpi.arguments import checked_vectors
from psimpi.array_types import Array
from psimpi.cli.config import Config
from psimpi.errors import InputError
from psimpi.inverse.problem import Problem
from psimpi.inverse.profile import Profile
from psimpi.io.readers.source import ArraySource
from psimpi.io.reading import Hints, Source, open_matrix, open_vectors
from psimpi.io.visibility import checksum
from psimpi.tasks import Task


@dataclass(frozen=True)
class VectorInput:
    """Files of vectors, known so far by their headers, and the shape (n,) or (n, k) of each."""

    name: str
    wanted: Request | Problem
    sources: dict[str, Source]
    shape: tuple[int, ...]
    checksums: dict[str, int]  # by path, as the describing rank found them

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
        for path, expected in self.checksums.items():
            _require_same_file(path, expected)
        named = {name: source.whole().reshape(self.shape) for name, source in self.sources.items()}
        return checked_vectors(named, self.shape[0])


def describe_vectors(config: Config, n: int, labels: tuple[str, ...] = ()) -> VectorInput:
    """Open the files and check their shapes against the order n. One rank calls this."""
    if config.problem is None:
        name, paths = f"{config.function}_{config.ell} on vectors", {"vectors": config.vectors}
        wanted: Request | Problem = Request.product(
            Task(config.function, config.ell), config.times or [1.0], config.tol
        )
    else:
        name = config.problem.kind
        paths = {f"problem.{key}": getattr(config.problem, key) for key in config.problem.inputs}
        T, path, breaks = config.problem.T, config.problem.profile, config.problem.breaks or ()
        profile = None if path is None else _profile(path, T, breaks, config.decimal_mark)
        wanted = Problem(name, T, config.tol, config.problem.noise, config.times, profile, breaks)
    sources = {
        f"{key} ({path})": open_vectors(str(path), _hints(config, n, labels, key))
        for key, path in paths.items()
    }
    shapes = [_shape(label, source, n) for label, source in sources.items()]
    if len({(*shape, 1)[:2] for shape in shapes}) > 1:
        raise InputError(
            f"{' and '.join(sources)} have the shapes {shapes[0]} and {shapes[1]}, "
            "but must hold equally many vectors"
        )
    unread = [source for source in sources.values() if not isinstance(source, ArraySource)]
    checksums = {source.path: checksum(source.path) for source in unread}
    return VectorInput(name, wanted, sources, shapes[0], checksums)


def _hints(config: Config, n: int, labels: tuple[str, ...], key: str) -> Hints:
    key = key.removeprefix("problem.")
    chosen, count = config.columns or {}, len(config.problem.inputs) if config.problem else 1
    return Hints(
        variable=config.sheet,
        order=n,
        row_labels=labels,
        decimal=config.decimal_mark,
        columns=chosen.get(key) or chosen.get("", ()),
        is_one_of_several=count > 1 and key not in chosen,
    )


def _require_same_file(path: str, expected: int) -> None:
    try:
        if checksum(path) == expected:
            return
        cause = f"{path} differs from the file that rank 0 opened"
    except InputError as error:
        cause = str(error)
    raise InputError(
        f"on the node {socket.gethostname()}, {cause}; every rank reads the vectors, "
        "so put them in a directory that all nodes share"
    )


def _profile(path: str, T: float, breaks: tuple[float, ...], decimal: str | None) -> Profile:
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


def _shape(label: str, source: Source, n: int) -> tuple[int, ...]:
    rows, cols = source.shape
    if rows == n:
        return source.shape[: source.ndim]
    if (rows, cols) == (1, n):  # as SciPy saves a vector in a MAT-file
        return (n,)
    held = f"{rows} entries" if source.ndim == 1 else f"a {rows}×{cols} matrix"
    raise InputError(f"{label} holds {held}, but the matrix needs {n} entries, or {n}×k")
