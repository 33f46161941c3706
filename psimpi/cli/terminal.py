"""Find out whether what this rank prints ends on a terminal.

A rank's own stdout does not tell. MPICH's launcher gives it a pipe even on a terminal, and
Open MPI's a pseudo-terminal even in a batch log. What counts is the launcher's stdout.
"""

import os
from pathlib import Path

import psutil

_LAUNCHER_NAMES = ("mpiexec", "mpirun", "hydra_", "orterun", "orted", "prte")
_DEFAULT_COLUMNS = 80


def terminal_columns() -> int | None:
    """Return the width of the terminal behind stdout, or None if there is none or none is known."""
    if os.environ.get("TERM") == "dumb":
        return None
    try:
        launcher = _launcher_pid()
        if launcher is None:
            return _columns(1)
        # This fails without /proc, or if the launcher is on another node; then assume no terminal.
        device = Path(f"/proc/{launcher}/fd/1").readlink()
        if not str(device).startswith(("/dev/pts/", "/dev/tty")):
            return None
        descriptor = os.open(device, os.O_WRONLY | os.O_NOCTTY | os.O_NONBLOCK)
        try:
            return _columns(descriptor)
        finally:
            os.close(descriptor)
    except (OSError, psutil.Error):
        return None


def _launcher_pid() -> int | None:
    """Return the pid of the nearest launcher; of nested ones (mpiexec, proxy), the outermost."""
    found = None
    for parent in psutil.Process().parents():
        if parent.name().startswith(_LAUNCHER_NAMES):
            found = parent.pid
        elif found is not None:
            break
    return found


def _columns(descriptor: int) -> int:
    return os.get_terminal_size(descriptor).columns or _DEFAULT_COLUMNS
