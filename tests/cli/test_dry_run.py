import re

import numpy as np
import pytest

from launching import ROOT
from psimpi.run import main


@pytest.fixture
def dry_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        assert main([str(ROOT / "config.yaml"), "--dry-run", *arguments]) == 0
        assert not (tmp_path / "results").exists()
        return capsys.readouterr().out

    return run


def test_the_papers_plan_has_the_papers_scaling(dry_run):
    assert "19 doublings" in dry_run("method=paper")


def test_a_job_far_too_large_for_this_machine_is_described(dry_run):
    text = dry_run("matrix.n=200000", "method=paper", "--ranks=1024", "--ranks-per-node=100")
    assert "32x32 ranks" in text
    rank, node = map(float, re.search(r"memory: +(\S+) GB a rank, (\S+) GB a node", text).groups())
    one_matrix = 8 * 200_000**2 / 1024 / 1e9
    assert 5 * one_matrix < rank < 16 * one_matrix
    assert node == pytest.approx(100 * rank, rel=0.01)


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ([], "rational start"),
        (["matrix.operator=A2", "matrix.n=4096"], "sparse solves"),
        (["matrix.operator=A2", "matrix.scale=0.01"], "linear start"),
        (["matrix.file=dense.npy"], "up to 6 doublings"),
    ],
)
def test_the_plan_follows_the_matrix(dry_run, overrides, words):
    np.save("dense.npy", -np.ones((100, 100)))
    assert words in dry_run(*overrides)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--ranks", "4"], "goes with --dry-run"),
        (["--dry-run", "--ranks", "0"], "positive"),
        (["--dry-run", "--ranks", "6", "layout.grid=[2, 2]"], "needs 4 ranks"),
        (["--dry-run", "matrix.n=100000000"], "no cluster"),
    ],
)
def test_a_bad_question_is_refused(arguments, cause, capsys):
    assert main([str(ROOT / "config.yaml"), *arguments]) == 2
    assert cause in capsys.readouterr().err
