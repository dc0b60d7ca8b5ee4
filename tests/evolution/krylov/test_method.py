"""The Krylov method on small matrices, against the matrix exponential."""

import numpy as np
import pytest
from scipy import linalg

from tests.support.dense_systems import Dense, Harmonic, Springs, Tolerance, chain, motion
from tmu_fem.evolution.interface import Norm

TIMES = np.linspace(0, 1, 12)[1:]
KINDS = ["loads", "kick", "u0", "v0", "drivers", "all"]


def bar(kind, n, T=1.0):
    """Return a bar with both ends held, and one kind of data or all."""
    (K, M), x, nodes = chain(n), np.linspace(0, 1, n), np.eye(n)
    hump = np.exp(-(((x - 0.4) / 0.15) ** 2))
    inner = hump * (x > 0) * (x < 1)
    data = {
        "loads": {"loads": [Harmonic(M @ hump, 9.0, 1.0), Harmonic(nodes[n // 2] / 9)]},
        "kick": {"kicks": [(M @ inner, 0.3 * T)]},
        "u0": {"u0": hump + x},
        "v0": {"v0": inner},
        "drivers": {"drivers": [Harmonic(nodes[0], 7.0), Harmonic(nodes[-1] / 5, 4.0, 1.0)]},
    }
    data["all"] = {key: value for part in data.values() for key, value in part.items()}
    return Dense(K, M, T, held=[0, n - 1], **data[kind])


def pulse(n=200):
    """Return a long bar whose smooth motion needs far fewer modes than it has."""
    (K, M), x = chain(n), np.linspace(0, 1, n)
    return Dense(K, M, loads=[Harmonic(M @ np.exp(-(((x - 0.4) / 0.05) ** 2)), 20.0, np.pi / 2)])


@pytest.mark.parametrize("kind", KINDS)
def test_a_complete_basis_is_exact(evolve, kind):
    dense = bar(kind, 7)
    (evolution,), estimate = evolve(dense, Tolerance(1e-10))
    assert motion(evolution, TIMES) == pytest.approx(dense.exact(TIMES), abs=1e-10)
    squares = linalg.eigvalsh(dense.K[1:-1, 1:-1], dense.M[1:-1, 1:-1])
    assert evolution.omega**2 == pytest.approx(squares, rel=1e-11)
    assert estimate.work == 5 and not estimate.error.any()


def test_the_modes_are_orthonormal_and_the_norms_count_the_lifts(evolve):
    dense = bar("all", 60)
    (evolution,), _ = evolve(dense, Tolerance(1e-1))
    size, lifts = evolution.omega.size, len(evolution.lifts.signals)
    modes = evolution.vectors(np.eye(size), np.zeros((size, lifts)))
    assert modes @ dense.M @ modes.T == pytest.approx(np.eye(size), abs=1e-9)
    scaled = modes / evolution.omega[:, None]
    assert scaled @ dense.K @ scaled.T == pytest.approx(np.eye(size), abs=1e-9)
    u, v = motion(evolution, TIMES)
    squares = [np.diag(u @ dense.K @ u.T + v @ dense.M @ v.T), np.diag(u @ dense.M @ u.T)]
    assert evolution.squares(TIMES, evolution.state(TIMES)) == pytest.approx(np.array(squares))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("norm", "tol"), [(Norm.ENERGY, 1e-1), (Norm.DISPLACEMENT, 1e-3)])
def test_the_estimate_is_near_the_true_error(evolve, kind, norm, tol):
    dense = bar(kind, 160, T=0.1)
    (evolution,), estimate = evolve(dense, Tolerance(tol, norm))
    error, size = dense.errors(evolution)
    assert estimate.work < 158 and estimate.error[norm] <= tol * estimate.size.norm[norm]
    assert 1 / 2 < error[norm] / estimate.error[norm] < 3
    assert estimate.size.norm == pytest.approx(size, rel=0.1)


def test_a_later_call_goes_on_and_leaves_the_first_result_alone(krylov):
    dense, goal = pulse(), Tolerance(1e-2)
    method, _ = krylov(dense)
    (first,), rough = method.evolve(goal)
    before = motion(first, TIMES)
    assert method.evolve(goal)[1] is rough
    goal.tol = 1e-4
    (second,), fine = method.evolve(goal)
    assert any(estimate is rough for estimate in goal.seen) and rough.work < fine.work < 200
    error, size = dense.errors(second)
    assert error[Norm.ENERGY] < 3e-4 * size[Norm.ENERGY]
    assert np.array_equal(motion(first, TIMES), before)


def test_the_basis_stops_at_the_memory_and_says_how_far_it_is(evolve):
    dense, memory = pulse(), 1.3e5
    (evolution,), estimate = evolve(dense, Tolerance(1e-9, memory=memory))
    assert 0 < 8 * 200 * estimate.work < memory
    assert estimate.error == pytest.approx(dense.errors(evolution)[0], rel=0.7)
    assert (estimate.error > 1e-6 * estimate.size.norm).all()


def test_one_mode_needs_one_vector_and_rest_needs_none(evolve):
    K, M = chain(30)
    squares, modes = linalg.eigh(K, M)
    (evolution,), _ = evolve(Dense(K, M, v0=modes[:, 2]), Tolerance(1e-8, finest=1e-4))
    assert evolution.omega == pytest.approx(np.sqrt(squares[[2]]))
    (evolution,), estimate = evolve(Dense(K, M), Tolerance(1e-8))
    assert estimate.work == 0 and not motion(evolution, TIMES).any()


@pytest.mark.parametrize("T", [1.0, 1e3])
def test_two_free_bodies_drift_and_fall_exactly(evolve, T):
    K, M = (linalg.block_diag(a, b) for a, b in zip(chain(6), chain(9, seed=1), strict=True))
    first = 1.0 * (np.arange(15) < 6)
    dense = Dense(
        K, M, T, u0=3.0, v0=first, loads=[Harmonic(2 * M @ (1 - first))], elastic=Springs(K)
    )
    (evolution,), estimate = evolve(dense, Tolerance(1e-6))
    t = T * TIMES[:, None]
    assert motion(evolution, T * TIMES)[0] == pytest.approx(3 + t * first + t**2 * (1 - first))
    assert estimate.size.motion[Norm.DISPLACEMENT] < 1e-9 * estimate.size.norm[Norm.DISPLACEMENT]


def test_a_free_body_rings_while_it_drifts(evolve):
    dense = Dense(*chain(9), kicks=[(np.eye(9)[0], 0.0)])
    (evolution,), _ = evolve(dense, Tolerance(1e-9))
    assert evolution.omega[0] < 1e-9 < 1 < evolution.omega[1]
    assert motion(evolution, TIMES) == pytest.approx(dense.exact(TIMES), abs=1e-9)


@pytest.mark.parametrize(
    ("K", "M", "cause"),
    [
        (np.diag([-1.0, 2, 3]), np.eye(3), "stiffness form is not positive semi-definite"),
        (1e4 * np.eye(2), np.array([[1.0, 2], [2, 1]]), "mass form is not positive definite"),
    ],
)
def test_matrices_of_the_wrong_sign_are_refused(evolve, K, M, cause):
    with pytest.raises(ValueError, match=cause):
        evolve(Dense(K, M, loads=[Harmonic(1.0 + np.arange(len(K)))]), Tolerance(1e-6))
