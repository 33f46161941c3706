"""The paper's operators, and what PETSc and SLEPc do for us."""
