"""A pulse in open, layered ground: seismograms, an animation, and a file for ParaView.

Goal: the direct wave and the reflections of a shot just below a free surface.
Strong form: ü − ∇·(c²∇u) = δ(x − shot) Ricker(t), with c = 1 above a depth of 0.3 and 2 below.
Weak form: ∫∫ u̇ ẇ + c² ∇u·∇w = ⟨f, T w⟩. A perfectly matched layer, which is in T alone,
    lets the waves out at the sides and the bottom.
"""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.animation import FuncAnimation

from tmu_fem import PML, PointSource, Ricker, WaveProblem, solve_wave

ground = mesh.create_rectangle(
    MPI.COMM_WORLD, [[-0.2, -1.2], [2.2, 0]], [48, 24], mesh.CellType.quadrilateral
)
V = fem.functionspace(ground, ("Lagrange", 3))
c = ufl.conditional(ufl.SpatialCoordinate(ground)[1] > -0.3, 1.0, 2.0)
layer = PML([[0, -1], [2, 0]])  # the top of the box is that of the mesh: a free surface
shot = PointSource([0.5, -0.02], Ricker(5.0))
sol = solve_wave(WaveProblem(V, T=2.4, c=c, damping=layer, sources=[shot]), tol=1e-3)

t, offsets = np.linspace(0, 2.4, 601), np.linspace(0.6, 1.9, 27)
traces = sol.at(np.column_stack([offsets, 0 * offsets]), t)
x, y = np.meshgrid(np.linspace(-0.2, 2.2, 160), np.linspace(-1.2, 0, 80))
moments = np.linspace(0.15, 2.4, 31)
frames = sol.at(np.column_stack([x.ravel(), y.ravel()]), moments).T.reshape(-1, *x.shape)
sol.write("output/layered_medium.xdmf", moments)

if ground.comm.rank == 0:
    print(sol)

    def draw(axes, k):
        axes.clear()
        axes.imshow(
            frames[k], "RdBu_r", vmin=-0.1, vmax=0.1, origin="lower", extent=(-0.2, 2.2, -1.2, 0)
        )
        axes.axhline(-0.3, color="0.3", lw=0.8)
        axes.plot([0, 0, 2, 2], [0, -1, -1, 0], color="0.3", lw=0.8, ls="--")
        axes.set(xlabel="$x$", ylabel="$y$", title=f"$t$ = {moments[k]:.2f}")

    Path("output").mkdir(exist_ok=True)
    figure, (left, right) = plt.subplots(
        1, 2, figsize=(11, 3.6), width_ratios=[3, 2], layout="constrained"
    )
    draw(left, 10)
    right.plot(offsets + 0.5 * traces.T, t, color="0.1", lw=0.7)
    right.set(xlabel="receiver", ylabel="$t$", ylim=(2.4, 0), title="seismograms")
    figure.savefig("output/layered_medium.png")
    figure, axes = plt.subplots(figsize=(6, 3.6))
    movie = FuncAnimation(figure, lambda k: draw(axes, k), len(frames))
    movie.save("output/layered_medium.gif", "pillow", fps=8, dpi=80)
