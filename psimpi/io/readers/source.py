"""What every reader returns, and how its faults reach the user."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from psimpi.array_types import Array
from psimpi.errors import InputError
from psimpi.submatrices import Piece

# Keeps row·columns + column within int64. A dense matrix of this order would take 32 EiB.
MAX_SIDE = 2**31 - 1
# Deflate spends at least 2 bits on a run of 258 bytes, so it expands by no more than this.
DEFLATE_RATIO = 1032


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
    """

    path: str
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    sparse: bool
    ndim: int = 2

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


def working_dtype(is_complex: bool) -> np.dtype[Any]:
    """Return the type that values are cast to."""
    return np.dtype(np.complex128 if is_complex else np.float64)


def join_complex(real: Array, imag: Array) -> Array:
    """Return real + i·imag, without the NaN that multiplying an Inf by i would make."""
    values = np.empty(real.shape, np.complex128)
    with np.errstate(invalid="ignore"):
        values.real, values.imag = real, imag
    return values
