"""Natural modes and the static start, on 1 to 3 ranks."""

import warnings

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh

import tmu_fem as tf
from tests.support.waves import wall


def repeated_frequencies_of_a_free_cube():
    cube = mesh.create_unit_cube(MPI.COMM_WORLD, 3, 3, 3, mesh.CellType.hexahedron)
    problem = tf.WaveProblem(fem.functionspace(cube, ("Lagrange", 1)))
    line = np.array([0.0, 10.8, 54.0, 108.0])  # ω² of three linear cells
    expected = np.sort(np.add.outer(np.add.outer(line, line), line), axis=None)
    for count in (2, 14, 64) if cube.comm.size == 1 else (3,):
        modes = tf.natural_modes(problem, count)
        assert modes.omega**2 == pytest.approx(expected[:count], rel=1e-12, abs=0)
        assert modes.effective_mass(1.0) == pytest.approx(np.eye(count)[0], abs=1e-12)
    modes.write("modes.xdmf")


def fewer_unknowns_than_ranks():
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 3), ("Lagrange", 1))
    problem = tf.WaveProblem(V, T=1, bcs=wall(V), sources=tf.Source(9.0, 1.0), u0="static")
    assert tf.natural_modes(problem, 2).omega ** 2 == pytest.approx([10.8, 54.0])
    assert tf.solve_wave(problem).at([[0.5]], [0, 1]) == pytest.approx(1.0)


def a_free_string_that_is_let_go():
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 24), ("Lagrange", 4))
    with tf.WaveSolver(tf.WaveProblem(V, T=1, u0="static")) as solver:
        with pytest.raises(ValueError, match="net force"):
            solver.solve(sources=tf.Source(lambda x: x[0], 1.0))
        sol = solver.solve(sources=tf.Source(lambda x: np.cos(np.pi * x[0]), lambda t: t <= 0))
    assert sol.at([[0.0]], [0, 1])[0] * np.pi**2 == pytest.approx([1, -1], rel=1e-5)


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_ranks(script, ranks):
    assert script(__file__, ranks=ranks).split()[-1] == "done"


if __name__ == "__main__":
    with warnings.catch_warnings(action="error", category=tf.AccuracyWarning):
        repeated_frequencies_of_a_free_cube()
        fewer_unknowns_than_ranks()
        a_free_string_that_is_let_go()
    print("done")
