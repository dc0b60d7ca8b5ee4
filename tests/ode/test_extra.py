"""Further terms against closed forms, and how they fail. Also runs as a script under mpiexec."""

import math

from mpi4py import MPI

import numpy as np
import pytest
from scipy import special

from tmu_fem import AccuracyWarning, Impulse, Piecewise, Samples, WeakDerivative, solve_ode
from tmu_fem.ode.extra import march

comm = MPI.COMM_WORLD
FINE = {"tol": 1e-8, "degree": 8}


def cubic(t, u, du):
    return u**3


def distance(sol, mu, u, du):
    l2, h1 = sol.error_norms(u, du)
    return math.hypot(math.sqrt(mu) * l2, h1)


def test_duffing_is_jacobis_cn():
    def cn(t):
        return special.ellipj(math.sqrt(2) * t, 0.25)[1]

    def slope(t):
        return -math.sqrt(2) * np.prod(special.ellipj(math.sqrt(2) * t, 0.25)[::2], axis=0)

    for mesh in (FINE, {"cells": 1}, {"nodes": [0, 1, 4, 10], "degree": 16}):
        sol = solve_ode(0, mu=1, extra=cubic, T=10, u0=1, **mesh)
        assert sol.converged and sol.error == pytest.approx(distance(sol, 1, cn, slope), rel=0.05)


def test_a_vibration_on_a_static_offset_is_right_to_its_own_size():
    sol = solve_ode(
        1e6, mu=1, extra=lambda t, u, du: (u - 1e6) ** 3, T=10, u0=1e6 + 1, tol=1e-6, degree=6
    )
    assert sol(10) - 1e6 == pytest.approx(special.ellipj(math.sqrt(200), 0.25)[1], abs=1e-6)
    assert solve_ode(2, mu=1, extra=cubic, T=10, u0=1, **FINE)(10) == pytest.approx(1, abs=1e-12)
    assert solve_ode(0, mu=1, extra=cubic, T=10, **FINE).norm == 0


@pytest.mark.parametrize(
    ("f", "tol"),
    [
        (lambda t: abs(t - 0.7) ** -0.5, 1e-6),
        (WeakDerivative(lambda t: t**-0.3), 1e-4),
        (Impulse(0) + Impulse(1, -3) + Impulse(2) + Samples([0.5, 0.6, 1.5], [1, 9, -4]), 1e-8),
    ],
    ids=["singular", "weak", "impulses and a record"],
)
def test_a_linear_term_is_a_spring_and_a_damper(f, tol):
    options = {"T": 2, "u0": 0.1, "degree": 6}
    sol = solve_ode(f, mu=30, extra=lambda t, u, du: 10 * u + du, tol=tol, **options)
    linear = solve_ode(f, mu=40, damping=1, nodes=sol.nodes, **options)
    t = np.linspace(0, 2, 41)
    assert sol.converged and sol(t) == pytest.approx(linear(t), abs=tol * sol.norm)


@pytest.mark.parametrize(("mu", "c"), [(1e12, 1e5), (1e12, 2e6), (1e12, 1e9), (0, 1e9)])
def test_the_work_does_not_grow_with_the_linear_part(mu, c):
    """u = sin 3t, with a cubic term as strong as the linear ones."""
    calls, k = [], mu + c

    def f(t):
        return (mu - 9) * np.sin(3 * t) + 3 * c * np.cos(3 * t) + k * np.sin(3 * t) ** 3

    def g(t, u, du):
        calls.append(t.size)
        return k * u**3

    sol = solve_ode(f, mu=mu, damping=c, extra=g, T=1, v0=3, **FINE)
    assert distance(sol, mu, lambda t: np.sin(3 * t), lambda t: 3 * np.cos(3 * t)) <= 3 * sol.error
    assert sol.converged and len(calls) < 1000


def test_dry_friction_is_right_while_it_slides_and_refused_when_it_sticks():
    """Each half period takes 0.24 from the amplitude, so it sticks at t = 4π."""
    options = {"mu": 1, "u0": 1, "tol": 1e-6, "degree": 6}
    options["extra"] = lambda t, u, du: 0.12 * np.sign(du)
    sol = solve_ode(0, T=12, **options)
    assert sol(np.pi * np.arange(4)) == pytest.approx([1, -0.76, 0.52, -0.28], abs=1e-6)
    with pytest.raises(ValueError, match=r"cannot converge at t = 12\.56.*tanh"):
        solve_ode(0, T=20, **options)
    with pytest.raises(ValueError, match="cannot converge.*tanh"):
        solve_ode(0.1, T=20, **options | {"u0": 0})
    options["extra"] = lambda t, u, du: 0.12 * np.tanh(du / 1e-6)
    assert solve_ode(0, T=20, **options)(20) == pytest.approx(0.04, abs=1e-5)


