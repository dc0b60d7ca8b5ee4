"""A damping form with a skew part: a solid beside a fluid, and a Coriolis force."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import tmu_fem as tf
from tests.support.waves import box

STEEL, WATER, AIR = (7800.0, 5900.0), (1000.0, 1480.0), (1.2, 340.0)


def push(t):
    return np.exp(-(((t - 2e-4) / 4e-5) ** 2))


def joined(fluid, **more):
    """Steel on 0 < x < 1 meets a fluid, whose coordinate runs backwards from the joint at x = 1.

    The pulse takes as long through each of the two.
    """
    V = fem.functionspace(box(1, 8), ("Lagrange", 5, (2,)))
    (u, phi), (v, psi) = ufl.TrialFunction(V), ufl.TestFunction(V)
    (rs, cs), (rho, c) = STEEL, (fem.Constant(V.mesh, value) for value in fluid)
    length, x = c / cs, ufl.SpatialCoordinate(V.mesh)[0]
    return tf.WaveProblem(
        V,
        stiffness=(rs * cs**2 * u.dx(0) * v.dx(0) + rho / length * phi.dx(0) * psi.dx(0)) * ufl.dx,
        mass=(rs * u * v + rho * length / c**2 * phi * psi) * ufl.dx,
        damping=rho * x * (u * psi - phi * v) * ufl.ds,
        **more,
    )


@pytest.mark.parametrize("fluid", [WATER, AIR], ids=["water", "air"])
def test_a_pulse_in_steel_enters_a_fluid(fluid):
    problem = joined(fluid, T=2e-3, sources=tf.PointSource(0.0, push, [1, 0]))
    sol, t, crossing = tf.solve_wave(problem, tol=1e-7), np.linspace(0, 4e-4, 101), 1 / STEEL[1]
    solid, liquid = np.prod(STEEL), np.prod(fluid)
    share = 2 * liquid / (solid + liquid)
    speed, rate = sol.at([[0.5]], t, derivative=1)[0].T
    passed = push(t - 1.5 * crossing)
    assert -fluid[0] * rate / share == pytest.approx(passed, abs=2e-3)
    expected = push(t - crossing / 2) + (1 - share) * passed
    assert solid * speed == pytest.approx(
        expected + push(t - 2.5 * crossing) * (1 - share), abs=1e-4
    )
    energies = sol.energy(np.linspace(5e-4, 2e-3, 7))
    assert energies == pytest.approx(energies[0], rel=1e-6)


def test_the_two_resonate_together():
    hertz = np.array([1.0, 400.0, 1000.0, 2500.0, 5000.0])
    problem = joined(WATER, sources=tf.PointSource(0.0, 1.0, [1, 0]))
    pressure = -WATER[0] * tf.solve_harmonic(problem, hertz).at([[0.0]], derivative=1)[0, :, 1]
    phase = 2 * np.pi * hertz / STEEL[1]
    exact = 1 / (np.cos(phase) ** 2 - np.prod(STEEL) / np.prod(WATER) * np.sin(phase) ** 2)
    assert pressure == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize("c", [1e-2, 1e-8], ids=["stiff", "slower than the turning"])
def test_a_coriolis_force_turns_a_free_body(c):
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 2), ("Lagrange", 1, (2,)))
    u, v, f, t = ufl.TrialFunction(V), ufl.TestFunction(V), 1e-4, np.linspace(0, 2e5, 9)
    coriolis = f * (u[0] * v[1] - u[1] * v[0]) * ufl.dx
    problem = tf.WaveProblem(V, T=t[-1], c=c, damping=coriolis, v0=[1.0, 0.0])
    found = tf.solve_wave(problem, tol=1e-7).at([[0.3]], t, derivative=1)[0] @ [1, 1j]
    assert found == pytest.approx(np.exp(-1j * f * t), abs=1e-5)


def test_a_layer_absorbs_both_polarisations_of_a_turning_line():
    V = fem.functionspace(box(1, 16), ("Lagrange", 5, (2,)))
    u, v, hertz = ufl.TrialFunction(V), ufl.TestFunction(V), np.linspace(3, 5, 5)
    damping = [6 * (u[0] * v[1] - u[1] * v[0]) * ufl.dx, tf.PML([0.25, 0.75])]
    problem = tf.WaveProblem(V, damping=damping, sources=tf.PointSource(0.5, 1.0, [1, 0]))
    omega = 2 * np.pi * hertz[:, None]
    k = np.sqrt(omega**2 + omega * [6, -6])
    found = tf.solve_harmonic(problem, hertz).at([[0.7]])[0] @ [[1, 1], [1j, -1j]]
    assert found == pytest.approx(np.exp(-0.2j * k) / (2j * k), rel=1e-3)
