"""A nonlinear wave, by one more term: the breather of the sine-Gordon equation.

Goal: follow it for three periods, with no CFL condition and nothing to tune.
Strong form: ü − u_xx + sin u = 0, which u = 4 atan(k/ω sin ωt / cosh kx) solves if k² + ω² = 1.
Weak form: ∫ ü v + u_x v_x + sin(u) v = 0. The last term is `extra`.
"""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh

from tmu_fem import WaveProblem, solve_wave

k, omega = 0.8, 0.6
T = 6 * np.pi / omega
V = fem.functionspace(mesh.create_interval(MPI.COMM_WORLD, 100, [-20, 20]), ("Lagrange", 5))
problem = WaveProblem(
    V,
    T=T,
    v0=lambda x: 4 * k / np.cosh(k * x[0]),
    extra=lambda t, u, du, v: ufl.sin(u) * v * ufl.dx,
)
sol = solve_wave(problem)

x, t = np.linspace(-8, 8, 161)[:, None], np.linspace(0, T, 241)
found = sol.at(x, t)
errors = abs(found - 4 * np.arctan(k / omega * np.sin(omega * t) / np.cosh(k * x))).max(axis=0)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
picture = left.pcolormesh(x[:, 0], t, found.T, cmap="RdBu_r", vmin=-4, vmax=4, shading="gouraud")
left.set(xlabel="x", ylabel="t")
figure.colorbar(picture, label="u")
right.semilogy(t[1:], errors[1:])
right.set(xlabel="t", ylabel="largest difference from the exact breather")
if MPI.COMM_WORLD.rank == 0:
    print(sol)
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/breather.png", dpi=130)
