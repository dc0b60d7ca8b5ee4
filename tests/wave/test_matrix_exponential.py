"""`solve_wave` against the matrix exponential, in several kinds of space."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

from tests.support.waves import (
    box,
    dense,
    distance_from_exponential,
    elasticity,
    interpolant,
    left,
    wall,
)
from tmu_fem import (
    Source,
    WaveProblem,
    solve_wave,
)


def small_problem(name):
    """Return a space, its stiffness form, its conditions, a load's shape and the initial data."""
    if name == "cantilever":
        V = fem.functionspace(box(2, 5), ("P", 2, (2,)))
        v0 = interpolant(V, lambda x: [0 * x[0], x[0] ** 2])
        return V, {"stiffness": elasticity(V)}, [wall(V, 0.0, left)], np.array([0.0, -1.0]), 0, v0
    V = fem.functionspace(box(3, 5) if name == "cube" else box(2, 10), ("P", 1 + (name != "cube")))
    x = ufl.SpatialCoordinate(V.mesh)
    shape = ufl.exp(-30 * ((x[0] - 0.3) ** 2 + (x[1] - 0.5) ** 2))
    if name == "cube":
        return V, {}, [], shape, lambda x: 5 + np.cos(np.pi * x[2]), lambda x: 1 + 0 * x[0]
    c = ufl.conditional(ufl.And(abs(x[0] - 0.6) < 0.1, abs(x[1] - 0.5) < 0.2), 10.0, 1.0)
    return V, {"c": c}, [wall(V, lambda x: x[0])], shape, lambda x: x[0], 0


@pytest.mark.parametrize("tol", [1e-2, 1e-7])
@pytest.mark.parametrize("name", ["patch", "cube", "cantilever"])
def test_agrees_with_the_matrix_exponential(name, tol):
    V, operator, bcs, shape, u0, v0 = small_problem(name)
    source = Source(shape, lambda t: np.cos(4 * t))
    problem = WaveProblem(V, T=1.5, bcs=bcs, sources=[source], u0=u0, v0=v0, **operator)
    sol = solve_wave(problem, tol=tol)

    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    laplace = operator.get("c", 1) ** 2 * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    shape = fem.Constant(V.mesh, shape) if isinstance(shape, np.ndarray) else shape
    error, norm = distance_from_exponential(
        sol,
        dense(operator.get("stiffness", laplace)),
        dense(ufl.inner(u, v) * ufl.dx),
        bcs[0].dof_indices()[0] if bcs else [],
        *(interpolant(V, f).x.array if callable(f) else 0.0 for f in (u0, v0)),
        b=dense(ufl.inner(shape, v) * ufl.dx),
        rate=4,
    )
    assert error <= tol * norm and sol.norm == pytest.approx(norm, rel=tol + 1e-4)
    assert 1 / 2 < sol.error / error < 2
    assert tol < 1e-2 or sol.modes < sol(0).x.array.size / 2


@pytest.mark.parametrize("kind", ["Maxwell", "mixed"])
def test_other_spaces(kind):
    square = box(2, 4)
    if kind == "Maxwell":
        V = fem.functionspace(square, ("N1curl", 2))
    else:
        parts = [basix.ufl.element("P", "triangle", degree) for degree in (1, 2)]
        V = fem.functionspace(square, basix.ufl.mixed_element(parts))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    stiffness, mass = ufl.curl(u) * ufl.curl(v) * ufl.dx, 3 * ufl.inner(u, v) * ufl.dx
    problem = WaveProblem(V, T=1, stiffness=stiffness, mass=mass, v0=lambda x: (x[1], 0))
    sol = solve_wave(problem, tol=1e-7)
    v0 = np.linalg.solve(dense(mass), dense(3 * ufl.SpatialCoordinate(square)[1] * v[0] * ufl.dx))
    error, norm = distance_from_exponential(sol, dense(stiffness), dense(mass), v0=v0)
    assert error < 1e-7 * norm
    assert sol.at([[0.3, 0.6]], [0], derivative=True)[0, 0] == pytest.approx([0.6, 0], abs=1e-6)
