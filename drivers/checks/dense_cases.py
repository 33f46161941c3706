"""Seeded matrices with known φ_ℓ or ψ_ℓ. A case depends on nothing but its number.

Every tenth case is large: small blocks in a band, or hidden by an exact similarity, or else a
tridiagonal Toeplitz matrix. A few are large enough for the routes that end in an LU solve.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
from numpy.random import Generator

from checks.dense_answers import (
    hadamard_similar,
    pole,
    small_answer,
    touches_pole,
    tridiagonal_answer,
)
from models import stiff_models
from models.references import Array

SEED = 2718
WIDEST = 5000.0
_LU_ORDER = 1024


@dataclass(frozen=True)
class Case:
    """A call of "phi" or "psi", and its answer."""

    number: int
    family: str
    text: str
    function: str
    ell: int
    matrix: Array
    answer: Array
    on_pole: bool
    dtype: type | None = None  # in which the matrix is passed, if not its own

    @property
    def large(self) -> bool:
        """Whether the matrix is large enough for the shortcuts, and worth distributing."""
        return len(self.matrix) >= 64

    @property
    def may_be_refused(self) -> bool:
        """Whether the answer overflows, or an eigenvalue is within rounding of a pole."""
        return self.on_pole or not abs(self.answer).sum(axis=1).max() <= np.finfo(float).max


@dataclass(frozen=True)
class Draw:
    """What a family draws a matrix from. `reach` bounds the real parts of the eigenvalues."""

    rng: Generator
    n: int
    ell: int
    is_complex: bool
    reach: float
    is_block: bool = False  # of a large matrix

    def gaussian(self) -> Array:
        """An n × n matrix of normal deviates."""
        real, imaginary = self.rng.standard_normal((2, self.n, self.n))
        return np.asarray(real + 1j * imaginary if self.is_complex else real)

    def spectrum(self, growing: float) -> Array:
        """Eigenvalues, of which about the share `growing` is in the right half-plane."""
        spread = 10 ** self.rng.uniform(-4, 0, self.n)
        sizes = self.reach * (spread if self.rng.random() < 0.5 else self.rng.random(self.n))
        values = np.where(self.rng.random(self.n) < growing, sizes, -sizes)
        if self.is_complex:
            return np.asarray(values + 1j * sizes * self.rng.uniform(-1, 1, self.n))
        return values

    def normal_form(self, growing: float) -> Array:
        """A diagonal matrix, or a real one with some rotations on its diagonal."""
        a = np.diag(self.spectrum(growing))
        for k in range(0, self.n - 1, 2):
            if not self.is_complex and self.rng.random() < 0.4:
                self.plant(a, k, a[k, k] * complex(1, self.rng.random()))
        return a

    def plant(self, a: Array, k: int, z: complex) -> None:
        """Put the eigenvalue z in row k, and its conjugate in the next if `a` is real."""
        if self.is_complex:
            a[k, k] = z
        else:
            a[k : k + 2, k : k + 2] = [[z.real, z.imag], [-z.imag, z.real]]

    def rotated(self, a: Array) -> Array:
        """A unitary similarity of `a`."""
        Q = np.linalg.qr(self.gaussian())[0]
        return np.asarray(Q @ a @ Q.conj().T)

    def share(self) -> float:
        """A share of growing modes: none, half or all."""
        return float(self.rng.choice([0, 0.5, 0.5, 1]))


def _symmetric(draw: Draw) -> Array:
    a = draw.rotated(np.diag(draw.spectrum(draw.share()).real))
    return np.asarray((a + a.conj().T) / 2)


def _non_normal(draw: Draw) -> Array:
    singular_values = np.logspace(0, draw.rng.uniform(0.5, 4), draw.n)
    V = draw.rotated(np.diag(singular_values))
    return np.asarray(V @ draw.normal_form(draw.share()) @ np.linalg.inv(V))


def _graded(draw: Draw) -> Array:
    scales = np.logspace(0, draw.rng.uniform(2, 16), draw.n)
    return np.asarray(draw.rotated(draw.normal_form(draw.share())) * scales[:, None] / scales)


def _triangular(draw: Draw) -> Array:
    above = np.triu(draw.gaussian(), 1) * 10 ** draw.rng.uniform(2, 10)
    a = np.diag(draw.spectrum(draw.share())) + above
    return np.asarray(a if draw.rng.random() < 0.5 else a.T)


def _decay_chain(draw: Draw) -> Array:
    rates = 10 ** draw.rng.uniform(-6, draw.rng.uniform(2, 18), draw.n)
    rates[-1] *= draw.rng.integers(2)
    return np.asarray(np.diag(-rates) + np.diag(rates[:-1], -1))


def _near_pole(draw: Draw) -> Array:
    draw = replace(draw, n=max(draw.n, 2))
    a = np.diag(draw.spectrum(draw.share()))
    offset = 10 ** draw.rng.uniform(-10, -1) * np.exp(2j * math.pi * draw.rng.random())
    draw.plant(a, 0, pole(draw.ell, int(draw.rng.integers(1, 6))) + offset)
    return draw.rotated(a)


def _beside_false_pole(draw: Draw) -> Array:
    """A growing mode, and an eigenvalue where e^z = ±1 but ψ_ℓ is finite."""
    draw = replace(draw, n=max(draw.n, 3))
    a = np.diag(draw.spectrum(0.5))
    a[-1, -1] = max(draw.reach, 50.0)
    odd = 1 if draw.ell == 1 else int(draw.rng.integers(2))
    draw.plant(a, 0, 1j * math.pi * (2 * int(draw.rng.choice([1, 2, 3, 4, 8])) - odd))
    return draw.rotated(a) if draw.rng.random() < 0.7 else a


def _huge_rates(draw: Draw) -> Array:
    decades = 300 if draw.rng.random() < 0.15 and not draw.is_block else 40
    a = stiff_models.huge_rates(draw.rng, max(draw.n, 3), decades, cancels=not draw.is_block)[0]
    return a * complex(1, draw.rng.choice([0, 0.25, -1])) if draw.is_complex else a


def _companion(draw: Draw) -> Array:
    a = stiff_models.companion(draw.rng, max(draw.n, 2))[0]
    return a.astype(complex) if draw.is_complex else a


def _single(draw: Draw) -> Array:
    a = _BASIC[str(draw.rng.choice(["mixed", "symmetric", "non-normal", "decay chain"]))](draw)
    return a.astype(np.complex64 if np.iscomplexobj(a) else np.float32).astype(a.dtype)


def _for_lu(draw: Draw) -> Array:
    """Damped, and for every other reach with no eigenvalue near 0."""
    return draw.rotated(draw.normal_form(0) - 4 * (round(draw.reach) % 2) * np.eye(draw.n))


_BASIC: dict[str, Callable[[Draw], Array]] = {
    "left half-plane": lambda draw: draw.rotated(draw.normal_form(0)),
    "right half-plane": lambda draw: draw.rotated(draw.normal_form(1)),
    "mixed": lambda draw: draw.rotated(draw.normal_form(0.5)),
    "symmetric": _symmetric,
    "non-normal": _non_normal,
    "graded": _graded,
    "triangular": _triangular,
    "decay chain": _decay_chain,
    "near a pole": _near_pole,
    "beside a false pole": _beside_false_pole,
}
# Each of these takes its share of all cases, and includes exp among its functions.
_SPECIAL = {
    "huge rates": (_huge_rates, 0.09),
    "companion": (_companion, 0.07),
    "single precision": (_single, 0.07),
    "LU routes": (_for_lu, 0.015),
}
FAMILIES = _BASIC | {name: family for name, (family, _) in _SPECIAL.items()}
# The range of the real parts of a tridiagonal matrix's eigenvalues, in units of the reach.
_INTERVALS = {
    "left half-plane": (-1, 0),
    "right half-plane": (0, 1),
    "mixed": (-1, 1),
    "symmetric": (-1, 0.25),
}
# The other families would lose their character to a dense similarity, or to its short entries.
_MIXABLE = (*_INTERVALS, "non-normal", "beside a false pole")

Built = tuple[str, Array, Array, Array]  # description, matrix, answer, eigenvalues


def _small(family: str, function: str, draw: Draw) -> Built:
    a = FAMILIES[family](draw)
    return "dense", a, small_answer(function, a, draw.ell), np.linalg.eigvals(a)


def _tridiagonal(family: str, function: str, draw: Draw) -> Built:
    low, high = (draw.reach * end for end in _INTERVALS[family])
    turn = complex(1, draw.rng.uniform(-1, 1)) if draw.is_complex else 1.0
    on, beside = turn * (low + high) / 2, turn * (high - low) / 4
    a = on * np.eye(draw.n) + beside * (np.eye(draw.n, k=1) + np.eye(draw.n, k=-1))
    eigenvalues = on + 2 * beside * np.cos(np.arange(1, draw.n + 1) * np.pi / (draw.n + 1))
    return "tridiagonal", a, tridiagonal_answer(function, a, draw.ell), eigenvalues


def _blocks(family: str, function: str, draw: Draw, form: str) -> Built:
    """Blocks of order 4, of at most 16 different kinds."""
    kinds = [FAMILIES[family](replace(draw, n=4, is_block=True)) for _ in range(16)]
    count = draw.n // 4
    if form == "Hadamard":
        count = count if draw.n == _LU_ORDER else 2 ** round(math.log2(min(count, 64)))
        # With 42 bits in each entry, sums of 1024 of them are exact; with 40, of 4096.
        unit = 2.0 ** (math.frexp(abs(np.array(kinds)).max())[1] - (42 if count <= 64 else 40))
        kinds = [np.round(kind / unit) * unit for kind in kinds]
    answers = [small_answer(function, kind, draw.ell) for kind in kinds]
    chosen = draw.rng.permutation(count) % len(kinds)
    pair = [scipy.linalg.block_diag(*(parts[k] for k in chosen)) for parts in (kinds, answers)]
    if form != "banded":
        order = draw.rng.permutation(4 * count)
        pair = [part[np.ix_(order, order)] for part in pair]
    if form == "Hadamard":
        pair = [hadamard_similar(part) for part in pair]
    return f"{form} blocks", pair[0], pair[1], np.linalg.eigvals(np.array(kinds)).ravel()


def _large(family: str, function: str, draw: Draw) -> Built:
    if family == "LU routes":
        return _blocks(family, function, draw, "Hadamard")
    forms = ["banded", "permuted"]
    forms += ["Hadamard"] * 3 * (family in _MIXABLE) + ["tridiagonal"] * 3 * (family in _INTERVALS)
    form = str(draw.rng.choice(forms))
    if form == "tridiagonal":
        return _tridiagonal(family, function, draw)
    return _blocks(family, function, draw, form)


def family_of(number: int) -> str:
    """The basic families take turns, but for the cases that the special ones draw."""
    share = np.random.default_rng([SEED, number, 2]).random()
    for name, (_, own) in _SPECIAL.items():
        if (share := share - own) < 0:
            return name
    return list(_BASIC)[(number + number // 10) % len(_BASIC)]


def make_case(number: int) -> Case:
    """Build the case with this number."""
    rng, family = np.random.default_rng([SEED, number]), family_of(number)
    function = "phi" if rng.random() < 0.2 else "psi"
    ell = int(rng.integers(4, 9) if rng.random() < 0.05 else rng.integers(1, 4))
    large = number % 10 == 9
    n = round(64 * (400 / 64) ** (rng.random() ** 2)) if large else int(rng.integers(1, 13))
    if family == "LU routes":
        function, large, n = "psi", True, _LU_ORDER
    elif family in _SPECIAL:
        function, n = ("phi" if rng.random() < 0.5 else "psi"), min(n, 96)
        ell = 0 if function == "phi" and rng.random() < 0.5 else ell
    # Most φ stay short of overflow, where there is an answer to compare.
    widest = 700.0 if function == "phi" and rng.random() < 0.7 else WIDEST
    draw = Draw(rng, n, ell, rng.random() < 0.35, widest ** math.sqrt(rng.random()))
    form, a, answer, eigenvalues = (_large if large else _small)(family, function, draw)
    text = (
        f"{function}_{ell}, {'complex' if np.iscomplexobj(a) else 'real'}, {form},"
        f" real parts {eigenvalues.real.min():.3g} to {eigenvalues.real.max():.3g}"
    )
    on_pole = function == "psi" and touches_pole(eigenvalues, ell)
    single = np.complex64 if np.iscomplexobj(a) else np.float32
    dtype = single if family == "single precision" else None
    return Case(number, family, text, function, ell, a, answer, on_pole, dtype)
