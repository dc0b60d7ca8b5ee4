"""The assembled mass against DOLFINx's, whether or not its rule lumps it."""

from contextlib import ExitStack

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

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


def test_a_factor_that_needs_more_room_is_no_negative_eigenvalue(script):
    """On three ranks, MUMPS outgrows its default workspace for this block."""
    assert script(__file__, ranks=3).split() == ["5402"]


if __name__ == "__main__":
    block = mesh.create_rectangle(MPI.COMM_WORLD, [[-150, -450], [750, 0]], [18, 9])
    V = fem.functionspace(block, ("Lagrange", 4, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    strains = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
    stiffness = (4e9 * strains + 1.78e9 * ufl.div(u) * ufl.div(v)) * ufl.dx
    problem = WaveProblem(V, stiffness=stiffness, mass=2000 * ufl.inner(u, v) * ufl.dx)
    with ExitStack() as cleanup:
        free = np.full(2 * V.dofmap.index_map.size_local, True)
        print(Model(V, cleanup).operators(problem, free)[0].size)
