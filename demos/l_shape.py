"""A pulse in an L-shaped room, on a mesh that is refined until the whole error is 1e-3.

Goal: the optimal rate N^(−3/2) of cubic cells, where the corner holds uniform meshes to N^(−1/3).
Strong form: ü − Δu = (a Gaussian in x) × Ricker(t), with u = 0 on the walls.
"""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
from dolfinx import fem, mesh

from tmu_fem import Ricker, Source, WaveProblem, adapt_wave


def cubics(n):
    """Return the space on [−1, 1]² without its lower right quarter, with n cells across."""
    square = mesh.create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [n, n])
    cells = np.arange(square.topology.index_map(2).size_local, dtype=np.int32)
    x, y, _ = mesh.compute_midpoints(square, 2, cells).T
    room = mesh.create_submesh(square, 2, cells[(x < 0) | (y > 0)])[0]
    return fem.functionspace(room, ("Lagrange", 3))


def build(V):
    walls = mesh.locate_entities_boundary(V.mesh, 1, lambda x: np.full(x.shape[1], True))
    fixed = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, walls), V)
    shot = Source(lambda x: np.exp(-50 * ((x[0] + 0.4) ** 2 + (x[1] - 0.3) ** 2)), Ricker(1.5))
    return WaveProblem(V, T=3, bcs=[fixed], sources=[shot])


sol = adapt_wave(build, cubics(8), tol=1e-3)
uniform = [adapt_wave(build, cubics(n)).history[0] for n in (8, 16, 32)]

last = sol.cell_errors.function_space.mesh
own = last.geometry.dofmaps[0][: last.topology.index_map(2).size_local]
triangles = np.concatenate(last.comm.allgather(last.geometry.x[own, :2]))
points = triangles.reshape(-1, 2)
wave = sol.at(points, 2.0)

if last.comm.rank == 0:
    for step in sol.history:
        print(f"{step.unknowns:6,} unknowns: the whole error is {step.error / step.norm:.1e}")
    figure, (room, corner, rates) = plt.subplots(1, 3, figsize=(12, 3.9), layout="constrained")
    grid, peak = (*points.T, np.arange(len(points)).reshape(-1, 3)), np.abs(wave).max()
    room.tripcolor(*grid, wave, shading="gouraud", cmap="RdBu_r", vmin=-peak, vmax=peak)
    for axes, half, title in (
        (room, 1, "the last mesh, and $u$ at $t$ = 2"),
        (corner, 0.05, "its corner"),
    ):
        axes.triplot(*grid, color="0.25", lw=0.3)
        axes.set(aspect="equal", xlim=(-half, half), ylim=(-half, half), title=title)
    for label, steps in (("uniform", uniform), ("adaptive", sol.history)):
        errors = [step.error / step.norm for step in steps]
        rates.loglog([step.unknowns for step in steps], errors, "o-", label=label)
    rates.axhline(1e-3, color="0.5", ls=":", label="tol")
    rates.set(xlabel="unknowns", ylabel="whole relative error in energy", xlim=(1e2, 2e4))
    rates.legend()
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/l_shape.png")
