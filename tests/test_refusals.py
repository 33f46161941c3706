"""Bad input gets its exit code and one message, and leaves earlier results as they were.

Every example runs through `main` on every rank count. One of each kind also runs as a command.
"""

import io
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import scipy.io
from mpi4py import MPI

from launching import run_program
from psimpi.run import main
from shared_directory import contents, shared_directory

EARLIER = {"result.npy": b"an earlier result", "report.json": b"its report"}
FROM_FILE = "matrix: {file: input}\n"
FROM_A1 = "matrix: {operator: A1, n: 4}\n"
COORDINATE = b"%%MatrixMarket matrix coordinate real general\n"
ALIASES = "a0: &a0 [x, x]\n" + "".join(f"a{k + 1}: &a{k + 1} [*a{k}, *a{k}]\n" for k in range(40))


class Case(NamedTuple):
    code: int
    cause: str
    config: str = FROM_FILE
    data: bytes | None = None
    arguments: tuple[str, ...] = ()


def saved(save, *values, **options):
    buffer = io.BytesIO()
    save(buffer, *values, **options)
    return buffer.getvalue()


def npy(values):
    return saved(np.save, np.array(values))


def matrix(code, cause, values, *arguments):
    return Case(code, cause, data=npy(values), arguments=arguments)


TURN = 2 * np.pi
CASES = {
    "pole": matrix(3, "pole", [[0, TURN], [-TURN, 0]], "ell=1"),
    "phi overflows": matrix(3, "overflow", [[900]], "function=phi", "ell=1"),
    "psi overflows": matrix(3, "overflow", [[-900]], "ell=0"),
    "scale overflows": matrix(2, r"matrix\.scale is 1e\+300", [[-1e10]], "matrix.scale=1e300"),
    "NaN": matrix(2, r"(?i)nan", [[1, 0, 0], [0, 1, 0], [0, np.nan, 1]]),
    "Inf times 0": matrix(2, r"(?i)\binf", [[1, np.inf], [0, 1]], "matrix.scale=0"),
    "oblong": matrix(2, "3×4.*square", np.ones((3, 4))),
    "vector": matrix(2, "vector.*square", np.ones(3)),
    "three dimensions": matrix(2, "dimensions", np.ones((2, 2, 2))),
    "text": Case(2, "input", data=b"Dear reader,\nthis is no matrix.\n"),
    "missing": Case(2, "input: No such file"),
    "empty": Case(2, "empty", data=b""),
    "cut short": Case(2, "cut short", data=npy(np.eye(9))[:-8]),
    "index out of range": Case(2, "line 5", data=COORDINATE + b"3 3 3\n1 1 1\n2 2 1\n4 3 1\n"),
    "false header": Case(2, "promises", data=COORDINATE + b"9999999 9999999 1000000000000\n"),
    "pickle": matrix(2, "pickle", [[None]]),
    "two candidates": Case(
        2, "variable", data=saved(scipy.io.savemat, {"P": np.eye(2), "Q": np.eye(2)})
    ),
    "misspelt key": Case(2, "did you mean method", FROM_A1 + "methd: paper\n"),
    "repeated key": Case(2, "ell", FROM_A1 + "ell: 1\nell: 2\n"),
    "tab": Case(2, "tab", "matrix:\n\toperator: A1\n"),
    "two sources": Case(2, "both operator and file", "matrix: {operator: A1, file: input}\n"),
    "fractional ell": Case(2, r"ell is 2\.5", FROM_A1 + "ell: 2.5\n"),
    "wrong grid": Case(2, "needs 25 ranks", FROM_A1 + "layout: {grid: [5, 5]}\n"),
    "exploding aliases": Case(2, "alias|nest", ALIASES + FROM_A1),
    "too large": Case(2, r"needs about .* PB.*nodes would do", FROM_A1, None, ("matrix.n=1e7",)),
    "too large a file": Case(2, "nodes would do", data=COORDINATE + b"9999999 9999999 1\n1 1 1\n"),
    "unwritable": Case(2, "cannot write", FROM_A1, None, ("output.directory=config.yaml/out",)),
    "unwritable checkpoint": Case(
        2, "cannot write a checkpoint", FROM_A1, None, ("checkpoint.directory=config.yaml/saved",)
    ),
}
COMMANDS = CASES | {"unknown flag": Case(2, "--fast", FROM_A1, None, ("--fast",))}
KINDS = [
    "pole", "phi overflows", "NaN", "index out of range", "exploding aliases", "too large",
    "unknown flag",
]  # fmt: skip


def lay_out(directory: Path, case: Case) -> None:
    (directory / "config.yaml").write_text(case.config)
    if case.data is not None:
        (directory / "input").write_bytes(case.data)
    (directory / "results").mkdir()
    for name, data in EARLIER.items():
        (directory / "results" / name).write_bytes(data)


def check(directory: Path, case: Case, code: int, stderr: str) -> None:
    assert code == case.code, stderr
    (message,) = stderr.splitlines()
    assert message.startswith("psimpi: error: ")
    assert re.search(case.cause, message)
    assert contents(directory / "results") == EARLIER


@pytest.mark.slow_except("pole-3", "unknown flag-1")
@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("name", KINDS)
def test_the_command_refuses(tmp_path, name, ranks):
    case = COMMANDS[name]
    lay_out(tmp_path, case)
    finished = run_program(ranks, "config.yaml", *case.arguments, cwd=tmp_path)
    check(tmp_path, case, finished.returncode, finished.stderr)


@pytest.mark.mpi
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", CASES)
def test_all_ranks_refuse_and_one_says_why(tmp_path, monkeypatch, capfd, name):
    world, case = MPI.COMM_WORLD, CASES[name]
    lay_out(tmp_path, case)
    directory = shared_directory(tmp_path)
    monkeypatch.chdir(directory)
    code = main(["config.yaml", *case.arguments])
    check(directory, case, code, "".join(world.allgather(capfd.readouterr().err)))
