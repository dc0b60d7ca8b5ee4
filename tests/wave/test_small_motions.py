"""`tol` is relative to the motion, however large the static state or the drift beneath it."""

import warnings
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from tests.support.damped_structures import damped_draw
from tests.support.methods import by_krylov, by_laguerre, solved
from tests.support.structures import draw
from tests.support.waves import dense, wall
from tmu_fem import (
    AccuracyWarning,
    DrivenBoundary,
    PointSource,
    Ricker,
    Source,
    WaveProblem,
    adapt_wave,
    solve_wave,
)

E, RHO, HEIGHT, G = 3e10, 2400.0, 30.0, 9.81  # a concrete column
TIMES = np.linspace(0, 0.03, 301)
METHODS = pytest.mark.parametrize("method", [by_krylov, by_laguerre])


def line(cells, length, degree):
    return fem.functionspace(
        mesh.create_interval(MPI.COMM_WORLD, cells, [0, length]), ("P", degree)
    )


def column(V, tap, g=G):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return WaveProblem(
        V,
        T=TIMES[-1],
        stiffness=E * u.dx(0) * v.dx(0) * ufl.dx,
        mass=RHO * u * v * ufl.dx,
        bcs=wall(V, 0.0, lambda x: x[0] == 0),
        u0=lambda x: -RHO * g / E * (HEIGHT * x[0] - x[0] ** 2 / 2),
        sources=[
            Source(v * ufl.dx, -RHO * g),
            *[PointSource(HEIGHT, tap * Ricker(400))] * bool(tap),
        ],
    )


def misfit_at_the_top(sol, tap):
    c, pulse = np.sqrt(E / RHO), Ricker(400)
    exact = tap / (RHO * c) * (pulse(TIMES) - 2 * pulse(TIMES - 2 * HEIGHT / c))
    return abs(sol.at([[HEIGHT]], TIMES, derivative=True)[0] - exact).max() / abs(exact).max()


@METHODS
@pytest.mark.parametrize("norm", ["energy", "displacement"])
def test_a_tap_on_a_column_under_its_own_weight(method, norm):
    sol = solved(column(line(60, HEIGHT, 4), 5.0), method, norm=norm)
    assert sol.converged and misfit_at_the_top(sol, 5.0) < (1e-4 if norm == "energy" else 2e-3)


@METHODS
@pytest.mark.parametrize("norm", ["energy", "displacement"])
def test_a_column_at_rest_ends_at_once(method, norm):
    sol = solved(column(line(60, HEIGHT, 4), 0.0), method, norm=norm)
    assert sol.converged and sol.modes <= 16 and sol.nodes.size <= 9
    assert sol.at([[HEIGHT]], TIMES) == pytest.approx(-RHO * G * HEIGHT**2 / (2 * E), rel=1e-12)


def test_a_thin_strip_at_rest_by_a_static_solve_ends_at_once():
    strip = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [1, 0.02]], [40, 2])
    V = fem.functionspace(strip, ("P", 2, (2,)))
    u, v, clamp = ufl.TrialFunction(V), ufl.TestFunction(V), wall(V, 0.0, lambda x: x[0] == 0)
    stiffness = 2e11 * ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))) * ufl.dx
    weight, u0 = -7.7e4 * v[1] * ufl.dx, fem.Function(V)
    free = np.setdiff1d(np.arange(u0.x.array.size), clamp.dof_indices()[0])
    load = fem.assemble_vector(fem.form(weight)).array[free]
    u0.x.array[free] = np.linalg.solve(dense(stiffness)[np.ix_(free, free)], load)
    data = {"stiffness": stiffness, "mass": 7850 * ufl.inner(u, v) * ufl.dx, "bcs": clamp}
    sol = solve_wave(WaveProblem(V, T=1, u0=u0, sources=Source(weight, 1.0), **data))
    assert sol.converged and sol.modes <= 16 and sol.nodes.size <= 9


@METHODS
@pytest.mark.parametrize("norm", ["energy", "displacement"])
@pytest.mark.parametrize("offset, drift", [(1e6, 0.0), (0.0, 1e6)])
def test_a_sound_on_an_offset_or_a_drift(method, norm, offset, drift):
    V, x, t = line(24, 1, 5), np.linspace(0, 1, 7)[:, None], np.linspace(0, 2, 41)
    data = {"u0": lambda x: offset + np.cos(3 * np.pi * x[0]), "v0": drift}
    sol = solved(WaveProblem(V, T=2, **data), method, norm=norm, tol=1e-4)
    sound = np.cos(3 * np.pi * x) * np.cos(3 * np.pi * t)
    assert sol.converged and sol.at(x, t) - offset - drift * t == pytest.approx(sound, abs=3e-4)


