"""The program stops for a signal, resumes by the same command, and refuses what is not its own."""

import json
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

from launching import ROOT
from models.references import a1_dense, a2_dense, long_psi, relative_error
from psimpi.cli import job
from psimpi.cli.console import Console
from psimpi.run import main
from shared_directory import contents, shared_directory

WORLD = MPI.COMM_WORLD
COMMAND = [str(ROOT / "config.yaml"), "matrix.n=6", "checkpoint.directory=saved"]
PAPER = ["method=paper", "pade.degree=12"]


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(shared_directory(tmp_path))


def run(*overrides, on=None, do=lambda: signal.raise_signal(signal.SIGUSR1)):
    """Run the program, and let the last rank `do` something on a line of the log with `on`."""
    say = Console.say

    def saying(console, line):
        say(console, line)
        if on and on in line and WORLD.rank == WORLD.size - 1:
            do()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Console, "say", saying)
        return main([*COMMAND, *overrides])


def check_result(resumed_from, directory="results"):
    assert json.loads(Path(directory, "report.json").read_text())["resumed_from"] == resumed_from
    assert relative_error(np.load(f"{directory}/result.npy"), long_psi(a1_dense(6), 2)) < 1e-14


def files():
    return {path: path.read_bytes() for path in Path("saved").rglob("*") if path.is_file()}


@pytest.mark.mpi
def test_a_signal_to_one_rank_stops_all_and_the_same_command_resumes(here, capfd):
    assert run("layout.block=1", on="level 1") == 75
    (message,) = "".join(WORLD.allgather(capfd.readouterr().err)).splitlines()
    assert "stopped by SIGUSR1 with step 2 saved in saved" in message
    assert contents(Path("results")) == {}
    assert run("layout.block=2", f"layout.grid=[{WORLD.size},1]") == 0
    check_result(2)
    WORLD.Barrier()
    assert contents(Path("saved")) == {}


def test_one_directory_serves_both_and_keys_without_effect_may_change(here):
    both = [*PAPER, "output.directory=saved"]
    assert run(*both, "output.format=mtx", on="level 2") == 75
    assert run(*both, "checkpoint.every=0", "precision=double") == 0
    check_result(3, "saved")
    assert sorted(contents(Path("saved"))) == ["report.json", "result.npy"]


def test_a_signal_before_the_first_step_stops_at_once_and_keeps_the_checkpoint(here, monkeypatch):
    assert run(on="level 1") == 75
    before, load = files(), job.load
    monkeypatch.setattr(job, "load", lambda *a: signal.raise_signal(signal.SIGTERM) or load(*a))
    assert run() == 75
    assert files() == before


def test_a_signal_after_the_last_step_lets_the_run_finish(here, capsys):
    handler = signal.getsignal(signal.SIGUSR1)
    assert run(on="s  done") == 0
    check_result(None)
    assert signal.getsignal(signal.SIGUSR1) == handler
    done, total = capsys.readouterr().out.splitlines()[-2].split()[0].strip("[]").split("/")
    assert done == total


@pytest.mark.parametrize(("every", "saves"), [(0, True), (1e6, False)])
def test_every_says_whether_a_step_is_saved(here, every, saves):
    seen = []
    look = Path("saved/checkpoint.psimpi").exists
    assert run(f"checkpoint.every={every}", on="level 1", do=lambda: seen.append(look())) == 0
    assert seen == [saves]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("ell=1", "ell is 2 there, but 1 here"),
        ("function=phi", "function is psi there"),
        ("method=auto", "method is paper there"),
        ("pade.degree=11", "pade.degree is 12 there"),
        ("pade.theta=3", "pade.theta is 4.0 there"),
        ("shortcuts=false", "shortcuts is true there"),
        ("matrix.n=7", "order of the matrix is 6 there"),
        ("matrix.scale=1.0000000000000002", "hash of the scaled matrix"),
    ],
)
def test_another_problems_checkpoint_is_refused_and_kept(here, capsys, change, words):
    assert run(*PAPER, on="level 1") == 75
    before = files()
    capsys.readouterr()
    assert run(*PAPER, change) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert "the checkpoint in saved belongs to another problem" in message
    assert words in message
    assert files() == before


def test_work_with_all_digits_serves_any_tol_but_not_the_reverse(here, capsys):
    assert run("tol=1e-4", on="level 1") == 75
    assert run() == 2
    assert "tol is 0.0001 there" in capsys.readouterr().err
    assert run("tol=1e-4") == 0
    error = relative_error(np.load("results/result.npy"), long_psi(a1_dense(6), 2))
    assert error < json.loads(Path("results/report.json").read_text())["error_estimate"] < 1e-4

    assert run(on="level 1") == 75
    assert run("tol=1e-15") == 0
    check_result(2)


def test_a_result_that_cannot_be_published_keeps_the_checkpoint(here):
    obstacle = Path("results/result.npy")
    assert run("checkpoint.every=0", on="s  done", do=obstacle.mkdir) == 2
    assert Path("saved/checkpoint.psimpi").is_file()


@pytest.mark.petsc
def test_scipy_resumes_what_petsc_assembled(here, monkeypatch):
    assert run(on="level 1") == 75
    monkeypatch.setenv("PSIMPI_PETSC", "off")
    assert run() == 0
    assert json.loads(Path("results/report.json").read_text())["assembler"] == "scipy"
    check_result(2)


@pytest.mark.parametrize(("name", "overrides"), [("auto", []), ("paper", PAPER)])
def test_a_stored_checkpoint_of_format_1_resumes(here, name, overrides):
    """Three ranks wrote these, and were stopped by SIGUSR1. 𝒜₂ is exact on every machine."""
    shutil.copytree(ROOT / "tests/stored/checkpoint-format-1" / name, "saved")
    assert run("matrix.operator=A2", "matrix.n=4", *overrides) == 0
    assert json.loads(Path("results/report.json").read_text())["resumed_from"] == 2
    assert relative_error(np.load("results/result.npy"), long_psi(a2_dense(4), 2)) < 1e-14
