"""Inverses of the matrix φ-functions, on one process or across MPI ranks."""

__version__ = "0.1.0"
