"""Detect the launcher (mpiexec or srun), start MPI, and check that the two match."""

import os
import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import psutil

from psimpi.cli.console import Console
from psimpi.errors import InputError, PsimpiError, missing_mpi

if TYPE_CHECKING:
    from mpi4py import MPI

_OPEN_MPI = "Open MPI's mpiexec"

# The variables for size, rank, and rank on the node. srun comes last because the others start
# their daemons through it. A batch script has SLURM_NTASKS too, but no step.
_LAUNCHERS = (
    (
        _OPEN_MPI,
        "OMPI_COMM_WORLD_SIZE",
        "OMPI_COMM_WORLD_RANK",
        "OMPI_COMM_WORLD_LOCAL_RANK",
    ),
    ("an MPICH-style launcher", "PMI_SIZE", "PMI_RANK", "MPI_LOCALRANKID"),
    ("srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID", "SLURM_LOCALID"),
)

# Launchers kill every process once one has failed, so the others wait for the one that prints.
_SECONDS_TO_PRINT = 1.0


@dataclass(frozen=True)
class Launch:
    """How this process was started, known before MPI is, or without it."""

    name: str = "no launcher"
    size: int = 1
    rank: int = 0
    first_on_node: bool = True

    @classmethod
    def from_environment(cls, environment: Mapping[str, str]) -> "Launch":
        """Read the launcher's variables."""
        if _inherits_interactive_step(environment):
            environment = {k: v for k, v in environment.items() if k != "SLURM_STEP_NUM_TASKS"}
        for name, *variables in _LAUNCHERS:
            size, rank, local = (environment.get(variable, "") for variable in variables)
            if size.isdecimal():
                number = int(rank) if rank.isdecimal() else 0
                return cls(name, int(size), number, local == "0" or number == 0)
        return cls()

    def refuse(self, error: PsimpiError) -> int:
        """Report a failure to start, and return its exit code.

        Without MPI the processes cannot communicate, and a library may be missing on some nodes
        only, so one process on each node prints the error.
        """
        Console(speaks=self.first_on_node).fail(str(error))
        if not self.first_on_node:
            time.sleep(_SECONDS_TO_PRINT)
        return error.exit_code


def _inherits_interactive_step(environment: Mapping[str, str]) -> bool:
    """Say whether the step's variables are those of an `srun --pty` shell, and not our own.

    Every process started from that shell inherits them, even further steps and batch jobs. So
    look at the task that SLURM started (SLURM_TASK_PID): only the shell has a terminal.
    """
    if "SLURM_PTY_PORT" not in environment or environment.get("SLURM_PROCID", "0") != "0":
        return False
    try:
        task = psutil.Process(int(environment["SLURM_TASK_PID"]))
        is_batch_script = any(word.endswith("/slurm_script") for word in task.cmdline())
        return task.pid != os.getpid() and (is_batch_script or task.terminal() is not None)
    except (KeyError, ValueError, psutil.Error):
        return True  # a container may hide that process


def start_mpi(launch: Launch) -> "MPI.Intracomm":
    """Return MPI's world, started. Raises InputError if it is missing or mismatched. Collective."""
    try:
        import mpi4py

        mpi4py.rc(initialize=False, finalize=True)
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(missing_mpi(error)) from None

    vendor, version = MPI.get_vendor()
    mismatch = InputError(
        f"this was started by {launch.name}, which the MPI library that mpi4py loads, {vendor} "
        f"{'.'.join(map(str, version))}, cannot talk to; use that library's own mpiexec, "
        "or srun with an --mpi option that it supports"
    )
    # Open MPI's launcher speaks only PMIx, and an MPICH built without it aborts in MPI_Init.
    has_pmix = "pmix" in MPI.Get_library_version().lower()
    if launch.name == _OPEN_MPI and vendor == "MPICH" and not has_pmix:
        raise mismatch
    if not MPI.Is_initialized():
        with warnings.catch_warnings():
            # mpi4py 4 would warn on every rank of the mismatch that is reported below.
            warnings.filterwarnings("ignore", "suspicious MPI execution environment")
            # The polling thread of backends/progress.py takes turns with this one. Asking for more
            # would make the library lock in every call.
            MPI.Init_thread(MPI.THREAD_SERIALIZED)
    # Other mismatches are silent: every process takes itself for rank 0 of 1.
    if launch.size > 1 and MPI.COMM_WORLD.size == 1:
        raise mismatch
    return MPI.COMM_WORLD
