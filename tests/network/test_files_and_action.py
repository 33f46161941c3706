"""Files, locks, checkpoints and the action on vectors, on ranks that lie on several hosts."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import io, sparse
from scipy.linalg import expm

import launching
from models.references import a1_dense, long_psi, relative_error, scipy_phi
from shared_directory import contents

pytestmark = [pytest.mark.hosts, pytest.mark.slow]

CONFIG = str(launching.ROOT / "config.yaml")
N = 30
A = 40 * sparse.diags_array([1.2, -2.0, 0.8], offsets=[-1, 0, 1], shape=(N, N), format="csr")
MASS = sparse.diags_array([1 / 6, 2 / 3, 1 / 6], offsets=[-1, 0, 1], shape=(N, N), format="csr")
B = np.cos(np.arange(N))
PHI = ["function=phi", "ell=1"]

# Runs the program once for each case, and records every rank's exit code and errors.
CASES = """
import contextlib, io, json, pathlib, sys
from mpi4py import MPI
from psimpi.io.readers import text
from psimpi.planning.planner import steered
from psimpi.run import main

text._BATCH_CHARACTERS = 64  # so that every rank has a share of a small file
outcomes = {}
for name, overrides in json.loads(sys.argv[2]).items():
    first = ["shift and invert"] * ("factored" in name)
    with steered(first=first), contextlib.redirect_stderr(io.StringIO()) as errors:
        code = main([sys.argv[1], f"output.directory={name}", *overrides])
    outcomes[name] = MPI.COMM_WORLD.gather((code, errors.getvalue()))
if MPI.COMM_WORLD.rank == 0:
    pathlib.Path("outcomes.json").write_text(json.dumps(outcomes))
"""

STOPPED_AT_LEVEL_1 = """
import signal, sys
from psimpi.cli.console import Console
from psimpi.run import main

Console.say = lambda _, line: "level 1" in line and signal.raise_signal(signal.SIGUSR1)
sys.exit(main(sys.argv[1:]))
"""

# As on GPFS, flock tells one host nothing of another.
LOCKER = """
import fcntl, pathlib, sys
from psimpi.io import locking

fcntl.flock, locking._SECONDS_TO_LET_GO = lambda *_: None, float(sys.argv[1])
with locking.locked(pathlib.Path("results")):
    print("locked", flush=True)
    sys.stdin.read()
