"""The program on `problem.kind: from_sensors`, the tables that loggers save, and the plot."""

import json
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest
import scipy.io
from mpi4py import MPI
from scipy import sparse

from models import sensor_models as models
from models.sparse_models import second_difference, vector_error
from psimpi.errors import InputError
from psimpi.io.reading import Hints, open_readings
from psimpi.plot.__main__ import main as plot
from psimpi.problems import from_sensors
from psimpi.run import main
from shared_directory import shared_directory

N, SENSORS, TIMES = 30, [4, 12, 25], np.array([0.0, 10, 25, 70])
A, X = second_difference(N) / 5, np.linspace(0, 1, N)
COVARIANCE = models.matern(X[:, None], 0.2)
FORWARD = models.propagators(A, None, TIMES, "source")[:, SENSORS]
START = models.propagators(A, None, TIMES, "state")[:, SENSORS] @ X
READINGS = np.round(START + FORWARD @ np.sin(3 * X) + 0.1 * np.cos(np.arange(12)).reshape(4, 3), 2)
READINGS[2, 1] = np.nan
CONFIG = """
matrix: {file: a.npz}
problem: {kind: from_sensors, readings: log.csv, sensors: [4, 12, 25], sigma: 0.1, u0: u0.txt}
"""


def write_inputs(folder):
    sparse.save_npz(folder / "a.npz", A)
    np.save(folder / "prior.npy", COVARIANCE)
    np.savetxt(folder / "u0.txt", X)
    scipy.io.mmwrite(folder / "rows.mtx", sparse.coo_array(np.eye(N)[SENSORS]))
    rows = (",".join(map(str, row)) for row in np.column_stack([TIMES, READINGS]).tolist())
    (folder / "log.csv").write_text("t (s),a,b,c\n" + "\n".join(rows).replace("nan", "") + "\n")
    (folder / "config.yaml").write_text(CONFIG)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(path := shared_directory(tmp_path))
    if MPI.COMM_WORLD.rank == 0:
        write_inputs(path)
    MPI.COMM_WORLD.Barrier()
    return path


@pytest.mark.mpi
@pytest.mark.parametrize("sensors", ["[4, 12, 25]", "rows.mtx"])
def test_the_program_writes_the_posterior(folder, sensors):
    assert main(["config.yaml", "problem.prior=prior.npy", f"problem.sensors={sensors}"]) == 0
    mean, std = models.posterior(FORWARD, READINGS - START, 0.1, COVARIANCE)
    for name, expected in {"result": mean, "std": std, "fitted": START + FORWARD @ mean}.items():
        assert vector_error(np.load(folder / "results" / f"{name}.npy"), expected) < 1e-7


@pytest.mark.parametrize("form", ["npy", "mtx", "mat", "petsc"])
def test_the_plot_and_its_numbers(folder, form):
    assert main(["config.yaml", f"output.format={form}", "problem.bounds=[0, null]"]) == 0
    assert json.loads((folder / "results/report.json").read_text())["sigma"] == 0.1
    assert plot(["results/report.json", "--csv", "fit.csv"]) == 0
    assert (folder / "results/convergence.png").read_bytes().startswith(b"\x89PNG")
    _, value, std = np.loadtxt("fit.csv", delimiter=",", skiprows=1).T
    assert value.min() >= 0
    fit = from_sensors(A, SENSORS, TIMES, READINGS, sigma=0.1, u0=X, bounds=(0, None))
    assert vector_error(value, fit.value) < 1e-5
    assert vector_error(std, fit.std) < 1e-5


