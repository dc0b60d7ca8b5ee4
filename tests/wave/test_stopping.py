"""When `solve_wave` stops: on rough data, in either norm, and short of a hopeless tolerance."""

from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

from tests.support.structures import Body, Draw, steel_strip
from tests.support.waves import box, bump, dense, left, wall
from tmu_fem import (
    AccuracyWarning,
    DrivenBoundary,
    Piecewise,
    Ricker,
    Samples,
    Source,
    WaveProblem,
    solve_spacetime,
    solve_wave,
)
from tmu_fem.evolution.interface import Estimate, Norm, Scope, Size
from tmu_fem.wave.budget.shares import Budget
from tmu_fem.wave.budget.stopping import Stopping
from tmu_fem.wave.options import Options


@pytest.fixture(scope="module")
def cantilever():
    """A sudden force on the tip of a solid steel beam."""
    body = Body("block", 90, 1.0, 210e9, 7850.0, 0.05, held=True)
    x, v = ufl.SpatialCoordinate(body.V.mesh), ufl.TestFunction(body.V)
    traction = ufl.conditional(x[0] > 1 - 1e-9, 2e5, 0) * v[2] * ufl.ds
    problem = body.problem(0.05, sources=[Source(traction, 1.0)])
    return Draw("cantilever", body, problem, "step", dense(traction) @ body.modes)


def test_with_no_tol_rough_data_stop_once_the_displacement_has_converged(cantilever):
    sol = solve_wave(cantilever.problem)
    assert sol.converged and sol.modes < cantilever.body.omega.size / 3
    assert sol.error == pytest.approx(cantilever.distance(sol, "energy")[0], rel=0.5)
    assert sol.error > 1e-3 * sol.norm
    size = solve_wave(cantilever.problem, norm="displacement", tol=1e-2).norm
    assert cantilever.distance(sol, "displacement")[0] < 1e-5 * size


def test_the_displacement_norm_is_far_cheaper_on_a_sudden_load(cantilever):
    energy, displacement = (
        solve_wave(cantilever.problem, tol=3e-3, norm=norm) for norm in ("energy", "displacement")
    )
    assert 20 * displacement.modes * displacement.nodes.size < energy.modes * energy.nodes.size
    error = cantilever.distance(displacement, "displacement")[0]
    assert 1 / 2 < displacement.error / error < 2 and error < 3e-3 * displacement.norm


def test_a_hopeless_tolerance_stops_early_and_names_the_remedy(cantilever):
    with pytest.warns(AccuracyWarning, match='rate so far.*norm="displacement"'):
        sol = solve_wave(cantilever.problem, tol=1e-6, max_memory=1e8)
    assert not sol.converged and 8 * 7 * sol.modes * sol.nodes.size < 1e8 / 4


def test_a_plucked_ruler_takes_few_modes():
    problem, tip = steel_strip(1e-3, cells=40)
    sol, t = solve_wave(problem), np.linspace(0, problem.T, 9)
    assert sol.at([[1.0]], t)[0, :, 0] == pytest.approx(tip(t), abs=5e-8)
    assert sol.converged and sol.modes * sol.nodes.size < 1e6


def test_a_drift_does_not_hide_a_wave():
    V = fem.functionspace(box(1, 300), ("P", 3))
    shot = Source(lambda x: bump(x, width=0.02), Ricker(20))
    sol = solve_wave(WaveProblem(V, T=5, u0=1e3, v0=1e-2, sources=[shot]))
    assert sol.error <= 1e-5 * sol.norm


def test_the_displacement_norm_counts_every_lift():
    V = fem.functionspace(box(1, 20), ("P", 3))
    driver = DrivenBoundary(wall(V, 1.0, left), lambda t: 2 + np.sin(3 * t) ** 3)
    problem = WaveProblem(V, T=1, sources=[driver], u0=lambda x: 2 + x[0] ** 2 * (3 - 2 * x[0]))
    sol = solve_wave(problem, norm="displacement", tol=1e-7)
    t, weights = np.polynomial.legendre.leggauss(30)
    squares = [fem.assemble_scalar(fem.form(sol(s) ** 2 * ufl.dx)) for s in (t + 1) / 2]
    assert sol.norm**2 == pytest.approx(weights @ squares / 2, rel=1e-6)


def test_an_unknown_norm_is_refused():
    with pytest.raises(ValueError, match='norm must be "energy" or "displacement"'):
        solve_wave(WaveProblem(fem.functionspace(box(1, 2), ("P", 1)), T=1), norm="l2")


def cut_off(record):
    """As a record itself, it would hold its last value."""
    return Piecewise(lambda t: record(t), record.times)


def burst(width, start=0.0):
    """Return a driven string, and its signal: a sampled pulse that is cut off at both ends."""
    s = np.linspace(0, 0.5, 400)
    signal = Samples(start + s, np.cos(40 * s - 10) * np.exp(-(((s - 0.25) / width) ** 2)))
    V = fem.functionspace(box(1, 80), ("P", 4))
    return WaveProblem(
        V, T=1, sources=[DrivenBoundary(wall(V, 1.0, left), cut_off(signal))]
    ), signal


@pytest.mark.parametrize("start", [0.0, 0.1])
def test_a_small_jump_becomes_a_ramp_and_is_counted(start):
    problem, signal = burst(0.1, start)
    sol, t = solve_wave(problem, norm="displacement"), np.linspace(0, 1, 2001)
    assert sol.converged
    assert sol.at([0.3], t)[0] == pytest.approx(signal(t - 0.3), abs=3e-3)
    change = np.linalg.norm(sol.at([0.0], t)[0] - signal(t)) / np.linalg.norm(signal(t))
    assert sol.error_parts.sources / sol.norm == pytest.approx(change, rel=0.2)
    with pytest.warns(AccuracyWarning, match="jump in a DrivenBoundary.*taper"):
        assert not solve_wave(problem, tol=1e-5, norm="displacement").converged


def test_space_time_meshes_count_the_ramp_too():
    V = fem.functionspace(box(1, 4), ("P", 1))
    signal = Samples([0, 1], [0, 1]) + Samples([0.5, 1], [0.01, 0.01])
    problem = WaveProblem(V, T=1, sources=[DrivenBoundary(wall(V, 1.0, left), signal)])
    with pytest.warns(AccuracyWarning, match="jump in a DrivenBoundary"):
        assert not solve_spacetime(problem, degree=2, tol=1e-3).converged


def test_a_real_step_is_refused():
    with pytest.raises(ValueError, match=r"jumps at t = 0.5, by \d+% of its range"):
        solve_wave(burst(0.25)[0])


def test_a_long_smooth_run_is_not_given_up_while_it_has_hardly_begun_to_converge():
    """These are the errors of the Ricker benchmark at T = 100, which goes on to converge."""
    errors = {187: (1.07, 0.8), 233: (0.86, 0.62), 453: (0.17, 0.083), 939: (9.5e-4, 3e-4)}
    options = Options(6, 1e-6, Norm.ENERGY, None, 4e9, None)
    budget, estimates = Stopping(Budget(options, 100.0, 36481, fixed=True)), []
    for size, error in errors.items():
        error, none = np.array(error), np.zeros(2)
        estimates.append(Estimate(size, error, error, none, none, Size(*np.ones((3, 2)), none)))
        tables = {"rotation": np.eye(size), "coupling": none, "motion": None}
        evolution = SimpleNamespace(
            omega=np.ones(size), comm=MPI.COMM_SELF, span=(0, 100), **tables
        )
        assert not budget.may_stop([evolution], estimates, Scope(36481, 6569, 1))
