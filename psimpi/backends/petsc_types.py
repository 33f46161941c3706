"""What a PETSc Mat can give, judged by its type and by those of the Mats inside it.

Trying is no way to find out. PETSc 3.18 crashes when it converts a nest with a block that has no
rows to read, and a product that fails may leave the caller's Mat with its work vectors locked.
"""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from psimpi.backends.mpi import everywhere

Mat = Any  # petsc4py.PETSc.Mat

_SPARSE = ("seqsell", "mpisell", "diagonal", "constantdiagonal", "hypre")  # and the AIJ family
_COMPOSED = ("nest", "is")
_UNSUPPORTED = 56  # PETSC_ERR_SUP
_GETTER_OF_TRANSPOSED = {
    "transpose": "MatTransposeGetMat",
    "hermitiantranspose": "MatHermitianTransposeGetMat",
}


def is_dense(mat: Mat) -> bool:
    """Say whether the Mat stores all its entries."""
    return "dense" in mat.getType()


def is_sparse(mat: Mat) -> bool:
    """Say whether the Mat converts to AIJ without a product for each column. Collective."""
    if mat.getType() not in _COMPOSED:
        return _is_sparse_type(mat.getType())
    with _parts(mat) as parts:
        return _all_everywhere(mat, [_has_entries(part) for part in parts])


def lacks_adjoint(mat: Mat) -> bool:
    """Say whether the Mat is, or holds, a Python shell without `multTranspose`. Collective."""
    if mat.getType() == "python":
        return not hasattr(mat.getPythonContext(), "multTranspose")
    if mat.getType() not in _COMPOSED:
        return False
    with _parts(mat) as parts:
        return not _all_everywhere(mat, [not lacks_adjoint(part) for part in parts])


@contextmanager
def blocks_of(nest: Mat) -> Iterator[list[list[Mat]]]:
    """Give a nest's rows of blocks. A block that is absent is false."""
    rows, cols = nest.getNestSize()
    blocks = [[nest.getNestSubMatrix(i, j) for j in range(cols)] for i in range(rows)]
    yield blocks
    for row in blocks:
        for block in row:
            block.destroy()  # our reference only


@contextmanager
def _parts(mat: Mat) -> Iterator[list[Mat]]:
    """Give the blocks of a nest, or this rank's subdomain matrix of a MATIS."""
    if mat.getType() == "nest":
        with blocks_of(mat) as blocks:
            yield [block for row in blocks for block in row if block]
    else:
        yield [mat.getISLocalMat()]


def _all_everywhere(mat: Mat, verdicts: list[bool]) -> bool:
    """The subdomain matrices of a MATIS may differ in type from rank to rank. Collective."""
    return everywhere(mat.getComm().tompi4py(), all(verdicts))


def _is_sparse_type(name: str) -> bool:
    return "aij" in name or name in _SPARSE


def _has_entries(part: Mat) -> bool:
    if part.getType() not in _GETTER_OF_TRANSPOSED:
        return is_dense(part) or is_sparse(part)
    if _transposed_type(part) not in ("seqaij", "mpiaij", "seqdense", "mpidense"):
        return False
    # Such a view is safe to try. PETSc declines one that has been scaled by a diagonal.
    try:
        part.convert("aij", type(part)()).destroy()
    except RuntimeError as error:  # the base of PETSc.Error
        if getattr(error, "ierr", None) != _UNSUPPORTED:
            raise
        return False
    return True


def _transposed_type(view: Mat) -> str:
    """The type of the Mat behind a transposed view. petsc4py 3.18 has no call for it."""
    library = ctypes.CDLL(sys.modules["petsc4py.PETSc"].__file__)
    inner, name = ctypes.c_void_p(), ctypes.c_char_p()
    getter = getattr(library, _GETTER_OF_TRANSPOSED[view.getType()])
    if getter(ctypes.c_void_p(view.handle), ctypes.byref(inner)) == 0:
        library.MatGetType(inner, ctypes.byref(name))
    return (name.value or b"").decode()
