"""The Laguerre method on small matrices, against the matrix exponential."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from scipy import special

from tests.support.dense_systems import Dense, Harmonic, Tolerance, chain, motion, operator
from tests.support.oracles import composite_gauss
from tmu_fem.evolution.damping import Damping
from tmu_fem.evolution.interface import Norm
from tmu_fem.evolution.laguerre import functions as laguerre
from tmu_fem.evolution.laguerre.method import Laguerre
from tmu_fem.evolution.workspace import Workspace
from tmu_fem.runtime.progress import Progress

N = 60
K, M = chain(N)
X = np.linspace(0, 1, N)
BUMP, END = np.exp(-(((X - 0.4) / 0.1) ** 2)), np.eye(N)[0]
DATA = {
    "load": {"loads": [Harmonic(M @ BUMP, 25.0, 1.0), Harmonic(M @ X, 3.0)]},
    "initial data": {"u0": 5 + BUMP, "v0": 10 * np.roll(BUMP, 12)},
    "driver": {"held": [0], "drivers": [Harmonic(END, 20.0)], "u0": 1.0},
    "late kick": {"kicks": [(M @ BUMP, 0.37)]},
    "long run": {"T": 4.0, "held": [0], "loads": [Harmonic(M @ BUMP, 30.0, np.pi / 2)]},
}


def march(dense, goal, cleanup, C=None):
    """Return the estimate, the true errors and norms, and the evolutions."""
    system = dense.system(cleanup)
    if C is not None:
        system = replace(system, damping=Damping(matrix=operator(C, cleanup)))
    method = Laguerre(
        system, Workspace(system.matrices, None, cleanup), Progress(MPI.COMM_SELF, False)
    )
    evolutions, estimate = method.evolve(goal)
    rules = [composite_gauss(np.linspace(*e.span, 41), 5) for e in evolutions]
    times, weights = np.hstack(rules)
    exact = dense.exact(times, C)
    found = np.hstack([motion(e, t) for e, (t, _) in zip(evolutions, rules, strict=True)])

    def norms(u, v):
        squares = [(x @ A * x).sum(axis=1) for x, A in ((u, dense.K), (v, dense.M), (u, dense.M))]
        return np.sqrt(np.array([abs(squares[0]) + squares[1], squares[2]]) @ weights)

    return estimate, norms(*(found - exact)), norms(*exact), evolutions


def test_the_functions_and_their_integrals_also_where_the_exponential_underflows():
    t, k = np.array([0.0, 0.3, 7.0, 100.0]), np.arange(200)[:, None]
    values = laguerre.functions(2.0, t, 200)
    scale = (-1.0) ** k * np.exp(-2 * t)
    assert values == pytest.approx(scale * special.eval_laguerre(k, 4 * t), abs=1e-12)
    times, weights = composite_gauss(np.linspace(0, 7, 30))
    expected = laguerre.functions(2.0, times, 200) @ weights
    assert laguerre.integrals(2.0, values)[:, 2] == pytest.approx(expected, abs=1e-12)
    kernel = laguerre.Kernel(1.0, 800.0, 1e-9)
    count = kernel.stages[1]
    assert kernel.factors(count)[1].sum(axis=0) == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize("tol", [1e-3, 1e-8])
@pytest.mark.parametrize("norm", list(Norm))
@pytest.mark.parametrize("damped", [False, True], ids=["undamped", "dashpot"])
@pytest.mark.parametrize("kind", DATA)
def test_the_tolerance_is_met_and_the_estimate_is_honest(cleanup, kind, damped, norm, tol):
    C = np.diag(X == 1) + 0.1 * M if damped else None
    goal = Tolerance(tol, norm, one_window=False)
    estimate, error, size, _ = march(Dense(K, M, **DATA[kind]), goal, cleanup, C)
    assert error[norm] <= tol * size[norm] and estimate.size.norm == pytest.approx(size, rel=0.05)
    assert (error <= 2 * estimate.error + 1e-11 * size).all()


@pytest.mark.parametrize(
    "data",
    [
        DATA["long run"] | {"T": 2.5},
        DATA["long run"],
        {"T": 4.0, "loads": [Harmonic(END, 30.0, np.pi / 2)]},
        {"T": 4.0, "held": [0], "drivers": [Harmonic(END, 30.0)], "u0": 1.0},
    ],
    ids=["two windows", "three windows", "free body", "driver"],
)
def test_what_a_window_cuts_off_a_signal_does_not_set_the_slow_modes_swinging(cleanup, data):
    estimate, error, size, evolutions = march(
        Dense(K, M, **data), Tolerance(1e-8, one_window=False), cleanup
    )
    assert len(evolutions) > 1 and (error <= estimate.error + 1e-11 * size).all()


def test_one_window_and_many_give_the_same_motion(cleanup):
    dense = Dense(K, M, **DATA["long run"] | {"T": 8.0})
    for one_window in (True, False):
        goal = Tolerance(1e-4, one_window=one_window)
        _, error, size, evolutions = march(dense, goal, cleanup)
        assert (len(evolutions) == 1) == one_window and (error < 1e-4 * size).all()


def test_a_faint_ripple_far_above_the_band_is_not_overlooked(cleanup):
    K, M = chain(150)
    x = np.linspace(0, 1, 150)
    dense = Dense(K, M, u0=np.cos(np.pi * x) + 2e-6 * (-1.0) ** np.arange(150))
    estimate, error, size, _ = march(dense, Tolerance(1e-2), cleanup)
    assert (error / size)[Norm.ENERGY] > 1e-4 and 0.5 < (estimate.error / error)[Norm.ENERGY] < 2
