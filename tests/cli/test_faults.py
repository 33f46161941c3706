"""A fault in a launched job ends every rank, and costs neither the checkpoint nor a result."""

import json
import signal
from pathlib import Path

import numpy as np
import pytest

import launching
from checks.kill_resume import LIMIT, Job, torment
from launching import ROOT, run_python
from models.references import a1_dense, long_psi, relative_error
from psimpi.io import locking
from psimpi.run import main
from shared_directory import contents

COMMAND = [str(ROOT / "config.yaml"), "matrix.n=40", "layout.block=8"]
SAVING = [*COMMAND, "checkpoint.directory=saved", "checkpoint.every=0"]
EARLIER = {"result.npy": b"an earlier result", "report.json": b"its report"}

# The program, in which rank 1 runs a statement when the log reaches a line.
PROGRAM = """
import os, resource, signal, sys, time
from psimpi.cli import signals
from psimpi.cli.console import Console
from psimpi.run import main

def fill_disk():
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))

def wait_for_signal():
    print("waiting", flush=True)
    while not signals.caught():
        time.sleep(0.01)

def say(console, line):
    from mpi4py import MPI
    if {line!r} in line and MPI.COMM_WORLD.rank == 1:
        {statement}

Console.say = say
sys.exit(main())
"""


@pytest.fixture(autouse=True)
def _earlier_results(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("results").mkdir()
    for name, data in EARLIER.items():
        Path("results", name).write_bytes(data)


def check_nothing_is_lost():
    """Resume in this process alone, and return the step."""
    visible = {name: data for name, data in contents(Path("results")).items() if name[0] != "."}
    assert visible == EARLIER
    assert main(SAVING) == 0
    assert relative_error(np.load("results/result.npy"), long_psi(a1_dense(40), 2)) < 1e-14
    assert (sorted(contents(Path("results"))), contents(Path("saved"))) == (sorted(EARLIER), {})
    return json.loads(Path("results/report.json").read_text())["resumed_from"]


@pytest.mark.slow_except("killed")
@pytest.mark.parametrize(
    ("statement", "codes", "words"),
    [
        # MPICH's launcher passes on the signal's number, and Open MPI's adds 128.
        ("os.kill(os.getpid(), signal.SIGKILL)", {9, 137}, ""),
        ("1 / 0", {1}, "rank 1 met a bug"),
        ("fill_disk()", {2}, "from rank 1: File too large (the one of step 3 is kept)"),
    ],
    ids=["killed", "bug", "full disk"],
)
def test_a_fault_on_one_rank_in_the_chain(statement, codes, words):
    program = PROGRAM.format(line="level 3", statement=statement)
    finished = run_python(2, "-c", program, *SAVING, timeout=60)
    assert finished.returncode in codes
    assert finished.stderr.count("psimpi: error:") == bool(words)
    assert words in finished.stderr
    assert check_nothing_is_lost() == 3


@pytest.mark.slow
def test_a_disk_that_fills_under_the_result():
    program = PROGRAM.format(line="s  done", statement="fill_disk()")
    finished = run_python(2, "-c", program, *SAVING, timeout=60)
    assert finished.returncode == 2
    assert "cannot write results/result.npy from rank 1" in finished.stderr
    assert check_nothing_is_lost() > 3


def test_a_second_job_is_refused_and_sigusr1_stops_the_first(capsys, monkeypatch):
    monkeypatch.setattr(locking, "_SECONDS_TO_LET_GO", 0)
    program = PROGRAM.format(line="level 3", statement="wait_for_signal()")
    with launching.started(2, ["-c", program, *COMMAND, "checkpoint.directory=saved"]) as first:
        assert first.stdout.readline() == "waiting\n"
        for second in (COMMAND, [*SAVING, "output.directory=other"]):
            assert main(second) == 2
            assert "another psimpi job is using" in capsys.readouterr().err
        first.send_signal(signal.SIGUSR1)
        assert first.wait(60) == 75
    assert check_nothing_is_lost() == 4


@pytest.mark.slow
def test_without_a_checkpoint_sigterm_ends_the_run():
    program = PROGRAM.format(line="level 3", statement="signal.raise_signal(signal.SIGTERM)")
    assert run_python(2, "-c", program, *COMMAND, timeout=60).returncode in {15, 143}
    assert check_nothing_is_lost() is None


@pytest.mark.slow
def test_kills_at_random_moments(tmp_path):
    (directory := tmp_path / "job").mkdir()
    job = Job(
        launching.mpiexec(), launching.environment(), ["matrix.n=200", "shortcuts=false"], directory
    )
    tally = torment(job, kills=2, seed=0, counts=(1, 2, 3))
    assert len(tally.steps) == 2
    assert max(tally.gaps) <= LIMIT
