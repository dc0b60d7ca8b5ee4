"""The oscillator solved as a user of its forms would, with `LinearProblem`."""

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

from tmu_fem import (
    bilinear_form,
    linear_form,
)


def solve_by_hand(V, f, mu, t0, u0=0.0, v0=0.0, damping=0.0):
    bc = fem.dirichletbc(u0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], t0)), V)
    forms = bilinear_form(V, mu), linear_form(V, f, mu, damping=damping, u0=u0, v0=v0)
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    return LinearProblem(*forms, bcs=[bc], petsc_options_prefix="t_", petsc_options=options).solve()
