"""Whether a sparse matrix has a real spectrum and good eigenvectors, and where the spectrum lies.

These run on one process, which holds the whole matrix.
"""

import math
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import eigh_tridiagonal

from psimpi.array_types import UNIT_ROUNDOFF, Sparse
from psimpi.backends.mpi import SERIAL
from psimpi.backends.superlu import has_positive_pivots
from psimpi.distributed.krylov import lanczos
from psimpi.distributed.rows import RowLayout
from psimpi.operators.graph_scales import along_trees
from psimpi.spectrum.gershgorin import disc_ends

# Accuracy.
_ASYMMETRY = 1e-12  # of an entry after scaling; the scales' own rounding adds up along a path
_MOST_SPREAD = 16.0  # of the scales, which multiplies a polynomial's error
NULL = 16 * UNIT_ROUNDOFF  # times the norm: a smaller Ritz value is an eigenvalue 0
# The logarithm of the growth by which Lanczos's polynomial exposes an eigenvalue beyond an end, or
# tells one in a gap from 0. A random vector has more than 1e-8 of itself along any eigenvector.
_EXPOSED, _RESOLVED = 18.0, 46.0
_GHOST = 1e-13  # a Ritz vector with less of the start is a copy that rounding has made
# Speed.
_LANCZOS_STEPS = 240


@dataclass(frozen=True)
class Symmetrised:
    """The Hermitian D·A·D⁻¹, and the condition number of the diagonal D."""

    matrix: Sparse
    spread: float
    left: float  # Gershgorin's bounds for A
    right: float


class Interval(NamedTuple):
    """It holds every eigenvalue, apart from 0 if `has_null`."""

    left: float
    right: float
    has_null: bool = False


def symmetrised(a: Sparse) -> Symmetrised | None:
    """Return A made Hermitian by a tame scaling, as a lumped mass matrix needs, if there is one."""
    adjoint = sparse.csr_array(a.conj().T)
    a, n = a.sorted_indices(), a.shape[0]
    if not (
        np.array_equal(a.indptr, adjoint.indptr) and np.array_equal(a.indices, adjoint.indices)
    ):
        return None
    rows, scales = np.repeat(np.arange(n), np.diff(a.indptr)), np.ones(n)
    if not np.array_equal(a.data, adjoint.data):
        steps = np.sqrt(np.abs(a.data / adjoint.data))
        scales = along_trees(sparse.csr_array((steps, a.indices, a.indptr), a.shape))[0]
    ratios = scales[rows] / scales[a.indices]
    values, spread = a.data * ratios, float(scales.max() / scales.min())
    gaps = np.abs(values - adjoint.data / ratios)
    if not (spread <= _MOST_SPREAD and (gaps <= _ASYMMETRY * np.abs(values)).all()):
        return None
    ends = [disc_ends(a, axis) for axis in (0, 1)]
    left, right = max(x.min() for x, _ in ends), min(x.max() for _, x in ends)
    return Symmetrised(
        sparse.csr_array((values, a.indices, a.indptr), a.shape), spread, left, right
    )


def lanczos_interval(form: Symmetrised) -> Interval:
    """Narrow Gershgorin's interval, and set a null space aside if a gap parts it from the rest."""
    n = form.matrix.shape[0]
    steps = islice(lanczos(form.matrix.dot, RowLayout.even(SERIAL, n)), _LANCZOS_STEPS)
    norm = max(-form.left, form.right, 1e-300)
    alphas, betas = np.array([*steps]).T / norm
    values, vectors = eigh_tridiagonal(alphas, betas[:-1])
    values, m = norm * values[np.abs(vectors[0]) > _GHOST], len(alphas)
    # An invariant subspace is found only to the level at which Lanczos breaks down.
    margin = norm * ((_EXPOSED / (2 * m)) ** 2 if betas[-1] else 1e-9)
    left, rest = max(values[0] - margin, form.left), values[np.abs(values) > NULL * norm]
    if 0 < len(rest) < len(values) and rest[-1] + margin < 0:
        gap = -rest[-1] - margin
        if not betas[-1] or 2 * m * math.sqrt(gap / norm) >= _RESOLVED:
            return Interval(float(left), float(-gap), has_null=True)
    return Interval(float(left), float(min(values[-1] + margin, form.right)))


def is_left_of(form: Symmetrised, x: float) -> bool:
    """Say whether all eigenvalues are below x, by Gershgorin's bound or else by factoring."""
    n = form.matrix.shape[0]
    return form.right <= x or has_positive_pivots(x * sparse.eye_array(n) - form.matrix)
