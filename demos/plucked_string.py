"""A mesh that refines in space and time at once, along the characteristics of a plucked string.

Goal: an error of 3% with linear triangles. Uniform meshes converge only like N^(−1/4).
Strong form: ü − u_xx = 0, with fixed ends, from rest in the shape of a triangle.
Weak form: ∫∫ u̇ ẇ + u_x w_x = ∫∫ C ẇ + G w_x, with C and G exact from the characteristics.
"""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
from dolfinx import fem, mesh

from tmu_fem import WaveProblem, solve_spacetime

comm = MPI.COMM_WORLD
V = fem.functionspace(mesh.create_unit_interval(comm, 8), ("Lagrange", 1))  # it only gives Ω
ends = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] % 1 == 0), V)
problem = WaveProblem(V, T=1.0, bcs=[ends], u0=lambda x: np.minimum(x[0] / 0.3, (1 - x[0]) / 0.7))

sol = solve_spacetime(problem, tol=0.03)
squares = [mesh.create_unit_square(comm, 8 * 2**k, 7 * 2**k) for k in range(5)]
uniform = [solve_spacetime(problem, mesh=square).history[0] for square in squares]

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
sol.plot(left)
for label, steps in (("uniform", uniform), ("adaptive", sol.history)):
    right.loglog([s.unknowns for s in steps], [s.error / s.norm for s in steps], "o-", label=label)
right.set(xlabel="unknowns", ylabel="relative error")
right.legend()
if comm.rank == 0:
    print(sol)
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/plucked_string.png", dpi=130)
