"""A node dies, or loses its link, in mid-run. The files stay whole, and the other node resumes."""

import pytest

from models.references import a1_psi2
from psimpi.io.checkpoint_manifest import read_manifest
from slurm_cluster import running_cluster, until
from slurm_jobs import (
    BOTH_NODES,
    COMPLETED,
    CONFIG,
    EVERY_STEP,
    LONG,
    LONG_ERROR,
    LONG_N,
    ONE_RANK,
    error_in,
    has_ended,
    report_in,
)


@pytest.fixture
def cluster():
    """A cluster for each test, which soon gives up a silent node."""
    with running_cluster(patience=12) as running:
        yield running


def contents(directory):
    """The bytes of every file that is not hidden, as locks and unfinished results are."""
    paths = [*directory.glob("[!.]*"), *directory.glob("[!.]*/*")]
    return {path.relative_to(directory): path.read_bytes() for path in paths if path.is_file()}


def remove_locks(home):
    for lock in list(home.glob("*/.psimpi*-lock*")):
        lock.unlink()


def require_resumed(job, step, node):
    assert job.outcome() == COMPLETED
    assert job.nodes() == [node]
    assert report_in(job.directory / "results")["resumed_from"] == step
    assert error_in(job.directory / "results", a1_psi2(LONG_N)) < LONG_ERROR
    assert list((job.directory / "saved").iterdir()) == []


# node1 runs the batch script, the launcher and rank 0, which holds the locks.
@pytest.mark.parametrize(
    ("fault", "lost", "launcher"),
    [
        ("dies", "node1", "srun"),
        ("dies", "node2", "mpiexec"),
        ("cut off", "node1", "mpiexec"),
        ("cut off", "node2", "srun"),
    ],
)
def test_a_lost_node_damages_nothing_and_the_other_resumes(cluster, submit, home, fault, lost):
    (other,) = set(BOTH_NODES) - {lost}
    assert submit("run.sbatch", CONFIG, "matrix.n=50", options=ONE_RANK).outcome() == COMPLETED
    earlier = contents(home / "results")
    job = submit("run.sbatch", *LONG, *EVERY_STEP)
    until(lambda: (saved := read_manifest(home / "saved")) and saved.step >= 2, "two steps")
    ranks = job.freeze_ranks()
    assert (job.nodes(), job.field("BatchHost")) == (BOTH_NODES, "node1")

    cluster.hosts.connect(lost, connected=False)
    for rank in ranks:
        rank.resume()
    if fault == "dies":
        cluster.hosts.kill(lost)
    # SLURM ends the ranks that it can reach, and requeues the job to wait for two nodes.
    until(lambda: job.field("JobState") == "PENDING", "SLURM to give up the node")
    cluster.call("scancel", job.number)
    assert job.outcome()[0] == "CANCELLED"
    assert sum(not has_ended(rank) for rank in ranks) == (fault == "cut off")
    assert contents(home / "results") == earlier
    step, saved = read_manifest(home / "saved").step, contents(home / "saved")
    assert step >= 2

    if (fault, lost) == ("cut off", "node1"):  # it still reaches the files, and keeps its locks
        refused = submit("run.sbatch", *LONG, *EVERY_STEP, options=ONE_RANK)
        assert refused.outcome() == ("FAILED", "2:0")
        assert "another psimpi job is using" in refused.log()
        assert (contents(home / "results"), contents(home / "saved")) == (earlier, saved)
        remove_locks(home)
    require_resumed(submit("run.sbatch", *LONG, *EVERY_STEP, options=ONE_RANK), step, other)

    if fault == "cut off":
        result = contents(home / "results")
        cluster.hosts.connect(lost, connected=True)
        # SLURM can take a minute or two to notice that the node is back.
        until(lambda: all(map(has_ended, ranks)), "SLURM to end the rank that was left", 300)
        assert (contents(home / "results"), contents(home / "saved")) == (result, {})


def test_a_run_that_goes_on_out_of_reach_cannot_change_its_successors_files(cluster, submit, home):
    old = submit("run.sbatch", *LONG, *EVERY_STEP, options=[*ONE_RANK, "--nodelist=node1"])
    (old_rank,) = old.freeze_ranks(count=1)
    cluster.hosts.connect("node1", connected=False)
    cluster.call("scancel", old.number)
    remove_locks(home)
    step = read_manifest(home / "saved").step

    new = submit("run.sbatch", *LONG, *EVERY_STEP, options=[*ONE_RANK, "--nodelist=node2"])
    until(lambda: read_manifest(home / "saved").step > step, "the new job's checkpoint")
    (new_rank,) = new.freeze_ranks(count=1)
    saved = contents(home / "saved")
    old_rank.resume()
    until(lambda: has_ended(old_rank), "the old run to end")
    assert (contents(home / "results"), contents(home / "saved")) == ({}, saved)
    until(lambda: "another psimpi job has taken over" in old.log(), "the old run's message", 20)

    new_rank.resume()
    require_resumed(new, step, "node2")
