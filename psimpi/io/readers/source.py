"""What every reader returns, and how its faults reach the user."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from psimpi.array_types import Array
from psimpi.errors import InputError
from psimpi.submatrices import Block, Piece

# Keeps row·columns + column within int64. A dense matrix of this order would take 32 EiB.
MAX_SIDE = 2**31 - 1
# Deflate spends at least 2 bits on a run of 258 bytes, so it expands by no more than this.
DEFLATE_RATIO = 1032

S = TypeVar("S", bound="Source")


@dataclass(frozen=True)
class Hints:
    """What the config and the other files say about a file. docs/files.md explains the keys."""

    variable: str | None = None
    order: int | None = None  # of the matrix
    format: str | None = None  # "dense" or "triplets"
    index_base: int | None = None
    decimal: str | None = None  # "." or ","
    columns: tuple[str, ...] = ()
    is_one_of_several: bool = False  # files of vectors that share `columns`
    row_labels: tuple[str, ...] = ()  # of the matrix, whose order a mass matrix or a vector takes
    shares_file: bool = False  # with the matrix, so that `variable` must choose another


class ReadError(Exception):
    """A reader's complaint. `blaming` adds the name of the file."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause)
        self.line = line


@contextmanager
def blaming(path: str) -> Iterator[None]:
    """Turn whatever goes wrong in reading `path` into an InputError."""
    try:
        yield
    except InputError:
        raise
    except ReadError as fault:
        line = "" if fault.line is None else f", line {fault.line}"
        raise InputError(f"{path}{line}: {fault}") from None
    except MemoryError:
        raise InputError(f"{path}: there is not enough memory to read it") from None
    except Exception as error:
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        # zlib, zipfile, h5py and NumPy's header parser report damage by a dozen exception types.
        detail = str(error).partition("\n")[0][:200] or type(error).__name__
        raise InputError(f"{path}: the file is damaged or cut short ({detail})") from error


@dataclass(frozen=True, kw_only=True)
class Source(ABC):
    """A matrix in a file, known so far by its header. Small and picklable.

    A vector of length n has the shape (n, 1) and `ndim` 1. `dtype` is float64 or complex128.
    `notes` say how the file was taken, and `warnings` what may be amiss. Both follow its name.
    """

    path: str
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    sparse: bool
    ndim: int = 2
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    row_labels: tuple[str, ...] = ()  # if its columns have the same

    def __post_init__(self) -> None:
        if not all(0 <= side <= MAX_SIDE for side in self.shape):
            rows, cols = self.shape
            raise ReadError(f"the header says {rows}×{cols}, but a side must be 0 to {MAX_SIDE}")

    def pieces(self, part: int, parts: int) -> Iterator[Piece]:
        """Yield the share of reader `part` among `parts`. All shares add up to the matrix.

        A fault raises InputError only in the part that meets it, possibly after some pieces.
        """
        with blaming(self.path):
            for piece in self._share(part, parts):
                if piece.values.size:
                    yield piece._replace(values=self._cast(piece.values))

    def whole(self) -> Array:
        """Return the matrix as one array, on the calling rank alone."""
        values = np.zeros(self.shape, self.dtype)
        with np.errstate(all="ignore"):
            for piece in self.pieces(0, 1):
                if isinstance(piece, Block):
                    height, width = piece.values.shape
                    values[piece.row :, piece.col :][:height, :width] += piece.values
                else:
                    np.add.at(values, (piece.rows, piece.cols), piece.values)
        return values

    def with_warning(self: S, warning: str) -> S:
        """Return the source with one more warning."""
        return replace(self, warnings=(*self.warnings, warning))

    def _cast(self, values: Array) -> Array:
        # A long double beyond the range turns into Inf, which the caller reports with its place.
        with np.errstate(all="ignore"):
            return values.astype(self.dtype, copy=not values.flags.writeable)

    @abstractmethod
    def _share(self, part: int, parts: int) -> Iterator[Piece]:
        """Yield this part's pieces, with values of any numeric type."""


class StreamSource(Source):
    """A source that can be read only from front to back, which part 0 does."""

    def _share(self, part: int, parts: int) -> Iterator[Piece]:  # noqa: ARG002
        if part == 0:
            yield from self._stream()

    @abstractmethod
    def _stream(self) -> Iterator[Piece]:
        """Yield all the pieces, with values of any numeric type."""


@dataclass(frozen=True, kw_only=True, eq=False)
class ArraySource(StreamSource):
    """A few vectors that have been read already, and travel with their description."""

    values: Array

    @classmethod
    def of(
        cls, path: str, values: Array, notes: Sequence[str] = (), warnings: Sequence[str] = ()
    ) -> "ArraySource":
        """Wrap a two-dimensional array."""
        return cls(
            path=path,
            shape=(len(values), values.shape[1]),
            dtype=working_dtype(np.iscomplexobj(values)),
            sparse=False,
            notes=tuple(notes),
            warnings=tuple(warnings),
            values=values,
        )

    def _stream(self) -> Iterator[Piece]:
        yield Block(0, 0, self.values.copy())


def working_dtype(is_complex: bool) -> np.dtype[Any]:
    """Return the type that values are cast to."""
    return np.dtype(np.complex128 if is_complex else np.float64)


def join_complex(real: Array, imag: Array) -> Array:
    """Return real + i·imag, without the NaN that multiplying an Inf by i would make."""
    values = np.empty(real.shape, np.complex128)
    with np.errstate(invalid="ignore"):
        values.real, values.imag = real, imag
    return values
