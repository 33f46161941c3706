"""Draw a run's convergence from its report: `python -m psimpi.plot report.json [-o plot.png]`.

This needs matplotlib, and no MPI.
"""

import argparse
import io
import math
import sys
import warnings
from collections.abc import Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any, Literal, NoReturn

from pydantic import BaseModel, Field, ValidationError

from psimpi.errors import InputError
from psimpi.program.console import Console, tolerate_any_encoding

FORMATS = ("png", "pdf", "svg")
_MOST_BYTES = 2**24  # a thousand levels of a hundred steps take half of this
_UNIT = 2.0**-53
_USAGE = "python -m psimpi.plot REPORT [-o IMAGE] [--csv FILE]"
# Whatever the user's matplotlibrc says, a `$` in a report is a dollar sign.
_PLAIN_TEXT: Any = {"text.usetex": False, "text.parse_math": False}

Count = Annotated[int, Field(ge=0, lt=2**31)]
# A report holds null for a number that was not formed, or is not finite.
Size = Annotated[float, Field(ge=0, allow_inf_nan=False)] | None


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
        return _UNIT * self.phi_norm * self.psi_norm * self.psi_norm


class Run(BaseModel, frozen=True, strict=True):
    """What the plot needs of a report."""

    format_version: Literal[1]
    n: Count
    ell: Count
    function: Literal["psi", "phi"]
    method: Literal["auto", "paper"]
    error_estimate: Size
    levels: tuple[Level, ...]

    @property
    def title(self) -> str:
        """What ran, in a line."""
        estimate = "unknown" if self.error_estimate is None else f"{self.error_estimate:.0e}"
        name = f"{'ψ' if self.function == 'psi' else 'φ'}_{self.ell}"
        return f"{name}, n = {self.n}, method {self.method}, estimated error {estimate}"


def read(path: Path) -> Run:
    """Return the run that a report.json describes, or raise InputError."""
    try:
        with path.open("rb") as file:
            return Run.model_validate_json(file.read(_MOST_BYTES))
    except OSError as error:
        raise InputError(f"cannot read {str(path)!r}: {error.strerror}") from None
    except ValidationError as error:
        first = error.errors()[0]
        cause = ": ".join(filter(None, [".".join(map(str, first["loc"])), first["msg"]]))
        raise InputError(
            f"{str(path)!r} is not a report of this psimpi ({cause}); "
            "pass the report.json in a run's output directory"
        ) from None


def history_csv(run: Run) -> str:
    """Return a line for each Newton–Schulz step, and one for each level that has none."""
    lines = ["level,step,residual,update,exp_norm,phi_norm,psi_norm,reciprocal,floor"]
    for at in run.levels:
        steps: list[Sequence[Size]] = [(k + 1, *pair) for k, pair in enumerate(_steps(at))]
        norms = (at.exp_norm, at.phi_norm, at.psi_norm, at.reciprocal, at.floor)
        rows = [(at.level, *step, *norms) for step in steps or [(None, None, None)]]
        lines += [",".join("" if x is None else repr(x) for x in row) for row in rows]
    return "\n".join(lines) + "\n"


def _steps(level: Level) -> list[tuple[float | None, float | None]]:
    return list(zip(level.residuals, level.updates, strict=False))


def new_figure(width: float, height: float) -> Any:
    """Return a matplotlib Figure of this size in inches, which needs no display."""
    try:
        module = import_module("matplotlib.figure")
    except ImportError as error:
        raise InputError(
            f"plots need matplotlib, which does not load ({error}); run `pip install matplotlib`, "
            "or install psimpi with its extra [plots]"
        ) from None
    return module.Figure((width, height), dpi=100, layout="constrained")


def convergence(run: Run, title: str | None = None) -> Any:
    """Return a Figure with the Newton–Schulz steps above, and the norms of each level below."""
    figure = new_figure(9, 6)
    with import_module("matplotlib").rc_context(_PLAIN_TEXT):
        above, below = figure.subplots(2, height_ratios=[2, 1])
        figure.suptitle(title or run.title)
        _draw_steps(above, run)
        _draw_norms(below, run)
    return figure


