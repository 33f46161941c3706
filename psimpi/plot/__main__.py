"""The command `python -m psimpi.plot report.json [-o plot.png]`."""

import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from psimpi.cli.arguments import Parser
from psimpi.cli.console import Console, tolerate_any_encoding
from psimpi.errors import InputError
from psimpi.plot.figures import convergence, save, write
from psimpi.plot.history import Run, history_csv, problem_csv, read
from psimpi.plot.problems import stability

_USAGE = "python -m psimpi.plot REPORT [-o IMAGE] [--csv FILE]"


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line `argv` (by default the process's), and return the exit code."""
    tolerate_any_encoding()
    console = Console(speaks=True)
    parser = Parser(usage=_USAGE, description="Draw a run of psimpi from its report.")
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
        figure, table = _drawn(run, given.report)
        save(figure, image)
        if given.csv:
            write(table().encode(), given.csv)
    except InputError as error:
        console.fail(str(error))
        return error.exit_code
    console.say(f"wrote {' and '.join(map(str, outputs))}")
    return 0


def _drawn(run: Run, report: Path) -> tuple[Any, Callable[[], str]]:
    """Return the figure for this kind of run, and the way to its numbers."""
    if run.files:
        from psimpi.plot import sensors  # it loads the readers, which other plots do without

        drawn = sensors.Drawn.beside(report, run)
        return sensors.fit(run, drawn), drawn.csv
    draw, table = (stability, problem_csv) if run.is_problem else (convergence, history_csv)
    return draw(run), partial(table, run)


if __name__ == "__main__":
    sys.exit(main())
