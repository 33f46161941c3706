"""Show the steps of a computation: a bar on a terminal, and plain lines in a log."""

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from psimpi.cli.console import Console
from psimpi.progress_bar import progress_bar
from psimpi.tasks import Progress, Watcher

# An iteration reports the same step many times; a log needs only a sign of life.
_SECONDS_BETWEEN_REPEATS = 10.0
_SECONDS_BETWEEN_QUICK_STEPS = 2.0


def show_progress(console: Console, columns: int | None) -> AbstractContextManager[Watcher]:
    """Give a watcher that draws a bar within `columns`, or prints lines if that is None."""
    return _lines(console) if columns is None else progress_bar(console.write, columns)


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
