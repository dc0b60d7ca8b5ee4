"""The plain Galerkin scheme blows up once μh² passes 12. The T_μ-coercive one does not.

Goal: u = sin²(5πt/4) on 64 linear cells, for μ from 1 to 1e7.
Strong form: u'' + μu = f, u(0) = u'(0) = 0.
Plain weak form: −⟨u', v'⟩ + μ⟨u, v⟩ = ⟨f, v⟩ for all v with v(T) = 0.
"""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.linalg import solve_triangular

from tmu_fem import solve_ode

cells, k = 64, 1.25 * np.pi
interval = mesh.create_unit_interval(MPI.COMM_SELF, cells)
V = fem.functionspace(interval, ("Lagrange", 1))
t = ufl.SpatialCoordinate(interval)[0]
mu = fem.Constant(interval, 1.0)
exact = ufl.sin(k * t) ** 2
f = 2 * k**2 * ufl.cos(2 * k * t) + mu * exact

u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a, L = fem.form([(-u.dx(0) * v.dx(0) + mu * u * v) * ufl.dx, f * v * ufl.dx])
order = np.argsort(V.tabulate_dof_coordinates()[:, 0])
trial, test = order[1:], order[:-1]  # u(0) = 0 and v(T) = 0, which leaves a triangular matrix
u_plain = fem.Function(V)
square = fem.form((u_plain - exact).dx(0) ** 2 * ufl.dx)

mus, plain, coercive = np.logspace(0, 7, 57), [], []
for mu.value in mus:
    A, b = fem.assemble_matrix(a).to_dense(), fem.assemble_vector(L).array
    u_plain.x.array[trial] = solve_triangular(A[np.ix_(test, trial)], b[test], lower=True)
    plain.append(np.sqrt(fem.assemble_scalar(square)))
    sol = solve_ode(f, mu=float(mu), T=1.0, cells=cells, comm=MPI.COMM_SELF)
    coercive.append(sol.error_norms(exact, exact.dx(0)).h1)
print(f"largest H1 error: plain {max(plain):.1e}, T-coercive {max(coercive):.1e}")

figure, axes = plt.subplots(layout="constrained")
axes.loglog(mus, plain, "s-", ms=3, color="C3", label="plain Galerkin")
axes.loglog(mus, coercive, "o-", ms=3, label=r"$T_\mu$-coercive")
axes.axvline(12 * cells**2, color="0.4", ls=":", label=r"$\mu h^2 = 12$")
axes.set(xlabel=r"$\mu$", ylabel="$H^1$ error", ylim=(1e-2, 1e8))
axes.legend()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/why_it_matters.png")