@pytest.mark.parametrize("norm", ["energy", "displacement"])
def test_a_pulse_on_a_support_that_travels_fast(norm):
    V, speed, t = line(30, 1, 5), 1e4, np.linspace(0, 1.4, 57)
    driven = DrivenBoundary(wall(V, 1.0, lambda x: x[0] == 0), Ricker(3) + (lambda t: speed * t))
    sol = solve_wave(WaveProblem(V, T=1.4, sources=driven, v0=speed), norm=norm, tol=1e-4)
    assert sol.at([[0.3]], t)[0] - speed * t == pytest.approx(Ricker(3)(t - 0.3), abs=1e-3)


def test_a_motion_that_rounding_hides_is_reported():
    problem = WaveProblem(line(8, 1, 3), T=1, u0=lambda x: np.cos(np.pi * x[0]), v0=1e9)
    with pytest.warns(AccuracyWarning, match="double precision.* in the motion, which is"):
        assert not solve_wave(problem, tol=1e-6).converged


def test_adapt_wave_refines_for_the_tap():
    sol = adapt_wave(lambda V: column(V, 5.0), line(4, HEIGHT, 3), tol=3e-3)
    assert sol.converged and misfit_at_the_top(sol, 5.0) < 1e-2
    assert sol.error < 1e-6 * sol.norm
    assert np.linalg.norm(sol.cell_errors.x.array) == pytest.approx(sol.spatial_error)


def with_steady_state(case, rng, norm):
    """Return the case on a static state, or a drift, up to 1e6 times its motion; and that size."""
    body, problem, T = case.body, case.problem, case.problem.T
    edges = case.cells(200)
    dt = np.diff(edges)
    exact = case.exact(edges[:-1] + dt * rng.random(dt.size))
    state = np.array(exact) @ body.M @ body.modes

    def norms(y, rates):
        return np.sqrt([(dt @ (rates**2 + (body.omega * y) ** 2)).sum(), (dt @ y**2).sum()])

    sizes = norms(*(state - (dt @ state / T)[:, None]) * (body.omega * T > 0.1))
    if sizes[1] < 1e-11 * norms(*state)[1]:  # it moves rigidly, and the rest is rounding
        sizes = norms(*state)

    k, rigid = int(norm == "displacement"), body.omega == 0
    wanted = 10 ** rng.uniform(0, 6) * sizes[k] / np.sqrt(T)
    drifts = rigid.any() and not problem.damping and rng.random() < 0.5
    chosen = np.flatnonzero(rigid if drifts else ~rigid)[:3]
    amounts = rng.normal(size=chosen.size)
    amounts /= np.linalg.norm(amounts) * ([1, T] if drifts else [body.omega[chosen], 1])[k]
    steady = body.modes[:, chosen] @ (wanted * amounts)

    start = {name: getattr(problem, name) or fem.Function(body.V) for name in ("u0", "v0")}
    name = "v0" if drifts else "u0"
    start[name] = body.function(start[name].x.array + steady)
    holding = [] if drifts else [Source(ufl.action(body.stiffness, body.function(steady)), 1.0)]
    sources = [*problem.sources, *holding]
    moved = replace(
        case, problem=body.problem(T, damping=problem.damping, sources=sources, **start)
    )

    def exact_on_it(t):
        u, v = case.exact(t)
        return (u + t[:, None] * steady, v + steady) if drifts else (u + steady, v)

    moved.exact = exact_on_it
    return moved, sizes[k]


def judged(seed):
    """Return the error over what `tol` allows the motion, and whether the solve converged."""
    rng, norm = np.random.default_rng([seed, 2]), ("energy", "displacement")[seed // 4 % 2]
    case = damped_draw(seed, 10) if seed % 3 == 2 else draw(seed, 12)
    case, motion = with_steady_state(case, rng, norm)
    tol = rng.choice([1e-2, 1e-3, 1e-5])
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", AccuracyWarning)
        sol = solve_wave(case.problem, tol=tol, norm=norm, max_memory=2e7)
    assert sol.converged == (not said), case.name
    error, rounding = case.distance(sol, norm, 200)
    return (error - rounding) / max(tol * motion, 1e-300), sol.converged


@pytest.mark.parametrize("seed", range(16))
def test_on_random_bodies_the_motion_is_right_or_the_miss_is_reported(seed):
    excess, converged = judged(seed)
    assert excess <= 3 or not converged
