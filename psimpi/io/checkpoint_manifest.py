"""The file that describes a checkpoint: a line of format, a line of checksum, and then JSON."""

import hashlib
import json
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from psimpi.errors import InputError

# This also covers the keys of `notes`: raise it when a method needs different ones to resume.
FORMAT_VERSION = 1
MANIFEST_NAME = "checkpoint.psimpi"

_HEADER = re.compile(rb"psimpi checkpoint, format (\d{1,9})\n")


@dataclass(frozen=True)
class Stored:
    """A matrix in the parts, with the CRC-32 of each rank's share of it."""

    name: str
    rows: int
    cols: int
    is_complex: bool
    block: int
    checksums: tuple[int, ...]


@dataclass(frozen=True)
class Manifest:
    """A checkpoint's problem and step, and the matrices in the subdirectory named `parts`."""

    fingerprint: Mapping[str, Any]
    step: int
    parts: str
    grid: tuple[int, int]
    matrices: tuple[Stored, ...]
    notes: Mapping[str, Any]

    def encoded(self) -> bytes:
        """Return the file's contents."""
        # Not asdict(self), which would copy the notes' lists of n numbers one by one.
        fields = {**vars(self), "matrices": [asdict(stored) for stored in self.matrices]}
        body = json.dumps(fields).encode() + b"\n"
        return b"psimpi checkpoint, format %d\n%b\n%b" % (FORMAT_VERSION, _checksum(body), body)


def read_manifest(directory: Path) -> Manifest | None:
    """Return the manifest in `directory`, or None. Raises InputError if it cannot be trusted."""
    path = directory / MANIFEST_NAME
    try:
        data = path.read_bytes()
    except FileNotFoundError:
        return None
    except OSError as error:
        raise unreadable(directory, path, error) from None
    header = _HEADER.match(data)
    if header is None:
        raise damaged(directory, path, "does not begin as a checkpoint does")
    if (version := int(header[1])) != FORMAT_VERSION:
        raise InputError(
            f"the checkpoint {path} has format {version}, but this psimpi reads format "
            f"{FORMAT_VERSION}; resume with the psimpi that wrote it, "
            "or choose another checkpoint.directory"
        )
    checksum, _, body = data[header.end() :].partition(b"\n")
    if checksum != _checksum(body):
        raise damaged(directory, path, "does not match its checksum")
    try:
        return _decoded(json.loads(body))
    except (ValueError, TypeError, KeyError):
        raise damaged(directory, path, "does not hold the fields of its format") from None


def damaged(directory: Path, path: Path, fault: str) -> InputError:
    """Return the error for a checkpoint whose file `path` has `fault`."""
    return InputError(
        f"the checkpoint in {directory} is damaged: {path} {fault}; restore it from a copy, "
        f"or remove {directory / MANIFEST_NAME} to start afresh"
    )


def unreadable(directory: Path, path: Path, error: OSError) -> InputError:
    """Return the error for a file that cannot be read, though it may be intact."""
    if isinstance(error, FileNotFoundError):
        return damaged(directory, path, "is missing")
    return InputError(
        f"cannot read the checkpoint's file {path}: {error.strerror or error}; "
        "mend that, or choose another checkpoint.directory"
    )


def _checksum(body: bytes) -> bytes:
    return b"sha256 " + hashlib.sha256(body).hexdigest().encode()


def _decoded(fields: Any) -> Manifest:
    matrices = (Stored(**{**m, "checksums": tuple(m["checksums"])}) for m in fields["matrices"])
    return Manifest(**{**fields, "grid": tuple(fields["grid"]), "matrices": tuple(matrices)})
