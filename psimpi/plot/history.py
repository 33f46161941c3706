"""What a plot needs of a report: a matrix function's steps, or a problem's stability."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, Field, ValidationError

from psimpi.array_types import UNIT_ROUNDOFF
from psimpi.errors import InputError

_MAX_REPORT_BYTES = 2**24  # a thousand levels of a hundred steps take half of this

Count = Annotated[int, Field(ge=0, lt=2**31)]
# A report holds null for a number that was not computed, or is not finite.
Size = Annotated[float, Field(ge=0, allow_inf_nan=False)] | None
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class Level(BaseModel, frozen=True, strict=True):
    """What the plot needs of a record in `levels`."""

    level: Count
    kind: str
    exp_norm: Size = None
    phi_norm: Size = None
    psi_norm: Size = None
    residuals: tuple[Size, ...]
    updates: tuple[Size, ...]

    @property
    def steps(self) -> list[tuple[float | None, float | None]]:
        """The residual and the update of each Newton–Schulz step."""
        return list(zip(self.residuals, self.updates, strict=False))

    @property
    def reciprocal(self) -> float | None:
        """1/(cond(M)·‖M‖) for M = φ_ℓ, the curve of the paper's Figure 5."""
        if not (self.phi_norm and self.psi_norm):
            return None
        return 1 / self.psi_norm / self.phi_norm / self.phi_norm

    @property
    def floor(self) -> float | None:
        """u·cond(M)·‖M⁻¹‖: how large an update rounding alone can make."""
        if not (self.phi_norm and self.psi_norm):
            return None
        return UNIT_ROUNDOFF * self.phi_norm * self.psi_norm * self.psi_norm


class Run(BaseModel, frozen=True, strict=True):
    """What the plot needs of a report."""

    format_version: Literal[1]
    n: Count
    ell: Count
    function: Literal["psi", "phi"]
    method: Literal["auto", "paper"]
    error_estimate: Size
    levels: tuple[Level, ...]
    amplification: Size = None
    noise: Positive | None = None
    regularization: Positive | None = None
    residuals: tuple[tuple[Positive, Size], ...] = ()
    sigma: Size = None
    files: tuple[()] | tuple[str, str, str, str] = ()

    @property
    def is_problem(self) -> bool:
        """Whether the run solved one of `psimpi.problems`."""
        return self.amplification is not None or self.noise is not None

    @property
    def error_growth(self) -> list[tuple[float, float]]:
        """Relative errors in a problem's data from 1e-16 to 1, each with that of the answer."""
        errors = [10 ** (k / 4) for k in range(-64, 1)]
        return [(e, (self.error_estimate or 0) + (self.amplification or 0) * e) for e in errors]

    @property
    def title(self) -> str:
        """A one-line description of the run."""
        estimate = "unknown" if self.error_estimate is None else f"{self.error_estimate:.0e}"
        if self.is_problem:
            data = "taken as exact" if self.noise is None else f"with the noise {self.noise:g}"
            growth = "unknown" if self.amplification is None else f"{self.amplification:.3g}"
            return f"Data {data}, n = {self.n}, amplification {growth}"
        name = f"{'ψ' if self.function == 'psi' else 'φ'}_{self.ell}"
        return f"{name}, n = {self.n}, method {self.method}, estimated error {estimate}"


def read(path: Path) -> Run:
    """Return the run that a report.json describes, or raise InputError."""
    try:
        with path.open("rb") as file:
            return Run.model_validate_json(file.read(_MAX_REPORT_BYTES))
    except OSError as error:
        raise InputError(f"cannot read {str(path)!r}: {error.strerror}") from None
    except ValidationError as error:
        first = error.errors()[0]
        cause = ": ".join(filter(None, [".".join(map(str, first["loc"])), first["msg"]]))
        raise InputError(
            f"{str(path)!r} is not a report of this psimpi ({cause}); "
            "pass the report.json in a run's output directory"
        ) from None


def problem_csv(run: Run) -> str:
    """Return a line for each parameter, or without noise for each error in the data."""
    if run.noise is None:
        lines = ["data_error,answer_error", *(f"{x!r},{y!r}" for x, y in run.error_growth)]
    else:
        lines = ["parameter,residual,chosen"]
        for alpha, residual in run.residuals:
            text = "" if residual is None else repr(residual)
            lines.append(f"{alpha!r},{text},{int(alpha == run.regularization)}")
    return "\n".join(lines) + "\n"


def history_csv(run: Run) -> str:
    """Return a line for each Newton–Schulz step, and one for each level that has none."""
    lines = ["level,step,residual,update,exp_norm,phi_norm,psi_norm,reciprocal,floor"]
    for at in run.levels:
        steps: list[Sequence[Size]] = [(k + 1, *pair) for k, pair in enumerate(at.steps)]
        norms = (at.exp_norm, at.phi_norm, at.psi_norm, at.reciprocal, at.floor)
        rows = [(at.level, *step, *norms) for step in steps or [(None, None, None)]]
        lines += [",".join("" if x is None else repr(x) for x in row) for row in rows]
    return "\n".join(lines) + "\n"
