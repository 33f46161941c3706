"""Numbered problems f(tA)·b with known answers. A case depends on its number alone."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import sparse

from checks.action_families import BASIC, FAMILIES, SPECIAL, pick
from models.action_models import LONG, Modal, Model, Series, row_norm, scalar_phi, widened
from models.references import Array

LOOSEST_REFERENCE = 1e-14

_SEED = 20261223
_ORDERS = 310, 3000
_CALLS_PER_MODEL = 6
_MOST_GROWTH_BACKWARDS = 5.0
_MOST_GROWTH_FOR_PSI = 5000.0
_GROWING_SHARE = 0.3  # of the cases for ψ
_MOST_GROWTH_FOR_PHI = 300.0
_MOST_OSCILLATION = 1e4  # at a complex time; the references lose a long double's unit of that
_NEAREST_POLE = 0.02
_STIFFEST_WITHOUT_ENTRIES = 1e4
_STIFFEST_IN_SINGLE = 1e3
_LARGEST_DENSE = 700
_EPSILON = float(np.finfo(float).eps)


class UnfitError(Exception):
    """The drawn problem is outside the campaign, or its answer is not known well enough."""


@dataclass(frozen=True)
class Call:
    """A function ("phi", "psi" or "combination") and its arguments."""

    function: str
    ell: int
    t: Any  # a number, or a list of them
    vectors: list[Array]
    text: str

    @property
    def times(self) -> list[Any]:
        """The times, as a list even where there is one."""
        return self.t if isinstance(self.t, list) else [self.t]


@dataclass(frozen=True)
class Case:
    """A problem, its answer by time, row and column, and that answer's relative error bound."""

    number: int
    family: str
    text: str
    matrix: Any
    mass: Any
    form: str
    tol: float
    call: Call
    answer: Array
    bound: float


def worst_error(y: Array, answer: Array) -> float:
    """The largest relative error over times and columns, in the 2-norm or the ∞-norm."""
    if not np.isfinite(y).all():
        return math.inf
    gap, size = np.abs(widened(y) - answer), np.abs(answer)
    tiny = np.finfo(LONG).tiny
    with np.errstate(over="ignore"):
        largest = gap.max(axis=1) / np.maximum(size.max(axis=1), tiny)
        mean = np.sqrt((gap**2).sum(axis=1) / np.maximum((size**2).sum(axis=1), tiny))
        return float(max(largest.max(), mean.max()))


def family_of(number: int) -> str:
    """The basic families take turns, but for the cases that the special ones draw."""
    place = int(np.random.default_rng([_SEED, number, 2]).random() * len(FAMILIES))
    return list(SPECIAL)[place] if place < len(SPECIAL) else list(BASIC)[number % len(BASIC)]


def make_case(number: int, order: int | None = None, *, is_turned: bool = False) -> Case:
    """The case of this number; with `order`, one of about that many unknowns.

    One that `is_turned` has complex times, if its model has modes.
    """
    if np.finfo(LONG).eps > _EPSILON / 1000:
        raise RuntimeError("the references need a long double that is wider than a double")
    rng, growth_rng = (np.random.default_rng([_SEED, number, *more]) for more in ([], [1]))
    family = family_of(number)
    while True:
        n = order or int(_ORDERS[0] * (_ORDERS[1] / _ORDERS[0]) ** (rng.random() ** 1.5))
        model, text = FAMILIES[family](rng, n)
        for _ in range(_CALLS_PER_MODEL):
            try:
                call = _draw_call(rng, model, is_turned=is_turned and isinstance(model, Modal))
                posed, shift = _with_growing_modes(growth_rng, model, call)
                matrix, mass = _stored(posed.matrix), _stored(posed.mass)
                call, answer, bound = _solved(posed, call)
            except UnfitError:
                continue
            text += f", plus {shift:g}·I" * bool(shift)
            reach = _norm(posed) * max(map(abs, call.times))
            form, tol = _draw_form(rng, matrix.shape[0], reach), pick(rng, [1e-6, 1e-10, 1e-12])
            form = _special_form(rng, family, matrix, reach) or form
            text = (
                f"{text}; n {matrix.shape[0]}, ‖tA‖ {reach:.1e}, {form}; {call.text}; tol {tol:g}"
            )
            return Case(number, family, text, matrix, mass, form, tol, call, answer, bound)


def _with_growing_modes(rng: Generator, model: Model, call: Call) -> tuple[Model, float]:
    """For some calls of ψ, the model moved to the right by a power of two, and that shift."""
    is_fit = call.function == "psi" and call.ell
    if not (isinstance(model, Modal) and is_fit and rng.random() < _GROWING_SHARE):
        return model, 0.0
    most = min(max(float(-model.values.real.min()), 16), _MOST_GROWTH_FOR_PSI)
    shift = 2.0 ** int(rng.integers(2, int(math.log2(most)) + 1))
    return model.times(1.0, shift), shift


