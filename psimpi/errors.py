"""The failures that psimpi expects. Collective calls raise them on every rank alike."""


class PsimpiError(Exception):
    """Base of the failures below. The message names the thing, the cause and the way out."""

    exit_code = 1


class InputError(PsimpiError, ValueError):
    """Bad input, or a stated limit. A collective call raises it on every rank alike."""

    exit_code = 2


class NoRoomError(InputError):
    """The memory that is free does not hold the work. Another route may need less."""


class NumericalError(PsimpiError, ArithmeticError):
    """The value does not exist in double precision, or cannot be reached.

    The cause is a pole of ψ, an overflow, no convergence, or a problem with no unique answer. A
    collective call raises it on every rank alike.
    """

    exit_code = 3


class OverflowsError(NumericalError):
    """The result itself is too large for a double, so no other route need be tried."""


class PoleError(NumericalError):
    """To working precision, an eigenvalue lies at a pole of the function."""


class StalledError(NumericalError):
    """One route cannot reach the result. Another may."""


class SingularError(NumericalError):
    """A matrix that had to be factored is singular."""


class Stopped(PsimpiError):  # noqa: N818 (nothing has gone wrong)
    """A signal stopped the run, and the same command resumes it."""

    exit_code = 75  # EX_TEMPFAIL in sysexits.h


def overflow() -> OverflowsError:
    """Return the error for a result that is too large for a double."""
    return OverflowsError("the result overflows; scale A or the vectors down")


def missing_mpi(error: Exception) -> str:
    """Return what to tell a user whose `from mpi4py import MPI` raised `error`."""
    cause = str(error).partition("\n")[0]
    return (
        f"MPI is not available ({cause}); on a workstation run `pip install mpi4py mpich`, "
        "and on a cluster load the site's MPI module and run `pip install mpi4py`"
    )


class AccuracyWarning(RuntimeWarning):
    """A result is less certain than it should be, or was not reached in the way asked for.

    The estimated error is above `tol`, or above 1e-8 if there is none; or an assumption is
    unconfirmed; or noisy data cannot be fitted; or a solver had to be replaced.
    """
