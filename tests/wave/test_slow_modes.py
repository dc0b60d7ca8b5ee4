"""Rigid motion, soft supports and thin members, beside modes that are many orders stiffer."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from tests.support.structures import Body, steel_strip
from tests.support.waves import left, wall
from tmu_fem import AccuracyWarning, Source, WaveProblem, solve_wave


def bar(length=0.01, cells=100):
    return fem.functionspace(mesh.create_interval(MPI.COMM_SELF, cells, [0, length]), ("P", 3))


@pytest.mark.parametrize("T", [1e-3, 1.0, 1e6])
@pytest.mark.parametrize("norm", ["energy", "displacement"])
def test_a_small_stiff_bar_just_drifts(T, norm):
    for data, expected in (({"v0": 1.0}, T), ({"sources": [Source(1.0, 2.0)]}, T**2)):
        sol = solve_wave(WaveProblem(bar(), T=T, c=5000.0, **data), norm=norm)
        assert sol(T).x.array == pytest.approx(expected, rel=1e-12)
        assert sol.converged and sol.error < 1e-6 * sol.norm


@pytest.mark.parametrize("kind", ["beam", "plate", "block"])
@pytest.mark.parametrize(("length", "T"), [(1e-3, 100.0), (30.0, 1.0)])
def test_a_steel_body_spins_and_is_pushed_exactly(kind, length, T):
    body = Body(kind, 12, length, 210e9, 7850.0, 0.05, held=False)
    x = body.V.tabulate_dof_coordinates()
    spin = {
        "beam": np.column_stack([x[:, 0], np.ones(len(x))]),
        "plate": np.cross([0, 0, 1], x)[:, :2] + length,
        "block": np.cross([1, 2, 3], x) + length,
    }[kind].ravel()
    motion = body.function(spin)
    push = Source(ufl.action(body.mass, motion), 2 / T)
    sol = solve_wave(body.problem(T, v0=motion, sources=[push]))
    assert sol(T).x.array == pytest.approx(2 * T * spin, abs=1e-10 * T * abs(spin).max())
    assert sol.converged


@pytest.mark.parametrize("omega", [0.1, 10.0, 1e3])
def test_a_soft_support_keeps_its_frequency(omega):
    V = bar()
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    stiffness = (25e6 * u.dx(0) * v.dx(0) + fem.Constant(V.mesh, omega**2) * u * v) * ufl.dx
    t = np.linspace(0, 20 / omega, 9)
    sol = solve_wave(WaveProblem(V, T=t[-1], stiffness=stiffness, v0=omega))
    assert sol.at([0.0], t)[0] == pytest.approx(np.sin(omega * t), abs=1e-5)


def test_round_off_that_limits_the_answer_is_counted_and_reported():
    V = bar()
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    omega = 1e-3  # 12 orders below the mesh's highest
    stiffness = (25e6 * u.dx(0) * v.dx(0) + fem.Constant(V.mesh, omega**2) * u * v) * ufl.dx
    problem = WaveProblem(V, T=100 / omega, stiffness=stiffness, v0=omega)
    with pytest.warns(AccuracyWarning, match="double precision"):
        sol = solve_wave(problem, tol=1e-8, norm="displacement")
    t = np.linspace(0, problem.T, 1001)
    error = np.sqrt(np.mean((sol.at([0.0], t)[0] - np.sin(omega * t)) ** 2) * 2)
    assert not sol.converged and error < 3 * sol.error / sol.norm < 0.1


@pytest.mark.parametrize("thickness", [1e-3, 1e-4, 1e-5])
def test_a_thin_strip_keeps_its_slowest_mode(thickness):
    problem, tip = steel_strip(thickness, cells=200)
    t = np.linspace(0, problem.T, 9)
    sol = solve_wave(problem)
    assert sol.at([[1.0]], t)[0, :, 0] == pytest.approx(tip(t), abs=1e-7) and sol.converged


def test_a_penalty_is_no_stiff_part():
    V = bar(1.0, 20)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    penalty = ufl.conditional(x[0] < 0.5, 1e30, 0) * u * v * ufl.ds
    data = {"T": 3, "v0": lambda x: np.sin(np.pi * x[0] / 2)}
    held = solve_wave(WaveProblem(V, bcs=wall(V, 0.0, left), **data), tol=1e-7)
    stiffness = u.dx(0) * v.dx(0) * ufl.dx + penalty
    sol = solve_wave(WaveProblem(V, stiffness=stiffness, **data), tol=1e-7)
    assert sol(3).x.array == pytest.approx(held(3).x.array, abs=1e-7)


@pytest.mark.parametrize("T", [10, 1e2, 1e4])
@pytest.mark.parametrize("cells", [10, 100])
def test_a_balanced_load_does_not_move_a_free_body(cells, T):
    V = bar(1.0, cells)
    squeeze = Source(1e6 * ufl.TestFunction(V).dx(0) * ufl.dx, lambda t: np.sin(np.pi * t / T) ** 2)
    sol = solve_wave(WaveProblem(V, T=T, c=1000.0, sources=[squeeze]), norm="displacement")
    assert sol.at([0.0, 0.5, 1.0], T / 2) == pytest.approx([-0.5, 0, 0.5], abs=1e-6)
