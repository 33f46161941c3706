"""The matrix interface that the dense algorithms use, and the arithmetic derived from it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from numbers import Number, Real
from typing import Any, Generic, TypeVar

# Exact fractions let one formula serve both double and double-double matrices.
Scalar = Fraction | int | float | complex
M = TypeVar("M", bound="Algebra[Any]")
Plain = TypeVar("Plain")  # the type of a matrix in double precision


class Algebra(ABC, Generic[Plain]):
    """Matrices that can be combined linearly and multiplied. Every operation is collective."""

    __array_ufunc__ = None  # makes NumPy's scalars defer to our __rmul__

    @classmethod
    @abstractmethod
    def combination(cls: type[M], terms: Sequence[tuple[Scalar, M]], shift: Scalar = 0) -> M:
        """Return shift·I + Σ c·X over the pairs (c, X)."""

    @abstractmethod
    def times(self: M, other: M, *, onto: M | None = None, rough: bool = False) -> M:
        """Return onto + self·other; `onto` may be overwritten. `rough` allows single precision."""

    @abstractmethod
    def dense(self) -> Plain:
        """Return the value in double precision. It may share memory and must not be changed."""

    @abstractmethod
    def norm(self) -> float:
        """Return the ∞-norm, or a close upper bound."""

    def __matmul__(self: M, other: M) -> M:
        return self.times(other)

    def __add__(self: M, other: "M | Identity") -> M:
        if isinstance(other, Identity):
            return self.combination([(1, self)], other.scale)
        if not isinstance(other, type(self)):
            return NotImplemented
        return self.combination([(1, self), (1, other)])

    def __sub__(self: M, other: "M | Identity") -> M:
        if isinstance(other, Identity):
            return self.combination([(1, self)], -other.scale)
        if not isinstance(other, type(self)):
            return NotImplemented
        return self.combination([(1, self), (-1, other)])

    def __mul__(self: M, scale: Scalar) -> M:
        if not isinstance(scale, Number):
            return NotImplemented
        return self.combination([(scale, self)])

    def __rmul__(self: M, scale: Scalar) -> M:
        return self.__mul__(scale)

    def __truediv__(self: M, scale: Scalar) -> M:
        return self * (Fraction(1) / scale)

    def __neg__(self: M) -> M:
        return self * -1


@dataclass(frozen=True)
class Identity:
    """A multiple of the identity of any order, so that formulas can say `I - M @ X`."""

    scale: Scalar = 1

    def __rmul__(self, scale: Scalar) -> "Identity":
        return Identity(scale * self.scale)

    def __add__(self, matrix: M) -> M:
        return matrix + self

    def __sub__(self, matrix: M) -> M:
        return matrix.combination([(-1, matrix)], self.scale)


I = Identity()  # noqa: E741


def combine(terms: Sequence[tuple[Scalar, M]], shift: Scalar = 0) -> M:
    """Return shift·I + Σ c·X over the pairs (c, X), in one pass over memory. Collective."""
    return terms[0][1].combination(terms, shift)


def rounded(scale: Scalar) -> float | complex:
    """Return a scalar as a Python float, or as a complex number if it is one."""
    return float(scale) if isinstance(scale, Real) else complex(scale)
