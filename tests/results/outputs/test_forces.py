"""Accelerations, reactions and integrals. `test_ranks.py` runs the first test on several ranks."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from numpy.testing import assert_allclose

from tests.support import bracket
from tests.support.bracket import DAMPINGS, DENSITY, HEIGHT, LENGTH, Bracket
from tests.support.methods import by_chebyshev, by_krylov, by_laguerre, solved
from tests.support.waves import box, left, lumped, right, wall
from tmu_fem import (
    PML,
    Impulse,
    PointSource,
    Rayleigh,
    Ricker,
    Source,
    WaveProblem,
    solve_wave,
)

TIMES = np.linspace(0.03, 1, 17) * bracket.T


def agree(found, expected, tol):
    assert_allclose(found, expected, rtol=0, atol=tol * np.abs(expected).max())


def bar(cells=40, degree=4):
    return fem.functionspace(box(1, cells), ("P", degree))


@pytest.mark.parametrize("damping", DAMPINGS)
def test_outputs_meet_the_dense_motion_and_reactions_balance_the_momentum(damping):
    body, nodes = Bracket(), bracket.twin().V.tabulate_dof_coordinates()[:, :2]
    sol = solve_wave(body.problem(damping))
    *motion, forces = bracket.exact(damping, TIMES)
    agree(sol.at(nodes, TIMES, derivative=2).swapaxes(0, 1), motion[2], 1e-6)
    reactions = [sol.reaction(bc, TIMES) for bc in (body.clamp, body.end)]
    for found, x in zip(reactions, (0.0, LENGTH), strict=True):
        agree(found, forces[:, np.isclose(nodes[:, 0], x)].sum(axis=1), 1e-6)

    def momentum(u):
        return DENSITY * u[1] * ufl.dx

    applied = 2e8 * LENGTH * HEIGHT * np.cos(bracket.PUSH * TIMES) + sum(reactions)[:, 1]
    if damping == "rayleigh":
        applied -= bracket.ALPHA * sol.integral(momentum, TIMES, 1)
    if damping == "form":
        x = ufl.SpatialCoordinate(body.V.mesh)
        applied -= sol.integral(lambda u: 1e7 * (1 + x[0]) * u[1] * ufl.ds, TIMES, 1)
    agree(sol.integral(momentum, TIMES, derivative=2), applied, 1e-4)


@pytest.mark.parametrize("method", [by_krylov, by_laguerre, by_chebyshev])
def test_every_method_gives_the_forces_of_a_pulse_on_a_wall(method):
    V, pulse = bar(), Ricker(4.0, 0.3)
    ends = [wall(V, 0.0, left), wall(V, 0.0, right)]
    problem = WaveProblem(V, T=1.0, mass=lumped(V), bcs=ends, sources=[PointSource([0.5], pulse)])
    sol, times = solved(problem, method, tol=1e-6), np.linspace(0.5, 1.0, 21)
    agree(sol.reaction(ends[0], times), -pulse(times - 0.5), 1e-3)
    step, early = 1e-5, times - 0.4
    rate = (pulse(early - 0.1 + step) - pulse(early - 0.1 - step)) / (2 * step)
    agree(sol.at([0.6], early, derivative=2)[0], rate / 2, 1e-3)


def test_a_callable_loads_the_held_rows_too():
    V = bar(4, 1)
    clamp, times = wall(V, 0.0, left), np.linspace(0, 2, 9)
    sol = solve_wave(WaveProblem(V, T=2, bcs=clamp, sources=lambda x, t: (1 + x[0]) * np.cos(t)))
    inertia = sol.integral(lambda u: u * ufl.dx, times, 2)
    agree(sol.reaction(clamp, times), inertia - 1.5 * np.cos(times), 1e-7)


def test_a_body_at_rest_under_its_weight_hangs_on_its_support():
    V = bar(4, 2)
    clamp, sag = wall(V, 0.0, left), lambda x: 9.81 * (x[0] ** 2 / 2 - x[0])
    for u0 in (sag, "static"):
        sol = solve_wave(WaveProblem(V, T=2, bcs=clamp, u0=u0, sources=Source(-9.81, 1.0)))
        assert_allclose(sol.reaction(clamp, [0.0, 0.7, 2.0]), 9.81, rtol=1e-9)
        assert_allclose(sol.at([1.0], [0.0, 0.7], derivative=2), 0.0, atol=1e-8)
    sources = lambda x, t: -9.81 + 0 * x[0]  # noqa: E731
    sol = solve_wave(WaveProblem(V, T=2, bcs=clamp, u0="static", sources=sources))
    assert sol.reaction(clamp, 1.0) == pytest.approx(9.81, rel=1e-9)


def test_a_free_body_has_the_acceleration_of_its_load_less_its_drag():
    V, times = bar(3, 1), np.array([0.0, 0.5, 1.0, 1.5])
    sources = [Source(2.0, 1.0), Source(3.0, Impulse(1.0))]
    sol = solve_wave(WaveProblem(V, T=2, damping=Rayleigh(0.4, 0), sources=sources))
    expected = 2 * np.exp(-0.4 * times) - 1.2 * (times >= 1) * np.exp(-0.4 * (times - 1))
    assert_allclose(sol.at([0.3], times, derivative=2)[0], expected, rtol=1e-7)


def test_the_acceleration_has_the_further_term():
    V, times = bar(3, 1), np.linspace(0, 3, 7)
    sol = solve_wave(WaveProblem(V, T=3, u0=1.0, extra=lambda t, u, du, v: u**3 * v * ufl.dx))
    agree(sol.at([0.5], times, derivative=2), -(sol.at([0.5], times) ** 3), 1e-4)


def test_an_integral_meets_its_closed_form():
    V, times = bar(8), np.array([[0.1, 0.4], [0.9, 0.0]])
    sol = solve_wave(WaveProblem(V, T=1, bcs=wall(V), u0=lambda x: np.sin(np.pi * x[0])))
    for order, factor in enumerate([1, np.pi, np.pi**2]):
        exact = 2 / np.pi * factor * np.cos(np.pi * (times + order / 2))
        agree(sol.integral(lambda u: u * ufl.dx, times, order), exact, 1e-5)


def test_what_has_no_answer_is_refused_by_name():
    V = bar(20, 1)
    clamp, start = wall(V, 0.0, left), {"T": 1.0, "u0": lambda x: x[0]}
    sol = solve_wave(WaveProblem(V, bcs=clamp, **start))
    other = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 4), ("P", 1))
    for bc, cause in [
        (wall(V, 0.0, right), "were free"),
        (wall(other), "another space"),
        ("left", "must be a DirichletBC"),
    ]:
        with pytest.raises(ValueError, match=cause):
            sol.reaction(bc, 0.5)
    for form, cause in [
        (lambda u: u**2 * ufl.dx, "linear in u"),
        (lambda u: (u + 1) * ufl.dx, "linear in u"),
        (lambda u: u, "times a measure"),
        (lambda u: 1 * ufl.dx(V.mesh), "does not depend on u"),
        (ufl.TestFunction(V) * ufl.dx, "a function of u"),
    ]:
        with pytest.raises(ValueError, match=cause):
            sol.integral(form, 0.5)
    for more in ({"extra": lambda t, u, du, v: u**3 * v * ufl.dx}, {"damping": PML([0.5, 1])}):
        sol = solve_wave(WaveProblem(V, bcs=clamp, **start, **more), tol=1e-3)
        with pytest.raises(ValueError, match="beside extra, nor for a support in a PML"):
            sol.reaction(clamp, 0.5)
