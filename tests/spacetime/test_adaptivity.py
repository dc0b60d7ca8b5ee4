"""Starting meshes and refinement in space-time."""

import itertools

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh

from tests.support.meshes import ring
from tests.support.oracles import plucked_error
from tests.support.waves import (
    LINE,
    box,
    bump,
    wall,
)
from tmu_fem import (
    AccuracyWarning,
    DrivenBoundary,
    WaveProblem,
    solve_spacetime,
    solve_wave,
)


def plucked(peak, T=1.0, c=1.0):
    def u0(x):
        return np.minimum(x[0] / peak, (1 - x[0]) / (1 - peak))

    return WaveProblem(LINE, T=T, c=c, bcs=[wall(LINE)], u0=u0)


def true_error(sol, peak, T):
    W = sol.function.function_space
    corners = W.tabulate_dof_coordinates()[W.dofmap.list, :2]
    return plucked_error(corners, sol.function.x.array[W.dofmap.list], peak, T)


def test_adaptivity_on_a_plucked_string():
    sol = solve_spacetime(plucked(1 / 3, T=0.75), tol=0.03)
    unknowns, errors = np.log([step[:2] for step in sol.history if step.unknowns > 1000]).T
    assert sol.converged and sol.error <= 0.03 * sol.norm
    assert sol.history[-1].unknowns <= 0.75 * 17_500  # for each unit of time
    assert np.polyfit(unknowns, errors, 1)[0] <= -0.45
    assert sol.error == pytest.approx(true_error(sol, 1 / 3, 0.75), rel=0.02)


@pytest.mark.parametrize("peak", [0.2505, 0.41], ids=["hugging them", "between quadrature points"])
def test_kinks_parallel_to_the_edges_are_measured(peak):
    square = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8, diagonal=mesh.DiagonalType.crossed)
    sol = solve_spacetime(plucked(peak), mesh=square, tol=0.05)
    assert sol.error == pytest.approx(true_error(sol, peak, 1), rel=0.05)


def test_refinement_does_not_depend_on_the_unit_of_time():
    slow, fast = (solve_spacetime(plucked(0.3, 1 / c, c), tol=0.15) for c in (1, 1024))
    assert fast.history[-1].unknowns == slow.history[-1].unknowns


def test_a_missed_tolerance_is_reported():
    with pytest.warns(AccuracyWarning, match="limit of 500 unknowns: reached"):
        sol = solve_spacetime(plucked(0.3), tol=0.01, max_unknowns=500)
    assert not sol.converged and sol.history[-1].unknowns <= 500
    assert solve_spacetime(WaveProblem(LINE, T=1, u0=3.0), tol=1e-3).converged
    with pytest.warns(AccuracyWarning, match="double precision"):
        solve_spacetime(WaveProblem(LINE, T=1, v0=3.0), tol=1e-18)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_any_polygon_gets_a_starting_mesh(cell):
    V = fem.functionspace(ring(cell, 1), ("P", 2))
    inner = wall(V, lambda x: x[0], lambda x: np.hypot(x[0], x[1]) < 1.1)
    outer = wall(V, lambda x: x[0], lambda x: np.hypot(x[0], x[1]) > 1.9)
    bcs = [DrivenBoundary(bc, lambda t: 1 + t) for bc in (inner, outer)]
    problem = WaveProblem(V, T=2, bcs=bcs, u0=lambda x: x[0], v0=lambda x: x[0])
    sol = solve_spacetime(problem, degree=2)
    assert sol.at([[1.5, 0.1]], [0.5, 2]) == pytest.approx(np.array([[2.25, 4.5]]), rel=1e-5)
    with pytest.raises(ValueError, match="outside the mesh"):
        sol.at([[0, 0]], [1])


def test_adaptivity_in_2_plus_1():
    V = fem.functionspace(box(2, 6), ("P", 3))
    problem = WaveProblem(V, T=0.3, u0=lambda x: bump(x, width=0.2, dim=2))
    sol = solve_spacetime(problem, tol=0.25)
    assert sol.converged and len(sol.history) > 1
    assert all(b.error < a.error for a, b in itertools.pairwise(sol.history))
    expected = solve_wave(problem).at([[0.4, 0.55]], [0.1, 0.3])
    assert sol.at([[0.4, 0.55]], [0.1, 0.3]) == pytest.approx(expected, abs=0.05)
