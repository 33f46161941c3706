"""A progress bar, for the library's `progress=True` and for the program on a terminal."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

from psimpi.tasks import Watcher

# No time to go: steps differ a thousandfold in cost, so any forecast would mislead.
_BAR_FORMAT = "{percentage:3.0f}%|{bar:24}| {n_fmt}/{total_fmt} [{elapsed}] {desc}"


@contextmanager
def progress_bar(write: Callable[[str], object], columns: int) -> Iterator[Watcher]:
    """Give a watcher that draws a bar within `columns`."""
    started, steps = time.perf_counter(), 0
    width = max(columns - 1, 1)  # some terminals wrap on reaching the last column

    def draw(done: int, total: int, label: str) -> None:
        nonlocal steps
        steps = total
        # Only tqdm's formatter: its live bar starts a thread and takes a multiprocessing lock,
        # whose semaphore an MPI abort would leak.
        elapsed = time.perf_counter() - started
        bar = tqdm.format_meter(done, total, elapsed, width, label, True, bar_format=_BAR_FORMAT)
        write(f"\r{bar:{width}}")

    try:
        yield lambda step: draw(step.done, step.total, step.label)
        draw(steps or 1, steps or 1, "done")  # a method may end before its announced last step
    finally:
        if steps:
            write("\n")
