"""The envelope, against closed forms and against many frames."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from numpy.testing import assert_allclose

from tests.support import bracket
from tests.support.methods import by_chebyshev, by_krylov, by_laguerre, solved
from tests.support.waves import box, lumped, wall
from tmu_fem import PointSource, Ricker, Source, WaveProblem, solve_wave
from tmu_fem.results.outputs.extremes import Box, raise_to_largest


def mises(u):
    return np.sqrt(1.5) * ufl.dev(bracket.stress(u))


def nodes_and_values(function):
    """Those of all ranks."""
    W = function.function_space
    owned, gather = W.dofmap.index_map.size_local, W.mesh.comm.allgather
    points = W.tabulate_dof_coordinates()[:owned, : W.mesh.geometry.dim]
    return np.vstack(gather(points)), np.hstack(gather(function.x.array[:owned]))


def test_it_is_the_largest_of_many_frames():
    sol = solve_wave(bracket.Bracket().problem("modal"))
    times = np.linspace(0, bracket.T, 8001)
    for of, order, degree in [(mises, 0, None), (None, 1, 0), (lambda u: u[1], 2, None)]:
        points, found = nodes_and_values(sol.envelope(of, order, degree=degree))
        frames = sol.at(points, times, derivative=order, of=of).reshape(len(points), times.size, -1)
        expected = np.linalg.norm(frames, axis=2).max(axis=1)
        assert_allclose(found, expected, rtol=0, atol=3e-4 * expected.max())


@pytest.mark.parametrize("order", [0, 1, 2])
def test_a_standing_wave_peaks_between_the_nodes_of_the_time_mesh(order):
    V = fem.functionspace(box(1, 8), ("P", 4))
    sol = solve_wave(WaveProblem(V, T=1.37, bcs=wall(V), v0=lambda x: np.sin(np.pi * x[0])))
    points, found = nodes_and_values(sol.envelope(derivative=order))
    exact = np.pi ** (order - 1) * np.sin(np.pi * points[:, 0])
    assert_allclose(found, exact, rtol=0, atol=3e-4 * exact.max())


@pytest.mark.parametrize("method", [by_krylov, by_laguerre, by_chebyshev])
def test_a_pulse_passes_every_point(method):
    V = fem.functionspace(box(1, 40), ("P", 4))
    problem = WaveProblem(V, T=0.95, mass=lumped(V), sources=[PointSource([0.0], Ricker(4.0, 0.3))])
    points, found = nodes_and_values(solved(problem, method, tol=1e-5).envelope(ufl.grad))
    assert_allclose(found[points[:, 0] < 0.6], 1.0, rtol=2e-3)


def test_a_static_load_hides_no_small_motion_and_rest_has_its_own_envelope():
    V = fem.functionspace(box(1, 8), ("P", 4))
    weight, start = Source(8.0, 1.0), lambda x: 4 * x[0] * (1 - x[0])
    for size in (0.0, 1e-5):
        v0 = lambda x, size=size: size * np.pi * np.sin(np.pi * x[0])  # noqa: E731
        sol = solve_wave(WaveProblem(V, T=1.37, bcs=wall(V), u0=start, v0=v0, sources=weight))
        points, found = nodes_and_values(sol.envelope())
        exact = start(points.T) + size * np.sin(np.pi * points[:, 0])
        assert_allclose(found, exact, rtol=0, atol=4e-8)
    assert not solve_wave(WaveProblem(V, T=1.0)).envelope().x.array.any()


@pytest.mark.parametrize("seed", range(4))
def test_no_box_that_is_passed_over_holds_the_largest_value(seed):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(3000, 6)).cumsum(axis=0) * 0.3 ** np.arange(6)
    matrices, best = rng.normal(size=(50, 3, 6)), np.zeros(50)
    raise_to_largest(best, matrices, Box.around(points, points.mean(axis=0)))
    assert_allclose(best, np.linalg.norm(matrices @ points.T, axis=1).max(axis=1), rtol=1e-12)
