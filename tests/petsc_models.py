"""PETSc's objects from SciPy's, made on all ranks as a user would, and destroyed after use."""

from contextlib import contextmanager

import numpy as np
from scipy import sparse


def _petsc():
    from mpi4py import MPI  # noqa: F401 (it starts MPI, which must outlive PETSc)
    from petsc4py import PETSc

    return PETSc


@contextmanager
def _destroyed(thing):
    try:
        yield thing
    finally:
        thing.destroy()


def vec_of(b):
    vec = _petsc().Vec().createMPI(len(b))
    vec.setArray(b[slice(*vec.getOwnershipRange())])
    return _destroyed(vec)


def whole(vec):
    """All of a Vec's entries, on every rank."""
    return np.concatenate(vec.getComm().tompi4py().allgather(np.array(vec.array_r)))


def mat_of(a):
    petsc = _petsc()
    with vec_of(np.zeros(a.shape[0])) as vec:
        rows = sparse.csr_array(a)[slice(*vec.getOwnershipRange())].sorted_indices()
        sizes = vec.getSizes()
    indices = (index.astype(petsc.IntType) for index in (rows.indptr, rows.indices))
    mat = petsc.Mat().createAIJ((sizes, sizes), csr=(*indices, rows.data.astype(petsc.ScalarType)))
    mat.assemble()
    return _destroyed(mat)


class _OnlyProducts:
    def __init__(self, mat):
        self.mat = mat

    def mult(self, _shell, x, y):
        self.mat.mult(x, y)


@contextmanager
def shell_of(a):
    with mat_of(a) as mat:
        shell = _petsc().Mat().createPython(mat.getSizes(), _OnlyProducts(mat))
        with _destroyed(shell):
            shell.setUp()
            yield shell
