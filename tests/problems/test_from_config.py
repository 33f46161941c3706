"""The program on the config's `problem`, against dense forward solves."""

import json
import math
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.io
from mpi4py import MPI
from scipy import sparse
from scipy.linalg import expm

from launching import run_program
from models.piecewise_models import Schedule, Term
from models.problem_models import (
    CONSTANT,
    Tikhonov,
    Waveform,
    dense_generator,
    periodic_start,
    response_matrix,
    state,
    with_noise,
)
from models.sparse_models import a2_sparse, laplacian, linear_elements, vector_error
from psimpi.run import main
from shared_directory import shared_directory

WORLD = MPI.COMM_WORLD
M, T = 18, 0.01
N = M * M
X, Y = (v.ravel() for v in np.meshgrid(*[np.arange(1, M + 1) / (M + 1)] * 2))
U0, P = np.random.default_rng(0).standard_normal((2, N))
BUMP = np.exp(-((X - 0.4) ** 2 + (Y - 0.3) ** 2) / 0.03)
G = Waveform.of(2, 1, 8 / T, 0.4)
TIMES = [0.31 * T, 0, T]
STIFFNESS, MASS = 100 * laplacian(M), linear_elements(M)[1]
# Each is the config's matrix, A and the mass matrix.
MODELS = {
    "A2": (f"matrix={{operator: A2, n: {N}}}", a2_sparse(M), None),
    "elements": ("matrix={file: a.npz, mass: mass.mtx}", STIFFNESS, MASS),
    "heat": ("matrix={file: a.npz}", STIFFNESS, None),
}
SOURCE = "problem={kind: source, u0: u0.npy, uT: data.npy, profile: g.csv}"
PERIODIC = "problem={kind: periodic, p: data.npy, profile: g.csv}"
AVERAGE = "problem={kind: from_average, f: data.npy}"
INITIAL = "problem={kind: initial_state, uT: data.npy}"


def write_profile(path, g, end=T, count=801, form="%.17g"):
    times = np.linspace(0, end, count)
    table = np.column_stack([times, g(times)])
    np.savetxt(path, table, ["%.17g", form], ",", header="time,strength", comments="")


def on_one_rank(work):
    return WORLD.bcast(work() if WORLD.rank == 0 else None)


def write_inputs():
    Path("run.yaml").write_text("matrix: {file: a.npz}\n")
    sparse.save_npz("a.npz", STIFFNESS)
    scipy.io.mmwrite("mass.mtx", MASS, precision=17)
    np.save("u0.npy", U0)
    np.save("data.npy", P)
    write_profile("g.csv", lambda t: 2 + np.cos(8 * t / T + 0.4))


@pytest.fixture
def program(tmp_path, monkeypatch, capsys):
    """Run the program in this process, on all its ranks, and give what rank 0 saw."""
    monkeypatch.chdir(shared_directory(tmp_path))
    on_one_rank(write_inputs)

    def seen():
        run = SimpleNamespace(**dict(zip(("out", "err"), capsys.readouterr(), strict=True)))
        if (path := Path("results/report.json")).exists():
            run.report, run.result = json.loads(path.read_text()), np.load("results/result.npy")
        return run

    def run(*overrides, T=T, code=0):
        own = main(["run.yaml", *overrides[:2], f"problem.T={T}", *overrides[2:]])
        finished = on_one_rank(seen)
        assert own == code, finished.err
        return finished

    return run


def check_dry_run(program, arguments, report):
    assert f"route:   {report['route']}\n" in program(*arguments, "--dry-run").out


def exact_case(model, kind):
    """Write the data, and return the true answer."""
    a = dense_generator(*MODELS[model][1:])
    if kind == "from_average":
        np.save("data.npy", state(a, 0 * P, P, CONSTANT, T) / T)
        return np.array([expm(t * a) @ P for t in TIMES])
    if kind == "periodic":
        start = periodic_start(a, P, G, T)
        return np.array([state(a, start, P, G, t) for t in TIMES])
    np.save("data.npy", state(a, U0, P / T, G, T))
    return P / T


