"""The ranks, cores and memory that a real SLURM gives the scripts of jobs/."""

import pytest

from models.references import a1_psi2
from slurm_jobs import COMPLETED, CONFIG, Job, both_launchers, error_in


@both_launchers
def test_nodes_times_ranks_per_node_all_run_and_each_on_its_own_core(submit, home):
    job = submit("run.sbatch", CONFIG, "matrix.n=100", options=["-N2", "--ntasks-per-node=2"])
    assert job.outcome() == COMPLETED
    assert job.nodes() == ["node1", "node1", "node2", "node2"]
    a, b, c, d = (rank.cpus for rank in sorted(job.ranks()))
    assert a & b == c & d == 0
    assert error_in(home / "results", a1_psi2(100)) < 1e-13


@both_launchers
@pytest.mark.parametrize(
    ("options", "default", "nodes", "restarts"),
    [
        ("--nodes=2 --ntasks-per-node=2", 3, "1122", 0),
        ("--ntasks=1", 3, "1", 0),
        ("", 3, "112", 1),
        ("--exclusive", 2, "11", 0),
    ],
)
def test_plain_sbatch_runs_the_ranks_of_its_options_or_else_the_default(
    cluster, home, options, default, nodes, restarts
):
    # Plain sbatch cannot log under `home`, whose name holds a %.
    checkout, site = (home / "check out").rename(home.parent / "checkout"), home / "my site.sh"
    site.write_text(f"{site.read_text()}default_ranks={default}\n")
    command = ["sbatch", "--parsable", *options.split(), "jobs/run.sbatch", CONFIG, "matrix.n=100"]
    job = Job(cluster, cluster.call(*command, cwd=checkout, PSIMPI_SITE=str(site)), checkout)
    assert job.outcome() == COMPLETED, job.log()
    assert job.nodes() == [f"node{number}" for number in nodes]
    assert job.field("Restarts") == str(restarts)
    assert error_in(checkout / "results", a1_psi2(100)) < 1e-13


@pytest.mark.parametrize(
    ("command", "ranks"),
    [
        ("jobs/submit", 64),
        ("jobs/submit --nodes=4", 64),
        ("jobs/submit --nodes=4 --ntasks-per-node=32", 128),
        ("jobs/submit --nodes=2 --ntasks-per-node=8", 16),
        ("jobs/submit --nodes=4 --ntasks-per-node=32 --ntasks=100", 100),
        ("jobs/submit --ntasks-per-node=16", 64),
        ("sbatch --nodes=4 --ntasks-per-node=32", 128),
        ("sbatch --nodes=2 --ntasks-per-node=8", 16),
        ("sbatch --ntasks=100", 100),
    ],
)
def test_every_script_asks_for_the_ranks_of_the_options_or_else_64(cluster, home, command, ranks):
    checkout = home / "check out"
    scripts = sorted((checkout / "jobs").glob("*.sbatch"))
    asked = [
        Job(cluster, cluster.call(*words, cwd=checkout), checkout).field("NumTasks")
        for words in ([*command.split(), "--parsable", "--partition=large", s] for s in scripts)
    ]
    cluster.drain()
    assert set(asked) == {str(ranks)}


@pytest.mark.parametrize(
    ("launcher", "memory"),
    [("srun", "--mem-per-cpu=700"), ("mpiexec", "--mem-per-cpu=700"), ("srun", "--mem=1400")],
)
def test_the_one_rank_run_of_a_sweep_has_all_the_jobs_memory_on_its_node(submit, memory):
    options = ["--nodes=1", "--ntasks=2", memory]
    job = submit("strong.sbatch", "out", CONFIG, "matrix.n=50", options=options)
    assert job.outcome() == COMPLETED
    assert [rank.megabytes for rank in job.ranks()] == [1400] * 3
