"""The program as users start it."""

import json
import os
import pty
import re
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest
import scipy.io
import scipy.linalg

import launching
from launching import ROOT, run_program
from psimpi import __version__
from psimpi.cli.config import load
from psimpi.run import main
from shared_directory import contents

CONFIG = ROOT / "config.yaml"


def a1(n):
    h = 2 / (n + 1)
    second_difference = (np.eye(n, k=-1) - 2 * np.eye(n) + np.eye(n, k=1)) / h**2
    return second_difference / np.cos(-1 + h * np.arange(1, n + 1))[:, None]


def phi(a, ell):
    """The top right block of the exponential of the augmented matrix."""
    n = len(a)
    augmented = np.eye((ell + 1) * n, k=n, dtype=a.dtype)
    augmented[:n, :n] = a
    return scipy.linalg.expm(augmented)[:n, -n:]


def error(x, reference):
    return np.linalg.norm(x - reference, np.inf) / np.linalg.norm(reference, np.inf)


def documented_report_keys():
    section = (ROOT / "docs/config.md").read_text("utf-8").split("## Report")[1].split("\n## ")[0]
    first_cells = re.findall(r"^\|(.*?)\|", section, re.MULTILINE)
    return set(re.findall(r"`(\w+)`", "".join(first_cells)))


def test_the_root_config_asks_for_psi_2_of_a1():
    config = load(str(CONFIG))
    asked = (config.function, config.ell, config.matrix.operator, config.matrix.n)
    assert asked == ("psi", 2, "A1", 1024)


def test_a_run_on_three_ranks_writes_its_result_report_and_log(tmp_path):
    overrides = ("matrix.n=20", "layout.grid=[3,1]", "layout.block=4")
    finished = run_program(3, CONFIG, *overrides, cwd=tmp_path)
    assert (finished.returncode, finished.stderr) == (0, "")
    assert sorted(contents(tmp_path / "results")) == ["report.json", "result.npy"]
    assert error(np.load(tmp_path / "results/result.npy"), np.linalg.inv(phi(a1(20), 2))) < 1e-12

    report = json.loads((tmp_path / "results/report.json").read_text(), parse_constant=pytest.fail)
    assert set(report) == documented_report_keys()
    expected = {"n": 20, "ell": 2, "ranks": 3, "grid": [3, 1], "block": 4, "resumed_from": None}
    assert {key: report[key] for key in expected} == expected
    assert 0 < report["seconds"]["compute"] < report["seconds"]["total"]

    opening, *steps, summary = finished.stdout.splitlines()
    assert opening.startswith("psi_2 of A1: n = 20")
    assert steps
    assert all(re.match(r"\[\d+/\d+\] ", step) for step in steps)
    assert summary.startswith("wrote results/result.npy")


def test_a_plain_process_in_a_batch_job_scales_a_complex_file(tmp_path):
    a = np.array([[-1 + 2j, 0.5], [1j, -3]])
    np.save(tmp_path / "ψ.npy", a)
    overrides = ("matrix.file=ψ.npy", "matrix.scale=0.5", "function=phi", "output.format=mat")
    env = {"SLURM_NTASKS": "64", "SLURM_PROCID": "0", "PYTHONIOENCODING": "ascii"}
    finished = run_program(None, CONFIG, *overrides, cwd=tmp_path, env=env)
    assert (finished.returncode, finished.stderr) == (0, "")
    result = scipy.io.loadmat(tmp_path / "results/result.mat")["result"]
    assert error(result, phi(0.5 * a, 2)) < 1e-14
    assert json.loads((tmp_path / "results/report.json").read_text())["assembler"] == "file"


@pytest.mark.parametrize("form", ["npy", "mtx", "mat", "petsc"])
def test_a_result_is_good_input_for_the_next_run(tmp_path, monkeypatch, form):
    monkeypatch.chdir(tmp_path)
    first = ["matrix.n=4", "matrix.scale=0.01", "ell=0", f"output.format={form}"]
    assert main([str(CONFIG), *first]) == 0
    assert main([str(CONFIG), f"matrix.file=results/result.{form}", "ell=0"]) == 0
    expected = scipy.linalg.expm(-scipy.linalg.expm(-0.01 * a1(4)))
    assert error(np.load("results/result.npy"), expected) < 1e-14


def test_warnings_are_printed_and_reported(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main([str(CONFIG), "matrix.n=8", "method=paper", "pade.degree=3"]) == 0
    warnings = json.loads((tmp_path / "results/report.json").read_text())["warnings"]
    assert warnings
    assert capsys.readouterr().err.splitlines() == [f"psimpi: warning: {w}" for w in warnings]


def test_the_version_is_printed_once():
    finished = run_program(3, "--version")
    assert (finished.returncode, finished.stdout) == (0, f"psimpi {__version__}\n")


def test_a_reader_that_leaves_does_not_cost_the_result(tmp_path):
    arguments = ["-m", "psimpi.run", CONFIG, "matrix.n=4"]
    with launching.started(None, arguments, cwd=tmp_path) as process:
        process.stdout.close()
        assert process.wait(launching.TIME_LIMIT) == 0
    assert (tmp_path / "results/result.npy").is_file()


@pytest.mark.skipif(sys.platform != "linux", reason="the launcher's stdout is found through /proc")
def test_a_terminal_behind_the_launcher_gets_a_bar(tmp_path):
    screen, terminal = pty.openpty()
    command = [*launching.mpiexec(), "-n", "2", sys.executable, "-m", "psimpi.run", CONFIG]
    subprocess.run(
        [*command, "matrix.n=4"],
        cwd=tmp_path,
        env=launching.environment({"TERM": "xterm"}),
        stdin=subprocess.DEVNULL,
        stdout=terminal,
        timeout=launching.TIME_LIMIT,
        check=True,
    )
    os.close(terminal)
    shown = b""
    with suppress(OSError):  # how Linux ends a pseudo-terminal's data
        while chunk := os.read(screen, 4096):
            shown += chunk
    os.close(screen)
    assert b"\r100%|#" in shown
    assert shown.count(b"\n") == 3
