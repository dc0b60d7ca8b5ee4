"""Records, impulses and UFL expressions as the oscillator's load."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import signal

from tests.support.meshes import shuffled_mesh
from tmu_fem import (
    Impulse,
    Samples,
    WeakDerivative,
    solve_ode,
)


def test_record_matches_lsim_and_keeps_a_single_sample_spike():
    t = np.linspace(0, 20, 20001)
    values = np.zeros(t.size)
    values[[777, 12345]] = 1000, -400
    expected = signal.lsim(([1], [1, 0, 9]), values, t)[1]
    assert solve_ode(Samples(t, values), mu=9, T=20, degree=4, tol=1e-9)(t) == pytest.approx(
        expected, abs=1e-9
    )


def test_record_is_zero_outside_its_span():
    sol = solve_ode(Samples([1, 2], [1, 1]), mu=0, T=3, cells=3, degree=2)
    assert sol([1, 2, 3]) == pytest.approx([0, 0.5, 1.5], abs=1e-14)
    with pytest.warns(UserWarning, match="zero on all of"):
        solve_ode(Samples([5, 6], [1, 1]), mu=0, T=3, cells=3)


def test_impulses_at_the_ends_and_on_a_node():
    f = Impulse(0, 2) + Impulse(0.5) - Impulse(0.5, 3) / 2 + np.float64(7) * Impulse(1)
    assert solve_ode(f, mu=0, T=1, cells=2)([0.5, 1]) == pytest.approx([1, 1.75], abs=1e-14)


def test_ufl_expressions_and_functions_are_loads():
    interval = shuffled_mesh([0, 0.2, 0.5, 0.6, 1], MPI.COMM_SELF)
    t = ufl.SpatialCoordinate(interval)[0]
    g = fem.Function(fem.functionspace(interval, ("Lagrange", 4)))
    g.interpolate(lambda x: x[0] ** 3 + abs(x[0] - 0.5))
    two = fem.Constant(interval, 2.0)
    pairs = [
        (g, lambda t: t**3 + abs(t - 0.5)),
        (two, 2),
        (ufl.sin(300 * t) * two, lambda t: 2 * np.sin(300 * t)),
        (ufl.conditional(t < 0.33, 1 / ufl.sqrt(t), 0), lambda t: (t < 0.33) / np.sqrt(t)),
        (ufl.exp(g.dx(0)), lambda t: np.exp(3 * t**2 + np.sign(t - 0.5))),
        (t + WeakDerivative(g) - Impulse(0, 0.5), lambda t: t + 3 * t**2 + np.sign(t - 0.5)),
    ]
    for pair in pairs:
        ours, expected = (solve_ode(f, mu=7, T=1, cells=3, degree=2)([0.4, 1]) for f in pair)
        assert ours == pytest.approx(expected, rel=1e-11)
    with pytest.raises(ValueError, match="does not cover"):
        solve_ode(g, mu=1, T=2, cells=3)
