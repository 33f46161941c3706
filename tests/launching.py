"""Run the program, or any Python, on real MPI ranks of this machine.

`ranks=None` starts the interpreter with no launcher at all.
"""

import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import psutil

from cluster.children import CROWDED

ROOT = Path(__file__).resolve().parent.parent
TIME_LIMIT = 120.0

_LOOPBACK = "lo0" if "lo0" in dict(socket.if_nameindex()).values() else "lo"

# Each library ignores the other's variables, so one table serves both.
SETTINGS = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    **CROWDED,
    # MPICH: talk through memory or loopback only.
    "UCX_TLS": "self,sm",
    "FI_TCP_IFACE": _LOOPBACK,
    "FI_SOCKETS_IFACE": _LOOPBACK,
    # Open MPI: the same, and containers run as root.
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,vader",
    "OMPI_MCA_btl_vader_single_copy_mechanism": "none",
    "OMPI_MCA_oob_tcp_if_include": _LOOPBACK,
    "OMPI_MCA_ess_singleton_isolated": "1",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    # Open MPI would otherwise wait a second or two after every job that ends in an error.
    "OMPI_MCA_odls_base_sigkill_timeout": "0",
}

# A child that inherited these would try to join its parent's job.
_JOB_VARIABLES = ("PMI_", "PMIX_", "HYDI_", "MPI_LOCAL", "OMPI_COMM_", "OMPI_MCA_orte_", "SLURM_")

Argument = str | os.PathLike[str]
Finished = subprocess.CompletedProcess[str]


def _library() -> str:
    from mpi4py import MPI

    return MPI.Get_library_version().splitlines()[0]


def is_open_mpi() -> bool:
    return "Open MPI" in _library()


@cache
def mpiexec() -> tuple[str, ...]:
    """The launcher of the MPI library that mpi4py loads here, with its options."""
    if is_open_mpi():
        names, marks = ["mpiexec.openmpi"], ["OpenRTE", "Open MPI"]
        options = ["--bind-to", "none", "--quiet"]
    else:
        names, marks = ["mpiexec.hydra", "mpiexec.mpich"], ["HYDRA", "Intel"]
        options = ["-launcher", "fork", "-hosts", "127.0.0.1", "-localhost", "127.0.0.1"]
    for directory in [Path(sys.executable).parent, *os.get_exec_path()]:
        for name in ["mpiexec", *names]:
            if found := shutil.which(name, path=directory):
                reply = subprocess.run(
                    [found, "--version"], capture_output=True, text=True, check=False
                )
                if any(mark in reply.stdout for mark in marks):
                    return (found, *options)
    raise FileNotFoundError(f"no mpiexec on PATH belongs to {_library()}")


def environment(changes: Mapping[str, str | None] | None = None) -> dict[str, str]:
    """The variables of a launch. A change to None removes the variable."""
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(_JOB_VARIABLES)}
    path = [ROOT, ROOT / "tests", ROOT / "drivers", inherited.get("PYTHONPATH")]
    ours = {
        "PYTHONPATH": os.pathsep.join(str(p) for p in path if p),
        "PYTHONHASHSEED": "0",
        "PYTHONDONTWRITEBYTECODE": None,  # or every rank of every launch compiles psimpi anew
    }
    merged = {**inherited, **SETTINGS, **ours, **(changes or {})}
    return {name: value for name, value in merged.items() if value is not None}


@contextmanager
def started(
    ranks: int | None,
    arguments: Sequence[Argument],
    *,
    cwd: Argument | None = None,
    env: Mapping[str, str | None] | None = None,
) -> Iterator[subprocess.Popen[str]]:
    """Start `python arguments` with its output piped; end what is left of it on leaving."""
    launcher = [] if ranks is None else [*mpiexec(), "-n", str(ranks)]
    # Lone Open MPI processes would share one session directory, and remove it under each other.
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as session,
        subprocess.Popen(
            [*launcher, sys.executable, *map(os.fspath, arguments)],
            cwd=cwd,
            env=environment({"OMPI_MCA_orte_tmpdir_base": session, **(env or {})}),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            encoding="utf-8",
            errors="replace",
            start_new_session=True,
        ) as process,
    ):
        try:
            yield process
        finally:
            _end(process)


def run_python(
    ranks: int | None,
    *arguments: Argument,
    cwd: Argument | None = None,
    env: Mapping[str, str | None] | None = None,
    timeout: float = TIME_LIMIT,
) -> Finished:
    """Run `python arguments` to its end. Past the time limit, end it and raise TimeoutError."""
    with started(ranks, arguments, cwd=cwd, env=env) as process:
        try:
            out, err = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            _end(process)
            out, err = process.communicate(timeout=TIME_LIMIT)
            raise TimeoutError(f"{process.args} ran past {timeout:g} s\n{out}\n{err}") from None
    return Finished(process.args, process.returncode, out, err)


def run_program(
    ranks: int | None,
    *arguments: Argument,
    cwd: Argument | None = None,
    env: Mapping[str, str | None] | None = None,
    timeout: float = TIME_LIMIT,
) -> Finished:
    """Run `python -m psimpi.run arguments`, as `run_python` does."""
    return run_python(ranks, "-m", "psimpi.run", *arguments, cwd=cwd, env=env, timeout=timeout)


def _end(process: subprocess.Popen[str]) -> None:
    if process.poll() is not None:
        return
    # Launchers move each rank into a process group of its own, so list them first.
    descendants = psutil.Process(process.pid).children(recursive=True)
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    for descendant in descendants:
        with suppress(psutil.NoSuchProcess):
            descendant.kill()
    process.wait()
