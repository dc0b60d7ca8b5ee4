"""Further terms b(t, u, du, v), against closed forms and tight runs of `solve_ivp`."""

import re
import warnings

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.integrate import quad, solve_ivp

from tests.support.waves import box, dense, frames, left, wall
from tmu_fem import (
    PML,
    AccuracyWarning,
    DrivenBoundary,
    Impulse,
    ModalDamping,
    PointSource,
    Rayleigh,
    Ricker,
    Samples,
    Source,
    WaveProblem,
    WaveSolver,
    adapt_wave,
    solve_wave,
)
from tmu_fem.evolution.krylov.iteration.windows import Pass

dx = ufl.dx(degree=8)


def sine_gordon(t, u, du, v):
    return ufl.sin(u) * v * dx


def breather(x, t):
    return 4 * np.arctan(0.75 * np.sin(0.8 * t) / np.cosh(0.6 * x))


def breather_problem(V, T=10):
    return WaveProblem(V, T=T, v0=lambda x: 2.4 / np.cosh(0.6 * x[0]), extra=sine_gordon)


def long_line(cells, degree=4):
    line = mesh.create_interval(MPI.COMM_WORLD, cells, [-30, 30])
    return fem.functionspace(line, ("P", degree))


def check_breather():
    T = 10 if MPI.COMM_WORLD.size == 1 else 1  # more ranks than cores are slow
    sol = solve_wave(breather_problem(long_line(120), T))
    x, t = np.linspace(-10, 10, 21)[:, None], np.linspace(0, T, 21)
    assert sol.converged and sol.at(x, t) == pytest.approx(breather(x, t), abs=2e-5)


@pytest.mark.parametrize("ranks", [1, 3])
def test_the_breather(script, ranks):
    script(__file__, ranks=ranks)


def test_a_mesh_thirty_times_as_fine_needs_no_more_iterations(monkeypatch):
    counts, real = [], Pass.__init__

    def counted(self, *arguments):
        real(self, *arguments)
        counts[-1] += sum(self.iterations)

    monkeypatch.setattr(Pass, "__init__", counted)
    for cells in (60, 1800):
        counts.append(0)
        assert solve_wave(breather_problem(long_line(cells)), tol=1e-4).converged
    assert counts[1] <= 1.1 * counts[0] < 150


def test_adapt_wave_tells_the_whole_error_of_the_breather():
    sol = adapt_wave(breather_problem, long_line(30, 3), tol=3e-3, norm="displacement")
    x, t = np.linspace(-30, 30, 401)[:, None], np.linspace(0, 10, 81)
    error = np.sqrt(600 * np.mean((sol.at(x, t) - breather(x, t)) ** 2))
    assert sol.converged and 1 / 3 < error / sol.error < 3


def true_error(problem, sol, norm, load=lambda t: 0.0, C=0.0, v0=0.0, breaks=()):
    """Return the distance from `solve_ivp` on the dense system, with the boundary held at zero."""
    V, T = problem.V, problem.T
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    K = dense(problem.stiffness or ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)
    M = dense(problem.mass or ufl.inner(u, v) * ufl.dx)
    free = np.setdiff1d(np.arange(len(M)), [bc.dof_indices()[0] for bc in problem.bcs])
    inverse = np.zeros(M.shape)
    inverse[np.ix_(free, free)] = np.linalg.inv(M[np.ix_(free, free)])
    time, U, dU = fem.Constant(V.mesh, 0.0), fem.Function(V), fem.Function(V)
    form = fem.form(problem.extra(time, U, dU, v))

    def rates(t, y):
        time.value, (U.x.array[:], dU.x.array[:]) = t, y.reshape(2, -1)
        force = load(t) - K @ U.x.array - np.dot(C, dU.x.array) - fem.assemble_vector(form).array
        return np.append(dU.x.array, inverse @ force)

    times = T * (np.arange(120) + np.random.default_rng(0).random(120)) / 120
    found = np.stack([frames(sol, times), frames(sol, times, 1)], axis=1)
    y, exact = np.append(sol(0).x.array, v0 + np.zeros(len(M))), []
    atol = 1e-10 * np.repeat(abs(found).max(axis=(0, 2)), len(M))
    for a, b in zip([0, *breaks], [*breaks, T], strict=True):
        run = solve_ivp(rates, (a, b), y, "DOP853", dense_output=True, rtol=1e-8, atol=atol)
        y, exact = run.y[:, -1], [*exact, *(run.sol(t) for t in times[(a <= times) & (times < b)])]
    du, dv = (found - np.reshape(exact, found.shape)).swapaxes(0, 1)
    square = np.sum(du @ M * du) if norm == "displacement" else np.sum(du @ K * du + dv @ M * dv)
    return np.sqrt(T / times.size * square)


