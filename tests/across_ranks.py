"""Pytest plugins that pick a suite, and run its tests marked `mpi` on several rank counts.

pytest-mpi alone skips them without --with-mpi, and hangs when only one rank fails.
"""

import json
import os
import sys
import tempfile
import time
from pathlib import Path

import pytest

import launching

# A test that takes longer on some rank is taken to hang; pytest-timeout prints where.
TEST_TIME_LIMIT = 180
LAUNCH_TIME_LIMIT = 900
# More ranks than this crowd a small machine, so they belong to the long suite.
MOST_QUICK_RANKS = 3
_SELECTION = "PSIMPI_TEST_SELECTION"


def deselect(config, items, unwanted):
    """Take the items for which `unwanted` holds out of the run, and have pytest count them."""
    dropped = [item for item in items if unwanted(item)]
    items[:] = [item for item in items if not unwanted(item)]
    config.hook.pytest_deselected(items=dropped)


def _is_collective(item):
    return item.get_closest_marker("mpi") is not None


def _is_in_suite(item, ranks=1):
    """Whether --suite takes this test on so many ranks. Each pair is either quick or long."""
    is_long = ranks > MOST_QUICK_RANKS or any(map(item.get_closest_marker, ("slow", "shared")))
    return item.config.getoption("suite") in ("all", "long" if is_long else "quick")


class Launch(pytest.Item):
    """The selected `mpi` tests, run by a second pytest under mpiexec."""

    def __init__(self, *, ranks, tests, **arguments):
        super().__init__(**arguments)
        self.ranks = ranks
        self.tests = tests
        self.add_marker(pytest.mark.timeout(2 * LAUNCH_TIME_LIMIT))

    def runtest(self):
        files = sorted({test.path for test in self.tests})
        with tempfile.TemporaryDirectory() as directory:
            selection = Path(directory, "selection.json")
            selection.write_text(json.dumps([test.nodeid for test in self.tests]))
            shared = self.config.getoption("shared_matrices")
            finished = launching.run_python(
                self.ranks,
                *("-m", "pytest", "--with-mpi", "-q", "--color=no", "-p", "no:cacheprovider"),
                *(f"--timeout={TEST_TIME_LIMIT}", "--timeout-method=thread"),
                *(f"--rootdir={self.config.rootpath}", *files),
                cwd=self.config.rootpath,
                env={
                    _SELECTION: str(selection),
                    "PSIMPI_SHARED_MATRICES": shared and str(Path(shared).resolve()),
                    "PYTEST_DEBUG_TEMPROOT": directory,
                    "PYTEST_ADDOPTS": None,
                },
                timeout=LAUNCH_TIME_LIMIT,
            )
        if finished.returncode != 0:
            pytest.fail(f"{finished.stdout}\n{finished.stderr}", pytrace=False)
        self.user_properties.append(("tally", finished.stdout.strip().splitlines()[-1]))

    def reportinfo(self):
        return self.path, None, self.name


class Launcher:
    """In a plain pytest: put one `Launch` a rank count in place of the `mpi` tests."""

    def __init__(self):
        self.tallies = []

    @pytest.hookimpl(trylast=True)
    def pytest_collection_modifyitems(self, session, config, items):
        collective = [item for item in items if _is_collective(item)]
        items[:] = [item for item in items if not _is_collective(item)]
        deselect(config, items, lambda item: not _is_in_suite(item))
        for ranks in config.getoption("ranks"):
            if tests := [item for item in collective if _is_in_suite(item, ranks)]:
                name = f"mpiexec -n {ranks}"
                items.append(
                    Launch.from_parent(session, name=name, nodeid=name, ranks=ranks, tests=tests)
                )

    def pytest_runtest_logreport(self, report):
        if report.when == "call" and (tally := dict(report.user_properties).get("tally")):
            self.tallies.append(f"{report.nodeid}: {tally}")

    def pytest_terminal_summary(self, terminalreporter):
        if self.tallies:
            terminalreporter.section("tests marked mpi")
            terminalreporter.line("\n".join(self.tallies))


class Rank:
    """Under --with-mpi: one rank speaks for all, and a failure on any ends the job."""

    def __init__(self):
        from mpi4py import MPI

        self.comm = MPI.COMM_WORLD
        self.selection = os.environ.pop(_SELECTION, None)

    def pytest_sessionstart(self, session):
        if self.comm.rank > 0:
            reporter = session.config.pluginmanager.get_plugin("terminalreporter")
            reporter._tw = type(reporter._tw)(Path(os.devnull).open("w"))  # noqa: SIM115

    def pytest_collection_modifyitems(self, config, items):
        if self.selection is not None:
            wanted = set(json.loads(Path(self.selection).read_text()))
            items[:] = [item for item in items if item.nodeid in wanted]
            if missing := wanted - {item.nodeid for item in items}:
                raise pytest.UsageError(f"test ids differ under mpiexec: {sorted(missing)}")
            return
        deselect(config, items, lambda item: not _is_in_suite(item, self.comm.size))
        if self.comm.size > 1:
            deselect(config, items, lambda item: not _is_collective(item))

    def pytest_collectreport(self, report):
        self._abort_on_failure(report)

    def pytest_runtest_logreport(self, report):
        self._abort_on_failure(report)

    def _abort_on_failure(self, report):
        """The other ranks may be waiting in a collective call that this one will never make."""
        if report.failed and self.comm.size > 1:
            where = f"rank {self.comm.rank} of {self.comm.size}"
            text = f"\nFAILED on {where}: {report.nodeid}\n{report.longreprtext}\n"
            print(text, report.capstdout, report.capstderr, file=sys.__stderr__, flush=True)
            time.sleep(0.5)  # mpiexec drops output that it has not forwarded by the abort
            self.comm.Abort(1)
