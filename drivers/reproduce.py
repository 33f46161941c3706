"""Make the table and the figures of Aceto and Gemignani (arXiv 2501.10028), on any number of ranks.

Each is written as NAME.png, with its numbers in NAME.csv.
"""

import argparse
import os
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import psimpi
from psimpi.cli.console import Console, tolerate_any_encoding
from psimpi.cli.launcher import Launch, start_mpi
from psimpi.errors import PsimpiError
from psimpi.plot.figures import new_figure

NAMES = ("table1", "figure1", "figure2", "figure3", "figure4", "figure5")
# The cost grows as n³, and the paper's 10000 takes hours on two cores: see jobs/figure5.sbatch.
FIGURE5_ORDER = 1600


def make(given: argparse.Namespace) -> None:
    """Run the experiments that are asked for, and save each as it ends. Collective."""
    from experiments import figure1, figure2, figure4, histories, matrices, table1
    from experiments.result import Result

    experiments: dict[str, Callable[[psimpi.Grid], Result]] = {
        "table1": table1.run,
        "figure1": figure1.run,
        "figure2": figure2.run,
        "figure3": histories.figure3,
        "figure4": figure4.run,
        "figure5": partial(histories.figure5, n=given.figure5_n),
    }
    matrices.a2_factors(given.figure5_n)  # refuses a bad order now, not after the other five
    with psimpi.Grid() as grid:
        grid.decide(lambda: new_figure(1, 1).clear())  # likewise if matplotlib is missing
        console = Console(speaks=grid.rank == 0)
        for name in given.only:
            started = time.perf_counter()
            result = experiments[name](grid)
            grid.decide(partial(result.save, given.output / name))
            seconds = time.perf_counter() - started
            console.say(f"{given.output / name}.png and .csv ({seconds:.0f} s)\n{result.summary}\n")


def main() -> int:
    """Start MPI and BLAS as the program does, and return the exit code."""
    tolerate_any_encoding()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--output", type=Path, default=Path("results/paper"), metavar="DIRECTORY")
    parser.add_argument("--figure5-n", type=int, default=FIGURE5_ORDER, metavar="N")
    given, launch = parser.parse_args(), Launch.from_environment(os.environ)
    try:
        world = start_mpi(launch)
    except PsimpiError as error:
        return launch.refuse(error)

    from psimpi.cli.exits import exit_code_of
    from psimpi.cli.threads import match_threads

    def work() -> None:
        for sentence in match_threads(world):
            Console(speaks=world.rank == 0).warn(sentence)
        make(given)

    return exit_code_of(work, world)


if __name__ == "__main__":
    sys.exit(main())
