"""Media that jump: the waves at an interface, and meshes that follow or cut it."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

from tests.spacetime.equations import Equation, setting
from tests.support.meshes import slab
from tests.support.waves import box, left, wall
from tmu_fem import PML, AccuracyWarning, Source, WaveProblem, solve_spacetime, spacetime_forms
from tmu_fem.spacetime.cylinder.domain import Cylinder
from tmu_fem.spacetime.meshes import starting_mesh


def pulse(s):
    return ufl.exp(-(((s - 0.22) / 0.05) ** 2))


def test_a_pulse_meets_a_jump_in_speed():
    """From 1 to 2, at a place that no even mesh of few cells has as a node."""
    V, _, _, (x,) = setting(box(1, 50))
    jump = 0.46

    def exact(x, t):
        before = pulse(x - t) - pulse(2 * jump - x - t) / 3
        return ufl.conditional(x < jump, before, 2 / 3 * pulse(jump + (x - jump) / 2 - t))

    def energy(e, x, t):
        return (e.dx(1) ** 2 + ufl.conditional(x < jump, 1, 4) * e.dx(0) ** 2) * ufl.dx(degree=20)

    c = ufl.conditional(x < jump, 1, 2)
    problem = WaveProblem(V, T=0.36, c=c, u0=pulse(x), v0=-pulse(x).dx(0))
    sol = solve_spacetime(problem, degree=2, tol=0.02)
    error, norm = Equation(problem, exact, energy).measured(sol)
    assert sol.converged and error <= 0.02 * norm and sol.error == pytest.approx(error, rel=0.02)
    assert sol.at([jump - 0.12, jump + 0.24], 0.36) == pytest.approx([-1 / 3, 2 / 3], abs=0.005)


def glued():
    """Return a bar at rest under a pull, whose soft layer takes most of the stretch."""
    V, u, v, (x,) = setting(box(1, 500), degree=2)
    stiffness = ufl.conditional(abs(x - 0.413) < 0.001, 0.001, 1) * u.dx(0) * v.dx(0) * ufl.dx
    data = {"stiffness": stiffness, "bcs": wall(V, 0.0, left), "sources": Source(v * ufl.ds, 1.0)}
    stretch = 999 * ufl.max_value(ufl.min_value(x - 0.412, 0.002), 0)
    return WaveProblem(V, T=1, u0=x + stretch, **data)


def test_a_thin_layer_is_followed_or_named():
    problem = glued()
    sol = solve_spacetime(problem, degree=2, tol=1e-3)
    assert sol.converged and sol.history[-1].unknowns < 500
    assert sol.at([0.412, 0.414, 1], 1.0) == pytest.approx([0.412, 2.412, 2.998], rel=1e-6)
    assert sol.norm**2 == pytest.approx(2.998, rel=1e-6)
    with pytest.warns(AccuracyWarning, match=r"jumps at x = \(0.412\), inside cells"):
        solve_spacetime(problem, mesh=slab([4, 4]), degree=2)


def test_a_first_mesh_keeps_nodes_only_where_the_medium_changes_fast():
    V, _, _, (x,) = setting(box(1, 500), degree=1)

    def nodes(c):
        first = starting_mesh(Cylinder(WaveProblem(V, T=1, c=c)), 1, True, 10_000)
        return np.unique(first.geometry.x[:, 0])

    assert nodes(1 + x) == pytest.approx(np.linspace(0, 1, 9))
    steep = nodes(1 - 0.97 * ufl.exp(-(((x - 0.413) / 0.01) ** 2)))
    assert steep.size < 25 and np.count_nonzero(abs(steep - 0.413) < 0.01) >= 5


def test_only_a_jump_inside_cells_is_named():
    V, _, _, (x, y) = setting(box(2, 4), degree=1)
    W = fem.functionspace(slab([2, 2, 2]), ("P", 1))

    def forms(c):
        spacetime_forms(WaveProblem(V, T=1, c=c), W, propagator=lambda x, t: (t, x))

    forms(ufl.conditional(y < 0.5, 1, 2) + abs(x - 0.25))
    forms(lambda x: 1e-9 + np.maximum(x[0] - 0.25, 0))
    with pytest.warns(AccuracyWarning, match=r"jumps at x = \(0.125, 0.75\)"):
        forms(lambda x: 1 + (x[1] > 0.75))


def test_a_pulse_leaves_through_a_layer():
    V, _, _, (x,) = setting(box(1, 50))
    problem = WaveProblem(V, T=1.2, u0=pulse(x), v0=-pulse(x).dx(0), damping=PML([0, 0.7]))
    sol = solve_spacetime(problem, degree=2, tol=0.02)
    places, t = np.linspace(0, 0.7, 15), np.linspace(0, 1.2, 25)
    exact = np.exp(-(((places[:, None] - t - 0.22) / 0.05) ** 2))
    assert sol.converged and sol.at(places, t) == pytest.approx(exact, abs=0.01)
