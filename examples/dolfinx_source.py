"""Recover a heat source from a final state, and from sensors, with DOLFINx's matrices.

    mpiexec -n 2 python examples/dolfinx_source.py

The model is u′ = Δu + g(t)·p on the insulated unit square. The data come from a time stepper that
does not use psimpi, and the script fails unless the true source is recovered from them.
"""

import math
import sys
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, geometry, mesh
from dolfinx.fem.petsc import assemble_matrix
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

import psimpi

CELLS, T, STEPS, NOISE = 48, 0.02, 400, 0.01
SENSORS, READINGS = 40, 5


def profile(t: float) -> float:
    """The heater's power g(t)."""
    return 1 - math.exp(-3 * t / T)


def two_spots(x: Any) -> Any:
    """The true source p."""
    first, second = np.hypot(x[0] - 0.3, x[1] - 0.35), np.hypot(x[0] - 0.7, x[1] - 0.7)
    return 100 * np.exp(-((first / 0.12) ** 2)) + 60 * np.exp(-((second / 0.1) ** 2))


def assembled(form: ufl.Form) -> PETSc.Mat:
    """Return the matrix of a bilinear form."""
    matrix = assemble_matrix(fem.form(form))
    matrix.assemble()
    return matrix


def states(A: PETSc.Mat, M: PETSc.Mat, u0: PETSc.Vec, p: PETSc.Vec) -> list[PETSc.Vec]:
    """Solve M·u′ = A·u + g(t)·M·p by the Crank–Nicolson method, for READINGS even times."""
    h = T / STEPS
    implicit, explicit = M.copy(), M.copy()
    implicit.axpy(-h / 2, A)
    explicit.axpy(h / 2, A)
    solver = PETSc.KSP().create(M.comm)
    solver.setOperators(implicit)
    solver.setType("cg")
    solver.setTolerances(rtol=1e-13)
    u, load, right = u0.copy(), p.duplicate(), p.duplicate()
    M.mult(p, load)
    kept = []
    for k in range(STEPS):
        explicit.mult(u, right)
        right.axpy(h * profile((k + 0.5) * h), load)
        solver.solve(right, u)
        if (k + 1) % (STEPS // READINGS) == 0:
            kept.append(u.copy())
    return kept


def point_sensors(space: fem.FunctionSpace, points: np.ndarray) -> sparse.csr_array:
    """Return the matrix whose rows read a linear element function at the points, on every rank."""
    domain, numbering = space.mesh, space.dofmap.index_map
    near = geometry.compute_collisions_points(geometry.bb_tree(domain, 2), points)
    cells = geometry.compute_colliding_cells(domain, near, points)
    nodes, mine = space.tabulate_dof_coordinates(), {}
    for i, point in enumerate(points):
        for cell in cells.links(i)[:1]:
            corners = space.dofmap.cell_dofs(cell)
            weights = np.linalg.solve([*nodes[corners, :2].T, [1, 1, 1]], [*point[:2], 1])
            mine[i] = numbering.local_to_global(corners), weights
    rows = sparse.lil_array((len(points), numbering.size_global))
    found = {i: row for part in domain.comm.allgather(mine) for i, row in part.items()}
    for i, (columns, weights) in found.items():
        rows[i, columns] = weights
    return rows.tocsr()


def read(sensors: sparse.csr_array, u: PETSc.Vec) -> np.ndarray:
    """Return what the sensors read of a distributed state."""
    return MPI.COMM_WORLD.allreduce(sensors[:, slice(*u.owner_range)] @ u.array_r)


def with_noise(data: PETSc.Vec) -> PETSc.Vec:
    """Return the data plus white noise of the relative size NOISE."""
    error = data.duplicate()
    error.array[:] = np.random.default_rng(data.comm.rank).standard_normal(data.local_size)
    error.aypx(NOISE * data.norm() / error.norm(), data)
    return error


def main() -> int:
    """Solve with exact data, noisy data and sensors, and return 1 if any source is wrong."""
    square = mesh.create_unit_square(MPI.COMM_WORLD, CELLS, CELLS)
    space = fem.functionspace(square, ("Lagrange", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    A = assembled(-ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)
    M = assembled(ufl.inner(u, v) * ufl.dx)

    start, true, recovered = (fem.Function(space) for _ in range(3))
    start.interpolate(lambda x: 0.1 * np.cos(np.pi * x[0]))
    true.interpolate(two_spots)
    u0, p = start.x.petsc_vec, true.x.petsc_vec
    history = states(A, M, u0, p)
    uT = history[-1]

    # With exact data, the error that is left is the time stepper's.
    cases = {"exact data": (uT, None, 1e-5), "noisy data": (with_noise(uT), NOISE, 0.1)}
    is_right = True
    with psimpi.Operator(A, mass=M) as op:
        for name, (data, noise, limit) in cases.items():
            found, report = psimpi.problems.source(
                op, u0, data, T, profile, noise=noise, report=True
            )
            # The answer has no ghost entries, so a Function must fetch them from its neighbours.
            found.copy(recovered.x.petsc_vec)
            recovered.x.scatter_forward()
            error = l2_norm(recovered - true) / l2_norm(true)
            is_right &= error < limit
            PETSc.Sys.Print(
                f"{name} on {report.ranks} ranks: error {error:.1e} (limit {limit:g}), "
                f"amplification {report.amplification:.0f}"
            )

        rng = np.random.default_rng(0)  # the same on every rank
        sensors = point_sensors(space, rng.uniform(0, [1, 1, 0], (SENSORS, 3)))
        readings = np.array([read(sensors, state) for state in history])
        readings += NOISE * readings.std() * rng.standard_normal(readings.shape)
        times = np.linspace(T / READINGS, T, READINGS)
        fit = psimpi.problems.from_sensors(op, sensors, times, readings, u0=u0, profile=profile)
    # A Fit's arrays are whole on every rank.
    recovered.x.petsc_vec.array[:] = fit.value[slice(*p.owner_range)]
    recovered.x.scatter_forward()
    error = l2_norm(recovered - true) / l2_norm(true)
    is_right &= error < 0.4
    PETSc.Sys.Print(f"{SENSORS} sensors on {fit.report.ranks} ranks: error {error:.1e} (limit 0.4)")
    return 0 if is_right else 1


def l2_norm(w: Any) -> float:
    """Return the L² norm of a function over all ranks."""
    part = fem.assemble_scalar(fem.form(ufl.inner(w, w) * ufl.dx))
    return math.sqrt(abs(MPI.COMM_WORLD.allreduce(part)))


if __name__ == "__main__":
    sys.exit(main())
