"""One directory for all the ranks of a test: `tmp_path` differs from rank to rank."""

from pathlib import Path

from mpi4py import MPI


def shared_directory(tmp_path: Path) -> Path:
    """Rank 0's `tmp_path`. Collective."""
    return MPI.COMM_WORLD.bcast(tmp_path, root=0)


def contents(directory: Path) -> dict[str, bytes | None]:
    """Every name in `directory`, hidden ones too, with the bytes of those that are files."""
    return {p.name: p.read_bytes() if p.is_file() else None for p in directory.iterdir()}
