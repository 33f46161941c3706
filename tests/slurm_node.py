"""A real SLURM of one node, on loopback, with all its state in one directory."""

import ipaddress
import os
import re
import secrets
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import psutil

import launching

T = TypeVar("T")

# The short cred_expire matters: a requeued job waits that long, by default two minutes.
_CONFIG = """
ClusterName=psimpi
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
FirstJobId={first}
AuthType=auth/munge
AuthInfo=socket={state}/munge.socket,cred_expire=5
StateSaveLocation={state}/controller
SlurmdSpoolDir={state}/spool
SlurmctldPidFile={state}/slurmctld.pid
SlurmdPidFile={state}/slurmd.pid
SlurmctldLogFile={state}/slurmctld.log
SlurmdLogFile={state}/slurmd.log
TmpFS={state}
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/affinity
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SchedulerParameters=sched_interval=1,batch_sched_delay=0
KillWait=10
{node} NodeAddr=127.0.0.1
PartitionName=other Nodes=ALL Default=YES
PartitionName=chosen Nodes=ALL
"""


def until(happened: Callable[[], T], what: str, seconds: float = launching.TIME_LIMIT) -> T:
    """Return the first true value of `happened()`, or raise TimeoutError."""
    deadline = time.monotonic() + seconds
    while not (value := happened()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds:g} s for {what}")
        time.sleep(0.05)
    return value


@dataclass(frozen=True)
class Node:
    """The client's side of the cluster."""

    config: Path

    def environment(self) -> dict[str, str]:
        """The variables that lead SLURM's commands here, and to no cluster of the user's."""
        variables = launching.environment({"SLURM_CONF": str(self.config)})
        return {k: v for k, v in variables.items() if not k.startswith(("SBATCH_", "PSIMPI_S"))}

    def call(self, *command: launching.Argument, cwd: Path | None = None, **variables: str) -> str:
        """Run a command that must succeed, and return its output."""
        env = self.environment() | variables
        return subprocess.check_output(command, cwd=cwd, env=env, text=True, timeout=30).strip()

    def fields(self, job: str) -> dict[str, str]:
        """What scontrol shows of a job, each value up to its first space."""
        return dict(re.findall(r"(\w+)=(\S*)", self.call("scontrol", "show", "job", job)))

    def processes(self) -> list[psutil.Process]:
        """All that carry this cluster's own SLURM_CONF; step daemons leave slurmd's tree."""
        return [
            process
            for process in psutil.process_iter(["environ"])
            if (process.info["environ"] or {}).get("SLURM_CONF") == str(self.config)
        ]

    def drain(self) -> None:
        """Cancel this cluster's jobs, and wait until they have gone."""
        if jobs := self.call("squeue", "--noheader", "--format=%i").split():
            self.call("scancel", *jobs)
        until(lambda: not self.call("squeue", "--noheader"), "the queue to empty", 60)


@contextmanager
def running_node(state: Path) -> Iterator[Node]:
    """Start munged, slurmctld and slurmd; on leaving, end them and all that they started."""
    host = socket.gethostname()
    # NoInAddrAny makes SLURM listen at the address of the host's name.
    if not ipaddress.ip_address(socket.gethostbyname(host)).is_loopback:
        raise OSError(f"nothing was tested on SLURM: no namespace, and {host} is not loopback")
    node = Node(state / "slurm.conf")
    hardware = node.call("slurmd", "-C").splitlines()[0]
    hardware = re.sub(r" (RealMemory|Gres)=\S+", "", hardware)
    # MPICH names its shared memory after the job, and aborts on what a killed namesake has left.
    first = 1 + secrets.randbelow(10**7)
    places = {"host": host.partition(".")[0], "ports": _free_ports(), "state": state}
    node.config.write_text(_CONFIG.format(**places, node=hardware, first=first))
    for name in ("controller", "spool"):
        (state / name).mkdir()
    (state / "munge.key").touch(0o600)
    (state / "munge.key").write_bytes(os.urandom(128))
    files = [f"--{kind}-file={state}/munge.{kind}" for kind in ("key", "pid", "seed", "log")]
    state.chmod(0o755)  # munged refuses a socket that not everyone can reach

    with ExitStack() as stack:
        stack.callback(_end_strays, node)
        socket_path = state / "munge.socket"
        stack.enter_context(_daemon(node, "munged", "-F", f"--socket={socket_path}", *files))
        until(socket_path.exists, "munged", 20)
        stack.enter_context(_daemon(node, "slurmctld", "-D"))
        stack.enter_context(_daemon(node, "slurmd", "-D"))
        until(lambda: node.call("sinfo", "--noheader", "--format=%T") == "idle", "slurmd", 30)
        yield node


def _free_ports() -> tuple[int, int]:
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        return a.getsockname()[1], b.getsockname()[1]


@contextmanager
def _daemon(node: Node, *command: str) -> Iterator[None]:
    # Its messages go to pytest, which shows them beside a failure.
    with subprocess.Popen(command, env=node.environment(), stdin=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(10)
            process.kill()


def _end_strays(node: Node) -> None:
    for process in node.processes():
        with suppress(psutil.NoSuchProcess):
            process.kill()