def bump(x):
    return np.sin(np.pi * x[0]) ** 4


TERMS = {
    "cubic": lambda t, u, du, v: 40 * u**3 * v * dx,
    "parametric growth": lambda t, u, du, v: 12 * ufl.cos(2 * np.pi * t) * u * v * dx,
    "advection": lambda t, u, du, v: (0.6 * du.dx(0) + 2 * u.dx(0)) * v * dx,
    "drag": lambda t, u, du, v: 0.3 * abs(du) * du * v * dx,
    "moving well": lambda t, u, du, v: (
        30 * ufl.exp(-30 * (ufl.SpatialCoordinate(u)[0] - t / 3) ** 2) * u * v * dx
    ),
    "changing speed": lambda t, u, du, v: 0.05 * ufl.sin(t) * u.dx(0) * v.dx(0) * dx,
    "switch": lambda t, u, du, v: ufl.conditional(t > 1.25, 20, 0) * u * v * dx,
}


@pytest.mark.parametrize("name", TERMS)
def test_the_true_error_is_at_most_three_times_the_estimate(name):
    V = fem.functionspace(box(1, 6), ("P", 3))
    norm = ("energy", "displacement")[len(name) % 2]
    problem = WaveProblem(V, T=1.5, bcs=wall(V), u0=bump, extra=TERMS[name])
    sol = solve_wave(problem, tol=1e-4, norm=norm)
    assert sol.converged and true_error(problem, sol, norm, breaks=[1.25]) <= 3 * sol.error


