"""One wrapper for each outside library: MPI, PETSc, SLEPc, SuperLU, BLAS and our C kernels."""
