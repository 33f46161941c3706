"""What a user's type checker knows of the public functions."""

import re

import pytest

from launching import ROOT, run_python

pytest.importorskip("mypy")

PRELUDE = """\
import numpy as np
import psimpi
from psimpi import problems
A, b = np.eye(2), np.ones(2)
D = psimpi.DistMatrix.from_numpy(A)
"""
RESULTS = {
    "psimpi.psi(A, 2)": "ndarray",
    "psimpi.psi([[0.0]], 2, method='paper')": "ndarray",
    "psimpi.psi(A, 2, report=True)": "tuple[ndarray, Report]",
    "psimpi.psi(D, 2)": "DistMatrix",
    "psimpi.psi(D, 2, report=True)": "tuple[DistMatrix, Report]",
    "psimpi.phi(D, 2, precision='extended')": "DistMatrix",
    "psimpi.phi(A, [0, 1])": "list[ndarray]",
    "psimpi.psi(D, range(3), report=True)": "tuple[list[DistMatrix], Report]",
    "psimpi.psi_multiply(A, b, 2)": "ndarray",
    "psimpi.psi_multiply(D, b, 2, tol=1e-6)": "ndarray",
    "psimpi.psi_multiply(A, b, 2, report=True)": "tuple[ndarray, Report]",
    "psimpi.phi_multiply(psimpi.Operator(A), b, 2)": "ndarray",
    "problems.from_average(A, b, 1.0)": "ndarray",
    "problems.constant_source(D, b, b, 1.0)": "ndarray",
    "problems.linear_source(A, b, b, 1.0, report=True)": "tuple[ndarray, Report]",
    "D.to_numpy()": "ndarray | None",
    "D.to_numpy(None)": "ndarray",
    "D @ D": "DistMatrix",
    "D @ b": "ndarray",
}
MISTAKES = [
    "psimpi.psi(A, 2, method='x')",
    "psimpi.psi(D, 2, precision='x')",
    "psimpi.psi_multiply(A, b, 2, tolerance=1e-6)",
    "psimpi.psi_times(A, b, 2)",
]
LINES = [*PRELUDE.splitlines(), *(f"reveal_type({call})" for call in RESULTS), *MISTAKES]


@pytest.fixture(scope="module")
def messages(tmp_path_factory):
    """The severity and text of each message of mypy, by the line of the program it is about."""
    directory = tmp_path_factory.mktemp("typing")
    (directory / "user.py").write_text("\n".join(LINES) + "\n")
    sources = {"MYPYPATH": str(ROOT), "PYTHONPATH": None}
    options = ["--strict", "--follow-imports=silent", "--config-file=", "--no-color-output"]
    done = run_python(None, "-m", "mypy", *options, "user.py", cwd=directory, env=sources)
    assert done.returncode == 1, done.stdout + done.stderr
    found = {line: [] for line in LINES}
    for number, severity, text in re.findall(r"(?m)^user\.py:(\d+): (\w+): (.*)", done.stdout):
        found[LINES[int(number) - 1]].append((severity, text))
    return found


def _short(revealed):
    """Return a revealed type without its modules, and without the parameters of its arrays."""
    text = re.sub(r"\w+\.(?=\w)", "", revealed.split('"')[1])
    return re.sub(r"ndarray\[.*?dtype\[\w+\]\]", "ndarray", text)


@pytest.mark.parametrize(("call", "expected"), RESULTS.items())
def test_the_type_of_each_result_is_known(messages, call, expected):
    [(severity, text)] = messages[f"reveal_type({call})"]
    assert (severity, _short(text)) == ("note", expected)


def test_the_mistakes_are_caught_and_nothing_else(messages):
    assert [line for line in LINES if "error" in dict(messages[line])] == MISTAKES
