"""A saved solution answers as the original does, on whatever ranks it is read."""

import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from numpy.testing import assert_allclose

from tests.support import bracket
from tests.support.methods import by_chebyshev, by_krylov, by_laguerre, solved
from tests.support.waves import box, left, lumped, wall
from tmu_fem import (
    Impulse,
    PointSource,
    Ricker,
    Source,
    WaveProblem,
    adapt_wave,
    read_solution,
    solve_wave,
)

DATA = Path(__file__).parents[2] / "data"


def answers(sol, T, bc=None):
    V, times = sol(0.0).function_space, np.linspace(0, T, 13)
    points = np.random.default_rng(0).uniform(0.05, 0.45, (5, V.mesh.geometry.dim))
    found = [sol.at(points, times, derivative=order) for order in (0, 1, 2)]
    found += [sol.energy(times), sol.nodes, sol.error_parts, sol.norm, sol.converged, sol.modes]
    found.append(V.mesh.comm.allreduce(sol.envelope().x.array.max(initial=0), MPI.MAX))
    return [np.array(x, float) for x in (*found, sol.reaction(bc, times) if bc else 0)]


def assert_alike(found, expected, tol=1e-10):
    for one, other in zip(found, expected, strict=True):
        assert_allclose(one, other, rtol=0, atol=tol * np.abs(other).max())


def on_a_bracket(damping):
    def case(comm):
        body = bracket.Bracket(comm)
        return body.problem(damping), body.clamp

    return case


def with_edge_elements(comm):
    """Their dofs turn with the numbering of the vertices, and so with the partition."""
    V = fem.functionspace(box(2, 3, comm=comm), basix.ufl.element("N1curl", "triangle", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bc = wall(V, lambda x: 0 * x[:2], left)
    stiffness = (ufl.curl(u) * ufl.curl(v) + ufl.inner(u, v)) * ufl.dx
    source = Source(lambda x: np.array([x[1] ** 2, 1 + x[0]]), np.cos)
    return WaveProblem(V, T=1.0, stiffness=stiffness, bcs=bc, sources=source), bc


CASES = [on_a_bracket("modal"), on_a_bracket("form"), with_edge_elements]


def save_and_compare(folder, name, read):
    """Save each case under `name`, and compare those in `read` with their solves on one rank."""
    for number, case in enumerate(CASES):
        problem, bc = case(MPI.COMM_WORLD)
        solve_wave(problem).save(Path(folder, f"{name}-{number}"))
        for other in read:
            path, (alone, its_bc) = Path(folder, f"{other}-{number}"), case(MPI.COMM_SELF)
            found = answers(read_solution(path, problem.V), problem.T, bc)
            assert_alike(found, answers(read_solution(path, alone.V), problem.T, its_bc), 1e-9)
            fresh = answers(solve_wave(alone), problem.T, its_bc)
            assert_alike([*found[:4], found[-1]], [*fresh[:4], fresh[-1]], 1e-3)


def test_files_move_between_ranks(script, tmp_path):
    script(__file__, str(tmp_path), "two", ranks=2)
    script(__file__, str(tmp_path), "three", "two", ranks=3)


@pytest.mark.parametrize("case", CASES)
def test_all_answers_are_kept(case, tmp_path):
    problem, bc = case(MPI.COMM_WORLD)
    sol = solve_wave(problem)
    sol.save(tmp_path / "first")
    read_solution(tmp_path / "first", problem.V).save(str(tmp_path / "again"))
    found = answers(read_solution(tmp_path / "again", problem.V), problem.T, bc)
    assert_alike(found, answers(sol, problem.T, bc))


@pytest.mark.parametrize("kind", [by_krylov, by_laguerre, by_chebyshev, "extra", "kick", "rest"])
def test_every_kind_of_motion_is_kept(kind, tmp_path):
    V = fem.functionspace(box(1, 40), ("P", 4))
    data = {"T": 1.5, "mass": lumped(V), "sources": PointSource([0.3], Ricker(4.0, 0.3))}
    data |= {
        "extra": {"extra": lambda t, u, du, v: u**3 * v * ufl.dx},
        "kick": {"sources": Source(1.0, Impulse(0.4))},
        "rest": {"sources": ()},
    }.get(kind, {})
    problem = WaveProblem(V, **data)
    sol = solve_wave(problem, tol=1e-3) if isinstance(kind, str) else solved(problem, kind)
    sol.save(tmp_path / "file")
    assert_alike(answers(read_solution(tmp_path / "file", V), 1.5), answers(sol, 1.5))


def test_an_adapted_solution_keeps_its_spatial_error(tmp_path):
    V = fem.functionspace(box(1, 4), ("P", 2))
    sol = adapt_wave(lambda V: WaveProblem(V, T=1, u0=lambda x: np.cos(np.pi * x[0])), V, tol=1e-2)
    sol.save(tmp_path / "file")
    read = read_solution(tmp_path / "file", sol(0.0).function_space)
    assert (read.history, read.spatial_error, read.error) == (
        sol.history,
        sol.spatial_error,
        sol.error,
    )
    assert_allclose(read.cell_errors.x.array, sol.cell_errors.x.array, rtol=1e-15)


def test_the_file_of_version_1_opens():
    body, nodes = bracket.Bracket(), bracket.twin().V.tabulate_dof_coordinates()[:, :2]
    sol, times = read_solution(DATA / "bracket-1.npz", body.V), np.linspace(0, bracket.T, 9)[1:]
    *motion, forces = bracket.exact("modal", times)
    found = [sol.at(nodes, times, derivative=order).swapaxes(0, 1) for order in (0, 1, 2)]
    assert_alike(found, motion, 1e-4)
    assert_alike([sol.reaction(body.clamp, times)], [forces[:, nodes[:, 0] < 1e-9].sum(1)], 1e-6)
    assert sol.converged


if __name__ == "__main__":
    save_and_compare(sys.argv[1], sys.argv[2], sys.argv[3:])
