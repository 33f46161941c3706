"""The program on files as people save them. A is diagonal, so ψ₁(A) has z/(eᶻ − 1) there."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from mpi4py import MPI
from scipy.linalg import eigh

from launching import run_program
from models.references import relative_error
from psimpi.io.reading import Hints, open_square
from psimpi.run import main
from shared_directory import shared_directory

Z = np.array([-1.0, -2, -4])
PSI, U = Z / np.expm1(Z), np.array([2.5, -1.25, 7.5])
FILES = {
    "run.yaml": "matrix: {file: a.txt}|ell: 1",
    "a.txt": "i j value|1 1 -1|2 2 -2|3 3 -4",
    "bare.txt": "1 1 -1|2 2 -2|3 3 -4",
    "mass.csv": "0,0,2|1,1,1|1,1,1|2,2,2",
    "xu.csv": "x,u|0.25,2.5|0.5,-1.25|0.75,7.5",
    "both.csv": "x,start,end|0.25,0,2.5|0.5,0,-1.25|0.75,0,7.5",
    "zero.txt": "0|0|0",
    "commas.csv": "2,5|-1,25|7,5",
    "gap.csv": "2.5||7.5",
    "states.csv": ",c,a,b|a,0,-1,0|b,0,0,-4|c,-16,0,0",
    "amounts.csv": "state,u|c,7.5|a,2.5|b,-1.25",
    "volumes.csv": ",b,a,c|c,0,0,4|a,0,1,0|b,2,0,0",
}


@pytest.fixture
def program(tmp_path, monkeypatch, capsys):
    """Run in this process on all its ranks; give rank 0's output, result and report's warnings."""
    monkeypatch.chdir(shared_directory(tmp_path))
    world = MPI.COMM_WORLD
    if world.rank == 0:
        for name, content in FILES.items():
            Path(name).write_text(content.replace("|", "\n") + "\n")
    world.Barrier()

    def run(*overrides, code=0):
        assert main(["run.yaml", *overrides]) == code
        printed = world.bcast("".join(capsys.readouterr()))
        if not Path("results/report.json").exists():
            return printed, None, None
        report = json.loads(Path("results/report.json").read_text())
        return printed, np.load("results/result.npy"), report["warnings"]

    return run


@pytest.mark.mpi
def test_triplets_give_the_matrix_and_the_mass_matrix(program):
    printed, result, warnings = program()
    assert "a.txt: took 3 triplets, with indices from 1, as a 3×3 matrix" in printed
    assert (result, warnings) == (pytest.approx(np.diag(PSI)), [])
    overrides = "matrix.file=bare.txt", "matrix.format=triplets", "matrix.mass=mass.csv"
    assert program(*overrides, "matrix.scale=2")[1] == pytest.approx(np.diag(PSI))


@pytest.mark.mpi
def test_labels_put_the_matrix_and_the_mass_matrix_in_one_order(program):
    printed, result, warnings = program("matrix.file=states.csv", "matrix.mass=volumes.csv")
    assert "states.csv: put its columns in the order of its rows" in printed
    assert (result, warnings) == (pytest.approx(np.diag(PSI)), [])
    _, result, _ = program(
        "matrix.file=states.csv", "matrix.mass=volumes.csv", "vectors=amounts.csv"
    )
    assert result.ravel() == pytest.approx(PSI * U)


@pytest.mark.mpi
def test_what_is_left_out_is_in_the_report_and_is_printed_once(program):
    printed, result, warnings = program("vectors=xu.csv")
    assert result.ravel() == pytest.approx(PSI * U)
    assert warnings[0].startswith("xu.csv: left out column 1 ('x')")
    assert printed.count(warnings[0]) == 1
    assert warnings[0] in program("vectors=xu.csv", "--dry-run")[0]


@pytest.mark.parametrize(
    "overrides",
    [
        ["vectors=xu.csv", "columns=u"],
        ["vectors=xu.csv", "columns=[2]"],
        ["vectors=commas.csv", "decimal=comma"],
        ["problem={kind: constant_source, u0: zero.txt, uT: xu.csv}", "columns=u"],
        ["problem={kind: constant_source, u0: both.csv, uT: both.csv}", "columns={u0: 2, uT: end}"],
    ],
)
def test_a_key_settles_which_numbers_are_the_vector(program, overrides):
    _, result, warnings = program(*overrides)
    assert (result.ravel(), warnings) == (pytest.approx(PSI * U), [])


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["vectors=gap.csv"], "gap.csv, line 2: row 2 of the 3 is empty"),
        (["columns=u"], "columns is set, but it is for the files of vectors"),
        (["vectors=xu.csv", "columns=[]"], "columns is a list of 0"),
        (["vectors=xu.csv", "columns={uT: u}"], "columns has the key 'uT'"),
        (["matrix.mass_variable=M"], "a.txt holds one matrix, and none called M"),
        (["matrix.n=5"], "add matrix.format=triplets"),
    ],
)
def test_a_refusal_is_one_message(program, overrides, message):
    printed, result, _ = program(*overrides, code=2)
    assert (message in printed, printed.count("\n"), result) == (True, 1, None), printed


@pytest.mark.shared
@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("name", ["gr_30_30.mat", "gr_30_30.rsa"])
def test_a_downloaded_file_gives_the_matrix_of_its_mtx(name, ranks, shared_matrices, tmp_path):
    """The files lie in `files`, beside the directory of the matrices."""
    path = shared_matrices.with_name("files") / name
    if not path.parent.is_dir():
        pytest.skip(f"there is no {path.parent}")
    a = scipy.io.mmread(shared_matrices / "gr_30_30.mtx").toarray()
    assert np.array_equal(open_square(str(path), Hints()).whole(), a)
    (tmp_path / "run.yaml").write_text("ell: 1\n")
    done = run_program(ranks, "run.yaml", f"matrix.file={path}", "matrix.scale=-1", cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    z, vectors = eigh(-a)
    expected = vectors * (z / np.expm1(z)) @ vectors.T
    assert relative_error(np.load(tmp_path / "results" / "result.npy"), expected) < 1e-12