"""


@pytest.fixture(autouse=True)
def _inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    io.mmwrite("a.mtx", A)
    io.mmwrite("mass.mtx", MASS, symmetry="symmetric")
    io.savemat("a.mat", {"A": sparse.csc_matrix(A)})
    sparse.save_npz("a.npz", A)
    np.savetxt("a.txt", A.toarray())
    np.save("a.npy", A.toarray())
    np.save("b.npy", B)


@pytest.fixture
def run_cases(on_hosts):
    """Run the cases in one launch; return the one message of each that was refused."""

    def run(slots, cases):
        on_hosts(slots, "-c", CASES, CONFIG, json.dumps(cases))
        refusals = {}
        for name, outcome in json.loads(Path("outcomes.json").read_text()).items():
            codes, errors = zip(*outcome, strict=True)
            assert set(codes) in ({0}, {2}), errors
            if codes[0]:
                (refusals[name],) = "".join(errors).splitlines()
                assert not Path(name).exists() or contents(Path(name)) == {}
        return refusals

    return run


def assert_result(name, expected):
    assert relative_error(np.load(f"{name}/result.npy"), expected) < 1e-9, name


def report(name):
    return json.loads(Path(name, "report.json").read_text())


def test_each_kind_of_input_is_read_and_each_format_is_written(run_cases):
    forms = {"a.npy": "npy", "a.mtx": "mtx", "a.mat": "mat", "a.txt": "petsc"}
    cases = {
        form: [*PHI, f"matrix.file={file}", f"output.format={form}", "layout.block=4"]
        for file, form in forms.items()
    }
    cases["vectors"] = [*PHI, "matrix.file=a.npz", "vectors=b.npy"]
    cases["problem"] = ["matrix.file=a.mtx", "problem.kind=from_average", "problem.f=b.npy"]
    assert run_cases([2, 1], cases) == {}
    expected = scipy_phi(A.toarray(), 1)
    assert_result("npy", expected)
    assert_result("vectors", expected @ B)
    assert_result("problem", np.linalg.solve(expected, B))
    for written in (
        io.mmread("mtx/result.mtx"),
        io.loadmat("mat/result.mat")["result"],
        np.fromfile("petsc/result.petsc", ">f8", offset=4 * (4 + N + N * N)).reshape(N, N),
    ):
        assert relative_error(written, expected) < 1e-12


@pytest.mark.petsc
def test_petsc_factors_across_hosts_with_and_without_a_mass_matrix(run_cases):
    action = ["matrix.file=a.mtx", "vectors=b.npy", "function=phi", "ell=0"]
    cases = {"factored": action, "factored mass": [*action, "matrix.mass=mass.mtx"]}
    assert run_cases([1, 1, 1], cases) == {}
    assert_result("factored", expm(A.toarray()) @ B)
    assert_result("factored mass", expm(np.linalg.solve(MASS.toarray(), A.toarray())) @ B)
    for name in cases:
        assert (report(name)["solver"], report(name)["route"]) == ("petsc", "shift and invert")


def test_files_that_one_host_sees_give_the_right_result_or_one_message(hosts, run_cases, tmp_path):
    np.save("other.npy", 2 * A.toarray())
    np.save("other-b.npy", 2 * B)
    copy = f"cd {tmp_path}; cp"
    hosts.run("node1", f"{copy} a.mtx a.npy b.npy /dev/shm", f"{copy} a.npy /dev/shm/stale.npy")
    hosts.run("node2", f"{copy} other.npy /dev/shm/stale.npy", f"{copy} a.npy /dev/shm/far.npy")
    for host, stale in (("node1", "b.npy"), ("node2", "other-b.npy")):
        hosts.run(host, f"{copy} {stale} /dev/shm/stale-b.npy", f"{copy} b.npy /dev/shm/copy-b.npy")
    hosts.run("node2", "mkdir /dev/shm/on-both")
    Path("damaged.mtx").write_text(Path("a.mtx").read_text().replace("\n30 30 -", "\n30 31 -"))
    read = {name: [f"matrix.file=/dev/shm/{name}"] for name in ("a.mtx", "a.npy", "stale.npy")}
    action = ["matrix.file=a.mtx"]
    refused = {
        "far": (["matrix.file=/dev/shm/far.npy"], "cannot read /dev/shm/far.npy"),
        "output": ([*action, "output.directory=/dev/shm/out"], "all nodes share"),
        "both": ([*action, "output.directory=/dev/shm/on-both"], "all nodes share"),
        "saved": ([*action, "checkpoint.directory=/dev/shm/saved"], "shared by all nodes"),
        "damaged": (["matrix.file=damaged.mtx", "vectors=b.npy"], "line 91: the column index 31"),
    }
    cases = {f"read {name}": [*PHI, *overrides] for name, overrides in read.items()}
    vectors = ("b.npy", "stale-b.npy", "copy-b.npy")  # rank 0's is read, as for a matrix
    cases |= {f"take {name}": [*PHI, *action, f"vectors=/dev/shm/{name}"] for name in vectors}
    refusals = run_cases([1, 2], cases | {name: case[0] for name, case in refused.items()})
    assert refusals.keys() == refused.keys()
    for name, (_, words) in refused.items():
        assert words in refusals[name]
    for name in read:
        assert_result(f"read {name}", scipy_phi(A.toarray(), 1))
    for name in vectors:
        assert_result(f"take {name}", scipy_phi(A.toarray(), 1) @ B)
    hosts.run("node1", 'test -z "$(find /dev/shm/out /dev/shm/on-both /dev/shm/saved -mindepth 1)"')


def test_bad_input_ends_the_job_with_one_message(on_hosts):
    a = A.toarray()
    a[-1, -1] = np.nan  # in the last host's stripe
    np.save("a.npy", a)
    done = on_hosts([1, 1], "-m", "psimpi.run", CONFIG, "matrix.file=a.npy", code=2)
    assert done.stderr.count(f"NaN at row {N}, column {N}") == 1
    assert "Traceback" not in done.stderr


def test_a_checkpoint_of_several_hosts_is_resumed_on_one(on_hosts):
    command = [CONFIG, "matrix.n=6", "layout.block=1", "checkpoint.directory=saved"]
    on_hosts([2, 1], "-c", STOPPED_AT_LEVEL_1, *command, code=75)
    assert len(list(Path("saved").glob("*.parts/rank-*"))) == 3
    on_hosts([1], "-m", "psimpi.run", *command)
    assert report("results")["resumed_from"] == 2
    assert relative_error(np.load("results/result.npy"), long_psi(a1_dense(6), 2)) < 1e-14


def test_a_job_on_another_host_is_kept_out_until_the_first_has_ended(hosts):
    def command(host, patience):
        return [*hosts.on(host), sys.executable, "-c", LOCKER, str(patience)]

    def second_job(patience):
        words, limit = command("node2", patience), launching.TIME_LIMIT
        return subprocess.run(
            words, input="", capture_output=True, timeout=limit, check=False, **options
        )

    options, pipe = {"env": launching.environment(), "text": True}, subprocess.PIPE
    with subprocess.Popen(command("node1", 0), stdin=pipe, stdout=pipe, **options) as first:
        assert first.stdout.readline() == "locked\n"
        assert "another psimpi job is using results" in second_job(0).stderr
    assert second_job(2).stdout == "locked\n"
