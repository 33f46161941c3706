"""The command line. Nothing here prints or exits, because every rank runs it."""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.resources import files
from typing import NoReturn

from psimpi import __version__
from psimpi.errors import InputError

_USAGE = "[mpiexec -n P] psimpi CONFIG [KEY=VALUE ...] [--dry-run]"
_DESCRIPTION = """\
Compute psi_l(A), the inverse of the matrix function phi_l(A), or phi_l(A) itself,
on any number of MPI ranks. The result and report.json go to output.directory."""
_EPILOG = """\
examples:
  mpiexec -n 4 psimpi config.yaml
  psimpi config.yaml matrix.n=256 method=paper output.format=mat
  psimpi config.yaml --dry-run --ranks 64 --ranks-per-node 32

exit codes:
  0  done
  2  bad input, or a stated limit
  3  numerical failure: a pole of psi, or an overflow
  75 stopped by a signal, with a checkpoint written: the same command resumes

psimpi --example shows the keys, and docs/config.md explains them."""


@dataclass(frozen=True)
class Arguments:
    """The arguments of a run or a dry run."""

    config: str
    overrides: tuple[str, ...]
    dry_run: bool = False
    ranks: int | None = None
    ranks_per_node: int | None = None


class Check:
    """The request for the self-test, `--check`."""


@dataclass(frozen=True)
class InfoText:
    """What `--help`, `--version` or `--example` prints instead of a run."""

    text: str


class Parser(argparse.ArgumentParser):
    """An argument parser that reports mistakes as InputError."""

    def error(self, message: str) -> NoReturn:
        """Raise InputError, where argparse would print and exit."""
        raise InputError(f"{message}; the usage is {self.usage} (see --help)")


def parse(argv: Sequence[str] | None) -> Arguments | Check | InfoText:
    """Return what the command line asks for, or raise InputError."""
    parser = Parser(
        prog="psimpi",
        usage=_USAGE,
        description=_DESCRIPTION,
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        add_help=False,
        allow_abbrev=False,
    )
    parser.add_argument("config", nargs="?", metavar="CONFIG", help="a YAML file")
    parser.add_argument(
        "overrides", nargs="*", metavar="KEY=VALUE", help="replaces a key of the config"
    )
    parser.add_argument("-h", "--help", action="store_true", help="show this help")
    parser.add_argument("--version", action="store_true", help="show the version")
    parser.add_argument("--example", action="store_true", help="print a commented config")
    parser.add_argument(
        "--check", action="store_true", help="show the libraries found, and run a self-test"
    )
    parser.add_argument(
        "--dry-run", action="store_true", help="print the plan, the grid and the memory, and stop"
    )
    parser.add_argument("--ranks", type=int, metavar="P", help="ask a dry run about P ranks")
    parser.add_argument("--ranks-per-node", type=int, metavar="K", help="with K on each node")
    given = parser.parse_intermixed_args(argv)
    if given.help:
        return InfoText(parser.format_help().rstrip())
    if given.version:
        return InfoText(f"psimpi {__version__}")
    if given.example:
        return InfoText(files("psimpi.cli").joinpath("example.yaml").read_text("utf-8").rstrip())
    if given.check:
        if given.config is not None:
            parser.error("--check takes no config; --dry-run checks one")
        return Check()
    if given.config is None:
        parser.error("no config file is given")
    for flag, count in (("--ranks", given.ranks), ("--ranks-per-node", given.ranks_per_node)):
        if count is not None and not given.dry_run:
            parser.error(
                f"{flag} goes with --dry-run: a real run has the ranks that mpiexec starts"
            )
        if count is not None and not 1 <= count < 2**31:
            parser.error(f"{flag} is {count}, but it must be a positive number of ranks")
    return Arguments(
        given.config, tuple(given.overrides), given.dry_run, given.ranks, given.ranks_per_node
    )
