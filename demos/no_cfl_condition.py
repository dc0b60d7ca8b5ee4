"""Refine space alone: leapfrog and the plain space-time Galerkin scheme blow up, and we do not.

Goal: u = sin(πx) sin²(5πt/4) on (0, 1) × (0, 10), with 256 unknowns in time for each method.
Strong form: ü − u_xx = f, with fixed ends, from rest.
Weak form: ∫∫ u̇ ẇ + u_x w_x = ⟨f, T w⟩. The plain one has −u̇ v̇ + u_x v_x, with v(T) = 0.
"""

import warnings
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.linalg import eigh

from tmu_fem import ResolutionWarning, Source, WaveProblem, solve_wave

T, k = 10.0, 1.25 * np.pi


def signal(t, lib=np):
    return 2 * k**2 * lib.cos(2 * k * t) + np.pi**2 * lib.sin(k * t) ** 2


def line(cells, length, degree, load):
    """Return a space on an interval, its coordinates, and its dense K, M and load vector."""
    V = fem.functionspace(mesh.create_interval(MPI.COMM_SELF, cells, [0, length]), ("P", degree))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    K, M = (
        fem.assemble_matrix(fem.form(a * ufl.dx)).to_dense() for a in (u.dx(0) * v.dx(0), u * v)
    )
    b = fem.assemble_vector(fem.form(load(ufl.SpatialCoordinate(V.mesh)[0]) * v * ufl.dx)).array
    x = V.tabulate_dof_coordinates()[:, 0]
    i = np.argsort(x)
    return V, x[i], K[np.ix_(i, i)], M[np.ix_(i, i)], b[i]


def plain_galerkin(mus):
    """Solve y'' + μy = signal for each μ, marching through 64 cells of degree 4."""
    y = np.zeros((257, mus.size))
    for n in range(0, 256, 4):
        A = mus[:, None, None] * Mt[n : n + 4] - Kt[n : n + 4]
        rest = bt[n : n + 4] - np.einsum("mij,jm->mi", A, y)
        y[n + 1 : n + 5] = np.linalg.solve(A[..., n + 1 : n + 5], rest[..., None])[..., 0].T
    return dof_times, y


def leapfrog(mus, dt=T / 256):
    y = [0 * mus, dt**2 / 2 * signal(0) + 0 * mus]
    for n in range(1, 256):
        y.append(2 * y[-1] - y[-2] + dt**2 * (signal(n * dt) - mus * y[-1]))
    return steps, np.array(y)


steps = np.linspace(0, T, 257)
_, dof_times, Kt, Mt, bt = line(64, T, 4, lambda t: signal(t, ufl))
cells = [2, 3, 4, 6, 8, 16, 32, 64, 128, 256]
warnings.simplefilter("ignore", ResolutionWarning)  # the first mesh is meant to be too coarse
errors = {r"$T$-coercive": [], "plain Galerkin": [], "leapfrog": []}
for n in cells:
    V, x, K, M, b = line(n, 1.0, 2, lambda x: ufl.sin(ufl.pi * x))
    ends = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] % 1 == 0), V)
    source = Source(lambda x: np.sin(np.pi * x[0]), signal)
    sol = solve_wave(WaveProblem(V, T=T, bcs=[ends], sources=[source]), cells=64, degree=4)

    mus, modes = eigh(K[1:-1, 1:-1], M[1:-1, 1:-1])  # the other two run mode by mode
    results = [(steps, sol.at(x[1:-1], steps))]
    with np.errstate(all="ignore"):
        for t, y in (plain_galerkin(mus), leapfrog(mus)):
            results.append((t, modes * (b[1:-1] @ modes) @ y.T))
    for name, (t, u) in zip(errors, results, strict=True):
        exact = np.outer(np.sin(np.pi * x[1:-1]), np.sin(k * t) ** 2)
        errors[name].append(np.nan_to_num(abs(u - exact).max(), nan=1e300, posinf=1e300))
print({name: f"{values[-1]:.1e}" for name, values in errors.items()})

figure, axes = plt.subplots(layout="constrained")
for (name, values), marker in zip(errors.items(), "os^", strict=True):
    axes.loglog(cells, np.minimum(values, 1e30), marker=marker, label=name)
axes.set(xlabel="cells in space", ylabel="largest error", ylim=(1e-6, 1e4))
axes.legend()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/no_cfl_condition.png")
