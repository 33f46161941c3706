"""What programs and stored files may rely on. Add to these lists; never take from them."""

import dataclasses
import inspect
import json
import typing
from operator import attrgetter

import numpy as np
import pytest
from pydantic import BaseModel

import psimpi
from launching import ROOT
from models.references import a2_dense, long_psi, relative_error
from psimpi.cli.config import Config
from psimpi.plot.__main__ import main as plot_command
from psimpi.plot.history import read
from psimpi.run import main

STORED = ROOT / "tests/stored"
_DENSE = (
    "(A, ell, method='auto', degree=7, *, theta=4.0, "
    "shortcuts=True, precision='auto', tol=None, report=False, progress=False)"
)
_LAST = "tol=1e-10, report=False, progress=False"
_FRECHET = "(A, E, ell, *, b=None, t=1.0, tol=None, report=False, progress=False)"
SIGNATURES = {
    "psi": _DENSE,
    "phi": _DENSE,
    "psi_multiply": "(A, b, ell, *, t=1.0, tol=1e-10, report=False, progress=False)",
    "phi_multiply": "(A, b, ell, *, t=1.0, tol=1e-10, report=False, progress=False)",
    "problems.from_average": f"(A, f, T, *, times=None, noise=None, {_LAST})",
    "problems.constant_source": f"(A, u0, uT, T, *, noise=None, {_LAST})",
    "problems.linear_source": f"(A, u0, uT, T, *, noise=None, {_LAST})",
    "problems.source": f"(A, u0, uT, T, profile, *, breaks=(), noise=None, {_LAST})",
    "problems.periodic": f"(A, p, T, profile, *, breaks=(), times=None, {_LAST})",
    "problems.initial_state": f"(A, uT, T, *, noise, {_LAST})",
    "problems.from_sensors": "(A, sensors, times, readings, *, unknown='source', sigma=None, "
    "u0=None, profile=None, breaks=(), bounds=None, prior='smooth', progress=False)",
    "psi_frechet": _FRECHET,
    "phi_frechet": _FRECHET,
    "psi_gradient": f"(A, w, b, ell, *, t=1.0, {_LAST})",
    "phi_gradient": f"(A, w, b, ell, *, t=1.0, {_LAST})",
    "Fit": "(value, std, fitted, sigma, report)",
    "Operator": "(A, mass=None, *, solve=None)",
    "phi_combination": "(A, vectors, *, t=1.0, tol=1e-10, report=False, progress=False)",
    "Operator.destroy": "(self)",
    "Grid": "(comm=None, shape=None)",
    "Grid.destroy": "(self)",
    "DistMatrix.from_numpy": "(a, grid=None, block=None)",
    "DistMatrix.zeros": "(shape, dtype=<class 'float'>, grid=None, block=None)",
    "DistMatrix.to_numpy": "(self, root=0)",
    "DistMatrix.norm": "(self, ord=inf)",
    "DistMatrix.shifted": "(self, shift)",
    "DistMatrix.diagonal": "(self)",
    "DistMatrix.adjoint": "(self)",
    "Report.to_json": "(self)",
}
CONFIG_KEYS = """
    matrix.operator matrix.n matrix.file matrix.variable matrix.scale function ell method shortcuts
    precision pade.degree pade.theta layout.grid layout.block output.directory output.format
    checkpoint.directory checkpoint.every vectors tol
    matrix.mass matrix.mass_variable times problem.kind problem.T problem.f problem.u0 problem.uT
    problem.p problem.profile problem.noise columns sheet decimal matrix.format matrix.index_base
    problem.breaks problem.readings problem.sensors problem.unknown problem.sigma problem.bounds
    problem.prior problem.start
"""
REPORT_KEYS = """
    format_version n ell function method precision ranks grid block assembler scaling products
    seconds error_estimate peak_bytes_per_rank levels resumed_from warnings solver steps route
    matvecs amplification regularization noise residuals sigma files
"""


def test_the_public_names():
    exceptions = {"InputError", "NumericalError", "AccuracyWarning"}
    assert set(psimpi.__all__) == {name.split(".")[0] for name in SIGNATURES} | exceptions
    assert issubclass(psimpi.InputError, ValueError)
    assert issubclass(psimpi.NumericalError, ArithmeticError)


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_signature(name):
    parameters = inspect.signature(attrgetter(name)(psimpi)).parameters.values()
    bare = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
    assert str(bare) == SIGNATURES[name]


def test_a_sequence_of_orders_gives_a_list_and_one_report():
    values, report = psimpi.phi([[0]], [2, 0], report=True)
    assert type(values) is list
    assert ([x.tolist() for x in values], report.ell) == ([[[0.5]], [[1]]], 2)
    assert psimpi.psi([[0]], []) == []


def test_the_attributes_and_operators_of_a_matrix():
    with psimpi.Grid() as grid:
        assert (grid.shape, grid.rank, grid.size) == ((1, 1), 0, 1)
        A = psimpi.DistMatrix.from_numpy([[1, 2]], grid, 4)
        assert (A.shape, A.dtype, A.grid, A.block) == ((1, 2), np.float64, grid, 4)
        assert (A.rows.tolist(), A.cols.tolist(), A.local.tolist()) == ([0], [0, 1], [[1, 2]])
        assert ((3 * A - A / 2 + A) @ A.adjoint() @ [2]).tolist() == [35]


def keys(model):
    for name, field in model.model_fields.items():
        kinds = (field.annotation, *typing.get_args(field.annotation))
        sections = [kind for kind in kinds if isinstance(kind, type(BaseModel))]
        yield from (f"{name}.{key}" for key in keys(sections[0])) if sections else [name]


def test_the_config_keys():
    assert set(keys(Config)) == set(CONFIG_KEYS.split())


def test_the_report_keys():
    assert {field.name for field in dataclasses.fields(psimpi.Report)} == set(REPORT_KEYS.split())


def test_the_flags(capsys):
    assert main(["--help"]) == 0
    flags = {"--version", "--example", "--check", "--dry-run", "--ranks", "--ranks-per-node"}
    assert flags <= set(capsys.readouterr().out.split())


def test_the_flags_of_the_plot(tmp_path):
    report, image, table = STORED / "report-format-1.json", tmp_path / "a.svg", tmp_path / "a.csv"
    for flag in ("-o", "--output"):
        assert plot_command([str(report), flag, str(image), "--csv", str(table)]) == 0
    assert sorted(tmp_path.iterdir()) == [table, image]


def test_a_stored_config_runs_and_its_report_keeps_its_shape(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main([str(STORED / "config-format-1.yaml")]) == 0
    assert relative_error(np.load("results/result.npy"), long_psi(a2_dense(4) / 2, 2)) < 1e-14
    old = json.loads((STORED / "report-format-1.json").read_text())
    new = json.loads((tmp_path / "results/report.json").read_text())
    for before, after in [
        (old, new),
        (old["seconds"], new["seconds"]),
        (old["levels"][-1], new["levels"][-1]),
    ]:
        assert all(type(after[key]) is type(value) for key, value in before.items())


def test_a_stored_report_opens_whole():
    path = STORED / "report-format-1.json"
    histories = [level["updates"] for level in json.loads(path.read_text())["levels"]]
    assert [list(level.updates) for level in read(path).levels] == histories
