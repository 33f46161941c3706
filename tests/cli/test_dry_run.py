import json
import re

import numpy as np
import pytest
from scipy import sparse

from launching import ROOT, run_program
from models.sparse_models import laplacian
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


def test_a_job_far_too_large_for_this_machine_is_described(dry_run, monkeypatch):
    # The program counts its own size, and this process's peak is that of the tests before.
    monkeypatch.setattr("psimpi.cli.dry_run.peak_resident_bytes", lambda: 100 << 20)
    text = dry_run("matrix.n=200000", "method=paper", "--ranks=1024", "--ranks-per-node=100")
    assert "32x32 ranks" in text
    rank, node = map(float, re.search(r"memory: +(\S+) GB a rank, (\S+) GB a node", text).groups())
    one_matrix = 8 * 200_000**2 / 1024 / 1e9
    assert 5 * one_matrix < rank < 16 * one_matrix
    assert node == pytest.approx(100 * rank, rel=0.01)


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ([], "sparse solves at"),
        (["matrix.operator=A2", "matrix.n=4096"], "sparse solves"),
        (["matrix.operator=A2", "matrix.scale=0.01"], "a series of degree"),
        (["matrix.n=256", "matrix.scale=1e-4"], "linear start"),
        (["matrix.file=dense.npy"], "up to 6 doublings"),
    ],
)
def test_the_plan_follows_the_matrix(dry_run, overrides, words):
    np.save("dense.npy", -np.ones((100, 100)))
    assert words in dry_run(*overrides)


CONFIGS = {
    "matrix.n=256": "rational start",
    "matrix.n=256 method=paper": "paper",
    "matrix.n=256 function=phi": "chain",
    "matrix.n=256 ell=0 matrix.scale=1e-6": "chain",
    "matrix.n=256 ell=7": "partial fractions",
    "matrix.n=256 shortcuts=false": "chain",
    "matrix.n=48": "chain",
    "matrix.n=900": "partial fractions",
    "matrix.operator=A2 matrix.n=900 matrix.scale=0.01": "poles taken out",
    "matrix.n=2000 matrix.scale=1e-4 vectors=long.npy times=[1,2]": "Chebyshev",
    "matrix.operator=A2 matrix.n=256": "rational start",
    "matrix.file=shuffled.npy": "rational start",
    "matrix.file=shuffled.npz": "rational start",
    "matrix.file=dense.npy": "quotient",
    "matrix.file=dense.npy vectors=b.npy": "Arnoldi",
    "matrix.n=16 vectors=short.npy precision=extended": "whole function",
    "matrix.n=2000 problem.kind=from_average problem.f=long.npy": "shift and invert",
}


def save_inputs():
    rng = np.random.default_rng(0)
    order = rng.permutation(256)
    shuffled = sparse.csr_array(100 * laplacian(16))[order][:, order]
    sparse.save_npz("shuffled.npz", shuffled)
    np.save("shuffled.npy", shuffled.toarray())
    np.save("dense.npy", rng.standard_normal((256, 256)) / 16 - 3 * np.eye(256))
    np.save("b.npy", rng.standard_normal(256))
    np.save("short.npy", rng.standard_normal(16))
    np.save("long.npy", rng.standard_normal(2000))


def reported_route(directory):
    return json.loads((directory / "results/report.json").read_text())["route"]


@pytest.mark.parametrize(("overrides", "route"), CONFIGS.items())
def test_the_dry_run_names_the_route_that_the_run_reports(dry_run, tmp_path, overrides, route):
    save_inputs()
    assert f"route:   {route}\n" in dry_run(*overrides.split())
    assert main([str(ROOT / "config.yaml"), *overrides.split()]) == 0
    assert reported_route(tmp_path) == route


def test_a_dry_run_on_one_rank_names_the_route_of_three(dry_run, tmp_path):
    save_inputs()
    text = dry_run("matrix.file=shuffled.npy", "--ranks=3")
    finished = run_program(3, ROOT / "config.yaml", "matrix.file=shuffled.npy", cwd=tmp_path)
    assert finished.returncode == 0, finished.stderr
    assert f"route:   {reported_route(tmp_path)}\n" in text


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