@pytest.mark.parametrize("kind", ["Rayleigh", "modal", "form"])
def test_a_steel_rod_with_damping_a_record_a_blow_and_a_hardening_spring(kind):
    V = fem.functionspace(mesh.create_interval(MPI.COMM_SELF, 6, [0, 2]), ("P", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    forms = {"stiffness": 2e11 * u.dx(0) * v.dx(0) * ufl.dx, "mass": 7850 * u * v * ufl.dx}
    K, M, dashpot = dense(forms["stiffness"]), dense(forms["mass"]), 4e6 * u * v * ufl.ds
    squares, modes = (x.real for x in np.linalg.eig(np.linalg.solve(M, K)))
    root = M @ modes * np.sqrt(abs(squares)) @ np.linalg.inv(modes)
    damping, C = {
        "Rayleigh": (Rayleigh(100, 2e-6), 100 * M + 2e-6 * K),
        "modal": (ModalDamping(0.03), 0.06 * root),
        "form": (dashpot, dense(dashpot)),
    }[kind]
    t = np.linspace(0, 1e-3, 6)
    record, tip = Samples(t, 1e8 * np.sin(3e3 * t)), V.tabulate_dof_coordinates()[:, 0] == 2
    problem = WaveProblem(
        V,
        T=t[-1],
        **forms,
        damping=damping,
        sources=[PointSource(2.0, record), Source(1.0, Impulse(0.0, 7850.0))],
        extra=lambda t, u, du, v: 1e16 * u**3 * v * ufl.ds,
    )
    sol = solve_wave(problem)
    error = true_error(problem, sol, "energy", lambda t: tip * record(t), C, 1.0, t[1:-1])
    assert sol.converged and error <= 3 * sol.error <= 3e-5 * sol.norm


def test_a_manufactured_wave_in_2d_with_a_driven_side_and_a_callable():
    V = fem.functionspace(box(2, 3), ("P", 3))

    def shape(x):
        return 1 + x[0] ** 2 * (3 - 2 * x[0])

    def f(x, t):
        u, velocity = shape(x) * np.sin(2 * t), 2 * shape(x) * np.cos(2 * t)
        return -4 * u - (6 - 12 * x[0]) * np.sin(2 * t) + u**3 + t * velocity

    side = DrivenBoundary(wall(V, 1.0, left), lambda t: np.sin(2 * t))
    sol = solve_wave(
        WaveProblem(
            V,
            T=2,
            sources=[side, f],
            v0=lambda x: 2 * shape(x),
            extra=lambda t, u, du, v: (u**3 + t * du) * v * ufl.dx(degree=8),
        ),
        tol=1e-6,
    )
    x, t = np.random.default_rng(0).random((9, 2)), np.linspace(0, 2, 21)
    assert sol.at(x, t) == pytest.approx(np.outer(shape(x.T), np.sin(2 * t)), abs=2e-6)


def test_a_term_alone_may_start_the_motion_of_a_vector():
    V = fem.functionspace(box(1, 4), ("P", 2, (2,)))

    def coriolis_and_a_late_push(t, u, du, v):
        return (du[0] * v[1] - du[1] * v[0] - ufl.conditional(t > 1, 1, 0) * v[0]) * dx

    sol, s = solve_wave(WaveProblem(V, T=5, extra=coriolis_and_a_late_push)), np.linspace(0, 4, 9)
    assert (
        pytest.approx(np.array([1 - np.cos(s), np.sin(s) - s]), abs=1e-5)
        == sol.at([0.3], 1 + s)[0].T
    )


def test_a_small_motion_on_a_nonlinear_static_state_and_rest_itself():
    V = fem.functionspace(box(1, 8), ("P", 4))
    held = WaveProblem(
        V, T=2, u0=2.0, sources=Source(1.0, 8.0), extra=lambda t, u, du, v: u**3 * v * dx
    )
    t = np.linspace(0, 2, 21)
    with WaveSolver(held) as solver:
        assert solver.solve().at([0.3], t) == pytest.approx(2, abs=1e-12)
        sol = solver.solve(v0=lambda x: 1e-6 * np.cos(np.pi * x[0]))
    omega = np.sqrt(np.pi**2 + 12)
    assert 1e6 * (sol.at([0.0], t)[0] - 2) == pytest.approx(np.sin(omega * t) / omega, abs=1e-5)


def test_a_given_time_mesh_and_a_sudden_point_load():
    V = fem.functionspace(box(1, 12), ("P", 2))
    problem = WaveProblem(V, T=1, bcs=wall(V), sources=PointSource(0.5, 4.0), extra=TERMS["cubic"])
    middle = np.isclose(V.tabulate_dof_coordinates()[:, 0], 0.5)
    for options in ({}, {"cells": 15}):
        sol = solve_wave(problem, **options)
        assert true_error(problem, sol, "energy", lambda t: 4.0 * middle) <= 3 * sol.error


def test_a_blow_up_is_reported_with_its_time():
    V = fem.functionspace(box(1, 2), ("P", 1))
    with pytest.raises(ValueError, match="blows up at t = ") as error:
        solve_wave(WaveProblem(V, T=3, u0=1.0, extra=lambda t, u, du, v: -(u**3) * v * dx))
    exact = quad(lambda angle: (1 - np.sin(angle) ** 2 / 2) ** -0.5, 0, np.pi / 2)[0]
    assert float(re.search(r"t = ([\d.]+)", str(error.value))[1]) == pytest.approx(exact, rel=1e-3)


def test_a_term_that_turns_nan_is_reported_with_its_time():
    V = fem.functionspace(box(1, 4), ("P", 2))
    with pytest.raises(ValueError, match=r"t = 0.7, or extra is NaN"):
        solve_wave(WaveProblem(V, T=1, extra=lambda t, u, du, v: ufl.sqrt(0.7 - t) * v * dx))


def test_errors_that_grow_beyond_all_digits_are_no_convergence():
    """u = cos t is exact, and any error grows like exp(9t)."""
    V = fem.functionspace(box(1, 2), ("P", 1))

    def unstable(t, u, du, v):
        return (ufl.cos(t) - 81 * ufl.sin(u - ufl.cos(t))) * v * dx

    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", AccuracyWarning)
        sol = solve_wave(WaveProblem(V, T=5, u0=1.0, extra=unstable))
    assert not sol.converged and "errors that extra makes grow" in str(said[0].message)
    t = np.linspace(0, 5, 200)
    assert (
        np.sqrt(5 * np.mean((sol.at([0.5], t, derivative=True) + np.sin(t)) ** 2)) < 3 * sol.error
    )


def test_an_endless_T_is_refused():
    V = fem.functionspace(box(1, 2), ("P", 1))
    with pytest.raises(ValueError, match=r"T = 1e\+09 is past the limit"):
        solve_wave(WaveProblem(V, T=1e9, u0=1.0, extra=sine_gordon))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ({"extra": 3.0}, "must be a function"),
        ({"extra": lambda t, u, v: u * v * dx}, "four arguments"),
        ({"extra": lambda t, u, du, v: u * v}, "multiply it by a measure"),
        ({"extra": lambda t, u, du, v: u * dx}, "linear UFL form"),
        ({"extra": lambda t, u, du, v: u * v**2 * dx}, "linear in v"),
        ({"extra": lambda t, u, du, v: 1j * u * v * dx}, "complex"),
        ({"extra": sine_gordon, "damping": PML([0, 0.5])}, "extra cannot go with a PML"),
    ],
)
def test_bad_terms_are_refused_by_name(data, cause):
    V = fem.functionspace(box(1, 8), ("P", 2))
    with pytest.raises(ValueError, match=cause):
        solve_wave(WaveProblem(V, T=1, sources=PointSource(0.2, Ricker(2)), **data))


if __name__ == "__main__":
    check_breather()