def _stored(matrix: Any) -> Any:
    if matrix is None:
        return None
    rounded = sparse.csr_array(matrix.astype(complex if matrix.dtype.kind == "c" else float))
    if (widened(rounded) != matrix).nnz:
        raise UnfitError("the entries are not doubles")
    rounded.eliminate_zeros()
    return rounded


def _norm(model: Model) -> float:
    if isinstance(model, Modal) and model.mass is not None:
        return float(np.abs(model.values).max())
    return row_norm(model.matrix)


def _draw_form(rng: Generator, n: int, reach: float) -> str:
    form = pick(rng, ["csr"] * 4 + ["csc", "LinearOperator", "LinearOperator", "dense"])
    too_stiff = form in ("LinearOperator", "dense") and reach > _STIFFEST_WITHOUT_ENTRIES
    return "csr" if too_stiff or (form == "dense" and n > _LARGEST_DENSE) else form


def _special_form(rng: Generator, family: str, matrix: Any, reach: float) -> str | None:
    if family in ("huge rates", "companion"):
        return pick(rng, ["csr", "dense"]) if matrix.shape[0] <= _LARGEST_DENSE else None
    if family != "types":
        return None
    is_single = not (in_single(matrix) != matrix).nnz
    forms = ["complex", *["single"] * is_single]
    return pick(rng, forms + ["single products"] * 2 * (is_single and reach < _STIFFEST_IN_SINGLE))


def in_single(x: Any) -> Any:
    """An array or a sparse matrix, rounded to single precision."""
    return x.astype(np.complex64 if x.dtype.kind == "c" else np.float32)


def _draw_column(rng: Generator, n: int, kind: str) -> Array:
    x = np.arange(1, n + 1) / (n + 1)
    if kind == "smooth":
        return np.asarray(x * (1 - x) * np.exp(rng.uniform(-2, 2) * x))
    if kind == "pulse":
        return np.asarray(np.exp(-(((x - rng.uniform(0.2, 0.8)) / 0.05) ** 2)))
    if kind == "unit":
        return np.eye(1, n, pick(rng, [0, int(rng.integers(n))])).ravel()
    if kind == "complex":
        return rng.standard_normal(n) + 1j * rng.standard_normal(n)
    return rng.random(n) if kind == "positive" else rng.standard_normal(n)


def _draw_times(rng: Generator) -> float | list[float]:
    one = float(10 ** rng.uniform(-1.5, 0.3))
    some = [float(t) for t in 10 ** rng.uniform(-3, 0.2, rng.integers(1, 4))]
    options: list[float | list[float]] = [*[1.0] * 4, *[one] * 3]
    t = pick(rng, [*options, -one, some, [0.0, *sorted(some)], [one, -one / 8]])
    if t is some and len(some) == 3:  # evenly spaced, from 0, from the step, or from anywhere
        t = np.linspace(pick(rng, [0, one / 4, some[0] * one / 2]), one, 4).tolist()
    return t


def _turned(rng: Generator, t: Any) -> Any:
    """All times in one complex direction, or each in its own."""
    turns = [
        pick(rng, [1j, -1j, *np.exp(1j * rng.uniform(-1.5, 1.5, 3)).tolist()]) for _ in range(4)
    ]
    turns = turns if rng.random() < 0.3 else turns[:1] * 4
    return (
        [x * turn for x, turn in zip(t, turns, strict=False)]
        if isinstance(t, list)
        else t * turns[0]
    )


def _draw_call(rng: Generator, model: Model, *, is_turned: bool) -> Call:
    n = model.matrix.shape[0]
    function = pick(rng, ["phi"] * 4 + ["psi"] * 4 + ["combination"])
    ell = int(rng.integers(4, 9)) if rng.random() < 0.06 else pick(rng, [0, 0, 1, 1, 1, 2, 2, 3])
    t = _turned(rng, _draw_times(rng)) if is_turned else _draw_times(rng)
    kinds = ["random", "random", "positive", "smooth", "pulse", "unit", "complex"]
    block = rng.random() < 0.15
    columns = [pick(rng, kinds) for _ in range(rng.integers(2, 5) if block else 1)]
    powers = [pick(rng, [0] * 6 + [-300, 300, int(rng.integers(-300, 300))]) for _ in columns]
    vectors = []
    for _ in range(ell + 1 if function == "combination" else 1):
        b = np.stack([_draw_column(rng, n, kind) for kind in columns], axis=1)
        b = b * 10.0 ** np.array(powers)
        vectors.append(b if block else b[:, 0])
    shown = ", ".join(f"{kind}·1e{power}" for kind, power in zip(columns, powers, strict=True))
    when = ", ".join(f"{time:.3g}" for time in np.atleast_1d(t))
    return Call(function, ell, t, vectors, f"{function} {ell}, t {when}, b {shown}")


def _columns(b: Array) -> Array:
    return np.asarray(widened(b.reshape(len(b), -1)))


