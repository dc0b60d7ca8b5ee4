"""A `WaveSolver` gives what `solve_wave` does, keeps its work, and is never stale."""

import gc
from collections import Counter
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

from tests.support.methods import by_chebyshev, by_krylov, by_laguerre, distance, only
from tests.support.waves import box, left, wall
from tmu_fem import (
    PML,
    DrivenBoundary,
    PointSource,
    Rayleigh,
    Ricker,
    Samples,
    Source,
    WaveProblem,
    WaveSolver,
    solve_wave,
)
from tmu_fem.algebra.operator import Operator
from tmu_fem.evolution.chebyshev.plan import Planner
from tmu_fem.evolution.inverse import Inverse
from tmu_fem.evolution.krylov.lanczos import Lanczos
from tmu_fem.problem import model

TOL = 1e-6


def counting(patch):
    counts = Counter()
    spied = {
        "K": (model, "assemble"),
        "M": (model, "assemble_mass"),
        "C": (model, "checked_matrix"),
        "factor": (Inverse, "renew"),
        "vector": (Lanczos, "step"),
        "plan": (Planner, "plan"),
    }
    for label, (owner, name) in spied.items():

        def spy(*arguments, label=label, real=getattr(owner, name)):  # noqa: B008
            counts[label] += 1
            return real(*arguments)

        patch.setattr(owner, name, spy)
    return counts


@pytest.fixture
def work(monkeypatch):
    return counting(monkeypatch)


def rod():
    """Return a damped rod, and all that a user could change in it."""
    V = fem.functionspace(box(1, 6), ("P", 3))
    u, v, cellwise = ufl.TrialFunction(V), ufl.TestFunction(V), fem.functionspace(V.mesh, ("DG", 0))
    parts = SimpleNamespace(E=fem.Function(cellwise), V=V, held=fem.Constant(V.mesh, 0.0))
    parts.E.x.array[:] = 1.0
    parts.rho, parts.dashpot, parts.load = (fem.Constant(V.mesh, x) for x in (1.0, 0.3, 1.0))
    parts.problem = WaveProblem(
        V,
        T=1.5,
        stiffness=parts.E * u.dx(0) * v.dx(0) * ufl.dx,
        mass=parts.rho * u * v * ufl.dx,
        damping=parts.dashpot * u * v * ufl.ds,
        bcs=fem.dirichletbc(parts.held, fem.locate_dofs_geometrical(V, left), V),
        sources=Source(parts.load * v * ufl.dx, Ricker(2)),
    )
    return parts


def soften_on_the_last_rank(parts):
    parts.E.x.array[:2] *= 0.5 if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1 else 1.0


def stretch(parts):
    parts.V.mesh.geometry.x[:, 0] *= 1.1


CHANGES = {
    "nothing": (lambda parts: None, ""),
    "load": (lambda parts: setattr(parts.load, "value", 3.0), ""),
    "stiffness": (soften_on_the_last_rank, "K factor"),
    "mass": (lambda parts: setattr(parts.rho, "value", 1.2), "M factor"),
    "dashpot": (lambda parts: setattr(parts.dashpot, "value", 0.6), "C factor"),
    "supports": (lambda parts: setattr(parts.problem, "bcs", ()), "factor"),
    "mesh": (stretch, "K M C factor"),
}


def check_changes(work, names=CHANGES):
    parts = rod()
    with WaveSolver(parts.problem) as solver:
        solver.solve(tol=TOL)
        for name in names:
            change, redone = CHANGES[name]
            change(parts)
            work.clear()
            sol = solver.solve(tol=TOL)
            assert set(work) == set(redone.split()), name
            assert distance(parts.problem, sol, solve_wave(parts.problem, tol=TOL)) < 3 * TOL, name


@pytest.mark.parametrize("method", [by_krylov, by_laguerre])
def test_it_notices_each_change_and_does_again_only_what_that_touches(work, method):
    with only(method):
        check_changes(work)


def test_and_so_it_does_on_three_ranks(script):
    script(__file__, ranks=3)


def test_a_constant_that_was_replaced_by_an_equal_one_no_longer_counts():
    V = fem.functionspace(box(1, 12), ("P", 4))
    old, new = fem.Constant(V.mesh, 2.0), fem.Constant(V.mesh, 2.0)
    problem = WaveProblem(V, T=1, c=old, u0=lambda x: np.cos(np.pi * x[0]))
    with WaveSolver(problem) as solver:
        solver.solve()
        problem.c, old.value = new, 5.0
        assert solver.solve().at([0.0], 0.5) == pytest.approx(-1, abs=1e-4)


