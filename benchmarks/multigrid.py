"""Iterations of CG with GAMG on the space-time matrix, for a plucked string and a membrane."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

from tmu_fem import WaveProblem, solve_spacetime
from tmu_fem.runtime.checks import Array

OPTIONS = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8}
COMM = MPI.COMM_WORLD


def main() -> None:
    V = fem.functionspace(mesh.create_unit_interval(COMM, 4), ("Lagrange", 1))
    ends = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] % 1 == 0), V)
    string = WaveProblem(V, T=1, bcs=[ends], u0=lambda x: np.minimum(x[0] / 0.3, (1 - x[0]) / 0.7))
    for degree in (1, 2):
        squares = (
            mesh.create_unit_square(COMM, n // degree, n // degree) for n in (32, 100, 316, 1000)
        )
        runs = (
            solve_spacetime(string, mesh=m, degree=degree, petsc_options=OPTIONS) for m in squares
        )
        _show(f"1+1, uniform, degree {degree}", [sol.history[0] for sol in runs])

    history = solve_spacetime(string, tol=0.012, petsc_options=OPTIONS).history
    _show(
        "1+1, adaptive, degree 1",
        [min(history, key=lambda s: abs(s.unknowns - n)) for n in (1e3, 1e4, 1e5)],
    )

    V = fem.functionspace(mesh.create_unit_square(COMM, 2, 2), ("Lagrange", 1))
    membrane = WaveProblem(V, T=1, u0=lambda x: np.cos(np.pi * x[0]))
    cubes = (mesh.create_unit_cube(COMM, n, n, n) for n in (9, 21, 46))
    options = {"petsc_options": OPTIONS, "propagator": _standing_wave}
    _show(
        "2+1, uniform, degree 1",
        [solve_spacetime(membrane, mesh=m, **options).history[0] for m in cubes],
    )


def _standing_wave(x: Array, t: Array) -> tuple[Array, Array]:
    a, b = np.pi * x[:, 0], np.pi * t
    return -np.pi * np.cos(a) * np.sin(b), np.outer(-np.pi * np.sin(a) * np.cos(b), [1, 0])


def _show(name: str, steps: list) -> None:
    counts = ", ".join(f"{step.iterations} at {step.unknowns:,}" for step in steps)
    print(f"{name}\n    iterations at unknowns: {counts}", flush=True)
