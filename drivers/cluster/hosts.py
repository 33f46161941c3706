"""Test hosts on one Linux machine: network namespaces, joined by links of limited speed.

Each host has its own name, processes and shared memory, and all share the files. The launcher runs
on one more, `head`. Their network has no way out. All of it vanishes with the process that made it.
It needs root, util-linux and iproute2. To try a program:

    python drivers cluster.hosts --hosts 2 --mbit 500 python -m psimpi.run config.yaml
"""

import argparse
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path

import psutil

from cluster.children import CORES, CROWDED

HEAD, SUBNET = "head", "10.77.0"
_PATH = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/sbin"])
# Each library ignores the other's variables. Ranks of one host still share memory.
_SETTINGS = {
    "OPENBLAS_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    "UCX_TLS": "tcp,self",
    "UCX_NET_DEVICES": "eth0",
    "FI_TCP_IFACE": "eth0",
    "FI_SOCKETS_IFACE": "eth0",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,vader,tcp",
    "OMPI_MCA_btl_tcp_if_include": f"{SUBNET}.0/24",
    "OMPI_MCA_oob_tcp_if_include": f"{SUBNET}.0/24",
    "OMPI_MCA_plm_rsh_no_tree_spawn": "1",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
}


@cache
def obstacle() -> str | None:
    """Say why this machine cannot make hosts, or return None if it can."""
    for program in ("ip", "tc", "unshare", "nsenter"):
        if not shutil.which(program, path=_PATH):
            return f"there is no {program}; install iproute2 and util-linux"
    trial = ["unshare", "--net", "--mount", "--pid", "--fork", "true"]
    if subprocess.run(trial, capture_output=True, check=False).returncode:
        return "this user may not make namespaces"
    return None


@cache
def is_open_mpi() -> bool:
    """Say whether this Python's mpi4py loads Open MPI. Another process asks, as MPI may start."""
    code = "import mpi4py; mpi4py.rc.initialize = False; from mpi4py import MPI;"
    code += "print(MPI.Get_library_version())"
    return "Open MPI" in subprocess.check_output([sys.executable, "-c", code], text=True)


def address(host: str) -> str:
    """Return a host's IP address."""
    return f"{SUBNET}.{254 if host == HEAD else int(host.removeprefix('node'))}"


class Hosts:
    """The running hosts, `names`. Make them with `running_hosts`."""

    def __init__(self, first_processes: dict[str, int], scratch: Path) -> None:
        self._first = first_processes
        self.names = [name for name in first_processes if name != HEAD]
        self._remote_shell = scratch / "remote-shell"
        cases = "".join(
            f'{h}) exec {shlex.join(self._enter(h))} sh -c "$*";;\n' for h in self.names
        )
        self._remote_shell.write_text(
            '#!/bin/sh\nwhile [ "${1#-}" != "$1" ]; do shift; done\nhost=$1\nshift\n'
            f"case $host in\n{cases}esac\nexit 255\n"
        )
        self._remote_shell.chmod(0o755)

    def on(self, host: str, cwd: Path | None = None) -> list[str]:
        """Return the words that run a command on a host."""
        return [*self._enter(host), "env", f"--chdir={cwd or Path.cwd()}"]

    def variables(self, ranks: int = 1) -> dict[str, str]:
        """Return the environment variables under which MPI talks over these links."""
        waiting = CROWDED if ranks > CORES else {}
        return _SETTINGS | waiting | {"OMPI_MCA_plm_rsh_agent": str(self._remote_shell)}

    def mpiexec(self, slots: Sequence[int], cwd: Path | None = None) -> list[str]:
        """Return the words that start slots[i] ranks on host i, under this Python's MPI."""
        places = ",".join(f"{h}:{count}" for h, count in zip(self.names, slots, strict=False))
        own = shutil.which("mpiexec", path=Path(sys.executable).parent)
        if is_open_mpi():
            launcher = own or shutil.which("mpiexec.openmpi") or "mpiexec"
            options = ["--host", places, "--bind-to", "none"]
        else:
            launcher = own or shutil.which("mpiexec.hydra") or "mpiexec"
            options = ["-hosts", places, "-iface", "eth0", "-launcher", "ssh"]
            options += ["-launcher-exec", str(self._remote_shell)]
        return [*self.on(HEAD, cwd), launcher, *options, "-n", str(sum(slots))]

    def python(self, slots: Sequence[int], *arguments: object, timeout: float = 1800) -> str:
        """Run Python on the hosts' ranks, and return what it prints."""
        command = [*self.mpiexec(slots), sys.executable, *map(str, arguments)]
        variables = os.environ | self.variables(sum(slots))
        return subprocess.check_output(command, env=variables, text=True, timeout=timeout)

    def limit(self, mbit: float | None) -> None:
        """Let each host send so many Mbit/s, or with None as much as the machine can."""
        shaper = f"tbf rate {mbit:.0f}mbit burst 256kb latency 100ms" if mbit else "pfifo"
        for host in self.names:
            self.run(host, f"tc qdisc replace dev eth0 root {shaper}")

    def connect(self, host: str, *, connected: bool) -> None:
        """Plug a host's cable in, or pull it at the switch, so that its packets just vanish."""
        self.run(HEAD, f"ip link set {host} {'master eth0' if connected else 'nomaster'}")

    def kill(self, host: str) -> None:
        """Let a host die as in a power cut: nothing on it ends cleanly, or tells its peers."""
        self.connect(host, connected=False)
        psutil.Process(self._first[host]).kill()  # the kernel then kills the others

    def bytes_sent(self, host: str) -> int:
        """Return what a host has put on its link."""
        lines = Path(f"/proc/{self._first[host]}/net/dev").read_text().splitlines()
        return next(int(line.split(":")[1].split()[8]) for line in lines if "eth0:" in line)

    def run(self, host: str, *commands: str) -> None:
        """Run shell commands that must succeed on a host."""
        script = [*self._enter(host), "sh", "-ec", "\n".join(commands)]
        subprocess.run(script, env=os.environ | {"PATH": _PATH}, check=True, timeout=30)

    def _enter(self, host: str) -> list[str]:
        own_processes = ["--pid"] * (host != HEAD)
        spaces = ["--net", "--uts", "--ipc", "--mount", *own_processes]
        return ["nsenter", f"--target={self._first[host]}", *spaces]


