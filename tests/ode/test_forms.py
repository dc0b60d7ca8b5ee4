"""The oscillator's forms, on a mesh of the user's own."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem

from tests.support.by_hand import solve_by_hand
from tests.support.meshes import shuffled_mesh
from tmu_fem import (
    Impulse,
    solve_ode,
)


@pytest.mark.parametrize("degree", [1, 4, 10])
def test_forms_on_a_shuffled_mesh(degree):
    nodes = [-1, -0.7, 0, 0.05, 0.6, 1.1, 2]
    V = fem.functionspace(shuffled_mesh(nodes, MPI.COMM_SELF), ("Lagrange", degree))
    f = Impulse(0.3) + np.exp
    u = solve_by_hand(V, f, 50, -1, u0=0.5, v0=2)
    sol = solve_ode(f, mu=50, nodes=nodes, degree=degree, u0=0.5, v0=2)
    assert u.x.array == pytest.approx(sol(V.tabulate_dof_coordinates()[:, 0]), abs=1e-12)
    t = sol.function.function_space.tabulate_dof_coordinates()[:, 0]
    assert sol.function.x.array == pytest.approx(sol(t), abs=1e-13)
