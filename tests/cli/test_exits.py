"""A failure that the ranks have not agreed on ends them all, with one message."""

import pytest

from launching import run_python

FAIL = """
import sys
from mpi4py import MPI
from psimpi.errors import InputError
from psimpi.cli import exits

def work():
    if MPI.COMM_WORLD.rank in {ranks}:
        {statement}
    MPI.COMM_WORLD.Barrier()

exits._SECONDS_TO_MEET = 0.2
sys.exit(exits.exit_code_of(work, MPI.COMM_WORLD))
"""

# Exit handlers run in reverse, so this signal comes after the program's own have run.
LATE_SIGNAL = """
import atexit, signal, sys
from psimpi.run import main

atexit.register(signal.raise_signal, signal.SIGTERM)
sys.exit(main(["absent.yaml"]))
"""


@pytest.mark.slow_except("unshared")
@pytest.mark.parametrize(
    ("ranks", "statement", "code", "words"),
    [
        ([1], "1 / 0", 1, "ZeroDivisionError"),
        ([0, 1], "bytearray(1 << 60)", 2, "ran out of memory"),
        ([0], "raise InputError('known to one rank')", 2, "known to one rank"),
    ],
    ids=["bug", "memory", "unshared"],
)
def test_the_ranks_that_wait_are_ended_too(ranks, statement, code, words):
    finished = run_python(3, "-c", FAIL.format(ranks=ranks, statement=statement), timeout=60)
    assert finished.returncode == code
    assert finished.stderr.count("psimpi: error:") == 1
    assert words in finished.stderr
    assert ("Traceback" in finished.stderr) == (code == 1)


def test_a_launchers_sigterm_to_a_rank_that_is_leaving_does_not_replace_its_exit_code():
    assert run_python(None, "-c", LATE_SIGNAL, timeout=60).returncode == 2
