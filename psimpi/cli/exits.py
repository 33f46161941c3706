"""Turn every way in which a run can end into an exit code and one message, with no rank hanging."""

import math
import time
import traceback
from collections.abc import Callable

from mpi4py import MPI

from psimpi.backends.mpi import abort, all_arrive
from psimpi.cli import signals
from psimpi.cli.console import Console
from psimpi.errors import InputError, PsimpiError

_EXIT_UNEXPECTED = 1
_EXIT_INTERRUPTED = 130  # the shells' code for SIGINT

# How long to wait for all ranks to raise the same error. Rank 0 may first remove a large file.
_SECONDS_TO_MEET = 30.0
# Time for the launcher to forward the message, which an immediate abort would cut off.
_SECONDS_TO_FORWARD = 0.25


def exit_code_of(work: Callable[[], None], world: MPI.Intracomm) -> int:
    """Run `work` and return the exit code, or abort if only some ranks fail. Collective."""
    # A communicator of its own, where no collective that `work` left unfinished can match.
    comm = world.Dup()
    try:
        work()
        code = 0
    except PsimpiError as error:
        code = _fail_on_all_ranks(comm, str(error), error.exit_code)
    except MemoryError as error:
        message = (
            f"rank {comm.rank} ran out of memory ({str(error) or 'an allocation failed'}); "
            "use more nodes, or raise the memory limit"
        )
        code = _fail_on_this_rank(comm, message, InputError.exit_code)
    except KeyboardInterrupt:
        code = _fail_on_this_rank(comm, "interrupted", _EXIT_INTERRUPTED)
    except Exception:  # noqa: BLE001 (the other ranks would wait for this one for ever)
        message = f"rank {comm.rank} met a bug in psimpi:\n{traceback.format_exc().rstrip()}"
        code = _fail_on_this_rank(comm, message, _EXIT_UNEXPECTED)
    comm.Free()
    return code


def _fail_on_all_ranks(comm: MPI.Intracomm, message: str, code: int) -> int:
    """Print the error once, from rank 0, or abort if not all ranks arrive. Collective."""
    if not all_arrive(comm, _SECONDS_TO_MEET):
        return _fail_on_this_rank(comm, message, code)
    Console(speaks=comm.rank == 0).fail(message)
    comm.Barrier()  # the launcher may kill rank 0 as soon as another rank has left
    return code


def _fail_on_this_rank(comm: MPI.Intracomm, message: str, code: int) -> int:
    signals.restore()  # another rank's abort may come as SIGTERM
    # Other ranks may have the same error, but we cannot communicate. Higher ranks wait longer,
    # so that the lowest prints it and aborts the job before they repeat it.
    time.sleep(math.log2(1 + comm.rank))
    Console(speaks=True).fail(message)
    if comm.size > 1:
        time.sleep(_SECONDS_TO_FORWARD)
        abort(code)
    return code
