"""The overloads of the public functions, from which a type checker knows each result.

ψ and φ have the same ones, so they stand here once, and a decorator attaches them.
"""

from collections.abc import Callable, Sequence
from typing import (
    TYPE_CHECKING,
    Any,
    Literal,
    Protocol,
    TypeAlias,
    TypedDict,
    TypeVar,
    cast,
    overload,
)

from numpy.typing import ArrayLike

from psimpi.array_types import Array, LinearMap, PetscMat, PetscVec, SparseMatrix
from psimpi.distributed.matrix import DistMatrix
from psimpi.operators.operator import Operator
from psimpi.report import Report
from psimpi.tasks import Method, Precision

if TYPE_CHECKING:
    from typing_extensions import Unpack

Local: TypeAlias = ArrayLike | SparseMatrix | LinearMap
Distributed: TypeAlias = DistMatrix | PetscMat
Matrix: TypeAlias = Local | Distributed | Operator
Vectors: TypeAlias = ArrayLike | SparseMatrix
Orders: TypeAlias = Sequence[int] | Array
Times: TypeAlias = float | Sequence[float] | Array
ComplexTimes: TypeAlias = complex | Sequence[complex] | Array
TimeProfile: TypeAlias = Callable[[float], Any]
Vec = TypeVar("Vec", bound=PetscVec)
No: TypeAlias = Literal[False]
Yes: TypeAlias = Literal[True]


class MatrixOptions(TypedDict, total=False):
    """The keywords of `psi` and `phi` that do not change the type of the result."""

    theta: float
    shortcuts: bool
    precision: Precision
    tol: float | None
    progress: bool


class VectorOptions(TypedDict, total=False):
    """The same, for functions on vectors and for problems."""

    tol: float
    progress: bool


class NoisyOptions(VectorOptions, total=False):
    """The same, for problems whose data may be noisy."""

    noise: float | None


# fmt: off
class MatrixFunction(Protocol):
    """`psi` or `phi`."""

    @overload
    def __call__(self, A: Distributed, ell: int, method: Method = ..., degree: int = ..., *, report: No = ..., **options: "Unpack[MatrixOptions]") -> DistMatrix: ...
    @overload
    def __call__(self, A: Distributed, ell: int, method: Method = ..., degree: int = ..., *, report: Yes, **options: "Unpack[MatrixOptions]") -> tuple[DistMatrix, Report]: ...
    @overload
    def __call__(self, A: Local, ell: int, method: Method = ..., degree: int = ..., *, report: No = ..., **options: "Unpack[MatrixOptions]") -> Array: ...
    @overload
    def __call__(self, A: Local, ell: int, method: Method = ..., degree: int = ..., *, report: Yes, **options: "Unpack[MatrixOptions]") -> tuple[Array, Report]: ...
    @overload
    def __call__(self, A: Matrix, ell: int, method: Method = ..., degree: int = ..., *, report: No = ..., **options: "Unpack[MatrixOptions]") -> Array | DistMatrix: ...
    @overload
    def __call__(self, A: Matrix, ell: int, method: Method = ..., degree: int = ..., *, report: Yes, **options: "Unpack[MatrixOptions]") -> tuple[Array | DistMatrix, Report]: ...
    @overload
    def __call__(self, A: Distributed, ell: Orders, method: Method = ..., degree: int = ..., *, report: No = ..., **options: "Unpack[MatrixOptions]") -> list[DistMatrix]: ...
    @overload
    def __call__(self, A: Distributed, ell: Orders, method: Method = ..., degree: int = ..., *, report: Yes, **options: "Unpack[MatrixOptions]") -> tuple[list[DistMatrix], Report]: ...
    @overload
    def __call__(self, A: Local, ell: Orders, method: Method = ..., degree: int = ..., *, report: No = ..., **options: "Unpack[MatrixOptions]") -> list[Array]: ...
    @overload
    def __call__(self, A: Local, ell: Orders, method: Method = ..., degree: int = ..., *, report: Yes, **options: "Unpack[MatrixOptions]") -> tuple[list[Array], Report]: ...
    @overload
    def __call__(self, A: Matrix, ell: Orders, method: Method = ..., degree: int = ..., *, report: No = ..., **options: "Unpack[MatrixOptions]") -> list[Array] | list[DistMatrix]: ...
    @overload
    def __call__(self, A: Matrix, ell: Orders, method: Method = ..., degree: int = ..., *, report: Yes, **options: "Unpack[MatrixOptions]") -> tuple[list[Array] | list[DistMatrix], Report]: ...
    @overload
    def __call__(self, A: Matrix, ell: int | Orders, method: Method = ..., degree: int = ..., *, report: bool, **options: "Unpack[MatrixOptions]") -> Any: ...


