"""A pulse in a bar of steel and aluminium, on a space-time mesh that refines along its paths.

Goal: the echo of the joint and what passes it, to 1% in the energy norm, in metres and seconds.
Strong form: ρ ü − (E u_x)_x = 0. The left end is pushed once, and the right one has a dashpot
that lets waves out.
Weak form: ∫∫ ρ u̇ ẇ + E u_x w_x = the same, with Duhamel's formula in place of u.
"""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh

from tmu_fem import DrivenBoundary, WaveProblem, solve_spacetime

comm, joint, T = MPI.COMM_WORLD, 0.9, 4.6e-4
V = fem.functionspace(mesh.create_interval(comm, 100, [0, 2]), ("Lagrange", 4))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)[0]
E = ufl.conditional(x < joint, 210e9, 70e9)
rho = ufl.conditional(x < joint, 7850.0, 2700.0)


def push(t):
    return 1e-5 * np.exp(-(((t - 5e-5) / 1.2e-5) ** 2))


end = fem.dirichletbc(1.0, fem.locate_dofs_geometrical(V, lambda x: x[0] == 0), V)
problem = WaveProblem(
    V,
    T=T,
    stiffness=E * u.dx(0) * v.dx(0) * ufl.dx,
    mass=rho * u * v * ufl.dx,
    damping=ufl.sqrt(E * rho) * u * v * ufl.ds,
    bcs=DrivenBoundary(end, push),
)
sol = solve_spacetime(problem, degree=3, tol=0.01)

t = np.linspace(0, T, 921)
steel, aluminium = sol.at([0.45, 1.5], t) / 1e-5
echo, passed = steel[(t > 2.2e-4) & (t < 4e-4)].max(), aluminium.max()
z1, z2 = np.sqrt(210e9 * 7850), np.sqrt(70e9 * 2700)  # the impedances

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.4), layout="constrained")
sol.plot(left).set(xlabel="$x$ (m)", ylabel="$t$ (s)")
right.plot(1e3 * t, steel, label="steel, at 0.45 m")
right.plot(1e3 * t, aluminium, label="aluminium, at 1.5 m")
right.set(xlabel="$t$ (ms)", ylabel="displacement / push")
right.legend()
if comm.rank == 0:
    print(sol)
    print(f"reflected {echo:.3f}, in theory {(z1 - z2) / (z1 + z2):.3f}")
    print(f"transmitted {passed:.3f}, in theory {2 * z1 / (z1 + z2):.3f}")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/two_materials.png", dpi=130)
