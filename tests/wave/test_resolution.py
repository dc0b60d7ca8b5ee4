"""The warning of a mesh that is too coarse: due above an error of 30%, and not below 1%."""

import json
import re
import warnings
from contextlib import ExitStack

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from tests.support.waves import box, bump, left, wall
from tmu_fem import (
    PML,
    DrivenBoundary,
    PointSource,
    ResolutionWarning,
    Ricker,
    Source,
    WaveProblem,
    solve_wave,
)
from tmu_fem.runtime.progress import Progress
from tmu_fem.wave import steps
from tmu_fem.wave.options import Options

RANDOM = np.random.default_rng(0)
POINTS, TIMES = RANDOM.random((200, 3)), (np.arange(40) + RANDOM.random(40)) / 40


def solved(problem, **options):
    """Return the solution, and the warning or None."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", ResolutionWarning)
        sol = solve_wave(problem, **options)
    assert len(said) <= 1
    return sol, said[0] if said else None


def figures(warning):
    """Return the stated errors in the energy and the displacement, and the advised factor."""
    energy, displacement, _, finer = map(float, re.findall(r"\d[\d.]*", str(warning.message)))
    return energy / 100, displacement / 100, finer


def distance(sol, exact, points=POINTS[:, :1]):
    """Return the relative error of the displacement. `exact` takes points and times."""
    times = TIMES * sol.nodes[-1]
    wanted = exact(points, times)
    return np.linalg.norm(sol.at(points, times) - wanted) / np.linalg.norm(wanted)


def check_band(coarse, fine, exact, points=POINTS[:, :1]):
    (sol, warning), (better, silence) = solved(coarse), solved(fine)
    error = distance(sol, exact, points)
    assert error > 0.3 and distance(better, exact, points) < 0.01
    assert silence is None and 1 / 3 < figures(warning)[1] / error < 3


def space(n, degree, dim=1, cell=None):
    return fem.functionspace(box(dim, n, cell), ("P", degree))


def standing(V, T, k=3 * np.pi, **options):
    """Return a problem whose solution is Π cos(k xᵢ) cos(ωt), and that solution."""
    dim = V.mesh.topology.dim

    def exact(x, t):
        return np.outer(np.cos(k * x).prod(axis=1), np.cos(k * np.sqrt(dim) * t))

    return WaveProblem(V, T=T, u0=lambda x: np.cos(k * x[:dim]).prod(axis=0), **options), exact


@pytest.mark.parametrize(
    ("degree", "T", "coarse", "fine"),
    [(1, 1, 6, 60), (1, 60, 50, 400), (2, 60, 8, 24), (3, 200, 4, 10), (4, 60, 2, 4)],
)
def test_a_standing_wave_falls_out_of_step(degree, T, coarse, fine):
    (first, exact), (second, _) = (standing(space(n, degree), T) for n in (coarse, fine))
    check_band(first, second, exact)


@pytest.mark.parametrize(
    ("dim", "cell", "coarse", "fine"),
    [(2, "triangle", 2, 10), (2, "quadrilateral", 2, 8), (3, "tetrahedron", 1, 8)],
)
def test_squares_and_cubes(dim, cell, coarse, fine):
    spaces = (space(n, 2, dim, cell) for n in (coarse, fine))
    (first, exact), (second, _) = (standing(V, 60 if dim == 2 else 3, np.pi) for V in spaces)
    check_band(first, second, exact, POINTS[:, :dim])


def test_a_lumped_mass():
    def lumped(V):
        rule = {"quadrature_rule": "GLL", "quadrature_degree": 3}
        return standing(
            V, 60, mass=ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx(metadata=rule)
        )

    (first, exact), (second, _) = lumped(space(6, 2)), lumped(space(24, 2))
    check_band(first, second, exact)


def test_the_largest_cells_count_and_not_the_smallest():
    def graded(n):
        V = space(n, 2)
        V.mesh.geometry.x[:, 0] **= 3
        return standing(V, 60)

    (first, exact), (second, _) = graded(14), graded(60)
    check_band(first, second, exact)


def test_a_driven_pulse_shortens_in_a_slow_material():
    def driven(n):
        V = space(n, 2)
        end = DrivenBoundary(wall(V, 1.0, left), Ricker(4))
        return WaveProblem(V, T=2, c=lambda x: np.where(x[0] < 0.5, 1.0, 0.2), sources=end)

    check_band(driven(24), driven(240), solve_wave(driven(400), tol=1e-3).at)


@pytest.mark.parametrize("layer", [False, True])
def test_waves_that_leave_gather_no_more_error(layer):
    def tone(t):
        return np.cos(20 * t) * np.tanh(2 * t) ** 4

    def open_line(n):
        V = space(n, 1)
        dashpots = ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.ds
        damping = PML([[0.2], [0.8]]) if layer else dashpots
        return WaveProblem(V, T=10, damping=damping, sources=PointSource([0.5], tone))

    assert solved(open_line(20), tol=1e-3)[1]
    assert solved(open_line(110), tol=1e-3)[1] is None  # it would speak, were the ends closed


def steel(V, nu=0.0):
    u, v, mu = ufl.TrialFunction(V), ufl.TestFunction(V), 1e11
    strain = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
    lam = fem.Constant(V.mesh, 2 * mu * nu / (1 - 2 * nu))
    stiffness = (2 * mu * strain + lam * ufl.div(u) * ufl.div(v)) * ufl.dx
    return {"stiffness": stiffness, "mass": 7850 * ufl.inner(u, v) * ufl.dx}


def plate(cells, degree, height=1.0):
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [1, height]], cells)
    return fem.functionspace(domain, ("P", degree, (2,)))


def cantilever(n, degree):
    V = plate([n, 1], degree, 0.01)
    push = Source(lambda x: np.array([0 * x[0], x[0] ** 2]), Ricker(10))
    return WaveProblem(V, T=0.5, bcs=wall(V, 0.0, left), sources=push, **steel(V))


def test_a_thin_beam_locks():
    fine = solve_wave(cantilever(120, 2))
    rigid = cantilever(10, 1)  # so stiff that it follows the load, and has no waves
    check_band(rigid, cantilever(60, 2), fine.at, POINTS[:, :2] * [1, 0.01])
    assert solved(cantilever(100, 1))[1]


def test_a_slow_pull_is_followed_by_one_cell():
    V = space(1, 2)
    pull = PointSource([1.0], lambda t: np.tanh(t / 20) ** 4)
    sol, warning = solved(WaveProblem(V, T=100, bcs=wall(V, 0.0, left), sources=pull))
    assert distance(sol, lambda x, t: x * np.tanh(t / 20) ** 4) < 0.01 and warning is None


def test_a_nearly_incompressible_body_locks():
    def twisted(nu):
        V = plate([16, 16], 2)
        twist = Source(lambda x: np.array([x[1] - 0.55, 0.4 - x[0]]) * bump(x, dim=2), Ricker(6e3))
        return WaveProblem(V, T=1e-3, sources=twist, **steel(V, nu))

    assert solved(twisted(0.0))[1] is None and solved(twisted(0.499))[1]


@pytest.mark.parametrize("spring", [0.0, 1e6])
def test_a_rigid_turn_is_exact_on_any_mesh(spring):
    V = plate([3, 3], 1)
    forms, springs = steel(V), ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.ds
    forms["stiffness"] += fem.Constant(V.mesh, spring) * springs
    turn = Source(lambda x: np.array([-x[1], x[0]]), Ricker(3))
    sol, warning = solved(WaveProblem(V, T=5, sources=turn, **forms))
    assert sol.norm > 0 and warning is None


def test_a_sudden_load_is_no_fault_while_the_displacement_is_fine():
    def pulled(n):
        V = space(n, 2)
        return WaveProblem(V, T=2, bcs=wall(V, 0.0, left), sources=PointSource([1.0], 1.0))

    sol, warning = solved(pulled(20))
    error = distance(sol, lambda x, t: np.maximum(t - 1 + x, 0) - np.maximum(t - 1 - x, 0))
    assert error < 0.01 and warning is None


def test_the_norm_of_the_solve_decides():
    problem = WaveProblem(space(24, 2), T=0.5, u0=lambda x: bump(x, width=0.05))
    assert solved(problem)[1] and solved(problem, norm="displacement")[1] is None


def test_a_drift_hides_no_wave():
    sol, warning = solved(standing(space(6, 1), 10, v0=1.0)[0])
    assert warning and sol.at([0.5], [10.0]) == pytest.approx(10, rel=1e-3)


def test_a_driven_drift_neither_hides_a_pulse_nor_counts_as_one():
    def driven(n, speed):
        V = space(n, 2)
        end = DrivenBoundary(wall(V, 1.0, left), lambda t: speed * t + Ricker(4)(t))
        return solved(WaveProblem(V, T=2, v0=speed, sources=end))[1]

    assert figures(driven(12, 1e4))[0] == figures(driven(12, 0.0))[0] > 0.3
    assert driven(60, 1e4) is None


@pytest.mark.parametrize("degree", [1, 2])
def test_a_thin_strip_that_is_driven_along_its_side_is_judged_by_its_lag(degree):
    """It follows the side s(t), less the lag s̈ y (2h − y)/2: one quadratic cell holds that."""
    h = 0.01
    V = fem.functionspace(plate([10, 1], 1, h).mesh, ("P", degree))
    side = DrivenBoundary(wall(V, 1.0, lambda x: x[1] < 1e-12), lambda t: np.sin(3 * t) ** 6)
    sol, warning = solved(WaveProblem(V, T=1, sources=side), tol=1e-7)
    points, sine = POINTS[:, :2] * [1, h], np.sin(3 * TIMES)
    lag = np.outer(points[:, 1] * (h - points[:, 1] / 2), 270 * sine**4 - 324 * sine**6)
    error = np.linalg.norm(sine**6 - sol.at(points, TIMES) - lag) / np.linalg.norm(lag)
    if degree == 1:
        assert 1 / 3 < figures(warning)[1] / error < 3
    else:
        assert error < 0.01 and warning is None


@pytest.mark.parametrize("data", [{}, {"u0": 1.0}, {"v0": 1.0}])
def test_no_wave_gives_no_warning(data):
    assert solved(WaveProblem(space(2, 1), T=10, **data))[1] is None


def test_other_elements_are_not_judged():
    line = box(1, 2)
    V = fem.functionspace(line, basix.ufl.element(basix.ElementFamily.Hermite, "interval", 3))
    assert solved(WaveProblem(V, T=10, sources=PointSource([0.3], Ricker(3))))[1] is None


def test_the_advice_is_about_enough():
    problem, exact = standing(space(10, 1), 3)
    finer = figures(solved(problem)[1])[2]
    sol, warning = solved(standing(space(int(10 * finer), 1), 3)[0])
    assert warning is None and 0.002 < distance(sol, exact) < 0.02


def test_the_warning_points_at_the_call_and_changes_nothing():
    problem = standing(space(6, 1), 10)[0]
    sol, warning = solved(problem)
    options = Options.checked(problem.V.mesh.comm, 6, None, "energy", None, 4e9, None)
    with warnings.catch_warnings(action="error"), ExitStack() as cleanup:
        store = steps.Store(problem.V, cleanup, single=True)
        unchecked = steps.solve(problem, options, store, Progress(problem.V.mesh.comm, False))[0]
    assert warning.category is ResolutionWarning and warning.filename == __file__
    assert sol.converged and sol.error == unchecked.error
    assert np.array_equal(sol(7.0).x.array, unchecked(7.0).x.array)


def messages():
    """The first mesh leaves a rank without a cell."""
    problems = [standing(space(n, p), 60)[0] for n, p in ((2, 4), (50, 1), (24, 2))]
    said = (solved(problem)[1] for problem in [*problems, cantilever(100, 1)])
    return [warning and list(figures(warning)) for warning in said]


@pytest.mark.parametrize("ranks", [2, 3])
def test_every_rank_hears_the_same(script, ranks):
    printed = script(__file__, ranks=ranks)
    first, *others = json.loads(printed.splitlines()[-1])
    assert others == [first] * (ranks - 1)
    assert first == [found and pytest.approx(found, rel=0.5) for found in messages()]


if __name__ == "__main__":
    heard = MPI.COMM_WORLD.gather(messages())
    if heard:
        print(json.dumps(heard))