@pytest.mark.mpi
@pytest.mark.slow_except("elements-source", "A2-periodic")
@pytest.mark.parametrize("kind", ["from_average", "source", "periodic"])
@pytest.mark.parametrize("model", ["A2", "elements"])
def test_exact_data_give_the_answer(model, kind, program):
    truth = on_one_rank(lambda: exact_case(model, kind))
    problem = {"from_average": AVERAGE, "source": SOURCE, "periodic": PERIODIC}[kind]
    arguments = [MODELS[model][0], problem] + [f"times={TIMES}"] * (kind != "source")
    run = program(*arguments)
    assert vector_error(run.result.T, truth.T) < 1e-8
    assert (run.report["regularization"], run.report["ranks"]) == (None, WORLD.size)
    assert f"can grow about {run.report['amplification']:.2g} times in the answer" in run.out
    check_dry_run(program, arguments, run.report)


def test_the_amplification_is_the_worst_growth_and_a_large_one_comes_with_advice(program):
    """The data are the slowest mode's, and the fastest mode's error grows most."""
    np.save("a.npy", np.diag([-1.0, -5000]))
    np.save("data.npy", [1.0, 0])
    run = program("matrix={file: a.npy}", AVERAGE, T=1)
    assert run.report["amplification"] == pytest.approx(5000 * -math.expm1(-1), rel=0.1)
    assert "the error estimate does not count that; for measured data, set problem.noise" in run.out
    np.save("data.npy", [1.0, 1])
    assert "problem.noise" not in program("matrix={file: a.npy}", AVERAGE, T=1).out


def test_a_periodic_problem_is_not_advised_to_set_a_noise_that_it_refuses(program):
    np.save("a.npy", np.diag([-1.0, -1e6]))
    np.save("data.npy", [0, 1.0])
    run = program("matrix={file: a.npy}", PERIODIC)
    assert run.report["amplification"] > 1e5
    assert "problem.noise" not in run.out


def noisy_case(model, kind):
    """Write the data, and return the least error of Tikhonov's method."""
    a = dense_generator(*MODELS[model][1:])
    forward = expm(T * a) if kind == "initial_state" else response_matrix(a, G, T)
    measured = with_noise(forward @ BUMP, 0.01, 1)
    np.save("data.npy", measured)
    np.save("u0.npy", 0 * U0)
    return Tikhonov(forward).least_error(measured, BUMP)


@pytest.mark.mpi
@pytest.mark.slow_except("elements-initial_state")
@pytest.mark.parametrize(
    ("model", "kind"), [("elements", "initial_state"), ("heat", "source"), ("A2", "initial_state")]
)
def test_noisy_data_give_an_answer_near_the_best(model, kind, program):
    least_error = on_one_rank(lambda: noisy_case(model, kind))
    arguments = [MODELS[model][0], SOURCE if kind == "source" else INITIAL, "problem.noise=0.01"]
    run = program(*arguments)
    assert np.linalg.norm(run.result - BUMP) < 2 * least_error
    alpha, growth = run.report["regularization"], run.report["amplification"]
    assert 0.005 < dict(run.report["residuals"])[alpha] < 0.012
    assert f"regularised for the noise 0.01 with the parameter {alpha:.2g}" in run.out
    assert f"can grow about {growth:.2g} times" in run.out
    check_dry_run(program, arguments, run.report)


def test_a_noise_too_small_to_fit_is_warned_of(program):
    noisy_case("heat", "initial_state")
    run = program(MODELS["heat"][0], INITIAL, "problem.noise=1e-6", T=10 * T)
    assert "warning: The data cannot be fitted to the noise 1e-06" in run.err
    assert "cannot be fitted" in run.report["warnings"][0]


@pytest.mark.parametrize(
    ("count", "form", "limit"),
    [(2, "%.17g", 1e-10), (20001, "%.6f", 1e-5), (3001, "%.3f", 1e-2)],
    ids=["a line", "six decimals", "three decimals"],
)
def test_a_profile_may_have_few_samples_or_few_digits(count, form, limit, program):
    """For a ramp g = 1 + t/7, u′ = −u + g·p has the solution p·(6 + t − 6·exp(−t))/7."""
    write_profile("g.csv", lambda t: 1 + t / 7, 2, count, form)
    np.save("a.npy", [[-1.0]])
    np.save("u0.npy", [0.0])
    np.save("data.npy", [3 * (8 - 6 * math.exp(-2)) / 7])
    assert program("matrix={file: a.npy}", SOURCE, T=2).result == pytest.approx([3], rel=limit)