def test_the_dry_run_names_the_work(folder, capsys):
    assert main(["config.yaml", "--dry-run"]) == 0
    assert "3 sensors at 4 times" in capsys.readouterr().out
    assert not (folder / "results").exists()


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("problem.sensors=[4, 12]", "problem.sensors has 2 sensors"),
        ("problem.sensors=[4, 12, 30]", "outside the matrix"),
        ("problem.sigma=-1", "must be finite and positive"),
        ("problem.bounds=[1, 0]", "crossed"),
        ("problem.T=3", "the readings have their times"),
        ("problem.unknown=state", "belongs to unknown: source"),
        ("problem.readings=", "problem.readings is missing"),
        ("problem.kind=constant_source", "only from_sensors takes it"),
    ],
)
def test_a_bad_config_gets_one_line(folder, capsys, override, message):
    assert main(["config.yaml", override]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (folder / "results/result.npy").exists()


EXPECTED = [[0, 1.5, np.nan], [30, np.nan, np.nan], [90, 2.25, -3]]
TABLES = {
    "plain": "0,1.5,\n30,,\n90,2.25,-3\n",
    "spaces": "# t a b\n0 1.5 NaN\n30 nan NA\n90 2.25 -3\n",
    "tabs": "Run 7\ntime\t12\t57\ns\tK\tK\n0\t1.5\t\n30\n90\t2.25\t-3\n\nEnd of log\n",
    "semicolons": "Zeit;T1;T2\n0;1,5;---\n30;#N/A;\n90;2,25;-3\n",
    "pandas": ",time,a,b\n0,0,1.5,\n1,30,,\n2,90,2.25,-3\n",
    "pandas without names": "0,1,2\n0.0,1.5,\n30.0,,\n90.0,2.25,-3\n",
    "notes": "t,a,state,b\n0,1.5,ok,\n30,,lost,\n90,2.25,ok,-3\n",
    "ISO": 'TIMESTAMP,RECORD,a,b\n"2025-12-31 23:59:00",7,1.5,NAN\n"2025-12-31 23:59:30",8,,\n'
    '"2026-01-01 00:00:30",9,2.25,-3\n',
    "zones": "when,a,b\n2025-03-30T01:59:00+01:00,1.5,\n2025-03-30T00:59:30Z,,\n"
    "2025-03-30T03:00:30+02:00,2.25,-3\n",
    "date and time": "Datum;Uhrzeit;a;b\n01.02.2025;23:59:00;1,5;\n01.02.2025;23:59:30;;\n"
    "02.02.2025;00:00:30;2,25;-3\n",
    "American": '"#","Date Time",a,b\n1,03/13/25 11:59:00 AM,1.5,\n2,03/13/25 11:59:30 AM,,\n'
    "3,03/13/25 12:00:30 PM,2.25,-3\n",
    "a clock": "8:00:00 1.5 -\n8:00:30 - -\n8:01:30 2.25 -3\n",
}


def read(path, start=None, **hints):
    return open_readings(str(path), Hints(**{"order": 2} | hints), start).whole()


@pytest.mark.parametrize("name", TABLES)
def test_a_loggers_table(name, tmp_path):
    (path := tmp_path / "log.csv").write_text(TABLES[name])
    np.testing.assert_array_equal(read(path), EXPECTED)


@pytest.mark.parametrize("has_dates", [False, True])
def test_a_workbook_with_empty_cells(tmp_path, has_dates):
    book, noon = openpyxl.Workbook(), datetime.fromisoformat("2025-05-01 12:00")
    book.active.append(["when", "left", "right"])
    for t, *row in EXPECTED:
        when = noon + timedelta(seconds=t) if has_dates else t
        book.active.append([when, *(None if np.isnan(x) else x for x in row)])
    book.save(tmp_path / "log.xlsx")
    np.testing.assert_array_equal(read(tmp_path / "log.xlsx"), EXPECTED)


def test_a_start_and_a_choice_of_columns(tmp_path):
    (path := tmp_path / "log.csv").write_text(TABLES["ISO"])
    table = read(path, "2025-12-31 23:58", order=1, columns=("b",))
    np.testing.assert_array_equal(table, [[60, np.nan], [90, np.nan], [150, -3]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,a,b\n0,1,2\n1,1.5x,2\n2,1,2\n", "line 3: cell 2 is '1.5x'"),
        ("t,a,b\n0,1,2\n,1,2\n2,1,2\n", "line 3: the row has no time"),
        ("t,a,b\n0s,1,2\n1,1,2\n2,1,2\n", "line 2: cell 1 is '0s'"),
        ("0 1 2.5\n1 2\n2 1 2\n", "line 2: the row is short"),
        ("01/02/2025 10:00,1,2\n02/02/2025 10:00,1,2\n", "the day or with the month"),
        ("t,a,b,c\n0,1,2,3\n", "problem.sensors has 2 sensors"),
        ("t,a,b\n", "no table of numbers"),
    ],
)
def test_a_faulty_table_is_refused_by_its_line(tmp_path, text, message):
    (path := tmp_path / "log.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read(path)
