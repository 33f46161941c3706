"""Watch a job on the test cluster, catch its ranks in mid-run, and read what it wrote."""

import json
import re
import signal
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
import pytest

import launching
from models.references import relative_error
from psimpi.array_types import Array
from psimpi.io.checkpoint_manifest import MANIFEST_NAME
from slurm_cluster import Cluster, until

AWKWARD = """it's a "b" $HOME, 5%j; `id` *"""
CONFIG = str(launching.ROOT / "config.yaml")
# Some seconds of work, in which to catch the ranks. At this degree only rounding errors remain.
LONG_N = 512
LONG = [CONFIG, f"matrix.n={LONG_N}", "method=paper", "pade.degree=13"]
LONG_ERROR = 2**17 * np.finfo(float).eps  # each of the 17 doublings may double them
EVERY_STEP = ["checkpoint.directory=saved", "checkpoint.every=0"]
ONE_RANK = ["--nodes=1", "--ntasks=1"]
BOTH_NODES = ["node1", "node2"]
COMPLETED = ("COMPLETED", "0:0")

# The site's `python`. Each rank notes what SLURM gave it, which `ulimit -m` shows for memory.
# Then it drops its binding if there are two nodes, as both bind their first rank to one real core.
NOTING_PYTHON = """#!/bin/bash
if [[ $2 == psimpi.run ]]; then
    cpus=$(awk '/^Cpus_allowed:/ { print $2 }' /proc/self/status)
    echo "$(hostname) $(ulimit -m) $cpus" >>"ranks-of-$SLURM_JOB_ID"
    ((SLURM_JOB_NUM_NODES == 1)) || taskset --cpu-list --pid %(cpus)s $$ >/dev/null
fi
exec %(python)s "$@"
"""

both_launchers = pytest.mark.parametrize("launcher", ["srun", "mpiexec"])

_ENDED = ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "NODE_FAIL")


class Rank(NamedTuple):
    """Where a rank ran, the memory of its step on that node, and the bit mask of its CPUs."""

    node: str
    megabytes: int
    cpus: int


@dataclass(frozen=True)
class Job:
    """A job that was submitted from `directory`."""

    cluster: Cluster
    number: str
    directory: Path

    def field(self, name: str) -> str:
        return self.cluster.fields(self.number)[name]

    def log(self) -> str:
        return "".join(path.read_text() for path in self.directory.glob(f"*-{self.number}.log"))

    def outcome(self) -> tuple[str, str]:
        until(lambda: self.field("JobState") in _ENDED, "the job to end")
        return self.field("JobState"), self.field("ExitCode")

    def ranks(self) -> list[Rank]:
        """Every rank that the job has started, one launch after another."""
        notes = (self.directory / f"ranks-of-{self.number}").read_text()
        return [
            Rank(node, int(kilobytes) // 1024, int(cpus.replace(",", ""), 16))
            for node, kilobytes, cpus in re.findall(r"(\S+) (\S+) (\S+)", notes)
        ]

    def nodes(self) -> list[str]:
        """The node of each of those ranks, sorted."""
        return sorted(rank.node for rank in self.ranks())

    def freeze_ranks(self, saved: str = "saved", count: int = 2) -> list[psutil.Process]:
        """Halt the ranks after a checkpoint, so that what comes next finds them in mid-run."""
        until((self.directory / saved / MANIFEST_NAME).exists, "a checkpoint")
        ranks = [process for process in self.cluster.processes() if self._is_rank(process)]
        assert len(ranks) == count
        for rank in ranks:
            rank.suspend()
        until(lambda: all(r.status() == psutil.STATUS_STOPPED for r in ranks), "the ranks to halt")
        return ranks

    def _is_rank(self, process: psutil.Process) -> bool:
        command = process.as_dict(["cmdline"])["cmdline"] or []
        is_program = command[:3] == [sys.executable, "-m", "psimpi.run"]
        return is_program and process.environ()["SLURM_JOB_ID"] == self.number


def thaw_when_signalled(ranks: list[psutil.Process], number: signal.Signals) -> None:
    def pending(rank: psutil.Process) -> int:
        mask = Path(f"/proc/{rank.pid}/status").read_text().split("ShdPnd:")[1].split()[0]
        return int(mask, 16) >> (number - 1) & 1

    until(lambda: all(map(pending, ranks)), f"{number.name} to reach the ranks")
    for rank in ranks:
        rank.resume()


def has_ended(process: psutil.Process) -> bool:
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def report_in(directory: Path) -> Any:
    return json.loads((directory / "report.json").read_text())


def error_in(directory: Path, reference: Array) -> float:
    return relative_error(np.load(directory / "result.npy"), reference)
