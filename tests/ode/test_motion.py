"""The tolerance is relative to the motion, and a hopeless one is given up early."""

import math
import warnings

import numpy as np
import pytest

from tests.support.oracles import composite_gauss
from tmu_fem import AccuracyWarning, Piecewise, Ricker, solve_ode


def drawn(seed):
    """Return a sine on an offset or a drift: the load, the options, and u and u' in two parts."""
    rng = np.random.default_rng(seed)
    T, size = 10 ** rng.uniform(-3, 3), 10 ** rng.uniform(-6, 6)
    rate, phase = rng.uniform(4, 60) / T, rng.uniform(0, 6)
    large = size * rng.choice([1e2, 1e4, 1e6, -1e6])
    if seed % 2:
        omega, offset, drift = 10 ** rng.uniform(0, 3) / T, large, 0.0
        c = 2 * omega * rng.choice([0, 0.02, 1, 30])
    else:
        omega, offset, drift = rng.choice([0, 1e-4, 0.3]) / T, large * rng.random(), large * rate
        c = rng.choice([0, 0.1, 100]) / T

    def small(t):
        return size * np.sin(rate * t + phase), size * rate * np.cos(rate * t + phase)

    def load(t):
        u, du = small(t)
        return (omega**2 - rate**2) * u + c * (du + drift) + omega**2 * (offset + drift * t)

    u0, v0 = small(0.0)
    options = {"mu": omega**2, "damping": c, "T": T, "u0": offset + u0, "v0": drift + v0}
    return load, options, small, (offset, drift)


def error_of_motion(seed, tol, degree):
    load, options, small, (offset, drift) = drawn(seed)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        sol = solve_ode(load, tol=tol, degree=degree, **options)
    assert bool(said) != sol.converged
    t, w = composite_gauss(sol.nodes, degree + 4)
    (u, du), mu = small(t), options["mu"]
    miss = (sol.derivative(t) - drift - du) ** 2 + mu * (sol(t) - offset - drift * t - u) ** 2
    return np.sqrt(w @ miss / (w @ (du**2 + mu * u**2))), sol


@pytest.mark.parametrize("seed", range(24))
def test_a_small_motion_is_right_to_its_own_size(seed):
    tol, degree = [(1e-2, 1), (1e-4, 3), (1e-7, 6), (1e-10, 6)][seed // 2 % 4]
    error, sol = error_of_motion(seed, tol, degree)
    assert error <= 3 * tol or not sol.converged
    assert sol.converged or tol < 1e-7
    assert sol.nodes.size < 20_000


def test_a_small_step_and_a_small_pulse_on_a_large_load():
    def small(t):
        return (t > 0.37) + Ricker(20, 0.7)(t)

    options, t = {"mu": 400, "T": 1, "degree": 4}, np.linspace(0, 1, 200)
    alone = solve_ode(Piecewise(small, [0.37]), tol=1e-9, **options)(t)
    sol = solve_ode(lambda t: 1e6 + small(t), u0=2500, tol=1e-6, **options)
    assert sol.converged and sol.norm == pytest.approx(20 * 2500, rel=1e-5)
    assert sol(t) - 2500 == pytest.approx(alone, abs=3e-6 * abs(alone).max())


@pytest.mark.parametrize("c", [0, 0.3, 2, 1e5])
@pytest.mark.parametrize(("mu", "v0"), [(0, 0), (0, 7.1), (1, 0), (3e9, 0), (1e-20, 7.1)])
def test_rest_and_pure_drift_end_at_once(mu, v0, c):
    for load in (mu * 1e6 / 3 + c * v0, lambda t: mu * (1e6 / 3 + v0 * t) + c * v0):
        sol = solve_ode(load, mu=mu, damping=c, T=77, u0=1e6 / 3, v0=v0, tol=1e-10)
        assert sol.converged and sol.nodes.size <= 9
        assert sol(77) == pytest.approx(1e6 / 3 + 77 * v0, rel=1e-13)


def test_a_motion_that_drowns_in_round_off_is_reported():
    with pytest.warns(AccuracyWarning, match=r"double precision.*motion that is 1.0e-09 of"):
        sol = solve_ode(1e9, mu=1, T=20, u0=1e9 + 1, tol=1e-8, degree=6)
    assert not sol.converged and sol.nodes.size < 200
    assert sol(20) - 1e9 == pytest.approx(np.cos(20), abs=1e-5)


@pytest.mark.parametrize(
    ("load", "options"),
    [(0, {"u0": 1}), (1, {"degree": 8}), (Ricker(0.2), {"degree": 3, "damping": 1e-8})],
)
def test_billions_of_free_periods_are_given_up(load, options):
    with pytest.warns(AccuracyWarning, match=r"1.6e\+09 periods up to T"):
        sol = solve_ode(load, mu=1, T=1e10, tol=1e-3, **options)
    assert not sol.converged and sol.nodes.size < 100_000


def test_a_ringing_that_dies_out_is_resolved_however_long_T_is():
    sol = solve_ode(0, mu=1, damping=0.002, T=1e10, u0=1, tol=1e-5, degree=4)
    t, omega = np.linspace(0, 3000, 50), np.sqrt(1 - 1e-6)
    exact = np.exp(-t / 1000) * (np.cos(omega * t) + np.sin(omega * t) / (1000 * omega))
    assert sol.converged and sol(t) == pytest.approx(exact, abs=1e-4)


def test_billions_of_periods_in_the_load_are_refused_after_little_work():
    calls = []
    with pytest.raises(ValueError, match=r"too many periods up to T = 1e\+10"):
        solve_ode(lambda t: calls.append(np.size(t)) or np.sin(t), mu=4, T=1e10, cells=5)
    assert sum(calls) < 1e6
    with pytest.warns(AccuracyWarning, match="too many periods"):
        solve_ode(lambda t: 1e6 + math.sin(t), mu=4, T=1e10, u0=2.5e5, cells=5)
