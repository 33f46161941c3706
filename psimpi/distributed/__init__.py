"""Block-cyclic matrices on a grid of MPI ranks."""
