"""What becomes of a failure in the middle of PETSc's collective calls.

PETSc raises an error on the ranks that meet it: all of them for a bad option, one for a lack of
memory. The error does not say which, so a rank that fails waits a while for the others.
"""

import atexit
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from psimpi.backends.mpi import SERIAL, Comm, abort, all_arrive
from psimpi.errors import InputError, PsimpiError

# Ranks that fail alike leave the same collective call, so only the scheduler keeps them apart.
_SECONDS_TO_MEET = 10.0
_OUT_OF_MEMORY = 55  # PETSC_ERR_MEM


@contextmanager
def guarded(comm: Comm, advice: str) -> Iterator[None]:
    """Turn a PETSc error that all ranks meet into an InputError with `advice`. Collective.

    A failure on only some ranks leaves the others waiting for good. It is raised where it
    happened, and the job is aborted when that process exits: PETSc's finalisation would hang.
    """
    if comm is SERIAL:
        yield
        return
    # A communicator of its own, where no collective call that was left unfinished can match.
    failed = comm.Dup()
    try:
        yield
    except PsimpiError:
        failed.Free()
        raise
    except Exception as error:
        cause, lacks_memory = _cause(error), _lacks_memory(error)
        if all_arrive(failed, _SECONDS_TO_MEET):
            causes = failed.allgather(None if lacks_memory else cause)
            failed.Free()
            if all(causes):
                raise InputError(f"{causes[0]}; {advice}") from None
        else:
            atexit.register(abort, PsimpiError.exit_code)
        if lacks_memory:
            raise MemoryError(cause) from None
        raise
    failed.Free()


def _code(error: Any) -> int | None:
    """PETSc's code for the error, if it is one of PETSc's."""
    petsc = sys.modules.get("petsc4py.PETSc")
    return error.ierr if petsc is not None and isinstance(error, petsc.Error) else None


def _lacks_memory(error: Exception) -> bool:
    """PETSc 3.18's allocator gives a line number as the code, so the stack must tell."""
    code = _code(error)
    return code == _OUT_OF_MEMORY or (code is not None and "PetscMallocAlign()" in str(error))


def _cause(error: Exception) -> str | None:
    """One line for an error of PETSc's, without its stack of C functions."""
    if _code(error) is None:
        return None
    said = [line.partition("] ")[2] for line in str(error).splitlines()[1:]]
    cause = ": ".join(line for line in said if line and "() at " not in line)
    return f"PETSc failed with code {_code(error)} ({cause or 'no message'})"
