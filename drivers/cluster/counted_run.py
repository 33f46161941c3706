"""Run the program on these arguments, and print what the model of its traffic needs, as JSON.

MPI is not imported here, so that the program starts it in its own way.
"""

import json
import os
import sys
import time
from typing import Any
from unittest.mock import patch

from psimpi.cli.launcher import Launch
from psimpi.distributed.grid import Grid
from psimpi.distributed.pipeline import Pipeline
from psimpi.run import main

overlapped: list[tuple[float, float]] = []  # each pipeline's bytes and seconds
messages: list[int] = []
begin, end, destroy = Pipeline.__enter__, Pipeline.__exit__, Grid.destroy


def counted_begin(pipeline: Any) -> Any:
    """Note the meter and the clock."""
    pipeline.began = pipeline._grid.meter.bytes_received, time.perf_counter()
    return begin(pipeline)


def counted_end(pipeline: Any, *failure: Any) -> None:
    """Record what has passed since."""
    end(pipeline, *failure)
    size, start = pipeline.began
    overlapped.append((pipeline._grid.meter.bytes_received - size, time.perf_counter() - start))


def counted_destroy(grid: Grid) -> None:
    """Read the meter for the last time."""
    messages.append(grid.meter.messages_received + grid.meter.reductions)
    destroy(grid)


if __name__ == "__main__":
    patch.multiple(Pipeline, __enter__=counted_begin, __exit__=counted_end).start()
    patch.multiple(Grid, destroy=counted_destroy).start()
    code = main(sys.argv[1:])
    if Launch.from_environment(os.environ).rank == 0:
        print(json.dumps({"messages": sum(messages), "overlapped": overlapped}))
    sys.exit(code)
