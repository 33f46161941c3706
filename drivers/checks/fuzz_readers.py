"""Damage a sample of each format at random, and list the cases that a reader handles badly.

A case must end in a refusal of one line, or in pieces inside the shape. A file that states its size
and is only cut short must be refused or give the right matrix. Bad cases are kept in a directory.
"""

import argparse
import itertools
import multiprocessing
import os
import random
import re
import resource
import signal
import sys
import tempfile
import time
import traceback
from collections import Counter
from pathlib import Path

import numpy as np
import psutil

from models.sample_files import FORMATS, sample_matrix
from psimpi.errors import InputError
from psimpi.io.reading import Hints, Source, open_square, open_vectors
from psimpi.submatrices import Block

ORDER = 6
SECONDS, EXTRA_BYTES = 20, 1 << 30  # for one case
MATRIX = sample_matrix(ORDER)
INSERTS = [bytes([byte]) for byte in b'\0\xff\x7f\n\r\t ,;.-+09eEi()"%#']
NUMBERS = [b"", b"0", b"-1", b"7", b"2147483647", b"4294967296", b"9" * 30, b"1e999", b"nan"]
# These mark a slip in our code, where a ValueError or an OSError may be a library's complaint.
SLIPS = (LookupError, TypeError, AttributeError, ArithmeticError, AssertionError, RuntimeError)


def samples(directory: Path, names: list[str]) -> dict[str, bytes]:
    """Return the whole file of each of these formats."""
    for name in names:
        FORMATS[name].write(directory / name, MATRIX)
    return {name: (directory / name).read_bytes() for name in names}


def damage(whole: bytes, seed: int) -> bytes:
    """Return a file that is cut short, or has a few of its bytes, numbers or lines changed."""
    rng = random.Random(seed)
    if rng.random() < 0.25:
        return whole[: rng.randrange(len(whole))]
    data = bytearray(whole)
    for _ in range(rng.randint(1, 3)):
        # Half of the changes go near the start, where the header is.
        k = rng.randrange(min(len(data), rng.choice([300, len(data)])) + 1)
        way = rng.randrange(5)
        if way == 0:
            data[k : k + 1] = rng.randbytes(1)
        elif way == 1:
            data[k : k + rng.randrange(3)] = rng.choice([b"", *INSERTS])
        elif way == 2:
            data[k & ~3 : (k & ~3) + 4] = rng.choice([b"\xff\xff\xff\x7f", b"\x7f\xff\xff\xff"])
        elif way == 3:
            data[k:] = re.sub(rb"\d+", rng.choice(NUMBERS), data[k:], count=1)
        else:
            start, end = data.rfind(b"\n", 0, k) + 1, data.find(b"\n", k) + 1
            data[start:end] = data[start:end] * rng.choice([0, 2])
    return bytes(data)


def _is_inside(source: Source) -> bool:
    for piece in source.pieces(0, 1):
        if isinstance(piece, Block):
            corner = np.array([piece.row, piece.col])
            places = np.array([corner, corner + piece.values.shape - 1])
        else:
            places = np.column_stack(piece[:2])
        if (places < 0).any() or (places >= source.shape).any():
            return False
    return True


def _refusal_fault(error: InputError, path: Path) -> str | None:
    if "\n" in str(error) or str(path) not in str(error):
        return "the refusal is not one line that names the file"
    if "not enough memory" in str(error):
        return "the reader ran out of memory"
    if isinstance(cause := error.__cause__, SLIPS):
        frame = traceback.extract_tb(cause.__traceback__)[-1]
        if Path(frame.filename).parent.name in ("readers", "io") and "scipy" not in frame.filename:
            return f"a wrapped {type(cause).__name__} at {Path(frame.filename).name}:{frame.lineno}"
    return None


def fault(path: Path, must_be_right: bool) -> str | None:
    """Read a file as a matrix and as vectors, and say what went wrong, if anything did."""
    for read, hints in (open_square, Hints()), (open_vectors, Hints(order=ORDER)):
        try:
            source = read(str(path), hints)
            if not _is_inside(source):
                return "a piece lies outside the shape"
            # A file that is cut inside its header may pass for one number, or one triplet.
            is_scrap = source.shape[0] <= 1 or (source.sparse and bool(source.warnings))
            is_checked = must_be_right and read is open_square and not is_scrap
            if is_checked and not np.array_equal(source.whole(), MATRIX.toarray()):
                return "a file that is cut short gives a wrong matrix"
        except InputError as error:
            if found := _refusal_fault(error, path):
                return found
        except Exception as error:  # noqa: BLE001
            return f"{type(error).__name__} escapes"
    return None


def capped_fault(path: Path, must_be_right: bool) -> str | None:
    """Return the `fault`, found in a process with limited time and memory."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def work() -> None:
        os.setsid()  # so that a reader's own child ends with it
        limit = psutil.Process().memory_info().vms + EXTRA_BYTES
        resource.setrlimit(resource.RLIMIT_AS, (limit, resource.getrlimit(resource.RLIMIT_AS)[1]))
        sender.send(fault(path, must_be_right))

    child = context.Process(target=work)
    child.start()
    child.join(SECONDS)
    with receiver, sender:
        if child.pid and child.is_alive():
            os.killpg(child.pid, signal.SIGKILL)
            child.join()
            return f"no answer in {SECONDS} s"
        return receiver.recv() if receiver.poll() else f"a crash, with code {child.exitcode}"


def main() -> int:
    """Run cases until the time is up, and return 1 if any was bad."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("formats", nargs="*", default=list(FORMATS), help=", ".join(FORMATS))
    parser.add_argument("--seconds", type=float, default=120)
    parser.add_argument("--seed", type=int, default=0, help="of each format's first case")
    options = parser.parse_args()
    directory = Path(tempfile.mkdtemp(prefix="psimpi-fuzz-"))
    faults: Counter[tuple[str, str]] = Counter()
    for name, whole in samples(directory, options.formats).items():
        end = time.monotonic() + options.seconds / len(options.formats)
        for seed in itertools.count(options.seed):
            path, data = directory / f"{name}-{seed}", damage(whole, seed)
            path.write_bytes(data)
            found = capped_fault(path, FORMATS[name].states_size and whole.startswith(data))
            if found and not faults[name, found]:
                print(f"{path}: {found}", flush=True)
            else:
                path.unlink()
            faults.update([(name, found)] if found else [])
            if time.monotonic() > end:
                break
        print(f"{name}: {seed - options.seed + 1} cases", flush=True)
        (directory / name).unlink()
    print(f"{faults.total()} bad cases")
    if not faults:
        directory.rmdir()
    return int(bool(faults))


if __name__ == "__main__":
    sys.exit(main())
