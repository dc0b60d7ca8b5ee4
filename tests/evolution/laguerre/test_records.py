"""Records beside a PML, over several windows: one run, and an honest error."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

from tests.support.waves import box, left
from tmu_fem import PML, DrivenBoundary, PointSource, Samples, WaveProblem, solve_wave
from tmu_fem.evolution.interface import Norm
from tmu_fem.evolution.laguerre import breaks, method
from tmu_fem.evolution.laguerre.signals import Signals
from tmu_fem.volterra.forcing import Sampler

T = 3.0
TIMES = np.linspace(0, T, 21)
SIGNALS = {
    "noise": np.append(0.0, np.random.default_rng(0).normal(size=TIMES.size - 1).cumsum()),
    "sine": np.sin(np.pi * TIMES),
}
pytestmark = pytest.mark.filterwarnings("ignore::tmu_fem.ResolutionWarning")


@pytest.fixture(scope="module")
def string():
    """Return V, and its K and M."""
    V = fem.functionspace(box(1, 10), ("P", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    forms = u.dx(0) * v.dx(0) * ufl.dx, u * v * ufl.dx
    return V, *(fem.assemble_matrix(fem.form(a)).to_dense() for a in forms)


@pytest.mark.parametrize(("driven", "kind"), [(False, "noise"), (True, "noise"), (True, "sine")])
def test_one_run_gives_an_honest_error(string, driven, kind, monkeypatch):
    (V, K, M), signal = string, Samples(TIMES, SIGNALS[kind])
    end = fem.dirichletbc(1.0, fem.locate_dofs_geometrical(V, left), V)
    source = DrivenBoundary(end, signal) if driven else PointSource(0.31, signal)
    problem = WaveProblem(V, T=T, damping=PML([[0.0], [0.7]]), sources=source)
    times = np.sort(np.random.default_rng(0).uniform(0, T, 1000))

    def state(sol):
        return np.array([sol.at(V.tabulate_dof_coordinates(), times, derivative=k) for k in (0, 1)])

    def norms(x):
        return np.sqrt([np.sum(K @ x[0] * x[0] + M @ x[1] * x[1]), np.sum(M @ x[0] * x[0])])

    with monkeypatch.context() as patch:  # with a window between any two kinks, none is felt
        patch.setattr(breaks, "FEW_KINKS", TIMES.size)
        tight = solve_wave(problem, tol=2e-4)

    runs, run = [], method.Run
    monkeypatch.setattr(method, "Run", lambda *given: runs.append(run(*given)) or runs[-1])
    monkeypatch.setattr(method, "window_radians", lambda *_: 50.0 if driven else 10.0)
    sol = solve_wave(problem)
    energy, displacement = norms(state(sol) - state(tight)) / norms(state(tight))
    assert tight.error < sol.error / 10
    assert sol.converged and len(runs) == 1 and len(runs[0].evolutions) >= 3
    assert 0.1 <= energy / (sol.error / sol.norm) <= 2 and displacement <= 1e-3
    estimate = np.hypot(runs[0].estimate.error, sol._windows.error) / sol._windows.norm
    assert displacement <= 2 * estimate[Norm.DISPLACEMENT]


def test_the_kinks_of_a_sine_keep_in_phase_and_those_of_noise_do_not():
    T = 6.0
    times = np.linspace(0, T, 2001)

    def coherence(values):
        return Signals([Sampler(0.0, T).forcing(Samples(times, values))], 1, T, 100.0).coherence

    assert coherence(np.sin(50 * times)) == pytest.approx(T, rel=0.2)
    assert coherence(np.random.default_rng(0).normal(size=times.size)) < T / 30
