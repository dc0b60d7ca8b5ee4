"""The Chebyshev method on small matrices, against the matrix exponential and the other methods."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from scipy import linalg

from tests.support.dense_systems import Dense, Harmonic, Tolerance, chain, motion
from tmu_fem import Ricker
from tmu_fem.evolution import choice
from tmu_fem.evolution.chebyshev.method import Chebyshev, cost
from tmu_fem.evolution.chebyshev.recurrence import Recurrence
from tmu_fem.evolution.interface import Norm
from tmu_fem.evolution.krylov.method import Krylov
from tmu_fem.evolution.laguerre.method import Laguerre
from tmu_fem.evolution.system import Term
from tmu_fem.evolution.workspace import Workspace
from tmu_fem.runtime.progress import Progress
from tmu_fem.volterra.forcing import Sampler

QUIET = Progress(MPI.COMM_SELF, False)


def lumped_chain(n):
    K, M = chain(n)
    return K, np.diag(M.sum(axis=1))


def sine(vector, rate):
    return Harmonic(vector, rate, -np.pi / 2)


N = 60
K, M = lumped_chain(N)
X = np.linspace(0, 1, N)
BUMP, POINT = M @ np.exp(-(((X - 0.4) / 0.1) ** 2)), np.eye(N)[20]
ONE_MODE = M @ linalg.eigh(K, M)[1][:, 7]
DATA = {
    "free body": {"loads": [sine(BUMP, 25.0)]},
    "point": {"held": [0], "loads": [sine(POINT, 40.0)]},
    "two loads": {"held": [0, N - 1], "loads": [sine(BUMP, 25.0), sine(M @ X, 3.0)]},
    "loads that nearly cancel": {"loads": [sine(BUMP, 25.0), sine(-BUMP, 25.1)]},
    "one mode": {"loads": [sine(ONE_MODE, 20.0)]},
    "damped": {"rayleigh": (2.0, 1e-3), "held": [0], "loads": [sine(BUMP, 30.0)]},
    "long run": {"T": 4.0, "held": [0], "loads": [sine(BUMP, 30.0)]},
    "shorter than a step": {"T": 0.004, "loads": [sine(POINT, 900.0)]},
}


def lumped(dense, cleanup):
    system = dense.system(cleanup)
    system.matrices.M.lumped = system.matrices.M.diagonal()
    return system


def made(kind, system, cleanup):
    return kind(system, Workspace(system.matrices, None, cleanup), QUIET)


@pytest.mark.parametrize("tol", [1e-3, 1e-8])
@pytest.mark.parametrize("norm", list(Norm))
@pytest.mark.parametrize("kind", DATA)
def test_the_tolerance_is_met_and_the_estimate_is_honest(cleanup, kind, norm, tol):
    dense, goal = Dense(K, M, **DATA[kind]), Tolerance(tol, norm)
    system = lumped(dense, cleanup)
    assert cost(system, goal) is not None
    (evolution,), estimate = made(Chebyshev, system, cleanup).evolve(goal)
    error, size = dense.errors(evolution, cells=60)
    assert error[norm] <= tol * size[norm] and estimate.size.norm == pytest.approx(size, rel=0.01)
    assert (error <= 2 * np.hypot(estimate.error, estimate.round_off) + 1e-12 * size).all()


@pytest.mark.parametrize("kind", [Krylov, Laguerre])
def test_a_pulse_moves_as_by_the_other_methods_with_few_vectors(cleanup, kind):
    system = lumped(Dense(*lumped_chain(400), held=[0]), cleanup)
    pulse = Term(np.eye(399)[150], Sampler(0.0, 1.0).forcing(Ricker(5, 0.35)).compact())
    system, times = replace(system, loads=[pulse]), np.linspace(0.01, 1, 40)
    (ours,), estimate = made(Chebyshev, system, cleanup).evolve(Tolerance(1e-8))
    (theirs,), _ = made(kind, system, cleanup).evolve(Tolerance(1e-9))
    for found, expected in zip(motion(ours, times), motion(theirs, times), strict=True):
        assert linalg.norm(found - expected) < 2e-8 * linalg.norm(expected)
    assert ours.omega.size < 70 and 300 < estimate.work < 560


def test_a_later_call_goes_on_to_a_finer_tolerance(cleanup):
    dense = Dense(K, M, **DATA["point"])
    method = made(Chebyshev, lumped(dense, cleanup), cleanup)
    (first,), _ = method.evolve(Tolerance(1e-2))
    assert method.evolve(Tolerance(1e-2))[0] == [first]
    error, size = dense.errors(method.evolve(Tolerance(1e-7))[0][0])
    assert (error < 1e-7 * size)[Norm.ENERGY]


@pytest.mark.parametrize("seed", range(5))
def test_the_bound_on_the_spectrum_is_safe_and_for_a_chain_tight(cleanup, seed):
    factor = np.random.default_rng(seed).normal(size=(N, N)) * (abs(X - X[:, None]) < 0.05)
    for stiffness, slack in ((factor @ factor.T, 2.0), (chain(N, seed)[0], 1.05)):
        bound = Recurrence(lumped(Dense(stiffness, M), cleanup).matrices, 0.0, cleanup).bound
        assert 1 <= bound / linalg.eigvalsh(stiffness, M)[-1] < slack


def test_entries_that_are_left_out_count_as_doubt(cleanup):
    noise = 1e-9 * np.cos(np.outer(np.arange(N), np.arange(N)))
    recurrence = Recurrence(lumped(Dense(K + noise, M), cleanup).matrices, 1e-10, cleanup)
    sifted = np.array([recurrence.matrices.K @ x for x in np.eye(N)])
    moved = linalg.eigvalsh(sifted, M) - linalg.eigvalsh(K + noise, M)
    assert np.count_nonzero(sifted) == 3 * N - 2
    assert abs(moved).max() <= recurrence.doubt < 50 * abs(moved).max()


@pytest.mark.parametrize("softening", [30.0, 3e3, 1e5])
def test_an_indefinite_stiffness_is_refused(cleanup, softening):
    system = lumped(Dense(K - softening * M, M, **DATA["free body"]), cleanup)
    with np.errstate(all="ignore"), pytest.raises(ValueError, match="not positive semi-definite"):
        made(Chebyshev, system, cleanup).evolve(Tolerance(1e-4))


@pytest.mark.parametrize(
    "data",
    [
        {"u0": X},
        {"v0": X},
        {"loads": []},
        {"loads": [Harmonic(BUMP)]},
        {"kicks": [(BUMP, 0.3)]},
        {"held": [0], "drivers": [sine(np.eye(N)[0], 3.0)]},
        {"ratio": 0.1},
        {"C": np.diag(X)},
        {"T": 1e3},
    ],
    ids=lambda data: next(reversed(data)),
)
def test_what_it_does_not_serve_has_no_cost(cleanup, data):
    system = lumped(Dense(K, M, **(DATA["free body"] | data)), cleanup)
    assert cost(system, Tolerance(1e-4)) is None


def test_nor_has_a_full_mass_or_too_little_memory(cleanup):
    dense = Dense(K, M, **DATA["free body"])
    assert cost(dense.system(cleanup), Tolerance(1e-4)) is None
    assert cost(lumped(dense, cleanup), Tolerance(1e-4, memory=1e4)) is None


@pytest.mark.parametrize(
    ("goal", "load"),
    [(Tolerance(1e-4, memory=3e4), BUMP), (Tolerance(1e-13), BUMP), (Tolerance(1e-4), 0 * X)],
    ids=["memory", "round-off", "no load"],
)
def test_it_gives_way_where_it_cannot_meet_the_goal(cleanup, goal, load):
    system = lumped(Dense(K, M, loads=[sine(load, 25.0)]), cleanup)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(choice, "ranked", lambda *_: [Chebyshev, Krylov])
        cheapest = choice.Cheapest(system, Workspace(system.matrices, None, cleanup), goal, QUIET)
    _, estimate = cheapest.evolve(goal)
    _, expected = made(Krylov, system, cleanup).evolve(goal)
    assert estimate.work == expected.work and (estimate.error == expected.error).all()
