import csv
import json
import math
import sys

import numpy as np
import pytest
from matplotlib.image import imread

import psimpi
from launching import run_python
from psimpi.plot.__main__ import main
from psimpi.plot.figures import convergence
from psimpi.plot.history import read
from references import a1_dense, a2_dense
from sparse_models import a2_sparse

RUNS = {
    "paper": lambda: psimpi.psi(a1_dense(6), 3, "paper", 13, report=True),
    "linear start": lambda: psimpi.psi(a1_dense(6), 2, shortcuts=False, report=True),
    "no steps": lambda: psimpi.psi(10 * a2_dense(100), 2, precision="double", report=True),
    "phi": lambda: psimpi.phi(a1_dense(6), 1, report=True),
    "Krylov": lambda: psimpi.psi_multiply(a2_sparse(20), np.ones(400), 1, report=True),
    "empty": lambda: psimpi.psi(np.zeros((0, 0)), 2, report=True),
}
LEVEL = {"level": 0, "kind": "seed", "residuals": [], "updates": []}
REPORT = {
    "format_version": 1,
    "n": 2,
    "ell": 2,
    "function": "psi",
    "method": "paper",
    "error_estimate": None,
    "levels": [LEVEL],
}


def with_level(**fields):
    return json.dumps(REPORT | {"levels": [LEVEL | fields]})


@pytest.fixture
def path(tmp_path):
    (tmp_path / "report.json").write_text(with_level())
    return tmp_path / "report.json"


@pytest.mark.parametrize("name", RUNS)
def test_the_plot_and_its_csv_hold_every_step_of_the_report(name, path):
    report = RUNS[name]()[1]
    path.write_text(report.to_json())
    updates = [u for level in report.levels for u in level.updates]
    assert bool(updates) == (name in ("paper", "linear start"))

    assert main([str(path), "--csv", str(path.with_name("steps.csv"))]) == 0
    assert imread(path.with_name("convergence.png")).min() < 0.5
    rows = csv.DictReader(path.with_name("steps.csv").read_text().splitlines())
    assert [float(row["update"]) for row in rows if row["step"]] == updates
    lines = convergence(read(path)).axes[0].lines
    drawn = [10**y for line in lines[:1] for y in line.get_ydata() if not math.isnan(y)]
    assert drawn == pytest.approx([u for u in updates if u], rel=1e-12, abs=0)


def test_the_conditioning_curves_follow_from_the_norms(path):
    path.write_text(with_level(phi_norm=0.25, psi_norm=32))  # so the condition number is 8
    (level,) = read(path).levels
    assert (level.reciprocal, level.floor) == (0.5, 256 * np.finfo(float).eps / 2)


@pytest.mark.filterwarnings("error")
def test_nulls_zeros_and_the_ends_of_the_doubles_are_drawn(path):
    sizes = [1.7e308, None, 0, 5e-324]
    path.write_text(with_level(residuals=sizes, updates=sizes, phi_norm=1e-300, psi_norm=1e300))
    assert main([str(path)]) == 0


def test_text_in_a_report_is_drawn_as_it_is(path):
    path.write_text(with_level(kind=r"$\nosuch{$ <b>"))
    assert main([str(path), "-o", str(path.with_name("a.svg"))]) == 0
    assert r"$\nosuch{$ &lt;b&gt;" in path.with_name("a.svg").read_text("utf-8")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (None, [], "cannot read"),
        ("", [], "not a report"),
        ("\x93NUMPY", [], "not a report"),
        ("[" * 10**5, [], "not a report"),
        ("[]", [], "not a report"),
        (json.dumps(REPORT | {"format_version": 2}), [], "format_version"),
        (with_level(updates=["1"]), [], "levels.0.updates.0"),
        (with_level(psi_norm=-1), [], "levels.0.psi_norm"),
        (with_level(), ["-o", "a.doc"], "must end in .png"),
        (with_level(), ["-o", "report.json/a.png"], "cannot write"),
        (with_level(), ["--csv", "./report.json"], "different files"),
        (with_level(), ["--colour"], "the usage is"),
    ],
    ids=range(12),
)
def test_a_mistake_gets_one_message(content, options, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    if content is not None:
        (tmp_path / "report.json").write_text(content, "latin-1")
    assert main(["report.json", *options]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert {file.name for file in tmp_path.iterdir()} <= {"report.json"}


def test_without_matplotlib_the_message_names_the_extra(path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert main([str(path)]) == 2
    assert "[plots]" in capsys.readouterr().err


def test_the_command_needs_no_mpi(path):
    path.with_name("mpi4py.py").write_text("raise ImportError")
    done = run_python(None, "-m", "psimpi.plot", path, "-o", "plot.png", cwd=path.parent)
    assert (done.returncode, done.stderr) == (0, "")
    assert path.with_name("plot.png").read_bytes().startswith(b"\x89PNG")
