"""Show the steps of a computation: a bar on a terminal, and plain lines in a log."""

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from tqdm import tqdm

from psimpi.cli.console import Console
from psimpi.dense.task import Progress, Watcher

# No time to go: steps differ a thousandfold in cost, so any forecast would mislead.
_BAR_FORMAT = "{percentage:3.0f}%|{bar:24}| {n_fmt}/{total_fmt} [{elapsed}] {desc}"
# An iteration reports the same step many times; a log needs only a sign of life.
_SECONDS_BETWEEN_REPEATS = 10.0
_SECONDS_BETWEEN_QUICK_STEPS = 2.0


def show_progress(console: Console, columns: int | None) -> AbstractContextManager[Watcher]:
    """Give a watcher that draws a bar within `columns`, or prints lines if that is None."""
    return _lines(console) if columns is None else _bar(console, columns)


@contextmanager
def _lines(console: Console) -> Iterator[Watcher]:
    started = time.perf_counter()
    printed_at: dict[tuple[int, str], float] = {}
    total = 0

    def watch(step: Progress) -> None:
        nonlocal total
        elapsed, key = time.perf_counter() - started, (step.done, step.label)
        if step.snapshot is None:  # one of many quick steps
            due = elapsed - max(printed_at.values(), default=0) > _SECONDS_BETWEEN_QUICK_STEPS
        else:
            due = key not in printed_at or elapsed - printed_at[key] > _SECONDS_BETWEEN_REPEATS
        if due:
            printed_at[key], total = elapsed, step.total
            console.say(f"[{step.done}/{step.total}] {elapsed:.1f} s  {step.label}")

    yield watch
    if total:  # a method's last steps have nothing to save, so it does not announce them
        console.say(f"[{total}/{total}] {time.perf_counter() - started:.1f} s  done")


@contextmanager
def _bar(console: Console, columns: int) -> Iterator[Watcher]:
    started, steps = time.perf_counter(), 0
    width = max(columns - 1, 1)  # some terminals wrap on reaching the last column

    def draw(done: int, total: int, label: str) -> None:
        nonlocal steps
        steps = total
        # Only tqdm's formatter: its live bar starts a thread and takes a multiprocessing lock,
        # whose semaphore an MPI abort would leak.
        elapsed = time.perf_counter() - started
        bar = tqdm.format_meter(done, total, elapsed, width, label, True, bar_format=_BAR_FORMAT)
        console.write(f"\r{bar:{width}}")

    try:
        yield lambda step: draw(step.done, step.total, step.label)
        if steps:  # a method may end before the last step that it announced
            draw(steps, steps, "done")
    finally:
        if steps:
            console.say("")
