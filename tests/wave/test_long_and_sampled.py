"""Sampled signals and very long runs: their work, their memory and their errors."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

from tests.support.methods import by_krylov, by_laguerre, solved
from tests.support.waves import box, bump, left
from tmu_fem import (
    PML,
    AccuracyWarning,
    DrivenBoundary,
    Impulse,
    PointSource,
    Rayleigh,
    Ricker,
    Samples,
    Source,
    WaveProblem,
    solve_wave,
)
from tmu_fem.evolution.laguerre import march, signals
from tmu_fem.evolution.laguerre.functions import Kernel
from tmu_fem.volterra.forcing import Sampler

LAYER = PML([[0.0], [0.7]])
pytestmark = pytest.mark.filterwarnings("ignore::tmu_fem.ResolutionWarning")


@pytest.fixture(scope="module")
def V():
    return fem.functionspace(box(1, 10), ("P", 3))


def burst(samples, delay=0.0):
    def signal(t):
        t = np.clip(t - delay, 0, 2)
        return np.sin(2 * np.pi * t) * np.sin(np.pi * t / 2) ** 4

    times = delay + np.linspace(0, 2, samples)
    return Samples(times, signal(times)) if samples else signal


def shape(x):
    return bump(x, (0.3,), 0.1)


def terms(problem, **options):
    """Return the number of solves in all runs."""
    count, step = [], march.March.step
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(march.March, "step", lambda *given: count.append(1) or step(*given))
        assert solve_wave(problem, **options).converged
    return len(count)


@pytest.mark.parametrize("tol", [None, 1e-3])
@pytest.mark.parametrize("elements", [1, 16])
def test_samples_cost_at_most_three_times_their_smooth_twin(V, elements, tol):
    def work(samples):
        places = np.linspace(0.1, 0.6, elements)
        sources = [PointSource(x, burst(samples, 0.61 * x)) for x in places]
        return terms(WaveProblem(V, T=3, damping=LAYER, sources=sources), tol=tol)

    assert max(work(121), work(2001)) <= 3 * work(0)


@pytest.mark.parametrize(("driven", "samples"), [(False, 41), (False, 61), (True, 21)])
def test_the_error_of_a_sampled_signal_is_honest(V, driven, samples):
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    end = fem.dirichletbc(1.0, fem.locate_dofs_geometrical(V, left), V)
    source = DrivenBoundary(end, burst(samples)) if driven else PointSource(0.31, burst(samples))
    problem = WaveProblem(V, T=3, damping=x[0] * u * v * ufl.ds, sources=source)
    forms = u.dx(0) * v.dx(0) * ufl.dx, u * v * ufl.dx
    K, M = (fem.assemble_matrix(fem.form(a)).to_dense() for a in forms)
    times = np.sort(np.random.default_rng(0).uniform(0, 3, 1000))

    def state(sol):
        return np.array([sol.at(V.tabulate_dof_coordinates(), times, derivative=k) for k in (0, 1)])

    def norms(x):
        return np.sqrt([np.sum(K @ x[0] * x[0] + M @ x[1] * x[1]), np.sum(M @ x[0] * x[0])])

    exact, sol = state(solved(problem, by_krylov, tol=1e-5)), solved(problem, by_laguerre)
    energy, displacement = norms(state(sol) - exact) / norms(exact)
    assert sol.converged and energy <= 2 * sol.error / sol.norm and displacement <= 1e-3


def test_steps_get_windows_among_many_kinks_and_a_few_kinks_do_too():
    def breaks(*loads):
        forcings = [Sampler(0.0, 3.0).forcing(load) for load in loads]
        found = signals.Signals(forcings, len(loads), 3.0, 100.0).breaks
        return found.worth_windows(50.0, 3.0, 1e-9, at_any_cost=False).tolist()

    assert breaks(burst(121), Impulse(0.7), Samples([1.1, 2.3], [1, 0])) == [0, 0.7, 1.1, 3]
    assert breaks(Samples([0.5, 1, 2], [0, 1, 0])) == [0, 0.5, 1, 2, 3]


def test_a_dense_record_is_expanded_as_the_same_polygon_with_few_samples():
    corners, times = np.linspace(0, 2, 9), np.linspace(0, 2, 40001)
    few = Samples(corners, np.cos(corners**2))
    forcings = [Sampler(0.0, 3.0).forcing(f) for f in (few, Samples(times, few(times)))]
    expansion = signals.Signals(forcings, 2, 3.0, 100.0).expand(Kernel(20.0, 3.0, 1e-6), 0.0, 3.0)
    assert expansion.coefficients[:, 1] == pytest.approx(expansion.coefficients[:, 0], abs=1e-10)
    assert expansion.rest[1] == pytest.approx(expansion.rest[0], rel=1e-6)


def test_the_windows_of_a_long_run_fit_the_memory_or_it_is_named(V):
    def kept(sol):
        """Return the bytes of the vectors and of both series in time."""
        arrays = [
            (e.motion.series, e.rotation, amplitudes.series, *e.basis._blocks)
            for e, amplitudes in sol._windows.all
        ]
        return sum(array.nbytes for window in arrays for array in window)

    hum = Source(shape, lambda t: (np.sin(7 * t) + np.sin(20 * t)) * np.tanh(t) ** 4)
    problem = WaveProblem(V, T=25, sources=hum, damping=LAYER)
    sol = solve_wave(problem, tol=1e-3, max_memory=6e5)
    assert sol.converged and kept(sol) <= 6e5
    with pytest.warns(AccuracyWarning, match="max_memory"):
        assert kept(solve_wave(problem, tol=1e-3, max_memory=1.5e5)) <= 1.5e5


@pytest.mark.parametrize("data", [{"sources": Source(shape, Ricker(3))}, {"u0": shape}])
def test_billions_of_periods_are_refused_or_given_up(V, data):
    with pytest.raises(ValueError, match="check the unit of T"):
        solve_wave(WaveProblem(V, T=1e9, damping=LAYER, **data))
    for space in (V, fem.functionspace(box(2, 16), ("P", 1))):
        with pytest.warns(AccuracyWarning, match="check the unit of T"):
            sol = solve_wave(WaveProblem(space, T=1e9, **data))
        assert not sol.converged and sol.modes < 150 and sol.nodes.size < 100


def test_a_motion_that_dies_away_may_have_any_T(V):
    data = {"sources": Source(shape, Ricker(1)), "damping": Rayleigh(2.0, 0.0)}
    short, long = (solve_wave(WaveProblem(V, T=T, **data), tol=1e-3) for T in (10.0, 1e8))
    times = np.linspace(0, 3, 31)
    expected = short.at([[0.5]], times)
    assert long.at([[0.5]], times) == pytest.approx(expected, abs=3e-3 * abs(expected).max())
