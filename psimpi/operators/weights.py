"""The positive diagonal W for which WA is Hermitian, found from A's entries.

Ghost points, finite volumes, a lumped mass that is divided in, and a reversible Markov chain all
have one. It satisfies w_i·|a_ij| = w_j·|a_ji|, which fixes it along a spanning tree of the graph.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from psimpi.array_types import Array
from psimpi.distributed.rows import RowLayout, SparseRows, collect_rows
from psimpi.distributed.sparse import as_graph
from psimpi.operators.couplings import Couplings, couplings_of
from psimpi.operators.graph_scales import across_ranks
from psimpi.operators.operator import Operator
from psimpi.submatrices import Entries

# Relative to the diagonal entries of its row and column: what cancellation leaves of a zero entry.
_CANCELLED, _CANCELLED_IN_SINGLE = 1e-14, 1e-6
# Relative differences between |w_i·a_ij| and |w_j·a_ji|. The first is single precision's rounding,
# summed at random round a cycle of a million edges. The second changes a weight, and hence a
# regularised answer, by no more than the routes differ.
_HERMITIAN, _BALANCED = 1e-4, 1e-2
_SAME_PHASE = 1e-13  # errors in phases are not allowed to add up, since they can be a potential


@dataclass(frozen=True)
class Weights:
    """This rank's part of W's diagonal, whose mean is 1 on each component of the graph.

    Unless WA `is_hermitian`, W only balances the moduli, as for i times a diffusion matrix, and
    entries may lead one way between components, as from a row that holds a boundary value.
    """

    values: Array
    is_hermitian: bool


def weights_of(operator: Operator) -> Weights | None:
    """Return W, or None if there is none or it would tell nothing. Collective.

    The operator has a diagonal mass matrix, or none.
    """
    if (couplings := couplings_of(operator)) is None:
        return None
    layout = operator.layout
    values, labels = across_ranks(_strongest_ratios(couplings, layout), operator.notify)
    if not layout.largest(np.abs(np.log(values))) < np.inf:
        return None
    is_balanced, is_hermitian = (not layout.largest(x) for x in _faults(couplings, values, labels))
    if is_hermitian or (is_balanced and layout.largest(np.abs(values - 1)) > _BALANCED):
        return Weights(values, is_hermitian)
    return None


def _strongest_ratios(couplings: Couplings, layout: RowLayout) -> SparseRows:
    """Return w_j/w_i on a spanning forest of each rank's entries.

    It takes the largest entries that it can, since their ratios are the most accurate.
    """
    roots = couplings.extend(np.sqrt(np.abs(couplings.diagonal)))
    i, j, costs, ratios = np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.zeros(0)
    for pairs in couplings.pieces():
        here, there = np.abs(pairs.entries), np.abs(pairs.mirrored)
        sizes = np.sqrt(here) * np.sqrt(there)
        new = (pairs.i < pairs.j) & (sizes > _CANCELLED * roots[pairs.i] * roots[pairs.j])
        more = pairs.i[new], pairs.j[new], 1 / sizes[new], here[new] / there[new]
        i, j, costs, ratios = map(np.concatenate, zip((i, j, costs, ratios), more, strict=True))
        kept = _cheapest_forest(i, j, costs, len(roots))
        i, j, costs, ratios = i[kept], j[kept], costs[kept], ratios[kept]
    names = couplings.extend(np.arange(layout.mine.start, layout.mine.stop))
    both_ways = [Entries(names[i], names[j], ratios), Entries(names[j], names[i], 1 / ratios)]
    return collect_rows(layout, float, both_ways)


def _cheapest_forest(i: Array, j: Array, costs: Array, n: int) -> Array:
    """Return the places, among the edges (i, j), of those in a minimum spanning forest."""
    order = np.argsort(costs, kind="stable")
    if not len(order):
        return order
    # The forest depends only on the order of the costs, and a rank in it identifies an edge.
    ranks = sparse.csr_array((np.arange(1.0, len(order) + 1), (i[order], j[order])), (n, n))
    return np.asarray(order[minimum_spanning_tree(as_graph(ranks)).data.astype(int) - 1])


def _faults(couplings: Couplings, weights: Array, labels: Array) -> Array:
    """Say whether W^(1/2)·A·W^(−1/2) is here unbalanced, and whether it is not Hermitian."""
    scales, labels = couplings.extend(np.sqrt(weights)), couplings.extend(labels)
    roots = couplings.extend(np.sqrt(np.abs(couplings.diagonal)))
    faults = np.zeros(2, bool)
    for i, j, entries, mirrored in couplings.pieces():
        here, there = entries * (scales[i] / scales[j]), mirrored * (scales[j] / scales[i])
        size, diagonal = np.abs(here), roots[i] * roots[j]
        gap = np.abs(here - there)
        # Real entries of opposite signs mean convection that outweighs diffusion within one cell.
        is_real = (entries.imag == 0) & (mirrored.imag == 0)
        imbalance = np.where(is_real, gap, np.abs(size - np.abs(there))) * (labels[i] == labels[j])
        turn = np.abs((here * np.exp(-1j * np.angle(there))).imag) if np.iscomplexobj(here) else 0
        faults[0] |= not (imbalance <= _BALANCED * size + _CANCELLED_IN_SINGLE * diagonal).all()
        faults[1] |= not (gap <= _HERMITIAN * size + _CANCELLED * diagonal).all()
        faults[1] |= not (turn <= _SAME_PHASE * size + _CANCELLED * diagonal).all()
    return faults
