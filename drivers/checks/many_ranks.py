"""Check ψ₂(𝒜₁), n = 512, on 64 ranks of this environment's MPI."""

import sys
import tempfile
from pathlib import Path

import numpy as np

from cluster import children
from models.references import a1_psi2, relative_error

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as directory:
        report = children.program(64, Path(directory), "matrix.n=512")
        error = relative_error(np.load(Path(directory, "result.npy")), a1_psi2(512))
    print(f"grid {report['grid']}, assembled by {report['assembler']}: error {error:.1e}")
    sys.exit(error > 1e-14)
