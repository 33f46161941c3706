"""The program: `mpiexec -n P python -m psimpi.run config.yaml [dotted.key=value ...]`."""

import os
import sys
import time
from collections.abc import Sequence

from psimpi.cli import console, signals
from psimpi.cli.arguments import Check, InfoText, parse
from psimpi.cli.launcher import Launch, start_mpi
from psimpi.errors import PsimpiError


@signals.deferred()
def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line `argv` (by default the process's); return the exit code. Collective."""
    started = time.perf_counter()
    launch = Launch.from_environment(os.environ)
    console.tolerate_any_encoding()
    try:
        arguments = parse(argv)
        if isinstance(arguments, InfoText):
            console.Console(speaks=launch.rank == 0).say(arguments.text)
            return 0
        world = start_mpi(launch)
    except PsimpiError as error:
        return launch.refuse(error)

    # Imported late: these need MPI, and --help and the errors above must work without it.
    from psimpi.cli.exits import exit_code_of
    from psimpi.cli.threads import match_threads

    def work() -> None:
        warnings = match_threads(world)
        # Imported after the threads are set, so that BLAS does not start one a core on each rank.
        from psimpi.cli.check import check
        from psimpi.cli.dry_run import dry_run
        from psimpi.cli.job import run_job

        if isinstance(arguments, Check) or arguments.dry_run:
            signals.release()  # no checkpoint to write, so a signal may stop the process at once
        if isinstance(arguments, Check):
            check(world, warnings)
        elif arguments.dry_run:
            dry_run(world, arguments)
        else:
            run_job(world, arguments, started, warnings)

    return exit_code_of(work, world)


if __name__ == "__main__":
    sys.exit(main())