class Action(Protocol):
    """`psi_multiply` or `phi_multiply`."""

    @overload
    def __call__(self, A: Matrix, b: Vec, ell: int, *, t: complex = ..., report: No = ..., **options: "Unpack[VectorOptions]") -> Vec: ...
    @overload
    def __call__(self, A: Matrix, b: Vec, ell: int, *, t: complex = ..., report: Yes, **options: "Unpack[VectorOptions]") -> tuple[Vec, Report]: ...
    @overload
    def __call__(self, A: Matrix, b: Vec, ell: int, *, t: Sequence[complex] | Array, report: No = ..., **options: "Unpack[VectorOptions]") -> list[Vec]: ...
    @overload
    def __call__(self, A: Matrix, b: Vec, ell: int, *, t: Sequence[complex] | Array, report: Yes, **options: "Unpack[VectorOptions]") -> tuple[list[Vec], Report]: ...
    @overload
    def __call__(self, A: Matrix, b: Vectors, ell: int, *, t: ComplexTimes = ..., report: No = ..., **options: "Unpack[VectorOptions]") -> Array: ...
    @overload
    def __call__(self, A: Matrix, b: Vectors, ell: int, *, t: ComplexTimes = ..., report: Yes, **options: "Unpack[VectorOptions]") -> tuple[Array, Report]: ...
    @overload
    def __call__(self, A: Matrix, b: Vectors | PetscVec, ell: int, *, t: ComplexTimes = ..., report: bool, **options: "Unpack[VectorOptions]") -> Any: ...


class Combination(Protocol):
    """`phi_combination`."""

    @overload
    def __call__(self, A: Matrix, vectors: Sequence[Vec], *, t: complex = ..., report: No = ..., **options: "Unpack[VectorOptions]") -> Vec: ...
    @overload
    def __call__(self, A: Matrix, vectors: Sequence[Vec], *, t: complex = ..., report: Yes, **options: "Unpack[VectorOptions]") -> tuple[Vec, Report]: ...
    @overload
    def __call__(self, A: Matrix, vectors: Sequence[Vec], *, t: Sequence[complex] | Array, report: No = ..., **options: "Unpack[VectorOptions]") -> list[Vec]: ...
    @overload
    def __call__(self, A: Matrix, vectors: Sequence[Vec], *, t: Sequence[complex] | Array, report: Yes, **options: "Unpack[VectorOptions]") -> tuple[list[Vec], Report]: ...
    @overload
    def __call__(self, A: Matrix, vectors: Sequence[Vectors] | Array, *, t: ComplexTimes = ..., report: No = ..., **options: "Unpack[VectorOptions]") -> Array: ...
    @overload
    def __call__(self, A: Matrix, vectors: Sequence[Vectors] | Array, *, t: ComplexTimes = ..., report: Yes, **options: "Unpack[VectorOptions]") -> tuple[Array, Report]: ...
    @overload
    def __call__(self, A: Matrix, vectors: Sequence[Vectors | PetscVec] | Array, *, t: ComplexTimes = ..., report: bool, **options: "Unpack[VectorOptions]") -> Any: ...


class AverageProblem(Protocol):
    """`from_average`."""

    @overload
    def __call__(self, A: Matrix, f: Vec, T: float, *, times: float | None = ..., report: No = ..., **options: "Unpack[NoisyOptions]") -> Vec: ...
    @overload
    def __call__(self, A: Matrix, f: Vec, T: float, *, times: float | None = ..., report: Yes, **options: "Unpack[NoisyOptions]") -> tuple[Vec, Report]: ...
    @overload
    def __call__(self, A: Matrix, f: Vec, T: float, *, times: Sequence[float] | Array, report: No = ..., **options: "Unpack[NoisyOptions]") -> list[Vec]: ...
    @overload
    def __call__(self, A: Matrix, f: Vec, T: float, *, times: Sequence[float] | Array, report: Yes, **options: "Unpack[NoisyOptions]") -> tuple[list[Vec], Report]: ...
    @overload
    def __call__(self, A: Matrix, f: Vectors, T: float, *, times: Times | None = ..., report: No = ..., **options: "Unpack[NoisyOptions]") -> Array: ...
    @overload
    def __call__(self, A: Matrix, f: Vectors, T: float, *, times: Times | None = ..., report: Yes, **options: "Unpack[NoisyOptions]") -> tuple[Array, Report]: ...
    @overload
    def __call__(self, A: Matrix, f: Vectors | PetscVec, T: float, *, times: Times | None = ..., report: bool, **options: "Unpack[NoisyOptions]") -> Any: ...


class SourceProblem(Protocol):
    """`constant_source` or `linear_source`."""

    @overload
    def __call__(self, A: Matrix, u0: Vec, uT: Vec, T: float, *, report: No = ..., **options: "Unpack[NoisyOptions]") -> Vec: ...
    @overload
    def __call__(self, A: Matrix, u0: Vec, uT: Vec, T: float, *, report: Yes, **options: "Unpack[NoisyOptions]") -> tuple[Vec, Report]: ...
    @overload
    def __call__(self, A: Matrix, u0: Vectors, uT: Vectors, T: float, *, report: No = ..., **options: "Unpack[NoisyOptions]") -> Array: ...
    @overload
    def __call__(self, A: Matrix, u0: Vectors, uT: Vectors, T: float, *, report: Yes, **options: "Unpack[NoisyOptions]") -> tuple[Array, Report]: ...
    @overload
    def __call__(self, A: Matrix, u0: Vectors | PetscVec, uT: Vectors | PetscVec, T: float, *, report: bool, **options: "Unpack[NoisyOptions]") -> Any: ...


