"""Draw the readings of sensors with their fit, and the answer with its error band."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from psimpi.array_types import Array
from psimpi.errors import InputError
from psimpi.io.reading import open_matrix
from psimpi.plot.figures import new_figure
from psimpi.plot.history import Run

_MOST_LABELS = 10  # as many as there are colours
_MOST_POINTS = 4000  # of the answer; more are drawn by the extremes of each stretch


class Drawn(NamedTuple):
    """The files of a run `from_sensors`."""

    value: Array
    std: Array
    fitted: Array
    times: Array
    readings: Array

    @classmethod
    def beside(cls, report: Path, run: Run) -> "Drawn":
        """Read those that the report names."""
        paths = [report.with_name(Path(name).name or "?") for name in run.files]
        value, std, fitted, table = (open_matrix(str(path)).whole() for path in paths)
        if not value.shape == std.shape == (run.n, 1) or table[:, 1:].shape != fitted.shape:
            raise InputError(f"the files beside {str(report)!r} do not belong to it; run it again")
        return cls(value[:, 0], std[:, 0].real, fitted, table[:, 0].real, table[:, 1:])

    def csv(self) -> str:
        """Return a line for each unknown."""
        rows = enumerate(zip(self.value.tolist(), self.std.tolist(), strict=True))
        return "unknown,value,std\n" + "".join(f"{i},{x!r},{s!r}\n" for i, (x, s) in rows)


def fit(run: Run, drawn: Drawn) -> Any:
    """Return a Figure with the readings above, and the answer below."""
    figure, (k, m) = new_figure(9, 7), drawn.readings.shape
    noise = "" if run.sigma is None else f", sigma = {run.sigma:.3g}"
    parts = " (real parts)" * np.iscomplexobj(drawn.value)
    figure.suptitle(f"{m} sensors at {k} times, n = {run.n}{noise}{parts}")
    above, below = figure.subplots(2)
    for i in range(m):
        colour, size = f"C{i % _MOST_LABELS}", 4 if k < 100 else 1
        above.plot(
            drawn.times, drawn.readings[:, i].real, "o", color=colour, markersize=size, alpha=0.6
        )
        above.plot(
            drawn.times,
            drawn.fitted[:, i].real,
            "-" if k > 1 else "_",
            color=colour,
            linewidth=1,
            label=f"sensor {i + 1}",
        )
    above.set(xlabel="time", ylabel="reading", title="Readings (dots) and their fit (lines)")
    if m <= _MOST_LABELS:
        above.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    _draw_answer(below, drawn.value.real, drawn.std)
    below.set(
        xlabel="unknown",
        ylabel="source" if run.ell else "u(0)",
        title="The answer ± 2 standard deviations",
    )
    return figure


def _draw_answer(axes: Any, value: Array, std: Array) -> None:
    starts = np.arange(0, len(value), -(-len(value) // _MOST_POINTS))

    def extremes(low: Array, high: Array) -> tuple[Array, Array]:
        return np.minimum.reduceat(low, starts), np.maximum.reduceat(high, starts)

    if np.isfinite(std).all():
        axes.fill_between(
            starts, *extremes(value - 2 * std, value + 2 * std), alpha=0.3, linewidth=0
        )
    else:
        axes.text(0.5, 0.75, "The error has no bound.", ha="center", transform=axes.transAxes)
    ends = np.column_stack(extremes(value, value)).ravel()
    axes.plot(np.repeat(starts, 2), ends, "C0-" if len(value) > 30 else "C0o-", linewidth=1)
