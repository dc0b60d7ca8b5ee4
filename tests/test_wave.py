"""`solve_wave` against closed forms and the matrix exponential."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from oracles import composite_gauss, projection, rate
from scipy.linalg import eigh
from wave_cases import (
    box,
    bump,
    dense,
    distance_from_exponential,
    elasticity,
    interpolant,
    left,
    right,
    wall,
)

from tmu_fem import (
    AccuracyWarning,
    DrivenBoundary,
    Impulse,
    PointSource,
    Ricker,
    Samples,
    Source,
    WaveProblem,
    WeakDerivative,
    solve_wave,
)

K = 1.25 * np.pi


def standing_wave(V, T):
    """Return the problem with u = Π sin(πxᵢ) sin²(5πt/4), and that shape."""
    dim = V.mesh.topology.dim
    shape = ufl.product(ufl.sin(ufl.pi * x) for x in ufl.SpatialCoordinate(V.mesh))

    def signal(t):
        return 2 * K**2 * np.cos(2 * K * t) + dim * np.pi**2 * np.sin(K * t) ** 2

    return WaveProblem(V, T=T, bcs=[wall(V)], sources=[Source(shape, signal)]), shape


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


def small_problem(name):
    """Return a space, its stiffness form, its conditions, a load's shape and the initial data."""
    if name == "cantilever":
        V = fem.functionspace(box(2, 7), ("P", 2, (2,)))
        v0 = interpolant(V, lambda x: [0 * x[0], x[0] ** 2])
        return V, {"stiffness": elasticity(V)}, [wall(V, 0.0, left)], np.array([0.0, -1.0]), 0, v0
    V = fem.functionspace(box(3, 6) if name == "cube" else box(2, 10), ("P", 1 + (name != "cube")))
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


def pulse(t):
    return np.where((t > 0) & (t < 0.5), np.sin(2 * np.pi * t) ** 4, 0.0)


@pytest.mark.parametrize("sign", [-1, 1], ids=["fixed", "free"])
def test_driven_string_matches_dalembert(sign):
    V = fem.functionspace(box(1, 200), ("P", 3))
    bcs = [wall(V)] if sign < 0 else []
    problem = WaveProblem(V, T=1.9, bcs=bcs, sources=[DrivenBoundary(wall(V, 2.0, left), pulse)])
    sol = solve_wave(problem)
    x, t = np.linspace(0, 1, 21)[:, None], np.linspace(0, 1.9, 96)
    assert sol.at(x, t) == pytest.approx(2 * pulse(t - x) + 2 * sign * pulse(t + x - 2), abs=1e-5)
    assert sol.at([0.0], t)[0] == pytest.approx(2 * pulse(t), abs=1e-12)
    energy = 5 * np.pi**2  # ∫ (2 pulse')² dt
    assert sol.energy([0.7, 1.2, 1.9]) == pytest.approx(energy, rel=1e-4)
    times, weights = composite_gauss(sol.nodes, 8)
    assert sol.norm**2 == pytest.approx(2 * weights @ sol.energy(times), rel=1e-8)


def test_driven_sides_that_share_a_corner_and_start_in_motion():
    V = fem.functionspace(box(2, 3), ("P", 2))
    sides = [wall(V, 1.0, lambda x, i=i: x[i] < 1e-12) for i in (0, 1)]
    drivers = [DrivenBoundary(side, Samples([0, 1], [1, 3])) for side in sides]
    sol = solve_wave(WaveProblem(V, T=1, bcs=drivers, u0=1.0, v0=2.0), tol=1e-9)
    assert sol(0.75).x.array == pytest.approx(2.5, abs=1e-8)
    assert sol.derivative(0.75).x.array == pytest.approx(2, abs=1e-7)


