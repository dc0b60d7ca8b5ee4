"""Full-waveform inversion: recover a slow lens in the ground from noisy shots.

Goal: find the speed c between two boreholes, starting from the ground without the lens.
Strong form: ü − ∇·(c²∇u) = a Ricker pulse at a point, with a free surface and a PML around.
The data come from a finer mesh of triangles, with 10% of noise. The fit is L-BFGS-B within bounds,
with a penalty on the slope of the change. Arguments set the cells across, shots and iterations.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.optimize import Bounds, minimize

from tmu_fem import PML, Misfit, PointSource, Ricker, Shot, WaveProblem, WaveSolver

cells, count, iterations = map(int, sys.argv[1:]) if sys.argv[1:] else (12, 4, 11)
box, T, wavelet = [[0, -1000], [1000, 0]], 1.1, Ricker(cells / 2)  # in m, s and Hz


def ground(x):
    return 2000 - 0.4 * x[1]


def true_speed(x):
    return ground(x) - 300 * np.exp(-((((x[0] - 550) / 220) ** 2 + ((x[1] + 480) / 110) ** 2) ** 2))


def space(across, shape):
    """Each rank has a whole mesh. The layer is two cells deep."""
    depth = 2000 / across
    corners = [[-depth, -1000 - depth], [1000 + depth, 0]]
    domain = mesh.create_rectangle(MPI.COMM_SELF, corners, [across + 4, across + 2], shape)
    return fem.functionspace(domain, ("Lagrange", 3))


along = np.linspace(50, 950, 13)
receivers = [point for s in along for point in ((s, -20), (20, -s), (980, -s))]
places = [(30, -250), (970, -750), (30, -750), (970, -250)][:count]
times, shots, noise = np.linspace(0, T, 221), [], np.random.default_rng(0)
fine = space(3 * cells // 2, mesh.CellType.triangle)
with WaveSolver(WaveProblem(fine, T=T, c=true_speed, damping=PML(box))) as solver:
    for place in places:
        source = PointSource(place, wavelet)
        far = [point for point in receivers if np.hypot(*np.subtract(point, place)) > 200]
        traces = solver.solve(sources=source, tol=1e-3).at(far, times)
        traces += 0.1 * traces.std() * noise.standard_normal(traces.shape)
        shots.append(Shot(source, far, times, traces))

V = space(cells, mesh.CellType.quadrilateral)
C = fem.functionspace(V.mesh, ("Lagrange", 2))
c = fem.Function(C)
c.interpolate(ground)
start, problem = c.x.array.copy(), WaveProblem(V, T=T, c=c, damping=PML(box))
slopes = ufl.inner(ufl.grad(ufl.TrialFunction(C)), ufl.grad(ufl.TestFunction(C))) * ufl.dx
roughness, history = 2e-9 * fem.assemble_matrix(fem.form(slopes)).to_scipy(), []

with Misfit(problem, c, shots, tol=1e-2, comm=MPI.COMM_WORLD) as misfit:

    def objective(x):
        value, gradient = misfit(x)
        history.append(value)
        change = x * misfit.scale - start
        pull = roughness @ change
        return value + change @ pull / 2, gradient + pull * misfit.scale

    bounds, options = Bounds(1500 / misfit.scale, 3000 / misfit.scale), {"maxiter": iterations}
    misfit.x = minimize(objective, misfit.x, jac=True, bounds=bounds, options=options).x

x = C.tabulate_dof_coordinates().T
inside = (abs(x[0] - 500) <= 501) & (x[1] >= -1001)
lens, found = (true_speed(x) - start)[inside], (c.x.array - start)[inside]
error = np.linalg.norm(found - lens) / np.linalg.norm(lens)

figure, axes = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
for panel, change, title in zip(axes, (lens, found), ("true", "recovered"), strict=False):
    style = {"cmap": "RdBu", "vmin": -320, "vmax": 320, "shading": "gouraud"}
    picture = panel.tripcolor(*x[:2, inside], change, **style)
    panel.plot(*np.transpose(receivers), "kv", *np.transpose(places), "r*", markersize=5)
    panel.set(title=title, xlabel="x (m)", ylabel="z (m)", aspect="equal")
figure.colorbar(picture, ax=axes[:2], label="c − the ground's (m/s)")
axes[2].semilogy(range(1, len(history) + 1), history, "o-")
axes[2].axhline(0.1**2 / 2, color="k", linestyle="dashed", label="the noise")
axes[2].set(xlabel="evaluations", ylabel="misfit")
axes[2].legend()
if MPI.COMM_WORLD.rank == 0:
    print(f"misfit from {history[0]:.4f} to {min(history):.4f}; the lens is off by {error:.0%}")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/buried_lens.png", dpi=130)
