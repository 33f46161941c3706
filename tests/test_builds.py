"""Other compilers and flags give the same digits, and `--check` finds a build that does not."""

import shutil

import pytest

from launching import ROOT, run_program, run_python

pytestmark = pytest.mark.slow

PROBE = """
import numpy as np, psimpi
from scipy import sparse
rng = np.random.default_rng(1)
k, b = np.round(1e13 * rng.uniform(0.5, 1.5, 999)), rng.random(1000)
a = sparse.diags_array([k, -np.r_[k, 0] - np.r_[0, k], k], offsets=[-1, 0, 1])
print(abs(psimpi.phi_multiply(a, b, 0) / b.mean() - 1).max())
E, report = psimpi.phi(2.0**24 * np.array([[-1, 2], [1, -2]]), 0, report=True)
print(abs(3 * E - [[2, 2], [1, 1]]).max())
print(report.route)
"""


def built(directory, variables, edit=lambda text: text):
    """Build a copy of the package with these variables, and return those that select it."""
    shutil.copytree(ROOT / "psimpi", directory / "psimpi", ignore=shutil.ignore_patterns("*.so"))
    for name in ("setup.py", "setup.cfg", "README.md", "psimpi/backends/_vectors.h"):
        (directory / name).write_text(edit((ROOT / name).read_text()))
    finished = run_python(None, "setup.py", "build_ext", "--inplace", cwd=directory, env=variables)
    assert finished.returncode == 0, finished.stderr
    return {"PYTHONPATH": str(directory)}


@pytest.mark.parametrize(
    "variables", [{"CFLAGS": "-Ofast -ffast-math"}, {"CC": "clang"}], ids=["fast-math", "clang"]
)
def test_a_build_keeps_its_digits_and_its_routes(variables, tmp_path):
    if not shutil.which(variables.get("CC", "cc")):
        pytest.skip("that compiler is not installed")
    options = {"cwd": tmp_path, "env": built(tmp_path, variables)}
    *errors, route = run_python(None, "-W", "error", "-c", PROBE, **options).stdout.splitlines()
    assert max(map(float, errors)) < 1e-13
    assert route == run_python(None, "-c", PROBE).stdout.splitlines()[-1]
    assert run_program(None, "--check", **options).returncode == 0


def test_the_check_finds_a_build_that_forces_fast_math(tmp_path):
    def forced(text):
        return text.replace("#error", "//").replace("*FLAGS, *flags", '*flags, "-Ofast"')

    finished = run_program(None, "--check", cwd=tmp_path, env=built(tmp_path, {}, forced))
    assert finished.returncode == 3
    assert "compensated arithmetic failed" in finished.stderr