def _draw_steps(axes: Any, run: Run) -> None:
    inversions = [level for level in run.levels if _steps(level)]
    if not inversions:
        ending = f"\nThe last stage was: {run.levels[-1].kind[:60]}" if run.levels else ""
        text = f"This run has no Newton–Schulz steps to show.{ending}"
        axes.text(0.5, 0.5, text, ha="center", va="center")
        axes.set_axis_off()
        return
    rows: list[tuple[float | None, ...]] = []
    xs: list[int] = []
    starts = [1]
    for level in inversions:
        steps = [(u, r, level.reciprocal, level.floor) for r, u in _steps(level)]
        rows += [*steps, (None,) * 4]  # the empty row parts one inversion's line from the next
        xs += range(starts[-1], starts[-1] + len(steps) + 1)
        starts.append(xs[-1])
    styles = {
        "update ‖Xₖ₊₁ − Xₖ‖∞": "C0.-",
        "residual ‖I − MXₖ‖∞": "C1.:",
        "1/(cond(M)·‖M‖)": "C2-",
        "u·cond(M)·‖M⁻¹‖": "k-",
    }
    _draw_decades(axes, xs, list(zip(*rows, strict=True)), styles)
    axes.set_xlabel("Newton–Schulz step")
    top, every = axes.secondary_xaxis("top"), math.ceil(len(inversions) / 24)
    top.set_ticks(starts[:-1:every], [str(level.level) for level in inversions[::every]])
    top.set_xlabel("level")


def _draw_norms(axes: Any, run: Run) -> None:
    # Once exp is below rounding it no longer matters, and its fall would flatten the other curves.
    norms = [
        (at.exp_norm if (at.exp_norm or 0) > _UNIT else None, at.phi_norm, at.psi_norm)
        for at in run.levels
    ]
    if not any(map(any, norms)):
        axes.set_axis_off()
        return
    styles = {"‖exp‖∞": "C4.-", "‖φ‖∞": "C5.-", "‖ψ‖∞": "C3.-"}
    xs = [level.level for level in run.levels]
    _draw_decades(axes, xs, list(zip(*norms, strict=True)), styles)
    axes.set_xlabel("level: the argument is A/2^(s − level)")


def _draw_decades(
    axes: Any,
    xs: Sequence[int],
    curves: Sequence[Sequence[float | None]],
    styles: Mapping[str, str],
) -> None:
    """Draw the logarithms: matplotlib's own log scale overflows near the ends of the doubles."""
    for values, (label, style) in zip(curves, styles.items(), strict=True):
        logs = [math.log10(y) if y and y < math.inf else math.nan for y in values]
        if not all(map(math.isnan, logs)):
            axes.plot(xs, logs, style, label=label, linewidth=1)
    low, high = axes.get_ylim()
    axes.set(xlim=(min(xs) - 1, max(xs) + 1), ylim=(math.floor(low), math.ceil(high)))
    axes.locator_params(integer=True)
    axes.yaxis.set_major_formatter(lambda power, _: f"1e{round(power)}")
    axes.grid(alpha=0.3)
    if axes.lines:
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)


def save(figure: Any, path: Path) -> None:
    """Write a Figure in the format that the path's suffix names, or raise InputError."""
    form = path.suffix[1:].lower()
    if form not in FORMATS:
        raise InputError(f"the image is {str(path)!r}, but must end in .{', .'.join(FORMATS)}")
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?s).*(missing from|does not support)")  # a font's gaps
        figure.savefig(image, format=form)
    write(image.getvalue(), path)


def write(data: bytes, path: Path) -> None:
    """Write a file, making its directory if need be, or raise InputError."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
    except OSError as error:
        raise InputError(f"cannot write {str(path)!r}: {error.strerror}") from None


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; the usage is {_USAGE}")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line `argv` (by default the process's), and return the exit code."""
    tolerate_any_encoding()
    console = Console(speaks=True)
    parser = _Parser(usage=_USAGE, description="Draw the convergence of a run of psimpi.")
    parser.add_argument("report", type=Path, metavar="REPORT", help="the run's report.json")
    about = "a .png, .pdf or .svg; by default convergence.png beside the report"
    parser.add_argument("-o", "--output", type=Path, metavar="IMAGE", help=about)
    parser.add_argument("--csv", type=Path, metavar="FILE", help="also write the plot's numbers")
    try:
        given = parser.parse_args(argv)
        run = read(given.report)
        image = given.output or given.report.with_name("convergence.png")
        outputs = list(filter(None, [image, given.csv]))
        if len({path.resolve() for path in (given.report, *outputs)}) <= len(outputs):
            raise InputError("the report, the image and the CSV file must be different files")
        save(convergence(run), image)
        if given.csv:
            write(history_csv(run).encode(), given.csv)
    except InputError as error:
        console.fail(str(error))
        return error.exit_code
    console.say(f"wrote {' and '.join(map(str, outputs))}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
