"""The scripts of jobs/ on a real SLURM, with the MPI of this Python. `make test-slurm` runs it."""

import csv
import signal

import pytest

from models.references import a1_psi2, a2_dense, long_psi
from psimpi.io.checkpoint_manifest import MANIFEST_NAME
from slurm_cluster import until
from slurm_jobs import (
    AWKWARD,
    BOTH_NODES,
    COMPLETED,
    CONFIG,
    EVERY_STEP,
    LONG,
    LONG_ERROR,
    LONG_N,
    ONE_RANK,
    Job,
    both_launchers,
    error_in,
    has_ended,
    report_in,
    thaw_when_signalled,
)


@both_launchers
def test_the_time_limit_warning_leads_to_a_requeue_and_the_right_result(submit, home):
    # SLURM looks every 30 s and warns early rather than late: here 10 to 40 s after the start.
    options = ["--time=2", "--signal=B:USR1@80"]
    job = submit("run.sbatch", *LONG, *EVERY_STEP, f"output.directory={AWKWARD}", options=options)
    thaw_when_signalled(job.freeze_ranks(), signal.SIGUSR1)

    assert job.outcome() == COMPLETED
    starts = 1 + int(job.field("Restarts"))
    assert starts >= 2
    assert job.nodes() == sorted(BOTH_NODES * starts)
    assert (job.field("Partition"), job.field("Account")) == ("chosen", "physics")
    for line in ("start 1,", "stopped by SIGUSR1 with step", "start 2,"):
        assert line in job.log()
    report = report_in(home / AWKWARD)
    assert report["ranks"] == 2
    assert report["resumed_from"] >= 1
    error = error_in(home / AWKWARD, a1_psi2(LONG_N))
    print(f"resumed from step {report['resumed_from']}, error {error:.1e}")
    assert error < LONG_ERROR


@both_launchers
def test_a_cancelled_job_stays_cancelled_and_a_new_one_resumes_it(submit, cluster, home):
    job = submit("run.sbatch", *LONG, *EVERY_STEP)
    until((home / "saved" / MANIFEST_NAME).exists, "a checkpoint")
    cluster.call("scancel", job.number)
    assert job.outcome()[0] == "CANCELLED"
    assert job.field("Restarts") == "0"
    assert "not requeued, as the job is being ended" in job.log()

    again = submit("run.sbatch", *LONG, *EVERY_STEP, options=[*ONE_RANK, "--cpus-per-task=2"])
    assert again.outcome() == COMPLETED
    report = report_in(home / "results")
    assert report["ranks"] == 1
    assert report["resumed_from"] >= 1
    assert report["warnings"] == []  # as there would be with two threads on one core
    assert error_in(home / "results", a1_psi2(LONG_N)) < LONG_ERROR


@both_launchers
def test_bad_input_fails_the_job_with_its_code_and_message(submit):
    job = submit("run.sbatch", CONFIG, "metod=paper")
    assert job.outcome() == ("FAILED", "2:0")
    assert "did you mean method?" in job.log()


@both_launchers
def test_a_killed_rank_ends_the_job(submit):
    job = submit("run.sbatch", *LONG, *EVERY_STEP)
    victim, survivor = job.freeze_ranks()
    survivor.resume()
    victim.kill()
    assert job.outcome()[0] == "FAILED"
    assert job.field("Restarts") == "0"
    assert has_ended(survivor)


def test_the_paper_job_goes_on_with_the_experiment_that_was_stopped(submit, cluster, home):
    job = submit("paper.sbatch", AWKWARD, "matrix.n=256", "checkpoint.every=0")
    ranks = job.freeze_ranks(f"{AWKWARD}/A2/checkpoint")
    cluster.call("scancel", "--batch", "--signal=USR1", job.number)
    thaw_when_signalled(ranks, signal.SIGUSR1)

    assert job.outcome() == COMPLETED
    assert job.log().count("psi_2 of A1") == 1
    assert job.nodes() == sorted(BOTH_NODES * 3)
    assert report_in(home / AWKWARD / "A2")["resumed_from"] >= 1
    for name, reference in (("A1", a1_psi2(256)), ("A2", long_psi(a2_dense(256), 2))):
        assert report_in(home / AWKWARD / name)["method"] == "paper"
        assert error_in(home / AWKWARD / name, reference) < 1e-7


def test_figure_5_is_drawn_from_a_run_on_both_nodes(submit, home):
    job = submit("figure5.sbatch", AWKWARD, "matrix.n=64")
    assert job.outcome() == COMPLETED
    assert job.nodes() == BOTH_NODES
    assert error_in(home / AWKWARD, long_psi(a2_dense(64), 2)) < 1e-7
    assert (home / AWKWARD / "figure5.png").read_bytes().startswith(b"\x89PNG")
    with (home / AWKWARD / "figure5.csv").open() as file:
        last = list(csv.DictReader(file))[-1]
    assert float(last["residual"]) < 1e-7


@pytest.mark.parametrize(
    ("script", "arguments", "orders", "launcher"),
    [
        ("strong.sbatch", [CONFIG, "matrix.n=100"], (100, 100), "srun"),
        ("weak.sbatch", ["100", CONFIG], (100, 144), "mpiexec"),
    ],
)
def test_a_sweep_runs_each_rank_count_and_leaves_a_table(submit, home, script, arguments, orders):
    job = submit(script, AWKWARD, *arguments)
    assert job.outcome() == COMPLETED
    assert sorted(rank.node for rank in job.ranks()[1:]) == BOTH_NODES
    rows = (home / AWKWARD / "table.md").read_text().splitlines()[2:]
    for ranks, n, row in zip((1, 2), orders, rows, strict=True):
        assert row.startswith(f"| {ranks} | 1x{ranks} | {n} |")
        assert error_in(home / AWKWARD / f"ranks-{ranks}", a1_psi2(n)) < 1e-13


@pytest.mark.parametrize(
    ("name", "program", "log"),
    [("check out", "sbatch", "psimpi-{}.log"), ("back\\slash 5%j", "jobs/submit", "psimpi.log")],
    ids=["plain sbatch", "a backslash in the path"],
)
def test_a_job_runs_from_the_checkout_with_its_own_site_file(cluster, home, name, program, log):
    checkout = (home / "check out").rename(home.parent / name)
    with (checkout / "jobs" / "site.sh").open("a") as site:
        site.write((home / "my site.sh").read_text())
    options = ["--parsable", "--nodes=2", "--ntasks=2"]
    command = [program, *options, "jobs/run.sbatch", CONFIG, "matrix.n=50"]
    job = Job(cluster, cluster.call(*command, cwd=checkout), checkout)
    assert job.outcome() == COMPLETED
    assert job.nodes() == BOTH_NODES
    assert "wrote results/result.npy" in (checkout / log.format(job.number)).read_text()
    assert error_in(checkout / "results", a1_psi2(50)) < 1e-13
