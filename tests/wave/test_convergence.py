"""Rates in space and in time, the stability bound, and the best approximation."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.linalg import eigh

from tests.support.oracles import composite_gauss, projection, rate
from tests.support.waves import (
    K,
    box,
    bump,
    dense,
    interpolant,
    standing_wave,
    wall,
)
from tmu_fem import (
    Source,
    WaveProblem,
    solve_wave,
)


def energy_error(sol, shape, times, weights):
    u, v = sol(0.0), sol.derivative(0.0)
    a, b = fem.Constant(u.function_space.mesh, 0.0), fem.Constant(u.function_space.mesh, 0.0)
    gradient = ufl.grad(u - a * shape)
    square = fem.form((ufl.dot(gradient, gradient) + (v - b * shape) ** 2) * ufl.dx(degree=6))
    total = 0.0
    for t, weight in zip(times, weights, strict=True):
        u.x.array[:], v.x.array[:] = sol(t).x.array, sol.derivative(t).x.array
        a.value, b.value = np.sin(K * t) ** 2, K * np.sin(2 * K * t)
        total += weight * fem.assemble_scalar(square)
    return np.sqrt(total)


@pytest.mark.parametrize("cells", [32, 1000, 20_000])
def test_refining_space_alone_keeps_the_error_small(cells):
    V = fem.functionspace(box(1, cells), ("P", 2))
    sol = solve_wave(standing_wave(V, 10)[0], cells=64, degree=4)
    x, t = np.linspace(0, 1, 41), np.linspace(0, 10, 1001)
    assert abs(sol.at(x, t) - np.outer(np.sin(np.pi * x), np.sin(K * t) ** 2)).max() < 2e-4


@pytest.mark.parametrize(
    ("dim", "cell", "degree", "n"),
    [
        (1, None, 1, 16),
        (1, None, 3, 8),
        (2, None, 2, 8),
        (2, "quadrilateral", 1, 8),
        (3, None, 2, 4),
        (3, "hexahedron", 1, 4),
    ],
)
def test_optimal_rate_in_space(dim, cell, degree, n):
    errors = []
    for cells in (n, 2 * n):
        problem, shape = standing_wave(fem.functionspace(box(dim, cells, cell), ("P", degree)), 1)
        sol = solve_wave(problem, tol=1e-6 if dim == 1 else 1e-4)
        errors.append(energy_error(sol, shape, *composite_gauss([0, 1], 12)))
    assert rate(errors) == pytest.approx(degree, abs=0.15)
    assert errors[-1] < 2 * (1 / n) ** degree * sol.norm


@pytest.mark.parametrize(("dim", "degree"), [(1, 1), (1, 4), (2, 2), (3, 3)])
def test_optimal_rate_in_time(dim, degree):
    V = fem.functionspace(box(dim, 3), ("P", 2))
    x = ufl.SpatialCoordinate(V.mesh)
    shape, v = 1 + ufl.dot(x, x), ufl.TestFunction(V)
    sources = [
        Source(shape, lambda t: 2 * K**2 * np.cos(2 * K * t)),
        Source(ufl.dot(ufl.grad(shape), ufl.grad(v)) * ufl.dx, lambda t: np.sin(K * t) ** 2),
    ]
    errors = []
    for cells in (16, 32):
        sol = solve_wave(WaveProblem(V, T=1, sources=sources), cells=cells, degree=degree)
        errors.append(energy_error(sol, shape, *composite_gauss(sol.nodes, degree + 2)))
        assert sol.error == pytest.approx(errors[-1], rel=0.05)
    assert rate(errors) == pytest.approx(degree, abs=0.1)


@pytest.mark.parametrize(("space_cells", "time_cells"), [(4, 200), (2000, 2), (2000, 200)])
def test_stability_bound(space_cells, time_cells):
    V, T = fem.functionspace(box(1, space_cells), ("P", 1)), 4
    source = Source(lambda x: np.sin(np.pi * x[0]), lambda t: np.cos(np.pi * t))
    problem = WaveProblem(V, T=T, bcs=[wall(V)], sources=[source])
    sol, bound = solve_wave(problem, cells=time_cells, degree=1), T / np.sqrt(2) * np.sqrt(T / 4)
    assert (0.5 * bound if time_cells > 2 else 0) < sol.norm <= bound


@pytest.mark.parametrize("degree", [1, 2, 5])
def test_is_the_best_approximation_on_a_graded_time_mesh(degree):
    V, nodes = fem.functionspace(box(1, 4), ("P", 1)), np.array([0, 1e-9, 0.3, 0.3 + 1e-7, 1.1, 2])
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    M = dense(u * v * ufl.dx)
    squares, modes = eigh(dense((u.dx(0) * v.dx(0) + u * v) * ufl.dx), M)
    v0, t = interpolant(V, bump), np.linspace(0, 2, 9)
    problem = WaveProblem(V, T=2, stiffness=(u.dx(0) * v.dx(0) + u * v) * ufl.dx, v0=v0)
    sol = solve_wave(problem, nodes=nodes, degree=degree, tol=1e-11)
    best, errors = zip(
        *(
            projection(
                lambda t, w=w: np.sin(w * t) / w, lambda t, w=w: np.cos(w * t), w**2, nodes, degree
            )
            for w in np.sqrt(squares)
        ),
        strict=True,
    )
    amplitudes = modes.T @ M @ v0.x.array
    expected = modes * amplitudes @ [f(t) for f in best]
    assert sol.at(V.tabulate_dof_coordinates(), t) == pytest.approx(expected, abs=1e-10)
    assert sol.error == pytest.approx(np.linalg.norm(amplitudes * errors), rel=1e-7)
