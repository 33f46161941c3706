"""A real SLURM on the test hosts: the controller and the clients on `head`, and two nodes."""

import os
import re
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import psutil

import launching
from cluster.hosts import HEAD, SUBNET, Hosts, running_hosts

T = TypeVar("T")

# A requeued job waits for cred_expire, by default two minutes. A silent node is given up after
# SlurmdTimeout, by default five. The nodes of `large` do not exist: jobs only queue for them.
_CONFIG = """
ClusterName=psimpi
SlurmctldHost={head}
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={local}/munge.socket,cred_expire=5
StateSaveLocation={local}
SlurmdSpoolDir={local}/spool
SlurmctldPidFile={local}/slurmctld.pid
SlurmdPidFile={local}/slurmd.pid
TmpFS={local}
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/affinity
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
DefMemPerCPU=500
SchedulerParameters=sched_interval=1,batch_sched_delay=0
KillWait=5
MessageTimeout=5
SlurmdTimeout={patience}
NodeName=node[1-2] {cores} RealMemory=2000
NodeName=large[1-4] NodeAddr={subnet}.[101-104] CPUs=32 RealMemory=64000 State=DOWN
PartitionName=other Nodes=node[1-2] Default=YES
PartitionName=chosen Nodes=node[1-2]
PartitionName=large Nodes=large[1-4]
"""


def until(happened: Callable[[], T], what: str, seconds: float = launching.TIME_LIMIT) -> T:
    """Return the first true value of `happened()`, or raise TimeoutError."""
    deadline = time.monotonic() + seconds
    while not (value := happened()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds:g} s for {what}")
        time.sleep(0.1)
    return value


@dataclass(frozen=True)
class Cluster:
    """The client's side of the cluster."""

    hosts: Hosts
    config: Path

    def environment(self) -> dict[str, str]:
        """The variables that lead SLURM's commands here, and to no cluster of the user's."""
        # With no remote shell, mpiexec must reach the nodes through SLURM.
        ours = {"SLURM_CONF": str(self.config), "OMPI_MCA_plm_rsh_agent": None}
        variables = launching.environment(self.hosts.variables() | ours)
        return {k: v for k, v in variables.items() if not k.startswith(("SBATCH_", "PSIMPI_S"))}

    def call(self, *command: launching.Argument, cwd: Path | None = None, **variables: str) -> str:
        """Run a command that must succeed on `head`, and return its output."""
        words, env = [*self.hosts.on(HEAD, cwd), *command], self.environment() | variables
        return subprocess.check_output(words, env=env, text=True, timeout=30).strip()

    def fields(self, job: str) -> dict[str, str]:
        """What scontrol shows of a job, each value up to its first space."""
        return dict(re.findall(r"(\w+)=(\S*)", self.call("scontrol", "show", "job", job)))

    def state(self, node: str) -> str:
        """A node's state, such as idle or down*."""
        return self.call("sinfo", "--noheader", f"--nodes={node}", "-p", "chosen", "--format=%T")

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
def running_cluster(patience: int = 300) -> Iterator[Cluster]:
    """Start SLURM, which gives up a node after `patience` seconds; on leaving, end all of it."""
    with ExitStack() as stack:
        # Not under tmp_path, which only its owner may enter and is too long for a socket's name.
        state = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        state.chmod(0o755)  # munged refuses a socket that not everyone can reach
        local, key = state / "local", state / "munge.key"
        local.mkdir()
        key.touch(0o600)
        key.write_bytes(os.urandom(128))
        # The daemons are ended after the hosts, which take along all that the jobs have left.
        daemons = stack.enter_context(ExitStack())
        hosts = stack.enter_context(running_hosts(2))
        cluster = Cluster(hosts, state / "slurm.conf")
        cores = re.findall(r"CPUs=.*ThreadsPerCore=\d+", cluster.call("slurmd", "-C"))[0]
        places = {"head": HEAD, "local": local, "subnet": SUBNET}
        cluster.config.write_text(_CONFIG.format(**places, cores=cores, patience=patience))

        files = [f"--{kind}-file={local}/munge.{kind}" for kind in ("pid", "seed", "log")]
        munged = ["munged", "-F", f"--socket={local}/munge.socket", f"--key-file={key}", *files]
        for host in (HEAD, *hosts.names):
            hosts.run(host, f"mount -t tmpfs -o mode=755 tmpfs {local}", f"mkdir {local}/spool")
            daemons.enter_context(_daemon(cluster, host, *munged))
            hosts.run(host, f"until [ -S {local}/munge.socket ]; do sleep 0.05; done")
            slurm = "slurmctld" if host == HEAD else "slurmd"
            daemons.enter_context(_daemon(cluster, host, slurm, "-D"))
        until(lambda: all(cluster.state(node) == "idle" for node in hosts.names), "slurmd", 30)
        yield cluster


@contextmanager
def _daemon(cluster: Cluster, host: str, *command: str) -> Iterator[None]:
    # Its messages go to pytest, which shows them beside a failure.
    words = [*cluster.hosts.on(host), *command]
    with subprocess.Popen(words, env=cluster.environment(), stdin=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            process.kill()
