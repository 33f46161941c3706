"""The config keys `vectors` and `problem`."""

import json
from importlib.util import find_spec

import numpy as np
import pytest
import scipy.io
from scipy import sparse
from scipy.linalg import expm

from launching import ROOT, run_program, run_python
from models.sparse_models import a2_sparse, laplacian, scipy_phi_multiply, vector_error
from psimpi.backends.mpi import SERIAL
from psimpi.cli.config import load
from psimpi.cli.vector_input import describe_vectors
from psimpi.errors import InputError

CONFIG = ROOT / "config.yaml"
EXAMPLES = ROOT / "examples"


def outcome(finished, directory):
    assert finished.returncode == 0, finished.stderr
    return json.loads((directory / "report.json").read_text())


@pytest.mark.slow
def test_the_examples_solve_what_they_say(tmp_path):
    assert run_python(None, EXAMPLES / "make_vectors.py", cwd=tmp_path).returncode == 0
    results, a = tmp_path / "results", 0.01 * a2_sparse(100)
    finished = run_program(3, EXAMPLES / "vectors.yaml", "checkpoint.directory=c", cwd=tmp_path)
    report = outcome(finished, results / "vectors")
    y, b = np.load(results / "vectors/result.npy"), np.load(results / "b.npy")
    assert y.shape == b.shape
    assert vector_error(scipy_phi_multiply(a, 2, y[:, 1]), b[:, 1]) < 1e-9
    solver = "petsc" if find_spec("petsc4py") else "scipy"
    assert (report["solver"], report["assembler"], report["ranks"]) == (solver, solver, 3)
    is_factored = report["route"] in ("shift and invert", "poles taken out")
    assert ("one of the 3 ranks" in str(report["warnings"])) == (is_factored and solver == "scipy")
    assert "checkpoint is not used" in finished.stderr

    report = outcome(run_program(2, EXAMPLES / "problem.yaml", cwd=tmp_path), results / "problem")
    p, u0, uT = (np.load(results / f"{name}.npy") for name in ("problem/result", "u0", "uT"))
    assert vector_error(u0 + scipy_phi_multiply(a, 1, a @ u0 + 0.01 * p), uT) < 1e-9
    assert (report["function"], report["ell"]) == ("psi", 1)


def test_a_sparse_file_too_large_to_be_dense(tmp_path):
    z = -np.linspace(1, 40, 100_000) * (1 + 0.1j)
    sparse.save_npz(tmp_path / "a.npz", sparse.csr_array(sparse.diags_array(z)))
    scipy.io.savemat(tmp_path / "f.mat", {"f": np.ones(len(z))})
    arguments = [CONFIG, "matrix.file=a.npz", "matrix.scale=2", "problem.kind=from_average"]
    arguments += ["problem.T=0.25", "problem.f=f.mat"]
    planned = run_program(None, *arguments, "--dry-run", cwd=tmp_path)
    assert "route:   Chebyshev" in planned.stdout, planned.stderr
    outcome(run_program(2, *arguments, cwd=tmp_path), tmp_path / "results")
    assert vector_error(np.load(tmp_path / "results/result.npy"), z / 2 / np.expm1(z / 2)) < 1e-10


@pytest.mark.parametrize("name", ["b.npy", "b.csv", "b.mtx"])
def test_complex_times_on_vectors_that_each_rank_gets_a_part_of(tmp_path, name):
    a, b = laplacian(20), np.random.default_rng(0).standard_normal((400, 2))
    sparse.save_npz(tmp_path / "a.npz", a)
    np.save(tmp_path / "b.npy", b)
    np.savetxt(tmp_path / "b.csv", b, delimiter=",", header="u,v", comments="")
    scipy.io.mmwrite(tmp_path / "b.mtx", sparse.coo_array(b), precision=17)
    arguments = [CONFIG, "matrix.file=a.npz", f"vectors={name}", "function=phi", "ell=0"]
    finished = run_program(3, *arguments, "times=[-2i, (1+0.5j), 3]", cwd=tmp_path)
    outcome(finished, tmp_path / "results")
    for t, y in zip([-2j, 1 + 0.5j, 3], np.load(tmp_path / "results/result.npy"), strict=True):
        assert vector_error(y, expm(t * a.toarray()) @ b) < 1e-10


def test_vectors_that_cannot_fit_are_refused_before_they_are_read(tmp_path):
    (tmp_path / "b.mtx").write_text(
        "%%MatrixMarket matrix coordinate real general\n1000000 100000000 1\n1 1 1.0\n"
    )
    failed = run_program(2, CONFIG, "matrix.n=1000000", "vectors=b.mtx", cwd=tmp_path)
    assert (failed.returncode, failed.stderr.count("of memory")) == (2, 1)


def test_a_small_matrix_gives_its_vectors_or_exit_3(tmp_path):
    np.save(tmp_path / "a.npy", np.diag([-1.0, -800.0]))
    np.save(tmp_path / "b.npy", [1, 1j])
    arguments = [CONFIG, "matrix.file=a.npy", "vectors=b.npy", "output.format=mtx"]
    outcome(run_program(3, *arguments, "ell=1", cwd=tmp_path), tmp_path / "results")
    failed = run_program(None, *arguments, "ell=0", cwd=tmp_path)
    assert (failed.returncode, failed.stderr.count("\n")) == (3, 1)
    kept = scipy.io.mmread(tmp_path / "results/result.mtx")
    assert vector_error(kept, np.array([[-1 / np.expm1(-1)], [800j]])) < 1e-14


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["problem.kind=from_average"], "problem.f is missing"),
        (["problem={kind: linear_source, u0: a, uT: b, f: c}"], "problem.f is set, but"),
        (["problem={kind: from_average, f: a, T: 0}"], "problem.T is 0"),
        (["problem={kind: from_average, f: a}", "vectors=b"], "both vectors and problem"),
        (["problem={kind: from_average, f: a}", "times=[0.5j]"], "times must be real"),
        (["vectors=b", "times=[1+j2]"], "an entry of times is 1.j2, but must be a finite number"),
        (["vectors=b", "method=paper"], "use method auto"),
        (["vectors=b.npy"], r"vectors \(b.npy\) holds 3 entries, but the matrix needs 4"),
    ],
)
def test_faults_in_the_config_are_named(overrides, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("b.npy", np.ones(3))
    with pytest.raises(InputError, match=message):
        describe_vectors(SERIAL, load(str(CONFIG), overrides), 4, ())
