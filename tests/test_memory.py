"""Runs that cannot fit are refused with advice that holds, and the peak is the program's own."""

import re
import sys

import numpy as np
import psutil
import pytest
from mpi4py import MPI

from launching import run_python
from psimpi.errors import InputError
from psimpi.system import cgroups
from psimpi.system.memory import Pool, check_pools, require_room, spell_bytes

GB = 10**9
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="macOS does not enforce ulimit -v")


def job(nodes, ranks_a_node, free, process_limit=None):
    def pools(node, rank):
        yield Pool(node, "node", "the available memory", free)
        if process_limit:
            yield Pool(node, str(rank), "the address-space limit", process_limit, per_process=True)

    return [list(pools(f"n{k}", rank)) for k in range(nodes) for rank in range(ranks_a_node)]


def advice(total, pools):
    with pytest.raises(InputError) as refusal:
        check_pools("the work", total, pools)
    found = re.search(r"(\d+) ranks? on (\d+) such nodes? would do", str(refusal.value))
    return int(found[1]), int(found[2])


def test_ranks_on_one_node_share_its_memory():
    check_pools("the work", 30 * GB, job(4, 1, 10 * GB))
    with pytest.raises(InputError, match=r"needs about 30\.3 GB.* 4 ranks.* leaves 2\.5 GB a rank"):
        check_pools("the work", 30 * GB, job(1, 4, 10 * GB))


def test_one_small_node_is_enough_to_refuse():
    pools = [*job(2, 1, 100 * GB), [Pool("small", "node", "the available memory", GB)]]
    with pytest.raises(InputError, match="on small leaves 1 GB"):
        check_pools("the work", 6 * GB, pools)


def test_the_advised_nodes_are_the_fewest_that_do():
    _, nodes = advice(1000 * GB, job(2, 8, 16 * GB))
    check_pools("the work", 1000 * GB, job(nodes, 8, 16 * GB))
    with pytest.raises(InputError):
        check_pools("the work", 1000 * GB, job(nodes - 1, 8, 16 * GB))


def test_a_limit_on_each_process_is_met_by_more_ranks_on_the_same_node():
    assert advice(9 * GB, job(1, 2, 100 * GB, process_limit=2 * GB)) == (5, 1)


@pytest.mark.mpi
def test_what_fits_each_rank_but_not_their_node_is_refused_on_all():
    world = MPI.COMM_WORLD
    require_room(world, 1000, 8, 4)
    matrices = world.bcast(1.1 * psutil.virtual_memory().total / 8e6)
    with pytest.raises(InputError, match=f"on {world.size} rank"):
        require_room(world, 1000, 8, matrices)


@on_linux
def test_the_address_space_limit_counts():
    script = """
import resource, psutil
from mpi4py import MPI
from psimpi.system.memory import require_room
limit = psutil.Process().memory_info().vms + 200_000_000
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
require_room(MPI.COMM_SELF, 1000, 8, 5)
print("small fits")
require_room(MPI.COMM_SELF, 1000, 8, 30)
"""
    finished = run_python(None, "-c", script)
    assert finished.stdout == "small fits\n"
    assert "address-space limit (ulimit -v)" in finished.stderr


def test_the_peak_is_not_inherited_and_outlasts_the_allocation():
    script = """
from psimpi.system.memory import peak_resident_bytes
before = peak_resident_bytes()
b"x" * 100_000_000
print(before, peak_resident_bytes())
"""
    ballast = np.ones(300_000_000, np.uint8)
    before, after = map(int, run_python(None, "-c", script).stdout.split())
    assert before < ballast.nbytes
    assert 80e6 < after - before < 120e6


def lay_out(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text + "\n")


def test_cgroup_2_limits_are_found_on_ancestors_and_cached_files_count_as_free(tmp_path):
    files = {
        "cgroup": "0::/job/step",
        "mountinfo": f"30 23 0:26 / {tmp_path}/fs rw shared:4 - cgroup2 cgroup2 rw",
        "fs/job/memory.max": "1000",
        "fs/job/memory.current": "700",
        "fs/job/memory.stat": "anon 400\nactive_file 100\ninactive_file 200",
        "fs/job/cpu.max": "250000 100000",
        "fs/job/step/memory.max": "max",
        "fs/job/step/memory.current": "600",
        "fs/job/step/cpu.max": "max 100000",
    }
    lay_out(tmp_path, files)
    assert cgroups.free_memory(tmp_path) == {tmp_path / "fs/job": 600}
    assert cgroups.cpu_quotas(tmp_path) == {tmp_path / "fs/job": 2.5}


def test_cgroup_1_limits_are_found_where_a_container_sees_its_subtree_only(tmp_path):
    files = {
        "cgroup": "4:memory:/docker/ab\n2:cpu,cpuacct:/docker/ab/inner\n0::/",
        "mountinfo": f"36 32 0:33 /docker/ab {tmp_path}/memory rw - cgroup cgroup rw,memory\n"
        f"37 32 0:34 /docker/ab {tmp_path}/cpu rw - cgroup cgroup rw,cpu,cpuacct",
        "memory/memory.limit_in_bytes": "1000",
        "memory/memory.usage_in_bytes": "700",
        "memory/memory.stat": "inactive_file 1\ntotal_inactive_file 50",
        "cpu/cpu.cfs_quota_us": "200000",
        "cpu/cpu.cfs_period_us": "100000",
        "cpu/inner/cpu.cfs_quota_us": "-1",
        "cpu/inner/cpu.cfs_period_us": "100000",
    }
    lay_out(tmp_path, files)
    assert cgroups.free_memory(tmp_path) == {tmp_path / "memory": 350}
    assert cgroups.cpu_quotas(tmp_path) == {tmp_path / "cpu": 2.0}


@pytest.mark.parametrize(
    ("count", "text"), [(12, "12 bytes"), (999_600, "1 MB"), (3.2e12, "3.2 TB")]
)
def test_sizes_are_spelt_in_the_nearest_unit(count, text):
    assert spell_bytes(count) == text
