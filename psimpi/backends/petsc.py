"""Starting PETSc and SLEPc when they are first needed, and reading a PETSc Mat."""

import copy
import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy import sparse

from psimpi.array_types import Array, Sparse
from psimpi.backends import petsc_types
from psimpi.backends.mpi import SERIAL, Comm, everywhere, largest, mpi, together
from psimpi.backends.petsc_errors import guarded
from psimpi.errors import InputError, PsimpiError
from psimpi.submatrices import Block, Entries, Piece

Module = Any  # petsc4py.PETSc or slepc4py.SLEPc
Mat = Any  # petsc4py.PETSc.Mat

# PETSc gets none of our command line, and leaves SIGTERM to the checkpoint's handler.
_ARGUMENTS = ["psimpi", "-no_signal_handler"]

PREFIX = "psimpi_"  # of the options for our objects
CHECK_OPTIONS = "check PETSC_OPTIONS"
PASS_ENTRIES = "pass a Mat that is assembled as aij, and not factored"


def start_petsc(comm: Comm) -> Module | None:
    """Return petsc4py.PETSc, running, or None where it is absent. Collective.

    PETSc starts on all ranks of the job at once. For a part of them it counts as absent unless
    the caller has started it. Setting PSIMPI_PETSC=off also makes it count as absent.
    """
    return _start("PETSc", comm)


def running_petsc(comm: Comm) -> Module | None:
    """Return petsc4py.PETSc if someone has started it. The library never does so. Collective."""
    if comm is SERIAL or not everywhere(comm, _is_running("PETSc")):
        return None
    return start_petsc(comm)


def start_slepc(comm: Comm) -> tuple[Module, Module] | None:
    """Return petsc4py.PETSc and slepc4py.SLEPc, each on the terms of `start_petsc`. Collective."""
    petsc = start_petsc(comm)
    slepc = None if petsc is None else _start("SLEPc", comm)
    return None if slepc is None else (petsc, slepc)


def _is_running(library: str) -> bool:
    loaded = sys.modules.get(f"{library.lower()}4py.{library}")
    return loaded is not None and bool(loaded.Sys.isInitialized())


def _start(library: str, comm: Comm) -> Module | None:
    """Start the library once, if every rank has it. Collective.

    Each init() adds a call on all ranks of the job to the process's exit, so all must make the
    same number. Merely loading is no safer: the caller's own import would then start nothing.
    """
    package = f"{library.lower()}4py"
    is_running = _is_running(library)
    found = is_running or (comm.size == mpi().COMM_WORLD.size and find_spec(package) is not None)
    if not everywhere(comm, found and os.environ.get("PSIMPI_PETSC") != "off"):
        return None
    with together(comm):
        module = _load(package, library)
    if not everywhere(comm, is_running):
        with guarded(comm, CHECK_OPTIONS):
            if not is_running:
                import_module(package).init(_ARGUMENTS)
    return module


def _load(package: str, library: str) -> Module:
    """Return the library's compiled module without starting it, or raise InputError."""
    try:
        module = getattr(import_module(f"{package}.lib"), f"Import{library}")()
    # A module built for another NumPy or Python fails in many ways.
    except Exception as error:
        raise _unusable(package, f"does not load ({error})") from error
    if _mpi_behind(module) != _mpi_behind(mpi()):
        raise _unusable(package, f"is not built on mpi4py's MPI, {mpi().get_vendor()[0]}")
    if library == "PETSc" and np.finfo(module.RealType).bits != 64:
        raise _unusable(package, "is not built for double precision")
    return module


def _mpi_behind(module: Module) -> int | None:
    """The address of an MPI function, as found among the libraries that a module links to."""
    function = getattr(ctypes.CDLL(module.__file__), "MPI_Initialized", None)
    return None if function is None else ctypes.cast(function, ctypes.c_void_p).value


def _unusable(package: str, cause: str) -> InputError:
    return InputError(
        f"{package} is installed, but {cause}; rebuild it for this Python and this MPI, "
        "or set PSIMPI_PETSC=off to let SciPy do its work"
    )


@contextmanager
def destroying(thing: Any) -> Iterator[Any]:
    """Destroy a PETSc object on leaving, which garbage collection only puts off. Collective.

    An unexpected error may be this rank's alone, so it leaves the object as it is.
    """
    try:
        yield thing
    except PsimpiError:
        thing.destroy()
        raise
    thing.destroy()


def is_mat(thing: object) -> bool:
    """Say whether this is a PETSc Mat. Nobody holds one before PETSc is imported."""
    petsc = sys.modules.get("petsc4py.PETSc")
    return petsc is not None and isinstance(thing, petsc.Mat)


def is_vec(thing: object) -> bool:
    """Say whether this is a PETSc Vec."""
    petsc = sys.modules.get("petsc4py.PETSc")
    return petsc is not None and isinstance(thing, petsc.Vec)


def scalar_type() -> np.dtype[Any]:
    """Return the type that the entries of this process's Mats become: float64 or complex128."""
    return np.result_type(sys.modules["petsc4py.PETSc"].ScalarType, float)


def new_reference(mat: Mat) -> Mat:
    """Return a second handle, which keeps the Mat alive until it too is destroyed."""
    return copy.copy(mat)


def vec_of(mat: Mat, part: Array) -> Any:
    """Return a new Vec with the Mat's rows, and this rank's entries `part`. Collective."""
    vec = mat.createVecLeft()
    vec.array_w[:] = part
    return vec