def test_a_coarse_profile_is_warned_of(program):
    np.save("a.npy", [[-1.0]])
    np.save("data.npy", [1.0])
    assert not program("matrix={file: a.npy}", PERIODIC).err
    write_profile("g.csv", lambda t: 2 + np.cos(8 * t / T), count=13)
    assert "samples leave g uncertain" in program("matrix={file: a.npy}", PERIODIC).err


def write_rows(times, values):
    np.savetxt("g.csv", np.column_stack([times, values]), "%.17g", ",")


EVEN = np.linspace(0, 2, 201)
HEATER = Schedule([Term(0, 1.3)])
WAVE_THEN_RAMP = [Term(0, 1.3, 2, 0, 1j), Term(1.3, 3, 1, 1)]
# Each is the profile on [0, 2], the file's times and values, and the breaks.
TABLES = {
    "a time twice": (HEATER, [0, 1.3, 1.3, 2], [1, 1, 0, 0], []),
    "jumps at both ends": (HEATER, [0, 0, 1.3, 1.3, 2, 2, 3], [0, 1, 1, 0, 0, 1, 1], [2.5]),
    "a short pulse": (
        Schedule([Term(1, 1 + 2**-20, 1e6)]),
        np.repeat([0, 1, 1 + 2**-20, 2], 2)[1:-1],
        [0, 0, 1e6, 1e6, 0, 0],
        [],
    ),
    "a kink": (Schedule([Term(0.5, 3, 2, 1)]), [0, 0.5, 2], [0, 0, 3], [0.5]),
    "a jump before a sample": (Schedule(WAVE_THEN_RAMP), EVEN, None, [1.3]),
    "a jump after a sample": (Schedule(WAVE_THEN_RAMP, holds_at_stop=True), EVEN, None, [1.3]),
    "a jump between samples": (Schedule(WAVE_THEN_RAMP), np.linspace(0, 2, 300), None, [1.3]),
}


@pytest.mark.mpi
@pytest.mark.parametrize("name", TABLES)
def test_a_profile_in_pieces(name, program):
    g, times, values, breaks = TABLES[name]
    rates = np.array([-0.5, -4])

    def write():
        write_rows(times, values or [g(max(round(t, 14), 1e-300)) for t in times])
        np.save("a.npy", np.diag(rates))
        np.save("u0.npy", [0.0, 0])
        np.save("data.npy", g.response(rates, 2) * [3, 5])

    on_one_rank(write)
    run = program("matrix={file: a.npy}", SOURCE, f"problem.breaks={breaks}", T=2)
    assert (run.result, run.err) == (pytest.approx([3, 5], rel=1e-9), "")


def write_faults():
    np.savetxt("thrice.csv", [[0, 1], [T / 2, 1], [T / 2, 2], [T / 2, 3], [T, 3]], delimiter=",")
    np.savetxt("unsorted.csv", [[0, 1], [T, 1], [T / 2, 2]], delimiter=",")
    write_profile("zero.csv", lambda t: 0 * t)
    rates = -1.0 - np.arange(N - 2)
    for name, corner in (("steady", [[0, 0], [0, -1.0]]), ("wave", [[0, 1], [-1, 0]])):
        blocks = [sparse.diags_array(rates), math.tau / T * np.array(corner)]
        sparse.save_npz(f"{name}.npz", sparse.csr_array(sparse.block_diag(blocks)))
    write_profile("mean_zero.csv", lambda t: np.cos(math.tau * t / T))
    write_profile("mean_zero_coarse.csv", lambda t: np.cos(math.tau * t / T), count=21)
    write_profile("twice.csv", lambda t: 2 + np.cos(2 * math.tau * t / T), count=41)
    np.save("small_wave.npy", math.tau / T * np.array([[0, 1], [-1, 0]]))
    np.save("pair.npy", [1.0, 2])
    write_profile("jump.csv", lambda t: 1.0 + (t > T / 2))
    write_profile("peak.csv", lambda t: 2 - abs(2 * t / T - 1) / 2, count=3)
    write_profile("short.csv", np.cos, T / 2)
    np.savetxt("wide.csv", np.ones((5, 3)), delimiter=",")


