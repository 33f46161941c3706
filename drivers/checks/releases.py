"""Check today's code against each release in the git history.

The release's documented programs must run, its reports must open, and the checkpoints that its
own program writes must resume, from the first step of every kind.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from cluster.children import CONFIG, python
from models.references import relative_error
from psimpi.array_types import Array
from psimpi.plot.history import read

RELEASES = ("ed6aaec", "b21dcf6")
LIMIT = 1e-11  # the releases' own error in these cases is up to 1e-12
CASES = (
    "matrix.n=64 precision=double",
    "matrix.n=48 precision=extended",
    "matrix.n=64 function=phi ell=0",
    "matrix.n=64 function=phi precision=double",
    "matrix.n=300",
    "matrix.n=300 ell=7",
    "matrix.n=100 shortcuts=false",
    "matrix.operator=A2 matrix.n=64 method=paper",
    "matrix.file=growing.npy",
    "matrix.file=growing.npy precision=extended",
    "matrix.file=graded.npy",
    "matrix.file=hermitian.npy",
    "matrix.file=damped.npy",
    "matrix.file=damped.npy ell=3",
)
# Runs in the release. It keeps a copy of each checkpoint that differs in kind from those before.
_WRITER = """
import shutil, sys
from psimpi.io.checkpoint import Checkpoints
from psimpi.run import main
save, kinds = Checkpoints.save, set()
def saving(self, fingerprint, state):
    save(self, fingerprint, state)
    kind = state.notes["stage"], state.notes.get("extended"), *sorted(state.matrices)
    if kind not in kinds:
        kinds.add(kind)
        shutil.copytree(self.directory, f"steps/{state.step}")
Checkpoints.save = saving
sys.exit(main(sys.argv[1:]))
"""


def unpack(release: str, directory: Path) -> None:
    """Put the release's files in the directory, and compile its kernels."""
    archive = subprocess.check_output(["git", "archive", release], cwd=CONFIG.parent)
    subprocess.run(["tar", "-x"], input=archive, cwd=directory, check=True)
    build = [sys.executable, "setup.py", "-q", "build_ext", "--inplace"]
    subprocess.run(build, cwd=directory, check=True)


def write_matrices() -> None:
    """Save the matrices of the cases in the working directory."""
    rng = np.random.default_rng(0)

    def gaussian(n: int) -> Array:
        return rng.normal(0, n**-0.5, (n, n))

    grades, factor = np.geomspace(1e-6, 1e6, 8), gaussian(256)
    np.save("growing.npy", np.diag(np.linspace(-40, 40, 8)) + gaussian(8))
    np.save("graded.npy", 8 * (gaussian(8) - np.eye(8)) * grades[:, None] / grades)
    np.save("hermitian.npy", -50 * factor @ factor.T)
    np.save("damped.npy", 4 * gaussian(768) - 12 * np.eye(768))


def check_programs(source: Path) -> int:
    """Run the Python examples of the release's manual, page by page; return their number."""
    count = 0
    for page in [source / "README.md", *sorted(source.glob("docs/*.md"))]:
        text = page.read_text("utf-8")
        if examples := re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
            python("-c", "\n".join(examples), ranks=2 if page.name == "cluster.md" else None)
            count += len(examples)
    shutil.copytree(source / "examples", "examples", dirs_exist_ok=True)
    python("examples/make_vectors.py")
    configs = [source / "config.yaml", *sorted(Path("examples").glob("*.yaml"))]
    for config in configs:
        python("-m", "psimpi.run", config, ranks=2)
    return count + len(configs)


def check_checkpoints(source: Path, case: str) -> str:
    """Let the release run the case, resume what it saved on two ranks, and describe that."""
    overrides = [source / "config.yaml", *case.split(), "checkpoint.directory=saved"]
    shutil.rmtree("steps", ignore_errors=True)
    subprocess.run(
        [sys.executable, "-c", _WRITER, *map(str, overrides), "checkpoint.every=0"],
        env={**os.environ, "PYTHONPATH": str(source)},
        check=True,
        stdout=subprocess.DEVNULL,
    )
    unbroken, old = np.load("results/result.npy"), _report()
    if len(read(Path("results/report.json")).levels) != len(old["levels"]):
        raise AssertionError(f"{case}: the release's report does not open whole")
    gaps = {}
    for step in sorted(int(path.name) for path in Path("steps").iterdir()):
        shutil.copytree(f"steps/{step}", "saved", dirs_exist_ok=True)
        python("-m", "psimpi.run", *overrides, ranks=2)
        gaps[step] = relative_error(np.load("results/result.npy"), unbroken)
        if not (gaps[step] <= LIMIT and _report()["resumed_from"] == step):
            raise AssertionError(f"{case}: step {step} does not resume; the gap is {gaps[step]}")
    return f"{case}: {_report()['route']}, steps {[*gaps]}, within {max(gaps.values()):.0e}"


def _report() -> Any:
    return json.loads(Path("results/report.json").read_text())


def main() -> None:
    """Check every release, in a temporary directory."""
    os.environ["MPLBACKEND"] = "Agg"
    for release in RELEASES:
        with tempfile.TemporaryDirectory() as name:
            (source := Path(name, "source")).mkdir()
            unpack(release, source)
            os.chdir(name)
            write_matrices()
            print(f"{release}: {check_programs(source)} documented programs run", flush=True)
            for case in CASES:
                print(f"  {check_checkpoints(source, case)}", flush=True)


if __name__ == "__main__":
    main()
