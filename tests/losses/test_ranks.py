"""Attenuation and skew damping on 1 to 3 ranks."""

import warnings
from functools import partial

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import tmu_fem as tf
from tests.losses import test_constant_q as lossy
from tests.losses import test_skew_damping as skew
from tests.losses.test_refusals import refusals
from tests.support.waves import box, left, wall


def a_saved_support_balances_a_relaxing_rod():
    V = fem.functionspace(box(1, 3), ("Lagrange", 1))
    clamp, times = wall(V, where=left), np.linspace(0, 2, 5)
    data = {"bcs": clamp, "u0": "static", "sources": tf.Source(1.0, np.cos)}
    problem = tf.WaveProblem(V, T=2, damping=tf.Attenuation(5, (0.1, 3)), **data)
    tf.solve_wave(problem, tol=1e-7).save("rod.npz")
    sol = tf.read_solution("rod.npz", V)
    inertia = sol.integral(lambda u: u * ufl.dx, times, derivative=2)
    assert sol.reaction(clamp, times) + np.cos(times) == pytest.approx(inertia, abs=1e-5)


a_jump_in_q = partial(lossy.test_a_jump_in_q_reflects_and_transmits, "function")
CASES = {
    1: [refusals],
    2: [refusals, a_jump_in_q, a_saved_support_balances_a_relaxing_rod],
    3: [a_jump_in_q, skew.test_the_two_resonate_together],
}


@pytest.mark.parametrize("ranks", CASES)
def test_ranks(script, ranks):
    assert script(__file__, ranks=ranks).split()[-1] == "done"


if __name__ == "__main__":
    with warnings.catch_warnings(action="error", category=tf.AccuracyWarning):
        for case in CASES[MPI.COMM_WORLD.size]:
            case()
    print("done")