def test_a_callable_speed_and_a_layer_are_read_again(work):
    V, speed, layer = fem.functionspace(box(1, 20), ("P", 3)), [1.0], PML([0.0, 0.7])
    shot = PointSource(0.3, Ricker(3))
    problem = WaveProblem(V, T=1.5, c=lambda x: speed[0] + 0 * x[0], damping=layer, sources=shot)
    with WaveSolver(problem) as solver:
        solver.solve(tol=1e-4)
        work.clear()
        solver.solve(sources=PointSource(0.4, Ricker(3)), tol=1e-4)
        assert not work
        speed[0] = 1.5
        assert distance(problem, solver.solve(tol=1e-4), solve_wave(problem, tol=1e-4)) < 3e-4
        layer.box[1] = 0.5
        assert distance(problem, solver.solve(tol=1e-4), solve_wave(problem, tol=1e-4)) < 3e-4


def test_another_record_needs_no_new_basis_and_leaves_earlier_results_alone(work):
    V, t = fem.functionspace(box(1, 40), ("P", 3)), np.linspace(0, 2, 201)
    first, second = (Source(1.0, Samples(t, Ricker(2, delay)(t))) for delay in (0.8, 1.0))
    data = {"T": 2, "bcs": wall(V), "damping": Rayleigh(0.1, 1e-3)}
    with WaveSolver(WaveProblem(V, sources=first, **data)) as solver:
        earlier = solver.solve(tol=1e-5)
        trace = earlier.at([0.3], t)
        work.clear()
        later = solver.solve(sources=second, tol=1e-5)
        assert set(work) <= {"vector"} and work["vector"] <= 8 < later.modes / 2
        solver.solve(tol=1e-8)
    problem = WaveProblem(V, sources=second, **data)
    assert distance(problem, later, solve_wave(problem, tol=1e-7)) < 1e-5
    assert (earlier.at([0.3], t) == trace).all()


def test_another_shot_needs_no_new_plan(work):
    V = fem.functionspace(box(1, 60), ("P", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    mass = u * v * ufl.dx(metadata={"quadrature_rule": "GLL", "quadrature_degree": 1})
    first, second = (PointSource(x, Ricker(3)) for x in (0.3, 0.6))
    with only(by_chebyshev), WaveSolver(WaveProblem(V, T=1.5, mass=mass, sources=first)) as solver:
        solver.solve(tol=1e-4)
        work.clear()
        later = solver.solve(sources=second, tol=1e-4)
        assert not work
    problem = WaveProblem(V, T=1.5, mass=mass, sources=second)
    assert distance(problem, later, solve_wave(problem, tol=1e-7)) < 1e-4


def test_what_is_left_out_is_the_problems_and_the_problem_stays():
    V, x = fem.functionspace(box(1, 16), ("P", 4)), np.linspace(0, 1, 5)[:, None]
    support = DrivenBoundary(wall(V, 1.0, left), lambda t: 2 * t)
    problem = WaveProblem(V, T=1, bcs=support, v0=2.0, sources=Source(1.0, 5.0))
    with WaveSolver(problem) as solver:
        assert solver.solve(sources=(), T=3).at(x, 3.0) == pytest.approx(6.0)
        assert solver.solve(sources=None, v0=None, tol=0.1).at([1.0], 0.5) == pytest.approx(
            0, abs=0.01
        )
        assert solver.solve(cells=5).nodes.tolist() == np.linspace(0, 1, 6).tolist()
    assert (problem.T, problem.v0, len(problem.sources)) == (1, 2.0, 2)


def test_it_works_on_after_an_error_but_not_after_closing():
    parts = rod()
    solver = WaveSolver(parts.problem)
    expected = solver.solve()
    parts.rho.value = -1.0
    with pytest.raises(ValueError, match="mass form is not positive"):
        solver.solve()
    with pytest.raises(ValueError, match="T must be > 0"):
        solver.solve(T=-1)
    parts.rho.value = 1.0
    assert distance(parts.problem, solver.solve(), expected) < 1e-12
    solver.close()
    solver.close()
    with pytest.raises(ValueError, match="closed"):
        solver.solve()


@pytest.mark.parametrize("method", [by_krylov, by_laguerre])
def test_a_long_life_gathers_no_matrices(method):
    def alive():
        gc.collect()
        return sum(type(x) is Operator and bool(x.matrix.handle) for x in gc.get_objects())

    parts, before, counts = rod(), alive(), []
    with only(method), WaveSolver(parts.problem) as solver:
        for k in range(6):
            parts.dashpot.value += 0.1 * (k % 3 == 0)
            solver.solve(sources=Source(1.0, Ricker(1 + 2 * (k % 2))), tol=1e-2)
            counts += [alive()] * (k in (1, 5))
    assert counts[0] == counts[1] and alive() == before


if __name__ == "__main__":
    with pytest.MonkeyPatch.context() as patch:
        check_changes(counting(patch), ["nothing", "stiffness"])  # which one rank alone changes
