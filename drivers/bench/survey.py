"""Time calls on arrays drawn at random, and on stacks, beside the quickest right SciPy script.

Family, order, scale and function all follow from the seed. A script is right if it is within 1e-7
of our answer, and our answer is in doubt if no script is. Run it on one BLAS thread.
"""

import argparse
import math
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.linalg

import psimpi
from models.fields import FIELDS
from models.references import Array, relative_error

T = TypeVar("T")

FUNCTIONS = (("phi", 0), ("phi", 1), ("psi", 1), ("psi", 2))
ORDERS = (8, 1000)
TOLS = (None, 1e-10)
RIGHT = 1e-7
MOST_RATIO = 10.0  # so that no win hides a loss in the mean
STACKS = ((3, False, 5000), (6, True, 2000), (20, False, 400))  # order, complex, members


class Row(NamedTuple):
    """A problem, and the script's time over ours for each of `TOLS`."""

    family: str
    ratios: list[float]
    text: str


def least_time(work: Callable[[], Any], enough: float = math.inf) -> tuple[float, Any]:
    """Repeat for a fifth of a second, or until a run has passed `enough` seconds."""
    times: list[float] = []
    while not times or (len(times) < 30 and sum(times) < 0.2 and min(times) < enough):
        start, value = time.perf_counter(), work()
        times.append(time.perf_counter() - start)
    return min(times), value


def by_augmenting(a: Array, function: str, ell: int) -> Array:
    """One larger `expm`, whose corner is φ_ℓ. It takes a stack too."""
    n = a.shape[-1]
    if not ell:
        return np.asarray(scipy.linalg.expm(a))
    large = np.zeros((*a.shape[:-2], n * (ell + 1), n * (ell + 1)), a.dtype)
    large[..., :n, :n], large[..., :-n, n:] = a, np.eye(n * ell)
    corner = scipy.linalg.expm(large)[..., :n, -n:]
    return np.asarray(np.linalg.inv(corner) if function == "psi" else corner)


def by_formula(a: Array, function: str, ell: int) -> Array:
    """(exp − its first terms)/A^ℓ, or the reverse, for ℓ = 1 or 2."""
    rest = scipy.linalg.expm(a) - np.eye(len(a))
    pair = (rest, a) if ell == 1 else (rest - a, a @ a)
    return np.asarray(np.linalg.solve(*(pair if function == "psi" else pair[::-1])))


def by_eigenvectors(h: Array, turn: complex, function: str, ell: int) -> Array:
    """For turn·h with a Hermitian h."""
    w, v = scipy.linalg.eigh(h, driver="evd", check_finite=False)
    return np.asarray(v * scalars(turn * w, function, ell) @ v.conj().T)


def scalars(z: Array, function: str, ell: int) -> Array:
    """The function of numbers, for ℓ ≤ 2."""
    values = np.expm1(z) / z if ell else np.exp(z)
    if ell == 2:
        values = np.where(abs(z) < 1e-4, 1 / 2 + z / 6, (values - 1) / z)
    values = np.where(z == 0, 1 / math.factorial(ell), values)
    return np.asarray(1 / values if function == "psi" else values)


def scripts(a: Array, function: str, ell: int) -> Iterator[tuple[str, Callable[[], Array]]]:
    """Yield the ways that a user has, the likely quickest first. The user knows of a symmetry."""
    for turn, h in ((1, a), (1j, -1j * a)):
        if np.array_equal(h, h.conj().T):
            yield "eigh", partial(by_eigenvectors, h, turn, function, ell)
    if ell:
        yield "formula", partial(by_formula, a, function, ell)
    yield "augmented" if ell else "expm", partial(by_augmenting, a, function, ell)