HEAT, STEADY, WAVE = (f"matrix={{file: {name}.npz}}" for name in ("a", "steady", "wave"))
PAIR = ["problem.u0=pair.npy", "problem.uT=pair.npy"]
# Each is the overrides, the exit code and the message.
REFUSALS = {
    "undetermined": ([STEADY, SOURCE, "problem.profile=mean_zero.csv"], 3, "source undetermined"),
    "undetermined, few samples": (
        [STEADY, SOURCE, "problem.profile=mean_zero_coarse.csv"],
        3,
        "source undetermined",
    ),
    "undetermined wave": (
        ["matrix={file: small_wave.npy}", SOURCE, "problem.profile=twice.csv", *PAIR],
        3,
        "source undetermined",
    ),
    "three samples": ([HEAT, SOURCE, "problem.profile=peak.csv"], 2, "too rough"),
    "zero eigenvalue": ([STEADY, PERIODIC], 3, "not unique.*the eigenvalue 0"),
    "resonance": ([WAVE, PERIODIC], 3, "not unique.*resonant eigenvalue"),
    "noise 0": ([HEAT, AVERAGE, "problem.noise=0"], 2, "problem.noise is 0.*above 0 and below 1"),
    "noise 1": ([HEAT, AVERAGE, "problem.noise=1"], 2, "problem.noise is 1.*above 0 and below 1"),
    "no noise": ([HEAT, INITIAL], 2, "problem.noise is missing"),
    "periodic noise": ([HEAT, PERIODIC, "problem.noise=0.1"], 2, "problem.noise is set"),
    "rough": (
        [HEAT, SOURCE, "problem.profile=jump.csv"],
        2,
        r"jump.csv\) is too rough near t.*twice",
    ),
    "thrice": ([HEAT, SOURCE, "problem.profile=thrice.csv"], 2, "0.005 three times"),
    "unsorted": ([HEAT, SOURCE, "problem.profile=unsorted.csv"], 2, "0.005 after 0.01"),
    "all zero": ([HEAT, PERIODIC, "problem.profile=zero.csv"], 2, "0 at every time"),
    "late break": ([HEAT, SOURCE, "problem.breaks=[1]"], 2, "problem.breaks holds 1, but"),
    "break in words": ([HEAT, SOURCE, "problem.breaks=[on]"], 2, "entry of problem.breaks is on"),
    "breaks, no profile": ([HEAT, AVERAGE, "problem.breaks=0"], 2, "from_average has no profile"),
    "breaks too close": (
        [HEAT, SOURCE, "problem.breaks=[0.005001, 0.005002]"],
        2,
        "fewer than two samples",
    ),
    "short": ([HEAT, SOURCE, "problem.profile=short.csv"], 2, r"short.csv.*not cover \[0, T\]"),
    "wide": ([HEAT, SOURCE, "problem.profile=wide.csv"], 2, "needs the two columns"),
    "no profile": ([HEAT, SOURCE, "problem.profile="], 2, "problem.profile is missing"),
    "late": ([HEAT, PERIODIC, "times=[0, 0.02]"], 2, r"0.02, which is outside \[0, T\]"),
    "early": ([HEAT, AVERAGE, "times=-1"], 2, r"-1, which is outside \[0, T\]"),
    "times of a source": ([HEAT, SOURCE, "times=0"], 2, "source has one answer"),
}


@pytest.mark.mpi
@pytest.mark.parametrize("name", REFUSALS)
def test_a_refusal_is_one_message_and_no_result(name, program):
    overrides, code, words = REFUSALS[name]
    on_one_rank(write_faults)
    run = program(*overrides, code=code)
    assert re.fullmatch(f"psimpi: error: .*{words}.*\n", run.err)
    assert not hasattr(run, "result")


@pytest.mark.slow
def test_a_launch_ends_with_the_answer_or_with_one_message(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_inputs()
    write_faults()
    truth = exact_case("elements", "source")
    done = run_program(2, "run.yaml", MODELS["elements"][0], SOURCE, f"problem.T={T}", timeout=60)
    assert (done.returncode, done.stdout.count("amplification:")) == (0, 1), done.stderr
    assert vector_error(np.load("results/result.npy"), truth) < 1e-8
    failed = run_program(3, "run.yaml", STEADY, PERIODIC, f"problem.T={T}", timeout=60)
    assert (failed.returncode, failed.stderr.count("psimpi: error:")) == (3, 1)