def _solved(model: Model, call: Call) -> tuple[Call, Array, float]:
    """The call as it is to be made, its answer, and a bound on the answer's error."""
    _check_growth(model, call)
    if isinstance(model, Series) and call.function == "psi":
        call, answer, bound = _posed_backwards(model, call)
    else:
        answer = _evaluate(model, call, LONG(1), LONG(1))
        bound = _rounding_bound(model, call, answer)
    if not any(np.iscomplexobj(x) for x in (model.matrix, call.t, *call.vectors)):
        answer = answer.real
    sizes = np.abs(answer).max(axis=1)
    if not (bound <= LOOSEST_REFERENCE and sizes.min() > 1e-305 and sizes.max() < 1e305):
        raise UnfitError("the answer is uncertain, or beyond the range of doubles")
    return call, answer, bound


def _check_growth(model: Model, call: Call) -> None:
    inverse = call.function == "psi"
    if isinstance(model, Series):
        if min(call.times) * row_norm(model.matrix) < -_MOST_GROWTH_BACKWARDS:
            raise UnfitError("backwards in time")
        return
    z = np.outer(call.times, model.values).real
    is_forwards = all(t.real >= 0 and not t.imag for t in call.times)
    if np.iscomplexobj(call.t) and _longest_oscillation(call, model) > _MOST_OSCILLATION:
        raise UnfitError("a stiff matrix, turned onto the imaginary axis")
    most = _MOST_GROWTH_BACKWARDS if inverse or not is_forwards else _MOST_GROWTH_FOR_PHI
    if z.max() > (_MOST_GROWTH_FOR_PSI if inverse and call.ell else most):
        raise UnfitError("growing modes")
    if inverse and call.ell == 0 and z.min() < -_MOST_GROWTH_BACKWARDS:
        raise UnfitError("growing modes of exp(−tA)")


def _longest_oscillation(call: Call, model: Modal) -> float:
    """Damped modes count too unless A is Hermitian or small: then a case could take minutes."""
    z = np.outer(call.times, model.values)
    is_large = len(model.values) > 200 and abs(model.matrix - model.matrix.conj().T).max() > 0
    return float(np.abs(z.imag[is_large | (z.real > -50)]).max(initial=0))


def _evaluate(model: Model, call: Call, scale: Any, stretch: Any) -> Array:
    """The answer, with the vectors scaled on the way and the times stretched."""
    vectors = [scale * _columns(b) for b in call.vectors]

    def at(t: Any) -> Any:
        if call.function == "combination":
            return sum(t**k * model.phi(k, t, b) for k, b in enumerate(vectors))
        if call.function == "psi" and isinstance(model, Modal):
            return model.apply(_scalar_psi(t * model.values, call.ell), vectors[0])
        return model.phi(call.ell, t, vectors[0])

    return np.asarray(np.stack([at(stretch * t) for t in call.times]) / scale)


def _scalar_psi(z: Array, ell: int) -> Array:
    values = scalar_phi(z, ell)
    if ell and (np.abs(values) * (ell + np.abs(z))).min() * math.factorial(ell - 1) < _NEAREST_POLE:
        raise UnfitError("an eigenvalue is near a pole")
    return 1 / values


def _rounding_bound(model: Model, call: Call, answer: Array) -> float:
    """An estimate with a margin; for modes, from a second evaluation that rounds otherwise."""
    unit = np.finfo(LONG).eps
    if isinstance(model, Modal):
        again = _evaluate(model, call, 1 / LONG(3), 1 + 2 * unit)
        return 4 * worst_error(again, answer) + float(unit)
    data = np.abs(_columns(call.vectors[0])).max(axis=0) / math.factorial(call.ell)
    shrinkage = max(1.0, float((data / np.abs(answer).max(axis=1)).max()))
    return float(4 * unit * (10 + _norm(model) * max(map(abs, call.times))) * shrinkage)


def _posed_backwards(model: Series, call: Call) -> tuple[Call, Array, float]:
    """Take the drawn vector x as the answer, and φ_ℓ(tA)·x as the data."""
    t = call.t
    if not model.damped or call.ell == 0 or isinstance(t, list) or t < 0.5:
        raise UnfitError("‖ψ‖ has no known bound")
    x = _columns(call.vectors[0])
    exact = model.phi(call.ell, LONG(t), x)
    b = exact.astype(call.vectors[0].dtype)
    # The answer misses ψ of the rounding in b, and |ψ_ℓ(z)| ≲ (ℓ−1)!·(ℓ + |z|)/(1 − e^(−t/2)).
    growth = math.factorial(call.ell - 1) * (call.ell + t * _norm(model)) / -math.expm1(-t / 2)
    bound = growth * worst_error((x + (b - exact))[None], x[None])
    vectors = [b.reshape(call.vectors[0].shape)]
    return replace(call, vectors=vectors, text=f"{call.text} (the answer)"), x[None], bound
