import numpy as np
import pytest

from launching import run_program, run_python
from psimpi.cli.config import load
from psimpi.distributed import summa
from psimpi.run import main


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("pade", {"degree": 7, "theta": 4}),
        ("layout", {"grid": (1, 2), "block": 128}),
        ("checkpoint", {"directory": "saved", "every": 600}),
        ("vectors", "b.npy"),
    ],
    ids=["pade", "layout", "checkpoint", "vectors"],
)
def test_the_example_is_a_config_and_so_is_each_line_that_it_suggests(key, value, tmp_path, capsys):
    assert main(["--example"]) == 0
    text, path = capsys.readouterr().out, tmp_path / "config.yaml"
    path.write_text(text)
    assert key not in load(str(path), []).model_fields_set
    path.write_text(text.replace(f"# {key}:", f"{key}:"))
    # Without exclude_unset, a section's defaults would pass for a line that was never read.
    assert load(str(path), []).model_dump(exclude_unset=True)[key] == value


def test_the_check_names_the_libraries_once_and_passes():
    finished = run_program(2, "--check")
    assert finished.returncode == 0, finished.stderr
    for words in ("ranks: 2", "BLAS:", "PETSc:", "self-test: passed"):
        assert words in finished.stdout
    assert finished.stdout.count("MPI:") == 1


def test_the_check_fails_on_a_faulty_blas(monkeypatch, capsys):
    def in_single_precision(c, a, b):
        c += (a @ b).astype(np.float32)

    monkeypatch.setattr(summa, "accumulate", in_single_precision)
    assert main(["--check"]) == 3
    assert "self-test" in capsys.readouterr().err


def test_the_library_says_what_to_install_where_mpi_is_missing(tmp_path):
    (tmp_path / "mpi4py").mkdir()
    (tmp_path / "mpi4py/__init__.py").write_text("")
    (tmp_path / "mpi4py/MPI.py").write_text("raise RuntimeError('cannot load MPI library')")
    finished = run_python(None, "-c", "import psimpi; psimpi.Grid()", cwd=tmp_path)
    assert "pip install mpi4py mpich" in finished.stderr.splitlines()[-1]
