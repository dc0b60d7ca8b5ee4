"""Bad attenuation, and what cannot go with it or with a skew form, on 1 to 3 ranks."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import tmu_fem as tf
from tests.support.waves import box, interpolant, left, wall

BAND = (0.2, 5.0)


@pytest.mark.parametrize(
    ("Q", "band", "message"),
    [
        (0, BAND, "Q must be 2 or more"),
        (-30, BAND, "Q must be 2 or more"),
        (0.02, BAND, "Q must be 2 or more"),
        (np.nan, BAND, "Q must be"),
        (-np.inf, BAND, "Q must be"),
        ("30", BAND, "Q must be"),
        (np.array([20, 30]), BAND, "Q must be"),
        (30, (5, 1), "0 < low < high"),
        (30, (0, 1), "0 < low < high"),
        (30, (2, 2), "0 < low < high"),
        (30, 10, "0 < low < high"),
        (30, (1, np.inf), "band"),
        (30, (np.nan, 1), "band"),
        (30, (1e-4, 1e4), "may span a factor"),
    ],
)
def test_bad_numbers(Q, band, message):
    with pytest.raises(ValueError, match=message):
        tf.Attenuation(Q, band)


def refusals():
    V = fem.functionspace(box(1, 6), ("Lagrange", 1))
    u, v, cells = ufl.TrialFunction(V), ufl.TestFunction(V), fem.functionspace(V.mesh, ("DG", 0))
    stiffness, skew = u.dx(0) * v.dx(0) * ufl.dx, (u.dx(0) * v - u * v.dx(0)) * ufl.dx
    loss, one = tf.Attenuation(30, BAND), fem.Constant(V.mesh, 1.0)

    def problem(damping, **more):
        data = {"bcs": wall(V, where=left), "sources": tf.Source(1.0, np.sin)}
        return tf.WaveProblem(V, T=1, stiffness=stiffness, damping=damping, **data, **more)

    def refused(message, damping, solve=tf.solve_wave, **more):
        with pytest.raises(ValueError, match=message):
            solve(problem(damping, **more))

    for bad in (0.0, -5.0, 1.0, np.nan):

        def Q(x, bad=bad):  # on one rank alone
            return np.where(x[0] > 5 / 6, bad, 30.0)

        for field in (Q, interpolant(cells, Q), fem.Constant(V.mesh, bad)):
            refused("Attenuation's Q", tf.Attenuation(field, BAND))
    refused("Attenuation's Q", tf.Attenuation(ufl.SpatialCoordinate(V.mesh), BAND))
    refused("part", tf.Attenuation(30, BAND, v * ufl.dx))
    refused("part", tf.Attenuation(30, BAND, 0.5))
    refused("part.* not symmetric", tf.Attenuation(30, BAND, skew))
    for one.value, message in ((2.0, "no part of it"), (-1.0, "feed energy in")):
        refused(message, tf.Attenuation(30, BAND, one * stiffness))
    one.value = 5.0  # below the diagonal of the stiffness, but above its lowest mode
    refused("no part of it", tf.Attenuation(30, BAND, one * u * v * ufl.dx))
    refused("leave no stiffness", [tf.Attenuation(2, BAND)] * 2)
    refused("feed energy in", skew - one * u * v * ufl.dx)
    refused("complex", skew, lambda problem: tf.natural_modes(problem, 1))

    for damping, name in ((loss, "an Attenuation"), (skew, "a damping form that is not symmetric")):
        refused(f"ModalDamping cannot go with {name}", [damping, tf.ModalDamping(0.02)])
        refused(f"extra cannot go with {name}", damping, extra=lambda t, u, du, v: u * v * ufl.dx)
        refused("certify", damping, lambda problem: tf.solve_wave(problem, tol=0.1, certify=True))
