"""Time one call in a process of its own: action_child.py DIRECTORY SOLVER FUNCTION ELL.

DIRECTORY holds a.npz and b.npy, and gets y.npy and timing.json. SOLVER is scipy, petsc or mfn:M.
It also runs under older releases of psimpi.
"""

import json
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

import psimpi
from bench.action_peers import TOL, timed
from models.references import Array

Multiply = Callable[[Any, Any], tuple[Any, dict[str, Any]]]


def by_psimpi(function: str, ell: int, a: Any, b: Any) -> tuple[Any, dict[str, Any]]:
    """Return our result, and what its report says of the way."""
    y, report = getattr(psimpi, f"{function}_multiply")(a, b, ell, tol=TOL, report=True)
    route = getattr(report, "route", "")
    steps = getattr(report, "matvecs", report.steps)
    return y, {"name": route, "steps": steps, "peak": report.peak_bytes_per_rank}


def by_mfn(ell: int, length: int, mat: Any, b: Any) -> tuple[Any, dict[str, Any]]:
    """Return φ_ℓ(mat)·b by SLEPc, which restarts after `length` steps."""
    from slepc4py import SLEPc

    y, solver = b.duplicate(), SLEPc.MFN().create()
    solver.setOperator(mat)
    solver.getFN().setType("phi")
    solver.getFN().setPhiIndex(ell)
    solver.setDimensions(length)
    solver.setTolerances(TOL, 1000)
    solver.solve(b, y)
    solver.destroy()
    return y, {"name": f"SLEPc's MFN, restart {length}"}


def save(directory: Path, y: Array, facts: dict[str, Any], seconds: float) -> None:
    """Leave the result for the parent."""
    np.save(directory / "y.npy", y)
    (directory / "timing.json").write_text(json.dumps({**facts, "seconds": seconds}))


def vec_of(b: Array) -> Any:
    """Return a Vec on all ranks."""
    from petsc4py import PETSc  # before mpi4py, as in a user's script, so that PETSc starts MPI

    vec = PETSc.Vec().createMPI(len(b))
    vec.setArray(b[slice(*vec.getOwnershipRange())])
    return vec


def mat_of(a: Any, vec: Any) -> Any:
    """Return a Mat with the Vec's rows on each rank."""
    from petsc4py import PETSc

    rows = a[slice(*vec.getOwnershipRange())].sorted_indices()
    indices = (index.astype(PETSc.IntType) for index in (rows.indptr, rows.indices))
    return PETSc.Mat().createAIJ((vec.getSizes(),) * 2, csr=(*indices, rows.data))


def on_petsc(directory: Path, multiply: Multiply, a: Any, b: Array) -> None:
    """Time `multiply` on a Mat and a Vec that are spread over the ranks."""
    vec = vec_of(b)
    mat, world = mat_of(a, vec), vec.getComm().tompi4py()
    world.Barrier()
    (y, facts), seconds = timed(partial(multiply, mat, vec), partial(world.allreduce, op=max))
    if pieces := world.gather(np.array(y.array_r)):
        save(directory, np.concatenate(pieces), facts, seconds)


def main(directory: Path, solver: str, function: str, ell: int) -> None:
    """Run one timing. The solver `mfn:30` is MFN with a restart after 30 steps."""
    warnings.simplefilter("ignore", psimpi.AccuracyWarning)  # the parent prints the true error
    a, b = sparse.load_npz(directory / "a.npz"), np.load(directory / "b.npy")
    ours = partial(by_psimpi, function, ell)
    if solver == "scipy":
        (y, facts), seconds = timed(partial(ours, a, b))
        save(directory, y, facts, seconds)
    elif solver == "petsc":
        on_petsc(directory, ours, a, b)
    else:
        on_petsc(directory, partial(by_mfn, ell, int(solver.removeprefix("mfn:"))), a, b)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2], sys.argv[3], int(sys.argv[4]))