def test_a_stop_that_is_barely_touched_is_not_stepped_over():
    """The contact lasts 1/700 of a period, and is half a swing about the stop's own rest point."""
    gap, k = 1 - 1e-5, 1e5
    speed, rate = math.sqrt(1 - gap**2), math.sqrt(1 + k)
    contact = 2 * math.atan2(speed / rate, gap / (1 + k)) / rate
    delay = contact - 2 * math.acos(gap)
    sol = solve_ode(0, mu=1, extra=lambda t, u, du: k * np.maximum(u - gap, 0), T=6, v0=1, **FINE)
    assert abs(delay) > 1e-3 and sol(6) == pytest.approx(np.sin(6 - delay), abs=1e-7)


def test_single_precision_is_a_quick_miss():
    with pytest.warns(AccuracyWarning, match="rounding"):
        sol = solve_ode(0, mu=1, extra=lambda t, u, du: np.float32(u**3), T=10, u0=1, **FINE)
    assert sol(10) == pytest.approx(special.ellipj(math.sqrt(200), 0.25)[1], abs=3 * sol.error)


def test_a_short_pulse_in_the_term_is_announced_in_the_load():
    def pulse(t, u, du):
        return 1e6 * ((t > 0.3) & (t < 0.300001)) * du

    sol = solve_ode(Piecewise(0, [0.3, 0.300001]), mu=0, extra=pulse, T=1, v0=1, **FINE)
    assert sol.derivative(1) == pytest.approx(np.exp(-1), rel=1e-7)


def test_rounding_that_decides_the_motion_is_a_miss():
    """An upright pendulum. On a given mesh too."""
    for mesh in (FINE, {"cells": 50, "degree": 8}):
        with pytest.warns(AccuracyWarning, match="growth of errors"):
            sol = solve_ode(0, mu=0, extra=lambda t, u, du: np.sin(u), T=50, u0=np.pi, **mesh)
        assert not sol.converged and sol.error > 1e-3 * sol.norm


@pytest.mark.parametrize(
    ("g", "message"),
    [
        (lambda t, u, du: -u - 2 * u**3, "blows up.* at t = 1,"),  # u = 1/(1 − t)
        (lambda t, u, du: -(1 + 300**2) * u, r"blows up.* by t = 1$"),
        (lambda t, u, du: u / (t - 0.5), r"infinite, at t = 0\.5,"),
        (lambda t, u, du: np.sqrt(0.25 - t) * u, r"NaN at t = 0\.25,"),
        (lambda t, u, du: u / 0, "infinite, at t = 0,"),
        (lambda t, u, du: 1j * u, "complex"),
        (lambda t, u, du: u[:3], r"got shape \(3,\)"),
        (lambda t, u, du: u.sum(), r"got shape \(\)"),
        (lambda t, u, du: None, "array of numbers, got None"),
        (lambda t, u, du: u * t.max(), "each entry"),
        (3.0, "must be a function"),
    ],
)
def test_what_cannot_be_solved_is_refused_with_its_cause(g, message):
    with pytest.raises(ValueError, match=message):
        solve_ode(0, mu=1, extra=g, T=2, u0=1, v0=1, cells=4)


def test_endless_work_is_refused_early(monkeypatch):
    monkeypatch.setattr(march, "_PATIENCE", 500)
    with pytest.raises(ValueError, match=r"cannot reach T: at t = 0\.000"):
        solve_ode(0, mu=1e12, extra=lambda t, u, du: 1e12 * u**3, T=100, u0=1, tol=1e-3)
    record = Samples(np.arange(600_000.0), np.ones(600_000))
    with pytest.raises(ValueError, match="599,999 samples"):
        solve_ode(record, mu=1, extra=cubic, T=599_999, cells=1)


def test_an_exception_passes_through_with_its_time():
    with pytest.raises(TypeError) as caught:
        solve_ode(0, mu=1, extra=lambda t, u, du: math.sin(u), T=1, cells=4)
    assert "must take arrays, near t = " in caught.value.__notes__[0]


@pytest.mark.parametrize("ranks", [2, 3])
def test_the_same_on_several_ranks(script, ranks):
    script(__file__, ranks=ranks)


if __name__ == "__main__":
    test_duffing_is_jacobis_cn()
    test_rounding_that_decides_the_motion_is_a_miss()
    test_an_exception_passes_through_with_its_time()
    for odd, usual, message in [
        (lambda t, u, du: -u - 2 * u**3, lambda t, u, du: -u - 2 * u**3, "blows up.* at t = 1,"),
        (lambda t, u, du: u**2, cubic, "extra must be the same"),
        (None, cubic, "extra must be the same"),
        (lambda t, u, du: u[:1], cubic, "got shape"),
        ("u^3", cubic, "must be a function"),
    ]:
        g = odd if comm.rank == comm.size - 1 else usual
        test_what_cannot_be_solved_is_refused_with_its_cause(g, message)
