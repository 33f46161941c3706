"""The program on the paper's operator and on the public matrices, against independent values."""

import json

import numpy as np
import pytest
import scipy.io
import scipy.linalg

from checks.accuracy import LONG_FLOATS_UP_TO, measure, read
from launching import ROOT, run_program
from models.references import a1_psi2, long_functions, relative_error, scipy_psi_error

LEFT = ["bfw62b.petsc", "building.mat", "heat.mat", "iss.mat", "pde.mat"]
RIGHT = ["bfw62a.petsc", "rdb200.petsc"]


def run(directory, *overrides):
    finished = run_program(
        2, ROOT / "config.yaml", f"output.directory={directory}", *overrides, timeout=300
    )
    assert finished.returncode == 0, finished.stderr
    return np.load(directory / "result.npy"), json.loads((directory / "report.json").read_text())


def test_the_root_config_gives_psi_2_of_a1(tmp_path):
    value, report = run(tmp_path)
    assert relative_error(value, a1_psi2(1024)) <= 1e-14
    assert report["error_estimate"] < 1e-10


@pytest.mark.slow
def test_the_papers_method_gives_it_to_the_accuracy_of_its_seeds(tmp_path):
    value, report = run(tmp_path, "method=paper")
    error = relative_error(value, a1_psi2(1024))
    assert report["scaling"] == 19
    assert error <= min(1e-8, 10 * report["error_estimate"])


@pytest.mark.shared
@pytest.mark.parametrize("name", LEFT + RIGHT)
def test_a_small_public_matrix_against_long_floats(name, shared_matrices, tmp_path):
    a = read(shared_matrices / name)
    assert len(a) <= LONG_FLOATS_UP_TO
    pick = ["matrix.variable=A"] if name.endswith(".mat") else []
    for ell in (1, 2):
        value, report = run(tmp_path, f"matrix.file={shared_matrices / name}", f"ell={ell}", *pick)
        error = relative_error(value, long_functions(a, 3).psi(ell))
        assert error <= (1e-14 if name in LEFT else 1e-10) or error <= 10 * scipy_psi_error(a, ell)
        assert error <= 100 * report["error_estimate"]
    for function, ell in [("psi", 3), ("phi", 1), ("phi", 2), ("phi", 3)]:
        found = measure(a, function, ell, left=name in LEFT)
        assert found.error <= min(found.allowed, 100 * found.estimate), (function, ell)


@pytest.mark.shared
@pytest.mark.parametrize(("name", "scale"), [("gr_30_30.mtx", -1), ("orsirr_1.mtx", 1)])
def test_a_large_public_matrix_against_scipy(name, scale, shared_matrices, tmp_path):
    a = scale * scipy.io.mmread(shared_matrices / name).toarray()
    n = len(a)
    augmented = np.eye(3 * n, k=n)
    augmented[:n, :n] = a
    phis = np.hsplit(scipy.linalg.expm(augmented)[:n], 3)
    for ell in (1, 2):
        overrides = f"matrix.file={shared_matrices / name}", f"matrix.scale={scale}", f"ell={ell}"
        assert relative_error(run(tmp_path, *overrides)[0], np.linalg.inv(phis[ell])) <= 1e-9