@contextmanager
def running_hosts(count: int = 2) -> Iterator[Hosts]:
    """Start the hosts node1, node2, …; on leaving, end them and all that runs on them."""
    if reason := obstacle():
        raise OSError(f"cannot make test hosts: {reason}")
    names = [HEAD, *(f"node{i + 1}" for i in range(count))]
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="hosts-")))
        table = scratch / "hosts"
        table.write_text("127.0.0.1 localhost\n" + "".join(f"{address(h)} {h}\n" for h in names))
        first = {name: stack.enter_context(_first_process(name)) for name in names}
        hosts = Hosts(first, scratch)
        cable = "ip link add {} master eth0 up type veth peer name eth0 netns {}"
        cables = [cable.format(name, first[name]) for name in hosts.names]
        hosts.run(HEAD, "ip link add eth0 type bridge", *cables)
        for name in names:
            hosts.run(
                name,
                f"hostname {name}",
                f"mount --bind {shlex.quote(str(table))} /etc/hosts",
                "mount -t tmpfs tmpfs /dev/shm",
                f"ip address add {address(name)}/24 dev eth0",
                "ip link set eth0 up",
                "ip link set lo up",
            )
        yield hosts


@contextmanager
def _first_process(host: str) -> Iterator[int]:
    """Start the process that keeps a host's namespaces, until its input closes; yield its id."""
    # `head` stays in our PID namespace, since only from there can it enter the others.
    own_processes = ["--pid", "--fork", "--kill-child", "--mount-proc"] * (host != HEAD)
    command = ["unshare", "--net", "--uts", "--ipc", "--mount", *own_processes]
    waiting = ["bash", "-c", "echo; read -r"]  # Bash also reaps the orphans that it inherits
    pipe = subprocess.PIPE
    with subprocess.Popen([*command, *waiting], stdin=pipe, stdout=pipe) as process:
        if not (process.stdout and process.stdout.readline()):
            raise OSError(f"cannot make the namespaces of {host}")
        yield psutil.Process(process.pid).children()[0].pid if own_processes else process.pid


def main() -> int:
    """Run the command line's program as MPI ranks on new hosts."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--hosts", type=int, default=2)
    parser.add_argument("--ranks-per-host", type=int, default=1)
    parser.add_argument("--mbit", type=float, help="each link's speed (default: unlimited)")
    parser.add_argument("program", nargs=argparse.REMAINDER)
    options = parser.parse_args()
    slots = [options.ranks_per_host] * options.hosts
    with running_hosts(options.hosts) as hosts:
        hosts.limit(options.mbit)
        variables = os.environ | hosts.variables(sum(slots))
        return subprocess.call([*hosts.mpiexec(slots), *options.program], env=variables)


if __name__ == "__main__":
    sys.exit(main())
