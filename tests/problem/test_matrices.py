"""The assembled mass against DOLFINx's, whether or not its rule lumps it."""

from contextlib import ExitStack

import numpy as np
import pytest
import ufl
from dolfinx import fem

from tests.support.waves import box, dense
from tmu_fem import WaveProblem
from tmu_fem.problem.model import Model


@pytest.mark.parametrize("shape", [(), (2,)])
@pytest.mark.parametrize(("rule", "is_lumped"), [("GLL", True), ("default", False)])
def test_a_lumped_mass_is_stored_as_its_diagonal(shape, rule, is_lumped):
    V = fem.functionspace(box(2, 3, "quadrilateral"), ("Lagrange", 2, shape))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    dx = ufl.dx(metadata={"quadrature_rule": rule, "quadrature_degree": 3 if is_lumped else 5})
    mass = 7850 * (1 + x[0]) * ufl.inner(u, v) * dx
    expected = dense(mass)
    with ExitStack() as cleanup:
        problem = WaveProblem(V, T=1, stiffness=ufl.inner(u, v) * dx, mass=mass)
        matrices, _ = Model(V, cleanup).operators(problem, np.full(len(expected), True))
        found = np.array([matrices.full_M @ unit for unit in np.eye(len(expected))])
        entries = matrices.full_M.matrix.getInfo()["nz_used"]
    assert found == pytest.approx(expected, abs=1e-14 * expected.max())
    assert (entries == len(expected)) == (matrices.M.lumped is not None) == is_lumped