class ProfileProblem(Protocol):
    """`source`."""

    @overload
    def __call__(self, A: Matrix, u0: Vec, uT: Vec, T: float, profile: TimeProfile, *, breaks: Times = ..., report: No = ..., **options: "Unpack[NoisyOptions]") -> Vec: ...
    @overload
    def __call__(self, A: Matrix, u0: Vec, uT: Vec, T: float, profile: TimeProfile, *, breaks: Times = ..., report: Yes, **options: "Unpack[NoisyOptions]") -> tuple[Vec, Report]: ...
    @overload
    def __call__(self, A: Matrix, u0: Vectors, uT: Vectors, T: float, profile: TimeProfile, *, breaks: Times = ..., report: No = ..., **options: "Unpack[NoisyOptions]") -> Array: ...
    @overload
    def __call__(self, A: Matrix, u0: Vectors, uT: Vectors, T: float, profile: TimeProfile, *, breaks: Times = ..., report: Yes, **options: "Unpack[NoisyOptions]") -> tuple[Array, Report]: ...
    @overload
    def __call__(self, A: Matrix, u0: Vectors | PetscVec, uT: Vectors | PetscVec, T: float, profile: TimeProfile, *, breaks: Times = ..., report: bool, **options: "Unpack[NoisyOptions]") -> Any: ...


class PeriodicProblem(Protocol):
    """`periodic`."""

    @overload
    def __call__(self, A: Matrix, p: Vec, T: float, profile: TimeProfile, *, times: float | None = ..., breaks: Times = ..., report: No = ..., **options: "Unpack[VectorOptions]") -> Vec: ...
    @overload
    def __call__(self, A: Matrix, p: Vec, T: float, profile: TimeProfile, *, times: float | None = ..., breaks: Times = ..., report: Yes, **options: "Unpack[VectorOptions]") -> tuple[Vec, Report]: ...
    @overload
    def __call__(self, A: Matrix, p: Vec, T: float, profile: TimeProfile, *, times: Sequence[float] | Array, breaks: Times = ..., report: No = ..., **options: "Unpack[VectorOptions]") -> list[Vec]: ...
    @overload
    def __call__(self, A: Matrix, p: Vec, T: float, profile: TimeProfile, *, times: Sequence[float] | Array, breaks: Times = ..., report: Yes, **options: "Unpack[VectorOptions]") -> tuple[list[Vec], Report]: ...
    @overload
    def __call__(self, A: Matrix, p: Vectors, T: float, profile: TimeProfile, *, times: Times | None = ..., breaks: Times = ..., report: No = ..., **options: "Unpack[VectorOptions]") -> Array: ...
    @overload
    def __call__(self, A: Matrix, p: Vectors, T: float, profile: TimeProfile, *, times: Times | None = ..., breaks: Times = ..., report: Yes, **options: "Unpack[VectorOptions]") -> tuple[Array, Report]: ...
    @overload
    def __call__(self, A: Matrix, p: Vectors | PetscVec, T: float, profile: TimeProfile, *, times: Times | None = ..., breaks: Times = ..., report: bool, **options: "Unpack[VectorOptions]") -> Any: ...


class InitialProblem(Protocol):
    """`initial_state`."""

    @overload
    def __call__(self, A: Matrix, uT: Vec, T: float, *, noise: float, report: No = ..., **options: "Unpack[VectorOptions]") -> Vec: ...
    @overload
    def __call__(self, A: Matrix, uT: Vec, T: float, *, noise: float, report: Yes, **options: "Unpack[VectorOptions]") -> tuple[Vec, Report]: ...
    @overload
    def __call__(self, A: Matrix, uT: Vectors, T: float, *, noise: float, report: No = ..., **options: "Unpack[VectorOptions]") -> Array: ...
    @overload
    def __call__(self, A: Matrix, uT: Vectors, T: float, *, noise: float, report: Yes, **options: "Unpack[VectorOptions]") -> tuple[Array, Report]: ...
    @overload
    def __call__(self, A: Matrix, uT: Vectors | PetscVec, T: float, *, noise: float, report: bool, **options: "Unpack[VectorOptions]") -> Any: ...
# fmt: on


Overloads = TypeVar("Overloads")


def overloaded_as(_: Callable[[], Overloads]) -> Callable[[Callable[..., Any]], Overloads]:
    """Return a decorator that changes nothing, but gives a function the overloads of a protocol."""
    return lambda function: cast(Overloads, function)
