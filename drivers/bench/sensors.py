"""Answers from a few sensors: their errors and error bars, and the time for 10⁵ unknowns."""

import argparse
import itertools
import time
import warnings
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, lsqr, splu

import psimpi
from bench.problems import heading, interior_points, show
from cluster.children import DRIVERS, python
from models import sensor_models as models
from models import sparse_models
from models.references import Array
from psimpi.problems import from_sensors

SIDE, SENSORS, NOISE = 32, 40, 0.01
TIMES = np.linspace(0.05, 0, 6, endpoint=False)[::-1]
SHAPES = ("bumps", "wave", "slope", "disc")
STEPS_A_READING = 10


def noisy(exact: Array, rng: np.random.Generator) -> tuple[Array, float]:
    """Return readings with errors of NOISE times their root mean square, and that sigma."""
    sigma = NOISE * float(np.sqrt(np.mean(exact**2)))
    return exact + sigma * rng.standard_normal(exact.shape), sigma


def least_tikhonov_error(forward: Array, readings: Array, truth: Array) -> float:
    """Return the error at the best parameter, found with the truth in hand."""
    left, s, right = np.linalg.svd(forward.reshape(readings.size, -1), full_matrices=False)
    alphas = s[0] * np.geomspace(1e-9, 1, 400)[:, np.newaxis]
    answers = s * (readings.ravel() @ left) / (s**2 + alphas**2) @ right
    return float(np.linalg.norm(answers - truth, axis=1).min())


def errors(seeds: range) -> None:
    """The mean and the worst of each figure. Sigma is estimated; sensors and truths are drawn."""
    columns = "Error ÷ Tikhonov's", "with the bound", "Covered by 2·std", "std ÷ error"
    heading("A", "Unknown", "Truth", *columns, "Error of sigma")
    for kind, unknown in itertools.product(models.KINDS, ("source", "state")):
        a, mass, x, y = models.plate(kind, SIDE)
        maps, op = models.propagators(a, mass, TIMES.tolist(), unknown), psimpi.Operator(a, mass)
        for shape in SHAPES:
            rows = []
            for rng in (np.random.default_rng([seed, len(kind), len(shape)]) for seed in seeds):
                sensors, truth = (
                    rng.choice(SIDE**2, SENSORS, replace=False),
                    models.truth(shape, x, y, rng),
                )
                readings, sigma = noisy(maps[:, sensors] @ truth, rng)
                solve = partial(from_sensors, op, sensors, TIMES, readings, unknown=unknown)  # type: ignore[arg-type]
                fit, best = solve(), least_tikhonov_error(maps[:, sensors], readings, truth)
                free, bounded = (
                    np.linalg.norm(f.value - truth) for f in (fit, solve(bounds=(0, None)))
                )
                covered = np.mean(np.abs(fit.value - truth) <= 2 * fit.std)
                rows.append(
                    [
                        free / best,
                        bounded / best,
                        covered,
                        np.linalg.norm(fit.std) / free,
                        abs(fit.sigma / sigma - 1),
                    ]
                )
            table = np.array(rows)
            worst = np.where(np.arange(5) == 2, table.min(axis=0), table.max(axis=0))
            show(
                kind,
                unknown,
                shape,
                *(f"{p:.2f}, {q:.2f}" for p, q in zip(table.mean(axis=0), worst, strict=True)),
            )


def drawn_from_the_prior(seeds: range) -> None:
    """Where the truth is drawn from the given covariance, two standard deviations cover 95.4%."""
    heading("A", "Unknown", "Covered by 2·std", "Its sampling error")
    for kind, unknown in itertools.product(models.KINDS, ("source", "state")):
        a, mass, x, y = models.plate(kind, SIDE)
        maps, op = models.propagators(a, mass, TIMES.tolist(), unknown), psimpi.Operator(a, mass)
        covariance, shares = models.matern(np.column_stack([x, y]), 0.1), []
        root = np.linalg.cholesky(covariance)
        for rng in (
            np.random.default_rng([seed, len(kind), k]) for seed in seeds for k in range(3)
        ):
            sensors, truth = (
                rng.choice(SIDE**2, SENSORS, replace=False),
                root @ rng.standard_normal(SIDE**2),
            )
            sigma = (
                NOISE
                * float(np.linalg.norm(maps[:, sensors] @ root))
                / (len(TIMES) * SENSORS) ** 0.5
            )
            readings = maps[:, sensors] @ truth + sigma * rng.standard_normal((len(TIMES), SENSORS))
            fit = from_sensors(
                op,
                sensors,
                TIMES,
                readings,
                unknown=unknown,  # type: ignore[arg-type]
                sigma=sigma,
                prior=covariance,
            )
            shares.append(np.mean(np.abs(fit.value - truth) <= 2 * fit.std))
        show(kind, unknown, f"{np.mean(shares):.3f}", f"{np.std(shares) / len(shares) ** 0.5:.3f}")


