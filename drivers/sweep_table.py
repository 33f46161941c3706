"""Tabulate the reports of a scaling sweep, against the one with the fewest ranks."""

import argparse
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from psimpi.system.units import spell_bytes

_COLUMNS = ("ranks", "grid", "n", "seconds", "products", "GF/s a rank", "efficiency", "peak a rank")


@dataclass(frozen=True)
class Point:
    """What the table needs of one report."""

    ranks: int
    grid: str
    n: int
    seconds: float
    products: float
    peak_bytes: int
    resumed: bool

    @classmethod
    def read(cls, path: Path) -> "Point":
        """Read a report.json."""
        report = json.loads(path.read_text(encoding="utf-8"))
        return cls(
            ranks=report["ranks"],
            grid="x".join(map(str, report["grid"])),
            n=report["n"],
            seconds=report["seconds"]["compute"],
            products=report["products"],
            peak_bytes=report["peak_bytes_per_rank"],
            resumed=report["resumed_from"] is not None,
        )

    @property
    def rate(self) -> float:
        """Operations a second on each rank, at 2n³ a product."""
        return 2 * self.n**3 * self.products / (self.seconds * self.ranks)


def efficiency(point: Point, base: Point) -> float:
    """Compare rank-seconds where the problem is the same, and rates where it has grown."""
    if point.n == base.n:
        return base.seconds * base.ranks / (point.seconds * point.ranks)
    return point.rate / base.rate if base.rate else float("nan")


def table(points: Sequence[Point]) -> str:
    """Return a Markdown table. A resumed run timed only its last part, so it gets no rates."""
    points = sorted(points, key=lambda point: (point.ranks, point.n))
    whole = [point for point in points if not point.resumed]
    rows = [_COLUMNS, ("---",) * len(_COLUMNS)]
    for point in points:
        if point.resumed:
            seconds, rate, share = "resumed", "", ""
        else:
            seconds, rate = f"{point.seconds:.2f}", f"{point.rate / 1e9:.1f}"
            share = f"{efficiency(point, whole[0]):.2f}"
        size, products = (str(point.ranks), point.grid, str(point.n)), f"{point.products:.1f}"
        rows.append((*size, seconds, products, rate, share, spell_bytes(point.peak_bytes)))
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def main() -> None:
    """Print the table of the reports on the command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("reports", nargs="+", type=Path, metavar="report.json")
    points = []
    for path in parser.parse_args().reports:
        try:
            points.append(Point.read(path))
        except (OSError, ValueError, KeyError, TypeError) as error:
            parser.error(f"cannot read {path} as a report: {error!r}")
    print(table(points))


if __name__ == "__main__":
    main()
