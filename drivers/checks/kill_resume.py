"""Kill runs with SIGKILL at random moments, resume them on other rank counts, and compare.

A run is killed again and again until it gets through, and then a new one begins. Every other kill
waits for a checkpoint to be under way. The seed fixes the choices; the scheduler adds its own.
"""

import argparse
import json
import os
import random
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import psutil

from cluster.children import CONFIG, CROWDED, MPIEXEC
from models.references import relative_error

LIMIT = 1e-13
CASES = {
    # This goes by the squaring chain: the routes that work column by column save nothing.
    "auto": ["matrix.n=640", "matrix.scale=0.01", "shortcuts=false"],
    # On 𝒜₁ this method's rounding alone puts unbroken runs on different grids above the limit.
    "paper": ["matrix.operator=A2", "matrix.n=400", "method=paper"],
}
_TIME_LIMIT = 120.0
_WINDOW = 0.1  # the longest wait before a kill, as a share of an unbroken computation


@dataclass
class Tally:
    """The step on the disk after each kill, and how each finished run differs from the unbroken."""

    steps: list[int] = field(default_factory=list)
    in_checkpoints: int = 0
    gaps: list[float] = field(default_factory=list)


@dataclass(frozen=True)
class Job:
    """One command, which may be started on any number of ranks."""

    mpiexec: Sequence[str]
    environment: Mapping[str, str]
    overrides: Sequence[str]
    directory: Path

    @contextmanager
    def started(self, ranks: int, *more: str) -> Iterator[subprocess.Popen[bytes]]:
        """Start the job with its output in a log, and end what is left of it on leaving."""
        program = [sys.executable, "-m", "psimpi.run", str(CONFIG), *self.overrides, *more]
        with (self.directory / "log").open("w") as log:
            process = subprocess.Popen(
                [*self.mpiexec, "-n", str(ranks), *program],
                cwd=self.directory,
                env=self.environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        try:
            yield process
        finally:
            if process.poll() is None:
                _kill(psutil.Process(process.pid).children(recursive=True))
                process.kill()
                process.wait()

    def log(self) -> str:
        """Return what the last launch has printed."""
        return (self.directory / "log").read_text("utf-8", "replace")

    def saved(self) -> tuple[int | None, int]:
        """Return the checkpoint's step and the number of ranks that wrote it, or (None, 0)."""
        try:
            text = (self.directory / "saved/checkpoint.psimpi").read_text()
        except FileNotFoundError:
            return None, 0
        manifest = json.loads(text.splitlines()[2])
        return manifest["step"], manifest["grid"][0] * manifest["grid"][1]

    def is_saving(self) -> bool:
        """Say whether there are parts beside those of the one complete checkpoint."""
        return len(list(self.directory.glob("saved/*.parts"))) > 1

    def require(self, condition: bool, fault: str) -> None:
        """Fail with the log, unless `condition` holds."""
        if not condition:
            raise RuntimeError(f"{fault}\n{self.log()}")


def torment(job: Job, kills: int, seed: int, counts: Sequence[int] = (1, 2, 3, 4)) -> Tally:
    """Land `kills` kills between a first checkpoint and the result, and finish every run."""
    with job.started(2, "output.directory=unbroken") as process:
        job.require(process.wait(_TIME_LIMIT) == 0, "the unbroken run failed")
    unbroken = np.load(job.directory / "unbroken/result.npy")
    seconds = json.loads((job.directory / "unbroken/report.json").read_text())["seconds"]["compute"]

    chance, tally, ranks = random.Random(seed), Tally(), 0
    result = job.directory / "results/result.npy"
    for _ in range(10 * kills + 1):
        step, writers = job.saved()
        ranks = chance.choice([count for count in counts if count not in (ranks, writers)])
        with job.started(ranks, "checkpoint.directory=saved", "checkpoint.every=0") as process:
            killed = len(tally.steps) < kills and _strike(
                job, process, chance, _WINDOW * seconds, in_checkpoint=len(tally.steps) % 2 == 0
            )
            job.require(process.wait(_TIME_LIMIT) == 0 or killed, "a run failed by itself")
        job.require(step is None or f"resumed from step {step}\n" in job.log(), "no resumption")
        if not result.exists():
            reached = job.saved()[0] or 0
            job.require(reached >= (step or 1), "the checkpoint was lost")
            tally.steps.append(reached)
            tally.in_checkpoints += job.is_saving()
            continue
        if step is not None:
            tally.gaps.append(relative_error(np.load(result), unbroken))
        if len(tally.steps) == kills:
            return tally
        for name in ("results", "saved"):
            shutil.rmtree(job.directory / name)
    raise RuntimeError("the runs end before they can be killed; use a larger matrix")


def _strike(
    job: Job,
    process: subprocess.Popen[bytes],
    chance: random.Random,
    window: float,
    *,
    in_checkpoint: bool,
) -> bool:
    """Kill one rank or all, and see that none is left. Return False if the run ended first."""

    def wait_until(condition: Callable[[], bool], pause: float) -> bool:
        deadline = time.monotonic() + _TIME_LIMIT
        while process.poll() is None and not condition():
            job.require(time.monotonic() < deadline, "a run hangs")
            time.sleep(pause)
        return process.poll() is None

    if not wait_until(lambda: "grid of ranks" in job.log(), 0.005):
        return False
    ranks = []
    for child in psutil.Process(process.pid).children(recursive=True):
        with suppress(psutil.Error):
            ranks += [child] if child.cmdline()[1:3] == ["-m", "psimpi.run"] else []
    # Some kills wait for a new step, or a slow step would take them all.
    least = max((job.saved()[0] or 0) + chance.choice([0, 1]), 1)
    wait_until(lambda: (job.saved()[0] or 0) >= least, 0.002)
    time.sleep(chance.uniform(0, window))
    if not (wait_until(lambda: job.is_saving() == in_checkpoint, 0.0002) and ranks):
        return False
    _kill(chance.choice([ranks, [chance.choice(ranks)]]))
    process.wait(_TIME_LIMIT)
    deadline = time.monotonic() + 10
    while any(map(_is_alive, ranks)) and time.monotonic() < deadline:
        time.sleep(0.01)
    survivors = list(filter(_is_alive, ranks))
    _kill(survivors)
    job.require(not survivors, "a rank outlived its job")
    return True


def _kill(processes: Sequence[psutil.Process]) -> None:
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()


def _is_alive(process: psutil.Process) -> bool:
    try:
        return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return False


def main() -> int:
    """Print a line for each case, and return 1 if a result is off."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20, help="for each case")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--case", choices=CASES, action="append", help="default: all")
    parser.add_argument("--mpiexec", type=shlex.split, default=[MPIEXEC], help="with its options")
    given = parser.parse_args()
    environment = {**os.environ, **CROWDED, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    worst = 0.0
    for name in given.case or CASES:
        with tempfile.TemporaryDirectory() as directory:
            job = Job(given.mpiexec, environment, CASES[name], Path(directory))
            tally = torment(job, given.kills, given.seed)
        gap = max(tally.gaps, default=0.0)
        worst = max(worst, gap)
        print(
            f"{name}: {len(tally.steps)} kills, {tally.in_checkpoints} of them inside a "
            f"checkpoint; {len(tally.gaps)} runs finished, at most {gap:.1e} from the unbroken "
            f"one\n  resumed from the steps {' '.join(map(str, tally.steps))}",
            flush=True,
        )
    return int(worst > LIMIT)


if __name__ == "__main__":
    sys.exit(main())
