"""Random oscillators with further terms, in random units, against tight runs of `solve_ivp`."""

from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from tmu_fem import AccuracyWarning, Impulse, Samples, WeakDerivative, solve_ode
from tmu_fem.volterra.panels import merge

TERMS = {
    "Duffing": lambda s, x, v: x**3,
    "Mathieu": lambda s, x, v: 0.4 * np.cos(2 * s) * x,
    "van der Pol": lambda s, x, v: (x * x - 1) * v,
    "pendulum": lambda s, x, v: 3 * np.sin(x),
    "drag": lambda s, x, v: 0.5 * v * np.abs(v),
    "gap": lambda s, x, v: 20 * np.maximum(x - 0.5, 0),
    "bilinear": lambda s, x, v: np.clip(x, -0.3, 0.3),
    "switch": lambda s, x, v: (s > 3.3) * x,
}


def random_case(seed):
    """Return x'' + cx' + kx + term = load, in the time s = rate (t − t0), with u = unit × x."""
    random = np.random.default_rng(seed)
    name = list(TERMS)[seed % len(TERMS)]
    rate, unit = 10 ** random.uniform(-2, 6), 10 ** random.uniform(-6, 6)
    spring, c = random.choice([0, 1, 1]), random.choice([0, 0, 0.1, 2, 30])
    length, t0 = random.uniform(4, 12), random.choice([0, -5, 100]) / rate
    force, (x0, v0) = unit * rate**2, random.uniform(-1.5, 1.5, 2)

    def scaled(t):
        return rate * (t - t0)

    def g(t, u, du):
        return force * TERMS[name](scaled(t), u / unit, du / (unit * rate))

    kind, times = random.integers(4), np.linspace(0, length, 12)
    values, kicks, stops = random.standard_normal(times.size), {}, [0, 3.3, length]
    if kind == 0:
        f, load = lambda s: np.cos(1.3 * s), lambda t: force * np.cos(1.3 * scaled(t))
    elif kind == 1:
        f, load = lambda s: np.interp(s, times, values), Samples(t0 + times / rate, force * values)
        stops += list(times)
    elif kind == 2:
        f, load = lambda s: 0.2, 0.2 * force + Impulse(t0 + 3.3 / rate, unit * rate)
        kicks = {3.3: 1.0}
    else:
        f, kicks = lambda s: -np.sin(s), {0: 1.0, 3.3: 1.0}
        load = WeakDerivative(lambda t: unit * rate * (np.cos(scaled(t)) + (scaled(t) > 3.3)))

    def slope(s, y):
        return y[1], f(s) - c * y[1] - spring * y[0] - TERMS[name](s, *y)

    options = {"mu": spring * rate**2, "damping": c * rate, "t0": t0, "T": t0 + length / rate}
    options |= {"u0": unit * x0, "v0": unit * rate * v0}
    mesh = {"tol": 10 ** random.uniform(-9, -3), "degree": 6}
    if random.random() < 0.3:
        mesh = {"cells": int(random.integers(1, 60)), "degree": int(random.choice([1, 3, 6]))}
    start, stops = [x0, v0], np.unique(stops)
    return SimpleNamespace(**locals())


def true_error(case, sol):
    """Integrate by Gauss's rule, between the nodes and the steps of the reference."""
    total, y, (points, weights) = 0.0, np.array(case.start), np.polynomial.legendre.leggauss(10)
    for a, b in pairwise(case.stops):
        y[1] += case.kicks.get(a, 0.0)
        tight = {"rtol": 3e-14, "atol": 1e-14, "dense_output": True}
        run = solve_ivp(case.slope, (a, b), y, "DOP853", **tight)
        edges = merge([run.t, np.clip(case.scaled(sol.nodes), a, b)])
        edges = edges[np.diff(edges, prepend=-1) > 1e-11]  # a jump's time is rounded
        s = (edges[:-1] + np.diff(edges) * (points[:, None] + 1) / 2).ravel()
        t = np.clip(case.t0 + s / case.rate, *sol.nodes[[0, -1]])
        x, v = run.sol(s) - [sol(t) / case.unit, sol.derivative(t) / (case.unit * case.rate)]
        total += weights @ (case.spring * x**2 + v**2).reshape(10, -1) @ np.diff(edges) / 2
        y = run.y[:, -1].copy()
    return case.unit * np.sqrt(total * case.rate)


@pytest.mark.parametrize("seed", range(16))
def test_the_error_is_honest(seed):
    case = random_case(seed)
    sol = solve_ode(case.load, extra=case.g, **case.options, **case.mesh)
    assert sol.converged and sol.error <= case.mesh.get("tol", np.inf) * sol.norm
    assert sol.error / 100 <= true_error(case, sol) <= 3 * sol.error
    assert np.linalg.norm(sol.cell_errors) == pytest.approx(sol.error)


def test_chaos_is_a_reported_miss_and_its_start_is_right():
    """Ueda's oscillator, whose errors grow like exp(t/10)."""

    def slope(t, y):
        return y[1], 7.5 * np.cos(t) - 0.05 * y[1] - y[0] ** 3

    options = {"mu": 0, "damping": 0.05, "u0": 3, "v0": 4, "T": 140, "tol": 1e-11, "degree": 10}
    with pytest.warns(AccuracyWarning, match=r"not met from t = \d+.*chaos"):
        sol = solve_ode(lambda t: 7.5 * np.cos(t), extra=lambda t, u, du: u**3, **options)
    t = np.linspace(0, 140, 4001)
    errors = solve_ivp(slope, (0, 140), [3, 4], "DOP853", t, rtol=3e-14, atol=1e-15).y[1]
    errors -= sol.derivative(t)
    assert not sol.converged and np.sqrt(140 * np.mean(errors**2)) <= 3 * sol.error
    assert np.abs(errors[t < 20]).max() < 1e-8
