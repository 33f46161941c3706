"""Random operators of the kinds that users bring, each with a description.

Coefficients have few bits, so that their sums and products are stored without rounding.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from numpy.random import Generator
from scipy import sparse

from models import action_models as models
from models import stiff_models
from models.action_models import Modal, Model, Series, banded
from models.references import Array

T = TypeVar("T")
Drawn = tuple[Model, str]


def pick(rng: Generator, options: Sequence[T]) -> T:
    """One of the options, each as likely as the next."""
    return options[int(rng.integers(len(options)))]


def _short(x: Any, bits: int = 8) -> Any:
    fraction, exponent = np.frexp(x)
    return np.ldexp(np.round(fraction * 2**bits), exponent - bits)


def _decades(rng: Generator, low: float, high: float, size: Any = None) -> Any:
    return _short(10 ** rng.uniform(low, high, size))


def _sides(rng: Generator, n: int, dimensions: int) -> list[int]:
    return [int(n ** (1 / dimensions)) + int(rng.integers(1, 3)) for _ in range(dimensions)]


def _shuffled(rng: Generator, model: Modal) -> Modal:
    order = rng.permutation(len(model.values))
    return models.permuted(model, order) if rng.random() < 0.5 else model


def chain(rng: Generator, n: int) -> Drawn:
    """Decay chains side by side, straight or branching, with stable species among them."""
    span, branching = pick(rng, [3, 8, 15, 20, 25, 25]), rng.random() < 0.5
    m = int(rng.integers(3, 5 + span))
    count, low = -(-n // m), rng.uniform(-min(6, span - 1), 0)
    rates = 10 ** rng.uniform(low, low + span, (count, m))
    rates[rng.random((count, m)) < pick(rng, [0.0, 0.1, 0.3])] = 0
    rates[:, -1] *= rng.random(count) < 0.3
    active = pick(rng, [1, 3, count, count])
    rates[active:] = 0
    blocks = np.zeros((count, m, m))
    for j in range(m):
        blocks[:, j, j] = -rates[:, j]
    for j in range(m - 1):
        share = rng.random(count) * branching
        blocks[:, j + 1, j] = (1 - share) * rates[:, j]
        blocks[np.arange(count), rng.integers(j + 1, m, count), j] += share * rates[:, j]
    shape = "branching" if branching else "straight"
    text = f"{active} {shape} chains of {m} over {span} decades"
    return _shuffled(rng, models.triangular_blocks(blocks)), text


def _small_generator(rng: Generator, m: int, span: float, reversible: bool) -> Array:
    links = (rng.random((m, m)) < 0.2) | np.roll(np.eye(m, dtype=bool), 1, axis=0)
    rates = links * _decades(rng, -1, span - 1, (m, m))
    if reversible:
        rates = np.maximum(rates, rates.T) * 2.0 ** rng.integers(-3, 3, m)
    np.fill_diagonal(rates, 0)
    return np.asarray(rates - np.diag(rates.sum(axis=0)))


def markov(rng: Generator, n: int) -> Drawn:
    """Generators of three independent processes, or of many classes at different speeds."""
    span = pick(rng, [1, 2, 4, 7, 10])
    reversible, by_rows, connected = (bool(flag) for flag in rng.random(3) < 0.5)

    def block(m: int) -> Modal:
        generator = _small_generator(rng, m, span, reversible)
        return models.small_pencil(generator.T if by_rows else generator)

    if connected:
        model = models.kronecker_sum([block(m) for m in _sides(rng, min(n, 1000), 3)])
        shape = "a product"
    else:
        m, spread = int(rng.integers(3, 11)), pick(rng, [1, 5, 15])
        model = models.scaled_copies(block(m), 2.0 ** rng.integers(-3, 3 * spread, -(-n // m)))
        shape = f"classes of {m} with speeds over {spread} decades"
    kind = "reversible" if reversible else "irreversible"
    text = f"{kind}, {shape}, rates over {span} decades, zero {'row' if by_rows else 'column'} sums"
    return _shuffled(rng, model), text


def _uniform_elements(n: int, lumped: bool) -> Modal:
    line = models.dirichlet_line(n)
    if lumped:
        return replace(line, mass=banded(n, {0: 6.0}), values=line.values / 6)
    mass = banded(n, {-1: 1.0, 0: 4.0, 1: 1.0})
    return replace(line, mass=mass, values=line.values / (6 + line.values))


def _graded_elements(m: int, ratio: float, lumped: bool, wind: float) -> Modal:
    h = _short(ratio ** -np.linspace(0, 1, m + 1), 5)
    k = _short(1 / h, 5)
    a = banded(m, {-1: k[1:-1] + wind, 0: -k[:-1] - k[1:], 1: k[1:-1] - wind})
    mass = banded(m, {-1: h[1:-1], 0: 2 * (h[:-1] + h[1:]), 1: h[1:-1]})
    if lumped:
        mass = banded(m, {0: 3 * (h[:-1] + h[1:])})
    return models.small_pencil(a.toarray().astype(float), mass.toarray().astype(float))


def pencil(rng: Generator, n: int) -> Drawn:
    """Linear finite elements on a line or a rectangle, with their mass matrix."""
    lumped = rng.random() < 0.35
    shape = pick(rng, ["line", "square", "graded", "graded", "graded with wind"])
    if shape in ("line", "square"):
        sides = _sides(rng, n, 1 if shape == "line" else 2)
        factors = [_uniform_elements(m, lumped) for m in sides]
    else:
        m, wind = int(rng.integers(7, 14)), _decades(rng, -1, 0.3) * shape.endswith("wind")
        graded = _graded_elements(m, pick(rng, [3, 30, 1000]), lumped, wind)
        factors = [graded, _uniform_elements(-(-n // m), lumped)]
    model = models.kronecker_sum(factors)
    model = model.times(_short(10 ** rng.uniform(-3, 1) / float(-model.values.real.max())))
    volume = 2.0 ** int(rng.integers(-30, 5))
    model = replace(model, matrix=volume * model.matrix, mass=volume * model.mass)
    return _shuffled(rng, model), f"{shape}, {'lumped' if lumped else 'consistent'} mass"


def _grid(rng: Generator, n: int, dimensions: int, line: Callable[[int], Modal]) -> Modal:
    return models.kronecker_sum([line(m) for m in _sides(rng, n, dimensions)])


def wave(rng: Generator, n: int) -> Drawn:
    """The wave equation in first-order form, with unknowns in balanced or unbalanced units."""
    dimensions, speed = pick(rng, [1, 1, 2]), _decades(rng, 0, 2.7)
    space = _grid(rng, n // 2, dimensions, models.dirichlet_line).times(speed**2)
    friction = _decades(rng, -2, 1) * (rng.random() < 0.65)
    viscosity = _short(_decades(rng, -3, -1) / speed) * (rng.random() < 0.25)
    unit = 2.0 ** pick(rng, [0, 0, round(np.log2(speed)), int(rng.integers(-10, 20))])
    text = f"{dimensions}-D, friction {friction:.2g}, viscosity {viscosity:.2g}, unit {unit:.2g}"
    return models.first_order(space, friction, viscosity, unit), text


def schrodinger(rng: Generator, n: int) -> Drawn:
    """A Laplacian times i, with or without absorption."""
    dimensions, loss = pick(rng, [1, 1, 2, 3]), _decades(rng, -1.5, 0) * (rng.random() < 0.6)
    space = _grid(rng, n, dimensions, models.dirichlet_line)
    model = space.times(1j * _decades(rng, -0.5, 2.3), -loss)
    return model, f"{dimensions}-D, absorption {loss:.2g}"


def convection(rng: Generator, n: int) -> Drawn:
    """Convection and diffusion, periodic or between walls, where it is far from normal."""
    dimensions, upwind, periodic = pick(rng, [1, 2]), rng.random() < 0.5, rng.random() < 0.35
    peclet = _decades(rng, -1.5, 2)
    strength = _decades(rng, 0, 3.3 if periodic else 2) / dimensions
    wind = _short(strength * peclet / (2 + peclet))
    diffusion = _short(wind / peclet)
    behind = diffusion + (wind if upwind else wind / 2)
    ahead = diffusion - (0 if upwind else wind / 2)
    decay = _decades(rng, -0.3, 0.3) * (rng.random() < 0.6)
    text = f"{dimensions}-D {'upwind' if upwind else 'central'}, cell Péclet {peclet:.2g}"
    if periodic:
        model = _grid(rng, n, dimensions, lambda m: models.ring(m, {-1: behind, 1: ahead}))
        return model.times(1.0, -decay), f"{text}, periodic"
    bands = {-1: behind, 0: -behind - ahead - decay / dimensions, 1: ahead}
    lines = [banded(m, bands) for m in _sides(rng, min(n, 1000), dimensions)]
    return Series(lines[0] if dimensions == 1 else sparse.kronsum(*lines), decay > 0), text


def _graph_with_hubs(rng: Generator, n: int, directed: bool) -> Any:
    tails = np.repeat(np.arange(1, n), 2)
    heads = (tails * rng.random(len(tails)) ** 3).astype(int)
    turned = rng.random(len(tails)) < 0.5
    ends = np.where(turned, tails, heads), np.where(turned, heads, tails)
    links = sparse.csr_array((np.ones(len(tails)), ends), shape=(n, n))
    return ((links if directed else links + links.T) > 0).astype(models.LONG)


def graph(rng: Generator, n: int) -> Drawn:
    """Adjacency matrices and Laplacians of graphs."""
    shape = pick(rng, ["hubs", "hubs", "directed hubs", "complete", "circulant", "one-way"])
    laplacian = rng.random() < 0.5
    text = f"{shape}, {'Laplacian' if laplacian else 'adjacency'}"
    if shape.endswith("hubs"):
        n = min(n, 1000)
        links = _graph_with_hubs(rng, n, shape != "hubs")
        weight = _short(10 ** rng.uniform(0.5, 2) / models.row_norm(links))
        if laplacian:
            leaving = banded(n, {0: weight * links.sum(axis=1) + 0.5})
            return Series(weight * links - leaving, damped=True), f"{text} less I/2"
        return Series(weight * links), text
    if shape == "complete":
        n = min(n, 330)
        model, degree = models.complete_graph(n), n - 1
    else:
        offsets = {int(j) for j in rng.integers(1, n // 2, 3)}
        offsets |= {-j for j in offsets if shape == "circulant"}
        degree = len(offsets)
        model = models.ring(n, dict.fromkeys(sorted(offsets), 1.0)).times(1.0, degree)
    weight = _short(10 ** rng.uniform(0, 4 if laplacian else 2.3) / degree)
    return model.times(weight, -weight * degree * laplacian), text


def stencil(rng: Generator, n: int) -> Drawn:
    """Laplacians in one to three dimensions, and their squares, from mild to very stiff."""
    dimensions, fourth = pick(rng, [1, 2, 3]), rng.random() < 0.3
    walls = pick(rng, ["Dirichlet", "Dirichlet", "Neumann"])
    line = models.dirichlet_line if walls == "Dirichlet" else models.neumann_line
    model = _grid(rng, n, dimensions, line)
    if fourth:
        model = replace(model, matrix=-(model.matrix @ model.matrix), values=-(model.values**2))
    sizes = np.abs(model.values).astype(float)
    most = min(30 / sizes[sizes > 0].min(), 1e10)
    model = model.times(_decades(rng, -3 if rng.random() < 0.2 else 0, np.log10(most)))
    return model, f"{dimensions}-D {walls}, order {4 if fourth else 2}"


def _alone_or_in_copies(rng: Generator, n: int, a: Array, text: str, *, alone: bool) -> Drawn:
    sizes = np.abs(a[a != 0])
    block = models.small_pencil(a, more_bits=2 * int(np.log2(sizes.max()) - np.log2(sizes.min())))
    if alone:
        return block, text
    speeds = 2.0 ** rng.integers(-2, 3, -(-n // len(a)))
    return _shuffled(rng, models.scaled_copies(block, speeds)), f"copies of {text}"


def huge_rates(rng: Generator, n: int) -> Drawn:
    """Penalties, instant reactions and fast equilibria, in one small system or in many."""
    alone, decades = bool(rng.random() < 0.5), pick(rng, [20, 40, 40, 298])
    a, text = stiff_models.huge_rates(
        rng, int(rng.integers(3, 13)), decades, cancels=alone and decades < 100
    )
    return _alone_or_in_copies(rng, n, a, text, alone=alone)


def companion(rng: Generator, n: int) -> Drawn:
    """A filter in controller form, or a bank of them."""
    a, text = stiff_models.companion(rng, int(rng.integers(2, 11)))
    return _alone_or_in_copies(rng, n, a, text, alone=bool(rng.random() < 0.7))


def other_types(rng: Generator, n: int) -> Drawn:
    """Any basic family, which is passed as a complex matrix or in single precision."""
    return pick(rng, list(BASIC.values()))(rng, n)


BASIC: dict[str, Callable[[Generator, int], Drawn]] = {
    "chain": chain,
    "Markov": markov,
    "pencil": pencil,
    "wave": wave,
    "Schrödinger": schrodinger,
    "convection": convection,
    "graph": graph,
    "stencil": stencil,
}
SPECIAL = {"huge rates": huge_rates, "companion": companion, "types": other_types}
FAMILIES = BASIC | SPECIAL
