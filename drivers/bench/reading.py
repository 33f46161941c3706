"""Measure the time and peak memory of reading each format, at a usual size and at ten times it.

Each file is read in a fresh process, which drops each piece. Memory is the growth of that process's
peak resident size, plus the peak of any child that the reader starts, with that child's Python.
"""

import argparse
import math
import multiprocessing
import resource
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path

import psutil

from models.sample_files import FORMATS, sample_matrix
from psimpi.io.reading import Hints, open_square

# A workbook is far slower to write and read, and usually smaller.
SHARES = {"xlsx": 0.2}


def measure(path: str) -> tuple[float, float]:
    """Return the seconds and the megabytes that reading takes."""
    process, done, children = psutil.Process(), threading.Event(), [0]

    def watch() -> None:
        while not done.wait(0.02):
            with suppress(psutil.Error):
                children.append(sum(child.memory_info().rss for child in process.children()))

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    before, start = _peak(), time.perf_counter()
    for _ in open_square(path, Hints()).pieces(0, 1):
        pass
    seconds = time.perf_counter() - start
    done.set()
    watcher.join()
    return seconds, (_peak() - before + max(children)) / 1e6


def _peak() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("formats", nargs="*", default=list(FORMATS), help=", ".join(FORMATS))
    parser.add_argument("--entries", type=int, default=100_000, help="at the usual size")
    options = parser.parse_args()
    # The server starts small, so its children do not inherit the peak of writing a file.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["numpy", "scipy.io", "scipy.sparse"])
    print("| Format | Entries | s | s at 10× | Ratio | MB | MB at 10× | Ratio |")
    print("|---" * 8 + "|")
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory) / "matrix"
        for name in options.formats:
            form, entries = FORMATS[name], int(options.entries * SHARES.get(name, 1))
            figures = []
            for count in entries, 10 * entries:
                order = math.isqrt(count) if form.is_dense else count // 5
                form.write(path, sample_matrix(order, form.is_dense))
                with ProcessPoolExecutor(1, context) as pool:
                    figures.append(pool.submit(measure, str(path)).result())
            (short, small), (long, large) = figures
            print(
                f"| {name} | {entries} | {short:.3f} | {long:.3f} | {long / short:.1f} "
                f"| {small:.0f} | {large:.0f} | {max(large, 1) / max(small, 1):.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
