"""A problem needs its final time only where it is solved in time."""

from mpi4py import MPI

import pytest
from dolfinx import fem, mesh

import tmu_fem as tf


def timeless(V):
    return tf.WaveProblem(V, v0=1.0)


@pytest.fixture(scope="module")
def V():
    return fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 4), ("Lagrange", 1))


@pytest.mark.parametrize(
    "solve", [tf.solve_wave, tf.solve_spacetime, tf.Characteristics, tf.ModalPropagator]
)
def test_solvers_in_time_ask_for_it(V, solve):
    with pytest.raises(ValueError, match="needs the final time T"):
        solve(timeless(V))


def test_adapt_wave_asks_for_it(V):
    with pytest.raises(ValueError, match="needs the final time T"):
        tf.adapt_wave(timeless, V)


def test_a_solver_may_be_given_it_later(V):
    with tf.WaveSolver(timeless(V)) as solver:
        with pytest.raises(ValueError, match="needs the final time T"):
            solver.solve()
        assert solver.solve(T=2.0)(2.0).x.array == pytest.approx(2.0)
