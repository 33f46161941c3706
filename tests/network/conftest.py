"""Three test hosts for each module here, and a way to run Python on them."""

import subprocess
import sys

import pytest

import launching
from cluster.children import CROWDED
from cluster.hosts import running_hosts


@pytest.fixture(scope="module")
def hosts():
    with running_hosts(3) as running:
        yield running


@pytest.fixture
def on_hosts(hosts, tmp_path):
    """Run `python arguments` in tmp_path, with slots[i] ranks on host i; return its output."""

    def run(slots, *arguments, code=0):
        done = subprocess.run(
            [*hosts.mpiexec(slots, tmp_path), sys.executable, *map(str, arguments)],
            env=launching.environment(hosts.variables() | CROWDED),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=launching.TIME_LIMIT,
            check=False,
        )
        assert done.returncode == code, done.stdout + done.stderr
        return done

    return run
