"""A pulse in a layered medium: seismograms, an animation, and a file for ParaView.

Goal: the direct wave and the reflections of a shot just below a free surface.
Strong form: ü − ∇·(c²∇u) = δ(x − shot) Ricker(t), with c = 1 above a depth of 0.3 and 2 below.
Weak form: ∫∫ u̇ ẇ + c² ∇u·∇w = ⟨f, T w⟩. Nothing absorbs: the other three sides are fixed.
"""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.animation import FuncAnimation

from tmu_fem import PointSource, Ricker, WaveProblem, solve_wave

ground = mesh.create_rectangle(
    MPI.COMM_WORLD, [[0, -1], [2, 0]], [40, 20], mesh.CellType.quadrilateral
)
V = fem.functionspace(ground, ("Lagrange", 3))
c = ufl.conditional(ufl.SpatialCoordinate(ground)[1] > -0.3, 1.0, 2.0)
sides = mesh.locate_entities_boundary(
    ground, 1, lambda x: np.isclose(abs(x[0] - 1), 1) | np.isclose(x[1], -1)
)
fixed = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, sides), V)
shot = PointSource([0.5, -0.02], Ricker(5.0))
sol = solve_wave(WaveProblem(V, T=1.6, c=c, bcs=[fixed], sources=[shot]), tol=1e-3)

t, offsets = np.linspace(0, 1.6, 400), np.linspace(0.6, 1.9, 27)
traces = sol.at(np.column_stack([offsets, 0 * offsets]), t)
x, y = np.meshgrid(np.linspace(0, 2, 160), np.linspace(-1, 0, 80))
moments = np.linspace(0.1, 1.6, 31)
frames = sol.at(np.column_stack([x.ravel(), y.ravel()]), moments).T.reshape(-1, *x.shape)
sol.write("output/layered_medium.xdmf", moments)

if ground.comm.rank == 0:
    print(sol)

    def draw(axes, k):
        axes.clear()
        axes.imshow(
            frames[k], "RdBu_r", vmin=-0.15, vmax=0.15, origin="lower", extent=(0, 2, -1, 0)
        )
        axes.axhline(-0.3, color="0.3", lw=0.8)
        axes.set(xlabel="$x$", ylabel="$y$", title=f"$t$ = {moments[k]:.2f}")

    Path("output").mkdir(exist_ok=True)
    figure, (left, right) = plt.subplots(
        1, 2, figsize=(11, 3.6), width_ratios=[3, 2], layout="constrained"
    )
    draw(left, 15)
    right.plot(offsets + 0.5 * traces.T, t, color="0.1", lw=0.7)
    right.set(xlabel="receiver", ylabel="$t$", ylim=(1.6, 0), title="seismograms")
    figure.savefig("output/layered_medium.png")
    figure, axes = plt.subplots(figsize=(6, 3.6))
    movie = FuncAnimation(figure, lambda k: draw(axes, k), len(frames))
    movie.save("output/layered_medium.gif", "pillow", fps=8, dpi=80)
