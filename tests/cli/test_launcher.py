"""Launchers are told from their variables, and a missing or foreign MPI is one clear refusal."""

import os
import subprocess
import sys

import pytest

from launching import run_program, run_python
from psimpi import __version__
from psimpi.cli.launcher import Launch

BATCH = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "64", "SLURM_PROCID": "0"}
STEP = {**BATCH, "SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "3", "SLURM_LOCALID": "1"}
PTY = {**STEP, "SLURM_PROCID": "0", "SLURM_LOCALID": "0", "SLURM_PTY_PORT": "1"}

# Stands for the process that SLURM starts: the leader of a session, with the terminal if given one.
TASK = """
import os, sys
if sys.argv[1].startswith("/dev/"):
    os.open(sys.argv[1], os.O_RDWR)
print(flush=True)
input()
"""

# The warning is that of mpi4py 4 on Open MPI under MPICH's launcher.
SUSPICIOUS_START = """
import mpi4py, warnings
mpi4py.rc(initialize=False, finalize=True)
from mpi4py import MPI
from psimpi.cli.launcher import Launch, start_mpi

def init_thread(*level, real=MPI.Init_thread):
    warnings.warn("suspicious MPI execution environment\\nYour environment has", RuntimeWarning)
    return real(*level)

MPI.Init_thread = init_thread
start_mpi(Launch())
print(MPI.Query_thread() == MPI.THREAD_SERIALIZED)
"""

WITHOUT_MPI = """
import sys
sys.modules["mpi4py"] = None
from psimpi.run import main
print([main(["--version"]), main(["--help"]), main(["config.yaml"])])
"""


@pytest.mark.parametrize(
    ("environment", "size", "rank"),
    [
        (BATCH, 1, 0),
        (STEP, 4, 3),
        (PTY, 1, 0),
        ({**STEP, "SLURM_PTY_PORT": "1"}, 4, 3),
        ({**PTY, "SLURM_TASK_PID": str(os.getpid())}, 4, 0),
        ({**STEP, "PMI_SIZE": "64", "PMI_RANK": "50"}, 64, 50),
        ({**STEP, "OMPI_COMM_WORLD_SIZE": "1", "OMPI_COMM_WORLD_RANK": "0"}, 1, 0),
        ({"PMI_SIZE": ""}, 1, 0),
    ],
    ids=[
        "sbatch",
        "srun",
        "pty",
        "srun in pty",
        "its first task",
        "MPICH in SLURM",
        "Open MPI in SLURM",
        "blank",
    ],
)
def test_the_innermost_launcher_gives_the_size(environment, size, rank):
    launch = Launch.from_environment(environment)
    assert (launch.size, launch.rank) == (size, rank)


@pytest.mark.skipif(sys.platform != "linux", reason="SLURM runs on Linux")
@pytest.mark.parametrize(
    ("kind", "size"), [("terminal", 1), ("spool/job00007/slurm_script", 1), ("wrapper.sh", 4)]
)
def test_below_srun_pty_only_a_task_of_a_further_step_has_company(kind, size):
    ends = os.openpty()
    command = [sys.executable, "-c", TASK, os.ttyname(ends[1]) if kind == "terminal" else kind]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, start_new_session=True, **pipes) as task:
        task.stdout.readline()
        launch = Launch.from_environment({**PTY, "SLURM_TASK_PID": str(task.pid)})
        task.communicate(b"\n", timeout=30)
    for end in ends:
        os.close(end)
    assert launch.size == size


@pytest.mark.parametrize("variable", ["OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS"])
def test_a_launcher_that_the_library_does_not_hear_is_refused(variable):
    finished = run_program(None, "config.yaml", env={variable: "4"})
    (message,) = finished.stderr.splitlines()
    assert finished.returncode == 2
    assert "use that library's own mpiexec" in message


def test_mpi_starts_for_one_calling_thread_and_without_mpi4pys_own_suspicion():
    finished = run_python(None, "-c", SUSPICIOUS_START)
    assert (finished.stdout, finished.stderr) == ("True\n", "")


def test_without_mpi_help_works_and_a_run_says_what_to_install():
    finished = run_python(None, "-c", WITHOUT_MPI)
    version, usage, *_, codes = finished.stdout.splitlines()
    assert (version, codes) == (f"psimpi {__version__}", "[0, 0, 2]")
    assert usage.startswith("usage:")
    (message,) = finished.stderr.splitlines()
    assert "pip install mpi4py mpich" in message