def test_flux_and_point_source_match_dalembert():
    V = fem.functionspace(box(1, 100), ("P", 3))
    x, t = np.array([[0.0], [0.35], [1.0]]), np.linspace(0, 0.45, 20)
    wavelet = WeakDerivative(lambda t: pulse(2 * t))
    for source, expected in (
        (Source(ufl.TestFunction(V) * ufl.ds, wavelet), pulse(2 * t - x) + pulse(2 * t + x - 1)),
        (PointSource(0.0, wavelet), pulse(2 * t - x)),
    ):
        sol = solve_wave(WaveProblem(V, T=0.45, c=2, sources=source))
        assert sol.at(x, t) == pytest.approx(expected / 2, abs=1e-5)


def test_every_kind_of_shape_and_speed_gives_the_same_wave():
    V = fem.functionspace(box(2, 4), ("P", 2))
    x, v = ufl.SpatialCoordinate(V.mesh), ufl.TestFunction(V)

    def shape(x):
        return 1 + x[0] * x[1]

    def trace(c, **data):
        problem = WaveProblem(V, T=1, c=c, bcs=[wall(V, 0.0, left)], **data)
        return solve_wave(problem, tol=1e-9).at([0.3, 0.8], [0.5, 1.0])

    expected = trace(1 + x[0], v0=shape)
    speeds = [1 + x[0], lambda x: 1 + x[0], interpolant(V, lambda x: 1 + x[0])]
    for c, kind in zip(speeds, (shape, shape(x), interpolant(V, shape)), strict=True):
        assert trace(c, v0=kind) == pytest.approx(expected, rel=1e-8)
    expected = trace(2, sources=[Source(shape(x) * v * ufl.dx, np.cos)])
    for kind in (shape, shape(x), interpolant(V, shape)):
        assert trace(2, sources=[Source(kind, np.cos)]) == pytest.approx(expected, rel=1e-8)
    general = trace(2, sources=[lambda x, t: shape(x) * np.cos(t)])
    assert general == pytest.approx(expected, rel=1e-8)


def test_a_moving_source_is_compressed_within_the_tolerance():
    V = fem.functionspace(box(1, 60), ("P", 4))

    def u(x, t):
        return np.exp(-(((x - 0.4 - 0.2 * t) / 0.06) ** 2))

    def f(x, t):
        return (0.2**2 - 1) * (4 * ((x[0] - 0.4 - 0.2 * t) / 0.06) ** 2 - 2) / 0.06**2 * u(x[0], t)

    data = {"u0": lambda x: u(x[0], 0), "v0": lambda x: 0.4 * (x[0] - 0.4) / 0.06**2 * u(x[0], 0)}
    sol = solve_wave(WaveProblem(V, T=1, sources=[f], **data), tol=1e-6)
    x, t = np.linspace(0, 1, 31)[:, None], np.linspace(0, 1, 11)
    assert sol.at(x, t) == pytest.approx(u(x, t), abs=1e-6)
    assert 0 < sol.error_parts.sources < 1e-7 * sol.norm


@pytest.mark.parametrize(("dim", "cells"), [(1, 3), (2, 45)])
def test_a_callable_source_keeps_a_short_pulse(dim, cells):
    V = fem.functionspace(box(dim, cells), ("P", 1))
    problem = WaveProblem(V, T=1, sources=[lambda x, t: 2000.0 * (0.3 < t < 0.3005)])
    assert solve_wave(problem, tol=1e-7)(1.0).x.array == pytest.approx(0.69975, rel=1e-7)


def test_a_callable_source_may_be_singular_at_the_start():
    problem = WaveProblem(fem.functionspace(box(1, 3), ("P", 1)), T=1, sources=lambda x, t: t**-0.5)
    assert solve_wave(problem)(1.0).x.array == pytest.approx(4 / 3, rel=1e-5)


def test_an_offset_changes_neither_the_energy_nor_the_accuracy():
    V = fem.functionspace(box(1, 400), ("P", 2))
    plain, offset = (
        solve_wave(WaveProblem(V, T=1, u0=lambda x, p=p: p + 1e-3 * bump(x, width=0.05)), tol=1e-3)
        for p in (0, 101325)
    )
    assert offset.energy(0.5) == pytest.approx(plain.energy(0.5), rel=1e-4)
    assert offset(1.0).x.array - 101325 == pytest.approx(plain(1.0).x.array, abs=1e-6)


