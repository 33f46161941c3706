"""f(A)·b for a large sparse A, by shift-and-invert Arnoldi."""
