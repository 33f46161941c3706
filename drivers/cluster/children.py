"""Start the program, or a script, in fresh processes with a set number of BLAS threads."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
DRIVERS = Path(__file__).resolve().parents[1]
CONFIG = DRIVERS.parent / "config.yaml"
MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
# With more ranks than cores, waiting ranks must give up theirs. Each library ignores the other's.
CROWDED = {
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "MPIR_CVAR_POLLS_BEFORE_YIELD": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "1",
}


def python(*arguments: object, ranks: int | None = None) -> str:
    """Run Python on `ranks` ranks of one thread, or alone on all cores; return what it prints."""
    threads = str(1 if ranks else CORES)
    variables = {**os.environ, "OPENBLAS_NUM_THREADS": threads, "OMP_NUM_THREADS": threads}
    if arguments[:2] == ("-m", "psimpi.run"):  # a user leaves the threads to the program
        variables = {k: v for k, v in variables.items() if not k.endswith("_NUM_THREADS")}
    variables |= CROWDED if (ranks or 1) > CORES else {}
    launcher = [MPIEXEC, "-n", str(ranks)] if ranks else []
    command = [*launcher, sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, env=variables, check=True, stdout=subprocess.PIPE, text=True, timeout=7200
    ).stdout


def program(ranks: int, directory: Path, *overrides: str) -> Any:
    """Run psimpi on the root config with overrides, and return its report."""
    python("-m", "psimpi.run", CONFIG, f"output.directory={directory}", *overrides, ranks=ranks)
    return json.loads((directory / "report.json").read_text())