def crank_nicolson(a: Any, sensors: Array, times: Array) -> LinearOperator:
    """P ↦ the readings of u′ = Au + p at even times, and its transpose, for a symmetric A."""
    n, h, eye = a.shape[0], times[0] / STEPS_A_READING, sparse.eye_array(a.shape[0])
    factors = splu(
        sparse.csc_array(eye - h / 2 * a), "MMD_AT_PLUS_A", options={"SymmetricMode": True}
    )
    explicit = sparse.csr_array(eye + h / 2 * a)

    def forward(p: Array) -> Array:
        u, readings = np.zeros(n), []
        for _ in times:
            for _ in range(STEPS_A_READING):
                u = factors.solve(explicit @ u + h * p)
            readings.append(u[sensors])
        return np.concatenate(readings)

    def backward(readings: Array) -> Array:
        v, p = np.zeros(n), np.zeros(n)
        for row in readings.reshape(len(times), -1)[::-1]:
            v[sensors] += row
            for _ in range(STEPS_A_READING):
                p += h * (w := factors.solve(v))
                v = explicit @ w
        return p

    return LinearOperator((len(times) * len(sensors), n), forward, backward, dtype=float)


def large(side: int, axes: int, *, scripted: bool) -> None:
    """A source in the unit square or cube, 50 sensors and 10 times. The data come from sines."""
    a, times = 100 * sparse_models.laplacian(side, axes), np.linspace(0.005, 0.05, 10)
    n, rng, points = side**axes, np.random.default_rng(0), np.array(interior_points(side, axes))
    sensors, z = (
        rng.choice(n, 50, replace=False),
        100 * sparse_models.laplacian_spectrum(side, axes),
    )
    truth = np.exp(-((points - 0.4) ** 2).sum(axis=0) / 0.05)
    exact = [sparse_models.by_sines(np.expm1(t * z) / z, truth)[sensors] for t in times]
    readings, sigma = noisy(np.array(exact), rng)

    def row(method: str, start: float, found: Array, peak: str = "") -> None:
        seconds, error = (
            time.perf_counter() - start,
            np.linalg.norm(found - truth) / np.linalg.norm(truth),
        )
        show(
            f"{side}{'²³'[axes - 2]}",
            method,
            f"{seconds:.1f}",
            f"{seconds / action:.1f}",
            peak,
            f"{error:.2f}",
        )

    action = np.inf
    for _ in range(2):
        columns, start = np.equal.outer(np.arange(n), sensors) * 1.0, time.perf_counter()
        psimpi.phi_multiply(a, columns, 1, t=times)
        action = min(action, time.perf_counter() - start)
    start = time.perf_counter()
    fit = from_sensors(a, sensors, times, readings, sigma=sigma)
    row("`from_sensors`", start, fit.value, f"{fit.report.peak_bytes_per_rank / 1e9:.2f}")
    if scripted:
        start, stop = (
            time.perf_counter(),
            1.05 * sigma * readings.size**0.5 / np.linalg.norm(readings),
        )
        found, _, steps = lsqr(
            crank_nicolson(a, sensors, times), readings.ravel(), atol=0, btol=stop, iter_lim=60
        )[:3]
        row(f"LSQR, {steps} steps, no error bars", start, found)


def main() -> None:
    """Print the table that the command line names, or each in a process of its own."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", nargs="?", choices=["errors", "prior", "2-D", "3-D"])
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=10, help="of the seeds")
    parser.add_argument(
        "--no-script", action="store_true", help="leave out LSQR, which takes minutes"
    )
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.count)
    warnings.simplefilter("default", psimpi.AccuracyWarning)
    if options.table in (None, "errors"):
        errors(seeds)
    if options.table in (None, "prior"):
        drawn_from_the_prior(seeds)
    if options.table in ("2-D", "3-D"):  # in 3-D the script's factors would take minutes
        large(
            *((316, 2) if options.table == "2-D" else (47, 3)),
            scripted=options.table == "2-D" and not options.no_script,
        )
    elif options.table is None:
        heading("Grid", "Method", "Seconds", "÷ an action on 50 columns", "Peak, GB", "Error")
        for name in ("2-D", "3-D"):
            print(
                python(DRIVERS, "bench.sensors", name, *["--no-script"] * options.no_script),
                end="",
                flush=True,
            )


if __name__ == "__main__":
    main()