def problem(seed: int, k: int, count: int) -> Row:
    """Race problem k. Each family's orders are spread evenly over the logarithms."""
    rng, (round_, place) = np.random.default_rng([seed, k]), divmod(k, len(FIELDS))
    family, (function, ell) = list(FIELDS)[place], FUNCTIONS[rng.integers(len(FUNCTIONS))]
    share = (round_ + rng.random()) / math.ceil(count / len(FIELDS))
    a = FIELDS[family](rng, round(ORDERS[0] * (ORDERS[1] / ORDERS[0]) ** share))
    ours = [least_time(partial(getattr(psimpi, function), a, ell, tol=tol)) for tol in TOLS]
    best, winner, slowest = math.inf, "none", max(seconds for seconds, _ in ours)
    for name, script in scripts(a, function, ell):
        if name == "augmented" and best < math.inf and slowest > 0.1:
            break  # it takes eight times the formula's arithmetic
        with suppress(np.linalg.LinAlgError):
            seconds, value = least_time(script, 2 * best)
            if seconds < best and all(relative_error(value, x) <= RIGHT for _, x in ours):
                best, winner = seconds, name
    ratios = [
        min(best / seconds, MOST_RATIO) if best < math.inf else math.nan for seconds, _ in ours
    ]
    each = ", ".join(f"{1e3 * s:.3g} ms, {x:.2f}×" for (s, _), x in zip(ours, ratios, strict=True))
    return Row(family, ratios, f"{k} {family}, {function}_{ell}, n = {len(a)}: {each} {winner}")


def table(rows: list[Row]) -> str:
    """Return the geometric mean and the worst of each family, and what nine in ten reach."""
    lines = ["| family | mean | worst | mean with `tol=1e-10` | worst with it |", "|---" * 5 + "|"]
    for family in [*dict.fromkeys(row.family for row in rows), "all"]:
        ratios = np.array([row.ratios for row in rows if family in (row.family, "all")]).T
        cells = [f"{np.exp(np.log(x).mean()):.2f} | {x.min():.2f}" for x in ratios]
        lines.append(f"| {family} | {' | '.join(cells)} |")
    plain, loose = np.quantile(ratios, 0.1, axis=1)
    return "\n".join([*lines, f"\nNine in ten reach {plain:.2f}, and {loose:.2f} with `tol`."])


def stacks(seed: int) -> Iterator[str]:
    """Yield the table for stacks, whose members have norms from about 0.1 to 100."""
    yield (
        "\n| stack | function | SciPy's µs a member | ratio | with `tol=1e-10` |\n"
        + "|---" * 5
        + "|"
    )
    rng = np.random.default_rng(seed)
    for n, is_complex, count in STACKS:
        members = [FIELDS["scattering"](rng, n) for _ in range(count)]
        a = np.array(members if is_complex else [x.real for x in members])
        for function, ell in (("phi", 0), ("psi", 1)):
            theirs, wanted = least_time(partial(by_augmenting, a, function, ell))
            cells = [f"{'complex ' * is_complex}{n}×{n}", "ψ₁" if ell else "exp"]
            cells.append(f"{1e6 * theirs / count:.3g}")
            for tol in TOLS:
                seconds, found = least_time(partial(getattr(psimpi, function), a, ell, tol=tol))
                agrees = np.median(list(map(relative_error, found, wanted))) <= RIGHT
                cells.append(f"{theirs / seconds:.1f}" if agrees else "differs")
            yield f"| {' | '.join(cells)} |"


def surveyed(
    description: str | None,
    families: list[str],
    count: int,
    draw: Callable[[int, int, int], T],
    remark: Callable[[T], tuple[float, str]],
) -> tuple[argparse.Namespace, list[T]]:
    """Run the problems that the command line asks for, and return its options and their rows.

    `remark` gives a row's ratio and its line, which is printed at once if the ratio is NaN.
    """
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--count", type=int, default=count, help=f"how many problems (default: {count})"
    )
    parser.add_argument("--family", choices=families, help="skip the other families' problems")
    parser.add_argument("--verbose", action="store_true", help="print every problem as it ends")
    options, rows = parser.parse_args(), []
    warnings.simplefilter("ignore")  # of the scripts, which overflow or divide by 0 at times
    for k in range(options.count):
        if options.family in (None, families[k % len(families)]):
            rows.append(draw(options.seed, k, options.count))
            ratio, line = remark(rows[-1])
            if options.verbose or math.isnan(ratio):
                print(line, flush=True)
    return options, rows


def main() -> int:
    """Print the tables, and return 1 if an answer is in doubt."""
    options, rows = surveyed(__doc__, [*FIELDS], 160, problem, lambda x: (x.ratios[0], x.text))
    print(table(rows), *() if options.family else stacks(options.seed), sep="\n")
    return int(any(math.isnan(row.ratios[0]) for row in rows))


if __name__ == "__main__":
    sys.exit(main())
