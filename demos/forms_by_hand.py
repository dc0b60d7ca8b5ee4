"""The two forms, on your own mesh, with DOLFINx's LinearProblem.

Goal: a resonating oscillator, u = t sin(ωt) / (2ω).
Strong form: u'' + ω²u = cos(ωt), u(0) = u'(0) = 0.
Weak form: a(u, w) = L(w), with a symmetric and positive definite, and L(w) = ⟨f, T_μ w⟩.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

from tmu_fem import bilinear_form, linear_form

omega = 20.0
interval = mesh.create_interval(MPI.COMM_WORLD, 40, [0.0, 2.0])
V = fem.functionspace(interval, ("Lagrange", 4))
t = ufl.SpatialCoordinate(interval)[0]

a = bilinear_form(V, omega**2)
L = linear_form(V, ufl.cos(omega * t), omega**2)
start = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)), V)
options = {"ksp_type": "preonly", "pc_type": "lu", "ksp_error_if_not_converged": True}
u_h = LinearProblem(a, L, bcs=[start], petsc_options_prefix="demo_", petsc_options=options).solve()

square = fem.form((u_h - t * ufl.sin(omega * t) / (2 * omega)) ** 2 * ufl.dx)
error = np.sqrt(interval.comm.allreduce(fem.assemble_scalar(square)))
print(f"L2 error {error:.3e}")
