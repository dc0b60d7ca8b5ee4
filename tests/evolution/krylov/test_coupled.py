"""The Krylov method with each kind of damping, on small matrices, against the exponential."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg

from tests.evolution.krylov.test_method import KINDS, TIMES, bar
from tests.support.dense_systems import Dense, Harmonic, Springs, Tolerance, chain, motion
from tests.support.oracles import composite_gauss
from tmu_fem.evolution.interface import Norm
from tmu_fem.volterra import legendre

DAMPINGS = ["Rayleigh", "modal", "dashpots", "region", "all"]


def damped(dense, kind):
    n = len(dense.K)
    region = np.zeros((n, n))
    region[: n // 2, : n // 2] = 0.05 * chain(n // 2)[0]  # it reaches a driven end
    dashpots = np.diag(np.bincount([n // 3, n - 2], [0.7, 20.0], n))
    kinds = {
        "Rayleigh": {"rayleigh": (0.8, 0.01)},
        "modal": {"ratio": 0.05},
        "dashpots": {"C": dashpots},
        "region": {"C": region},
        "all": {"rayleigh": (0.8, 0.01), "ratio": 0.05, "C": dashpots + region},
    }
    return replace(dense, **kinds[kind])


def matched_bar(n, T):
    """Return a bar whose right end has the dashpot that reflects least, and a pulse in it."""
    (K, M), x = chain(n), np.linspace(0, 1, n)
    load = Harmonic(M @ np.exp(-(((x - 0.4) / 0.1) ** 2)), 9.0, np.pi / 2)
    return Dense(K, M, T, held=[0], loads=[load], C=np.diag(1.0 * (x == 1)))


@pytest.mark.parametrize("damping", DAMPINGS)
@pytest.mark.parametrize("kind", KINDS)
def test_a_complete_basis_is_exact(evolve, kind, damping):
    dense = damped(bar(kind, 8), damping)
    (evolution,), estimate = evolve(dense, Tolerance(1e-10))
    exact = dense.exact(TIMES)
    assert motion(evolution, TIMES) == pytest.approx(exact, abs=1e-10)
    assert not estimate.error.any() and (estimate.round_off < 1e-10 * estimate.size.norm).all()
    u, v = exact
    squares = [np.diag(u @ dense.K @ u.T + v @ dense.M @ v.T), np.diag(u @ dense.M @ u.T)]
    assert evolution.squares(TIMES, evolution.state(TIMES)) == pytest.approx(np.array(squares))


@pytest.mark.parametrize("damping", DAMPINGS)
@pytest.mark.parametrize("kind", ["loads", "u0", "drivers"])
@pytest.mark.parametrize(("norm", "tol"), [(Norm.ENERGY, 3e-2), (Norm.DISPLACEMENT, 1e-3)])
def test_the_estimate_is_near_the_true_error(evolve, kind, damping, norm, tol):
    dense = damped(bar(kind, 100, T=0.1), damping)
    (evolution,), estimate = evolve(dense, Tolerance(tol, norm))
    error, _ = dense.errors(evolution)
    assert estimate.work < 98 and 1 / 3 < error[norm] / estimate.error[norm] < 3


@pytest.mark.parametrize("c", [0.0, 1e-9, 6 - 1e-7, 6.0, 6 + 1e-12, 1e3, 1e9])
def test_one_mass_at_and_around_critical_damping(evolve, c):
    dense = Dense(9 * np.eye(1), np.eye(1), u0=1.0, v0=2.0, C=np.array([[c]]))
    (evolution,), estimate = evolve(dense, Tolerance(1e-9))
    assert motion(evolution, TIMES) == pytest.approx(dense.exact(TIMES), abs=1e-9 + 1e-16 * c)
    assert estimate.round_off[Norm.ENERGY] < 1e-9 * estimate.size.norm[Norm.ENERGY]


@pytest.mark.parametrize("T", [1.0, 1e3])
def test_an_inner_dashpot_leaves_the_drift_of_a_free_body_alone(evolve, T):
    (K, M), ends = chain(9), np.eye(9)[0] - np.eye(9)[-1]
    data = {"loads": [Harmonic(np.eye(9)[2])], "v0": 1.0, "elastic": Springs(K)}
    (evolution,), _ = evolve(Dense(K, M, T, C=np.outer(ends, ends), **data), Tolerance(1e-8))
    t = T * TIMES
    centre = motion(evolution, t)[0] @ M.sum(axis=0) / M.sum()
    assert centre == pytest.approx(t + t**2 / (2 * M.sum()), rel=1e-8)


def test_an_end_that_reflects_nearly_nothing(evolve):
    dense = matched_bar(120, T=3.0)
    (evolution,), estimate = evolve(dense, Tolerance(1e-7))
    error, size = dense.errors(evolution)
    assert (error < 3 * np.hypot(estimate.error, estimate.round_off)).all()
    assert (error < 3e-7 * size).all()


@pytest.mark.parametrize("cells", [3, 20])
@pytest.mark.parametrize("name", ["matched", "all"])
def test_moments_in_batches_agree_with_quadrature(evolve, name, cells):
    dense = matched_bar(40, T=3.0) if name == "matched" else damped(bar("drivers", 12), "all")
    (evolution,), _ = evolve(dense, Tolerance(1e-9))
    nodes, parts, degree = np.linspace(0, dense.T, cells + 1), 600 // cells, 3
    batches = [batch.moments(nodes, degree) for batch in evolution.batches(4)]
    series = np.concatenate([moments.series for moments in batches], axis=2)
    rest = sum(moments.rest.sum() for moments in batches)

    times, weights = composite_gauss(np.linspace(0, dense.T, cells * parts + 1), 6)
    z = evolution.motion(times).reshape(cells, 6 * parts, -1)
    weights = weights[: 6 * parts]
    basis = legendre.basis(2 * times[: 6 * parts] / nodes[1] - 1, degree + 1)
    expected = (basis * weights) @ z * (2 * np.arange(degree + 1) + 1)[:, None] / nodes[1]
    assert series.swapaxes(0, 1) == pytest.approx(expected, abs=1e-7)
    omitted = (weights @ np.abs(z - basis.T @ expected) ** 2).sum()
    assert np.sqrt(rest / omitted) == pytest.approx(1, abs=0.3)


def test_fast_modes_that_ring_on_outside_a_lossy_region_are_not_missed(evolve):
    (K, M), x = chain(80), np.linspace(0, 1, 80)
    stiff, lossy = np.diag(1e10 + 1e3 * np.arange(20)), np.arange(20) < 10
    pairs = (K, stiff), (M, np.eye(20)), (0.1 * K, 0.1 * stiff * lossy)
    K, M, C = (linalg.block_diag(*pair) for pair in pairs)
    dense = Dense(K, M, v0=np.append(x**2, np.full(20, 1e-3)), C=C)
    (evolution,), estimate = evolve(dense, Tolerance(1e-3))
    error, _ = dense.errors(evolution)
    assert error[Norm.ENERGY] < 3 * np.hypot(estimate.error, estimate.round_off)[Norm.ENERGY]
