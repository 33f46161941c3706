"""Fitting polynomials to a function, on pieces that are cut until each fits all its samples."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from psimpi.array_types import UNIT_ROUNDOFF, Array
from psimpi.errors import InputError
from psimpi.inverse.edges import Sampler, locate, roughest_stretch
from psimpi.inverse.piecewise import Piecewise
from psimpi.scalar.transforms import DEGREE, gauss_rule, legendre_at

_NODES = gauss_rule(DEGREE)[0]  # one degree is kept free, for the fit's integral
# Interpolation magnifies the values' rounding about 7 times at the ends (Lebesgue's constant), and
# a formula may round a dozen times.
_ROUNDINGS = 90
_TIME_ROUNDINGS = 16  # the same for a time, which a formula rounds twice
# In floats. g is not asked this near an edge, so its value at a jump, and a jump's rounding, do not
# matter. On a piece of _SHORTEST floats, the outermost node still keeps that distance.
_MARGIN, _SHORTEST = 32, 8192
# Noise leaves both halves of a piece with about the whole's misfit. A jump leaves one half with
# none, and even a kink's misfit halves.
_STALLED = 3.0
_MOST_CUTS = 4096  # which take some seconds
# A cusp takes up to two pieces on each side for each of the 26 halvings from a step of the grid to
# the shortest piece. Several times as many pieces within one step are noise.
_MOST_IN_A_STEP = 400


@dataclass(frozen=True)
class Fit:
    """The polynomials, and a constant on each of their pieces that bounds the error."""

    values: Piecewise
    errors: Piecewise

    @classmethod
    def joined(cls, parts: Sequence["Fit"]) -> "Fit":
        """Return one fit for parts that follow each other."""
        values, errors = zip(*((part.values, part.errors) for part in parts), strict=True)
        return cls(Piecewise.joined(values), Piecewise.joined(errors))


@dataclass(frozen=True)
class _Piece:
    """A polynomial on [start, stop], and how well it fits."""

    start: float
    stop: float
    series: Array
    misfit: float
    rounding: float  # the misfit that is as good as can be
    seen: tuple[Array, Array]  # the samples in it that are not on the grid


@dataclass(frozen=True)
class Fitter:
    """g, with its `values` on a grid of ascending `times`, which the fit must agree with.

    A misfit below `enough` ends the cutting, and so does one below `noise` that cutting does not
    lower. If the grid `is_even`, jumps and kinks are located, and else pieces are only halved.
    """

    g: Sampler
    times: Array
    values: Array
    size: float  # g's typical modulus
    noise: float
    enough: float = 0.0
    is_even: bool = True

    def fit(self, edges: Array, more: tuple[Array, Array] | None = None) -> Fit:
        """Return the fit that has these edges among its own, and agrees with `more` samples too."""
        seen, shortest = more or (np.zeros(0), np.zeros(0)), _SHORTEST * np.spacing(edges[-1])
        waiting = [
            self._piece(a, b, seen) for a, b in zip(edges[-2::-1], edges[:0:-1], strict=True)
        ]
        done: list[_Piece] = []
        while waiting:
            piece = waiting.pop()
            is_final = piece.misfit <= max(piece.rounding, self.enough)
            if is_final or piece.stop - piece.start <= shortest or self._is_noise(piece):
                done.append(piece)
            else:
                self._require_progress(done, piece, len(done) + len(waiting) - len(edges))
                waiting += self._parts(piece, self._edge_in(piece))[::-1]
        found = np.array([edges[0], *(piece.stop for piece in done)])
        errors = np.array([[piece.misfit] for piece in done])
        return Fit(Piecewise(found, np.array([p.series for p in done])), Piecewise(found, errors))

    def _require_progress(self, done: Sequence[_Piece], piece: _Piece, cuts: int) -> None:
        if cuts > _MOST_CUTS:
            raise InputError(
                f"the profile is too rough: {_MOST_CUTS} polynomial pieces fit it only up to t = "
                f"{piece.start:.3g}; list its jumps and kinks in `breaks`, or smooth it"
            )
        if min(len(done), cuts) >= _MOST_IN_A_STEP:
            places = np.searchsorted(self.times, [done[-_MOST_IN_A_STEP].start, piece.start])
            if places[1] - places[0] <= 1:
                raise too_rough(piece.start, "it changes like noise there")

    def _is_noise(self, piece: _Piece) -> bool:
        if piece.misfit > self.noise:
            return False
        return all(_STALLED * half.misfit > piece.misfit for half in self._parts(piece, None))

    def _parts(self, piece: _Piece, edge: float | None) -> list[_Piece]:
        edge = piece.start + (piece.stop - piece.start) / 2 if edge is None else edge
        return [
            self._piece(*ends, piece.seen) for ends in ((piece.start, edge), (edge, piece.stop))
        ]

    def _edge_in(self, piece: _Piece) -> float | None:
        """Look for a jump or kink where the grid is roughest, and then in all of the piece."""
        if not self.is_even:
            return None
        inside = _inside(piece.start, piece.stop)
        on_grid, stretches = slice(*np.searchsorted(self.times, inside)), [inside]
        if len(self.times[on_grid]) >= 9:
            stretches.insert(0, roughest_stretch(self.times[on_grid], self.values[on_grid]))
        found = (locate(self.g, *stretch, self.size) for stretch in stretches)
        return next((edge for edge in found if edge is not None), None)

    def _piece(self, start: float, stop: float, seen: tuple[Array, Array]) -> _Piece:
        """Interpolate g, and compare with every sample so far, and with one near each end."""
        length, (first, last) = stop - start, _inside(start, stop)
        nodes = start + length * (
            _NODES if length >= _SHORTEST * np.spacing(stop) else np.array([0.5])
        )
        times = np.append(nodes, [first, last])
        values, is_inside = self.g(times), (first <= seen[0]) & (seen[0] <= last)
        # The nodes are taken as they were rounded, which matters on a short piece.
        basis = legendre_at((nodes - start) / length, len(nodes) - 1)
        series = np.zeros(len(_NODES), values.dtype)
        series[: len(nodes)] = np.linalg.solve(basis, values[:-2] - values[0])
        series[0] += values[0]
        peak = float(np.abs(values).max())
        # The median slope ignores a jump.
        slope = np.median(np.abs(np.diff(values[:-2]) / np.diff(nodes))) if len(nodes) > 1 else 0
        series[np.abs(series) <= 4 * UNIT_ROUNDOFF * peak + UNIT_ROUNDOFF * stop * slope / 2] = 0
        seen = np.append(seen[0][is_inside], times), np.append(seen[1][is_inside], values)
        on_grid = slice(*np.searchsorted(self.times, [first, last]))
        places = (np.append(seen[0], self.times[on_grid]) - start) / length
        fitted = legendre.legval(2 * places - 1, legendre.legtrim(series))
        misfit = float(np.abs(fitted - np.append(seen[1], self.values[on_grid])).max())
        rounding = _ROUNDINGS * max(peak, self.size) + _TIME_ROUNDINGS * stop * slope
        misfit = max(misfit, 2 * UNIT_ROUNDOFF * peak)
        return _Piece(start, stop, series, misfit, float(UNIT_ROUNDOFF * rounding), seen)


def _inside(start: float, stop: float) -> tuple[float, float]:
    margin = min(_MARGIN * np.spacing(stop), (stop - start) / 2)
    return start + margin, stop - margin


def too_rough(time: float, why: str) -> InputError:
    """Return the error for a profile that cannot be fitted."""
    return InputError(
        f"the profile is too rough near t = {time:.3g}: {why}; g must be bounded, and smooth to "
        "nine digits between its jumps and kinks"
    )
