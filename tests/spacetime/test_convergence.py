"""Rates on unstructured space-time meshes, and agreement with `solve_wave`."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

from tests.support.meshes import slab
from tests.support.oracles import rate
from tests.support.waves import LINE, K, box, bump, interpolant, left, standing_wave, wall
from tmu_fem import (
    ModalPropagator,
    Source,
    WaveProblem,
    solve_spacetime,
    solve_wave,
)


def energy_error(u, exact):
    miss = ufl.grad(u - exact(*ufl.SpatialCoordinate(u.function_space.mesh)))
    return np.sqrt(fem.assemble_scalar(fem.form(ufl.dot(miss, miss) * ufl.dx(degree=10))))


def standing(*x):
    return ufl.product(ufl.sin(ufl.pi * y) for y in x[:-1]) * ufl.sin(K * x[-1]) ** 2


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize(
    ("counts", "cell", "shake"),
    [((8, 8), None, 0.2), ((8, 8), "quadrilateral", 0.2), ((400, 2), None, 0.0)],
    ids=["perturbed", "quadrilaterals", "100 times the CFL limit"],
)
def test_rate_in_1_plus_1(degree, counts, cell, shake):
    problem, errors = standing_wave(LINE, 1 if shake and not cell else 0.5)[0], []
    for factor in (2, 4) if shake else (1.5, 3):
        domain = slab([int(factor * n) for n in counts], problem.T, cell, shake)
        sol = solve_spacetime(problem, mesh=domain, degree=degree)
        errors.append(energy_error(sol.function, standing))
        assert sol.error == pytest.approx(errors[-1], rel=1e-4)
    assert rate(errors) == pytest.approx(degree, abs=0.2)
    assert errors[-1] < 0.3**degree * sol.norm


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("T", [0.4, 40], ids=["perturbed", "100 times the CFL limit"])
def test_rate_in_2_plus_1(degree, T):
    V = fem.functionspace(box(2, 4), ("P", 6))
    k, shape = 1 / T, ufl.product(ufl.sin(ufl.pi * x) for x in ufl.SpatialCoordinate(V.mesh))
    source = Source(shape, lambda t: (2 * np.pi**2 - k**2) * np.sin(k * t))
    problem = WaveProblem(V, T=T, bcs=[wall(V)], sources=[source], v0=k * shape)
    propagator, errors = ModalPropagator(problem), []

    def exact(x, y, t):
        return ufl.sin(ufl.pi * x) * ufl.sin(ufl.pi * y) * ufl.sin(k * t)

    for n in (5, 10):
        domain = slab([n, n, n], T, shake=0.15 * (T < 1))
        sol = solve_spacetime(problem, mesh=domain, degree=degree, propagator=propagator)
        errors.append(energy_error(sol.function, exact))
    assert rate(errors) == pytest.approx(degree, abs=0.2)
    assert sol.error == pytest.approx(errors[-1], rel=0.02)


@pytest.mark.parametrize("kind", ["expression", "function", "callable"])
def test_a_matching_mesh_agrees_with_solve_wave(kind):
    V = fem.functionspace(box(1, 8), ("P", 2))
    c = {
        "expression": fem.Constant(V.mesh, 1.0) + ufl.SpatialCoordinate(V.mesh)[0],
        "function": interpolant(V, lambda x: 1 + x[0]),
        "callable": lambda x: 1 + x[0] + x[1],
    }[kind]
    data = {"bcs": [wall(V, 0.5, left)], "sources": [Source(bump, np.sin)], "u0": bump}
    problem = WaveProblem(V, T=0.5, c=c, **data)
    tensor = solve_wave(problem, cells=6, degree=2, tol=1e-10)
    domain, modes = slab([8, 6], 0.5, "quadrilateral"), ModalPropagator(problem, tol=1e-9)
    sol = solve_spacetime(problem, mesh=domain, degree=2, propagator=modes)
    x, t = np.linspace(0, 1, 14), np.linspace(0, 0.5, 10)
    assert sol.at(x, t) == pytest.approx(tensor.at(x, t), abs=1e-9)
    assert (sol.error, sol.norm) == pytest.approx((tensor.error, tensor.norm), rel=1e-7)