def test_swapping_source_and_receiver_gives_the_same_trace():
    V = fem.functionspace(box(2, 12), ("P", 2))
    c, a, b = 1 + ufl.SpatialCoordinate(V.mesh)[0], (0.25, 0.5), (0.71, 0.13)

    def trace(source, receiver):
        sources = [PointSource(source, Ricker(2))]
        problem = WaveProblem(V, T=2, c=c, bcs=[wall(V, 0.0, right)], sources=sources)
        return solve_wave(problem, tol=1e-8).at([receiver], np.linspace(0, 2, 50))

    there, back = trace(a, b), trace(b, a)
    assert there == pytest.approx(back, abs=1e-8 * abs(back).max()) and abs(back).max() > 0.01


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


def test_states_of_rest_and_rigid_motion():
    V = fem.functionspace(box(2, 12), ("P", 2))
    for data, expected in (
        ({}, 0),
        ({"u0": ufl.as_ufl(7.0), "v0": 0 * ufl.SpatialCoordinate(V.mesh)[0]}, 7),
        ({"u0": 7.0, "bcs": [wall(V, 7.0)]}, 7),
        ({"v0": 2.0, "sources": [Source(3.0, Impulse(0.5))]}, 3.5),
        ({"sources": [lambda x, t: 0.0]}, 0),
    ):
        sol = solve_wave(WaveProblem(V, T=1, **data))
        assert sol.at([[0.3, 0.3]], np.ones(50)) == pytest.approx(expected, abs=1e-11)
        assert sol.converged and sol.modes <= 16


@pytest.mark.parametrize(("length", "c"), [(1e-9, 3e8), (1e5, 1e-3)])
def test_units_do_not_matter(length, c):
    V = fem.functionspace(mesh.create_interval(box(1, 1).comm, 50, [0, length]), ("P", 4))
    problem = WaveProblem(
        V, T=length / c, c=c, bcs=wall(V), u0=lambda x: np.sin(np.pi * x[0] / length)
    )
    assert solve_wave(problem, tol=1e-8).at([length / 2], length / c) == pytest.approx(-1, abs=1e-8)


def ricker_problem(n=16, T=2):
    V = fem.functionspace(box(2, n), ("P", 2))
    source = Source(lambda x: bump(x, width=0.1, dim=2), Ricker(3))
    return WaveProblem(V, T=T, bcs=[wall(V)], sources=[source])


def test_an_iterative_solver_gives_the_same_wave():
    problem = ricker_problem()
    loose = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-3, "ksp_atol": 1e-6}
    direct = solve_wave(problem, tol=1e-7)(2.0).x.array
    iterative = solve_wave(problem, tol=1e-7, petsc_options=loose)
    assert iterative(2.0).x.array == pytest.approx(direct, abs=1e-7 * abs(direct).max())
    with pytest.raises(ValueError, match="did not converge"):
        solve_wave(problem, petsc_options={"pc_type": "none", "ksp_max_it": 2})


def test_a_long_run_conserves_energy():
    sol = solve_wave(ricker_problem(T=30), tol=1e-6)
    assert sol.energy(np.linspace(2, 30, 50)) == pytest.approx(sol.energy(1.5), rel=1e-5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"max_memory": 6e5}, "max_memory"), ({"tol": 1e-17}, "double precision")],
)
def test_a_missed_tolerance_is_reported(options, cause):
    problem = ricker_problem()
    with pytest.warns(AccuracyWarning, match=f"{cause}.*reached a relative error"):
        sol = solve_wave(problem, **options)
    assert not sol.converged


def test_progress_shows_on_a_terminal_only(capsys, monkeypatch):
    monkeypatch.setattr("tmu_fem.progress._QUIET", 0.0)
    solve_wave(ricker_problem(4))
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    solve_wave(ricker_problem(4))
    assert "factorising" in capsys.readouterr().err