def product(mat: Mat, part: Array, *, adjoint: bool = False) -> Array:
    """Return this rank's rows of mat·x or matᴴ·x, given its rows of x. Collective."""
    with destroying(vec_of(mat, part)) as x, destroying(mat.createVecLeft()) as y:
        (mat.multHermitian if adjoint else mat.mult)(x, y)
        return np.array(y.array_r)


def has_adjoint(mat: Mat) -> bool:
    """Say whether the Mat can multiply by its adjoint. Collective."""
    if petsc_types.lacks_adjoint(mat):
        return False
    if mat.getType() == "python":
        return True
    try:
        product(mat, np.zeros(mat.getLocalSize()[1]), adjoint=True)
    except RuntimeError:  # the base of PETSc.Error
        return False
    return True


def require_created(mat: Mat) -> None:
    """Raise InputError for a Mat that cannot even be asked for its ranks."""
    if not mat:
        raise InputError("the PETSc Mat is destroyed or was never created; pass an assembled one")


def require_assembled(mat: Mat, comm: Comm) -> None:
    """Raise InputError unless the Mat is assembled on all its ranks. Collective."""
    with together(comm):
        if mat.getType() is None or not mat.isAssembled():
            raise InputError("the PETSc Mat is not assembled; call its assemble() first")


def mat_of_rows(petsc: Module, rows: Sparse, comm: Comm, block_size: int = 1) -> Mat:
    """Return a square AIJ Mat from each rank's rows as CSR. The caller destroys it. Collective."""
    limit = np.iinfo(petsc.IntType).max
    if (count := int(largest(comm, max(rows.shape[1], rows.nnz)))) > limit:
        raise InputError(
            f"the matrix has {count} columns, or entries on one rank, but this PETSc counts only "
            f"to {limit}; use one built with --with-64-bit-indices"
        )
    rows = rows.sorted_indices()
    csr = (
        rows.indptr.astype(petsc.IntType),
        rows.indices.astype(petsc.IntType),
        rows.data.astype(petsc.ScalarType),
    )
    mat = petsc.Mat().createAIJ((rows.shape, rows.shape), block_size, csr=csr, comm=comm)
    mat.setOptionsPrefix(PREFIX)
    mat.assemble()
    return mat


def new_mat(rows: Sparse, comm: Comm, *, is_dense: bool) -> Mat:
    """Return such a Mat for the caller, who has started PETSc, and who owns it. Collective."""
    mat = mat_of_rows(sys.modules["petsc4py.PETSc"], rows, comm)
    mat.setOptionsPrefix(None)
    return mat.convert("dense") if is_dense else mat


def own_sparse_rows(mat: Mat) -> Sparse:
    """Return a copy of this rank's rows of an assembled Mat, as CSR. Collective."""
    shape = mat.getLocalSize()[0], mat.getSize()[1]
    if petsc_types.is_dense(mat) or petsc_types.is_sparse(mat):
        with destroying(_as_aij(mat)) as aij:
            starts, cols, values = aij.getValuesCSR()
        return sparse.csr_array((values, cols, starts), shape)
    columns = [sparse.csc_array(column[:, np.newaxis]) for column in _columns(mat)]
    return sparse.csr_array(sparse.hstack(columns) if columns else shape)


def _as_aij(mat: Mat) -> Mat:
    """Return a copy as AIJ. PETSc converts only some types inside a nest, but all alone."""
    if mat.getType() != "nest":
        return mat.convert("aij", type(mat)())
    with petsc_types.blocks_of(mat) as blocks, ExitStack() as stack:

        def temporary(thing: Any) -> Any:
            return stack.enter_context(destroying(thing))

        converted = [[temporary(_as_aij(b)) if b else None for b in row] for row in blocks]
        rows, cols = ([temporary(indices) for indices in sets] for sets in mat.getNestISs())
        flat = temporary(type(mat)().createNest(converted, rows, cols, comm=mat.getComm()))
        flat.assemble()
        return flat.convert("aij", type(mat)())


def own_rows(mat: Mat) -> Piece:
    """Return the rows of an assembled Mat that this rank owns. Collective on its ranks."""
    first, last = mat.getOwnershipRange()
    storage = mat.getType().removeprefix("seq").removeprefix("mpi")
    if storage in ("aij", "baij"):
        starts, cols, values = mat.getValuesCSR()
        return Entries(np.repeat(np.arange(first, last), np.diff(starts)), cols, values)
    if storage == "dense":
        # Factored in place, it would give its factors as entries. Only a product is refused.
        with destroying(mat.createVecRight()) as x, destroying(mat.createVecLeft()) as y:
            mat.mult(x, y)
        return Block(first, 0, mat.getDenseArray(readonly=True))
    values = np.empty((last - first, mat.getSize()[1]), scalar_type())
    for j, column in enumerate(_columns(mat)):
        values[:, j] = column
    return Block(first, 0, values)


def _columns(mat: Mat) -> Iterator[Array]:
    """Yield this rank's rows of each column, by products, which every type has. Collective."""
    with destroying(mat.createVecRight()) as unit, destroying(mat.createVecLeft()) as column:
        mine = np.arange(*unit.getOwnershipRange())
        for j in range(unit.getSize()):
            unit.array_w[:] = mine == j
            mat.mult(unit, column)
            yield np.array(column.array_r)
