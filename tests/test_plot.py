import csv
import json
import math
import sys

import numpy as np
import pytest
from matplotlib.image import imread

import psimpi
from launching import run_python
from models.references import a1_dense, a2_dense
from models.sparse_models import a2_sparse
from psimpi.plot.__main__ import main
from psimpi.plot.figures import convergence
from psimpi.plot.history import read
from psimpi.plot.problems import stability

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


def solved(path, noise, share=1.0):
    """Report on a source whose effect is `share` of the final state."""
    A, rng = a2_sparse(10), np.random.default_rng(0)
    u0 = np.ones(100)
    uT = psimpi.phi_combination(A, [u0, 100 * share * u0], t=0.01)
    uT += (noise or 0) * np.linalg.norm(uT) / 20 * rng.standard_normal(100) * (1 + share)
    report = psimpi.problems.constant_source(A, u0, uT, 0.01, noise=noise, report=True)[1]
    path.write_text(report.to_json())
    assert main([str(path), "--csv", str(path.with_name("a.csv"))]) == 0
    assert imread(path.with_name("convergence.png")).min() < 0.5
    return report, np.loadtxt(
        path.with_name("a.csv").read_text().splitlines()[1:] or ["0"], delimiter=","
    )


def curves(path):
    """Return the logarithms that are drawn, by the first word of each label."""
    lines = stability(read(path)).axes[0].lines
    return {line.get_label().split()[0]: line.get_xydata() for line in lines}


def test_a_regularised_run_shows_its_residuals_its_noise_and_its_choice(path):
    report, table = solved(path, 0.01)
    drawn, chosen = (
        curves(path),
        [report.regularization, dict(report.residuals)[report.regularization]],
    )
    assert 10 ** drawn["residual"] == pytest.approx(np.array(report.residuals))
    assert drawn["noise"][:, 1] == pytest.approx(-2)
    assert 10 ** drawn["chosen"][0] == pytest.approx(chosen)
    assert table[:, :2].tolist() == [list(pair) for pair in report.residuals]
    assert table[table[:, 2] == 1, :2].tolist() == [chosen]


def test_an_exact_problem_shows_how_errors_in_its_data_grow(path):
    report, table = solved(path, None)
    assert table[:, 1] == pytest.approx(
        report.error_estimate + report.amplification * table[:, 0], rel=1e-12, abs=0
    )
    assert 10 ** curves(path)["expected"] == pytest.approx(table, rel=1e-12, abs=0)


def test_a_source_below_the_noise_is_said_to_have_no_parameter(path):
    with pytest.warns(psimpi.AccuracyWarning, match="below their noise"):
        solved(path, 0.01, share=0.0)
    assert "no parameter" in stability(read(path)).axes[0].texts[0].get_text()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "fields",
    [
        {"amplification": 0},
        {"amplification": 1.7e308, "error_estimate": 1.7e308},
        {"noise": 5e-324, "residuals": [[1, None]]},
        {"noise": 0.1, "regularization": 2, "residuals": [[1.7e308, 0], [5e-324, 1]]},
    ],
)
def test_a_problem_with_nulls_zeros_and_extremes_is_drawn(fields, path):
    path.write_text(json.dumps(REPORT | fields))
    assert main([str(path), "--csv", str(path.with_name("a.csv"))]) == 0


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
        (json.dumps(REPORT | {"residuals": [[0, 1]]}), [], "residuals.0.0"),
        (with_level(), ["-o", "a.doc"], "must end in .png"),
        (with_level(), ["-o", "report.json/a.png"], "cannot write"),
        (with_level(), ["--csv", "./report.json"], "different files"),
        (with_level(), ["--colour"], "the usage is"),
    ],
    ids=range(13),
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
