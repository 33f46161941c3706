"""Counting an iterative route's work, for the report, the progress bar and the planner."""

import time
from collections.abc import Callable

from psimpi.tasks import Progress, Watcher

_SECONDS_BETWEEN_NEWS = 0.1
# It is told the seconds that a route's steps have come to, and may raise to end the route.
Overrun = Callable[[float], None]


class Meter:
    """Counts the products or solves of a route, and tells a watcher now and then."""

    def __init__(
        self, label: str, watch: Watcher | None, columns: int, overrun: Overrun = lambda _: None
    ) -> None:
        self._label, self._watch, self._overrun = label, watch, overrun
        self._columns = self._columns_left = columns
        self._told_at = 0.0
        self._done = self._steps = 0
        self.most_steps = 0  # on one column
        self._stages = self.most_stages = 0  # Krylov steps, or stretches of a series
        self.later_steps = 0  # known to come after those of the current series
        self.solver: str | None = None

    def report_work(self, seconds: float) -> None:
        """Tell the planner the forecast for all columns at the steps that this one has taken."""
        self._overrun(seconds * self._columns_left / self._columns)

    def count(self, steps: int, to_come: int) -> None:
        """Add steps on the current column. The watcher only displays, so ranks may differ."""
        self._done, self._steps = self._done + steps, self._steps + steps
        self._stages += 1
        self.most_steps = max(self.most_steps, self._steps)
        self.most_stages = max(self.most_stages, self._stages)
        if self._watch is not None and time.monotonic() - self._told_at > _SECONDS_BETWEEN_NEWS:
            self._told_at, to_come = time.monotonic(), to_come + self.later_steps
            others = max(self._columns_left - 1, 0) * (self._steps + to_come)
            self._watch(Progress(self._label, self._done, self._done + to_come + others))

    def next_column(self) -> None:
        """Note that a column is done."""
        self._steps, self._stages, self._columns_left = 0, 0, self._columns_left - 1
