"""A re-entrant edge in 3D, tagged materials and bad input, on 1 to 3 ranks."""

import json
import warnings

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from numpy.polynomial.polynomial import polyval
from scipy.special import gamma

from tests.adapt import test_bad_input, test_meshes
from tests.support import exact_waves
from tests.support.exact_waves import l_shape, true_error
from tests.support.waves import box, wall
from tmu_fem import DrivenBoundary, WaveProblem, adapt_wave

EDGE_TOL, TAGS_TOL = 0.08, 1e-3


def edge():
    """A standing wave that goes like r^(2/3) at the edge. The outer walls move with it."""
    k = 2.0

    def shape(x):
        """J(kr) sin(2θ/3), in a form that takes a complex step."""
        r = np.sqrt(x[0] ** 2 + x[1] ** 2 + 1e-200)
        along, across = (x[1] - x[0]) / np.sqrt(2), (x[0] + x[1]) / np.sqrt(2)
        m = np.arange(12)
        series = polyval(-((k * r / 2) ** 2), 1 / (gamma(m + 1) * gamma(m + 5 / 3)))
        return r ** (2 / 3) * series * np.cos(4 / 3 * np.arctan(across / (r + along)))

    def u(x, t):
        return shape(x) * np.cos(k * t)

    def build(V):
        walls = DrivenBoundary(wall(V, shape), lambda t: np.cos(k * t))
        return WaveProblem(V, T=1, sources=walls, u0=shape)

    sol = adapt_wave(build, fem.functionspace(l_shape(2, 3), ("P", 2)), tol=EDGE_TOL)
    return summary(sol, true_error(sol, u, times=4, degree=8))


def materials():
    """The interface, with its speeds from cell tags."""
    plain, u, stress = exact_waves.interface()
    domain = box(1, 10)
    slow = np.sort(mesh.locate_entities(domain, 1, lambda x: x[0] > 0.49))

    def build(V, tags):
        c = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
        c.x.array[:] = 1.0
        c.x.array[tags.find(7)] = 0.5
        problem = plain(V)
        return WaveProblem(V, T=problem.T, c=c, u0=problem.u0, v0=problem.v0)

    tags = mesh.meshtags(domain, 1, slow, np.full_like(slow, 7))
    sol = adapt_wave(build, fem.functionspace(domain, ("P", 3)), tol=TAGS_TOL, tags=tags)
    return summary(sol, true_error(sol, u, stress=stress))


def summary(sol, true):
    found = [sol.converged, len(sol.history), sol.error / sol.norm, true / sol.norm]
    assert MPI.COMM_WORLD.allgather(found) == [found] * MPI.COMM_WORLD.size
    return found


def check(found, tol):
    converged, meshes, estimate, true = found
    assert converged and meshes > 1 and true <= tol and estimate == pytest.approx(true, rel=0.3)


def test_one_rank():
    check(materials(), TAGS_TOL)


@pytest.mark.parametrize("ranks", [2, 3])
def test_several_ranks(script, ranks):
    printed = script(__file__, ranks=ranks)
    found = json.loads(printed.splitlines()[-1])
    check(found["materials"], TAGS_TOL)
    if ranks == 2:
        check(found["edge"], EDGE_TOL)


if __name__ == "__main__":
    warnings.simplefilter("error", RuntimeWarning)
    if MPI.COMM_WORLD.size == 2:  # more ranks than cores are slow
        for name in test_bad_input.CASES:
            test_bad_input.test_refused(name)
    for cell in test_meshes.CELLS if MPI.COMM_WORLD.size == 2 else ["tetrahedron"]:
        test_meshes.check_tags(cell)
    result = {"materials": materials(), "edge": MPI.COMM_WORLD.size == 2 and edge()}
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result))
