"""Launchers are told from their variables, and a missing or foreign MPI is one clear refusal."""

import pytest

from launching import run_program, run_python
from psimpi import __version__
from psimpi.program.launcher import Launch

BATCH = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "64", "SLURM_PROCID": "0"}
STEP = {**BATCH, "SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "3", "SLURM_LOCALID": "1"}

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
        ({**STEP, "SLURM_PTY_PORT": "1"}, 1, 0),
        ({**STEP, "PMI_SIZE": "64", "PMI_RANK": "50"}, 64, 50),
        ({**STEP, "OMPI_COMM_WORLD_SIZE": "1", "OMPI_COMM_WORLD_RANK": "0"}, 1, 0),
        ({"PMI_SIZE": ""}, 1, 0),
    ],
    ids=["sbatch", "srun", "srun --pty", "MPICH in SLURM", "Open MPI in SLURM", "blank"],
)
def test_the_innermost_launcher_gives_the_size(environment, size, rank):
    launch = Launch.from_environment(environment)
    assert (launch.size, launch.rank) == (size, rank)


@pytest.mark.parametrize("variable", ["OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS"])
def test_a_launcher_that_the_library_does_not_hear_is_refused(variable):
    finished = run_program(None, "config.yaml", env={variable: "4"})
    (message,) = finished.stderr.splitlines()
    assert finished.returncode == 2
    assert "use that library's own mpiexec" in message


def test_without_mpi_help_works_and_a_run_says_what_to_install():
    finished = run_python(None, "-c", WITHOUT_MPI)
    version, usage, *_, codes = finished.stdout.splitlines()
    assert (version, codes) == (f"psimpi {__version__}", "[0, 0, 2]")
    assert usage.startswith("usage:")
    (message,) = finished.stderr.splitlines()
    assert "pip install mpi4py mpich" in message
