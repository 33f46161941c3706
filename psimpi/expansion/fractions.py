"""An expansion without a series: partial fractions on a long real interval.

The AAA algorithm of Nakatsukasa, Sète and Trefethen finds the poles, and least squares the rest.
The number of poles does not grow with the interval, for a function that has a limit at −∞.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from psimpi.array_types import Array
from psimpi.expansion.series import Expansion
from psimpi.scalar.function import Function
from psimpi.spectrum.shapes import Box, Ellipse

_MOST_POLES = 28
_SAMPLES = 400
_MOBIUS_SHIFT = 16.0  # 1/(z − right − 16) maps the remainder's features to the middle of its range


def partial_fractions(f: Function, left: float, right: float, tolerance: float) -> Expansion | None:
    """Return the expansion with this absolute error on [left, right], if one is found."""
    shift = right + _MOBIUS_SHIFT
    ends = 1 / (left - shift), 1 / (right - shift)
    w = ends[0] + (ends[1] - ends[0]) * np.sin(np.linspace(0, np.pi / 2, 2 * _SAMPLES + 1)) ** 2
    z = shift + 1 / w
    values = f.remainder_at(z).real
    for mapped in _aaa_poles(w[::2], values[::2], tolerance):
        poles = shift + 1 / mapped[(mapped.imag <= 0) & (mapped != 0)]
        pairs = poles.imag != 0
        if (np.abs(poles - np.clip(poles.real, left, right)) < 1).any():
            continue
        columns = 1 / (z[:, np.newaxis] - poles)
        basis = np.column_stack([np.ones(len(z)), columns.real, columns.imag[:, pairs]])
        norms = np.linalg.norm(basis, axis=0)
        q, r = np.linalg.qr(basis / norms)
        weights = np.zeros(len(norms))
        for _ in range(2):
            weights += np.linalg.solve(r, q.T @ (values - basis @ weights)) / norms
        errors = np.abs(basis @ weights - values).max(keepdims=True)
        if errors[0] <= tolerance:
            residues = weights[1 : len(poles) + 1].astype(complex)
            residues[pairs] = (residues[pairs] - 1j * weights[len(poles) + 1 :]) / 2
            poles, residues = (np.append(x, x[pairs].conj()) for x in (poles, residues))
            asymptotes = np.add([f.linear_part], [weights[0], 0])
            interval, no_series = Ellipse.inside(Box(left, right)), np.zeros((1, 0))
            return Expansion(interval, asymptotes, no_series, errors, poles, residues[np.newaxis])
    return None


def _aaa_poles(x: Array, values: Array, tolerance: float) -> Iterator[Array]:
    """Yield the poles of each barycentric approximant that is good enough, by rising degree."""
    errors, chosen = np.abs(values - values.mean()), np.zeros(len(x), bool)
    for _ in range(_MOST_POLES):
        chosen[np.argmax(errors)] = True
        cauchy = 1 / (x[~chosen, np.newaxis] - x[chosen])
        loewner = cauchy * (values[~chosen, np.newaxis] - values[chosen])
        scales = np.maximum(np.linalg.norm(loewner, axis=0), 1e-300)
        weights = np.linalg.svd(np.linalg.qr(loewner / scales, "r"))[2][-1] / scales
        errors[chosen], errors[~chosen] = 0, np.abs(loewner @ weights / (cauchy @ weights))
        if errors.max() <= 4 * tolerance:
            pencil = np.diag(np.append(0, x[chosen]))
            pencil[0, 1:], pencil[1:, 0] = weights / np.abs(weights).max(), 1
            poles = scipy.linalg.eigvals(pencil, np.diag(np.append(0, np.ones(len(weights)))))
            yield poles[np.isfinite(poles)]
