"""`solve_ode` against reference values, closed forms and a dense projection."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.support.oracles import projection, step_response
from tmu_fem import (
    Impulse,
    Piecewise,
    WeakDerivative,
    solve_ode,
)
from tmu_fem.cli import example

CASES = json.loads((Path(__file__).parents[1] / "data/oscillator_cases.json").read_text())
LOADS = {
    "resonance": lambda t: np.cos(20 * t),
    "mu = 0": lambda t: 6 * t,
    "initial data, uneven mesh": 0,
    "constant load, mu=1e+12": lambda t: 1e12 + 0 * t,
    "short pulse, not announced": lambda t: np.where((t > 1.0) & (t < 1.05), 20.0, 0.0),
    "very short pulse, announced": Piecewise(
        lambda t: np.where((t > 0.6) & (t < 0.600001), 1e6, 0.0), [0.6, 0.600001]
    ),
    "impulse inside a cell": Impulse(0.37, 2.0),
    "singular at the start": lambda t: 0.75 * t**-0.5 + 100 * t**1.5,
    "weak derivative": WeakDerivative(lambda t: 0.75 * t**-0.25) + (lambda t: 4 * t**0.75),
    "the paper's load, degree 3, graded mesh": example.load(1e5),
}


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_reference_case(case):
    options = {key: case[key] for key in ("mu", "nodes", "degree", "u0", "v0") if key in case}
    sol = solve_ode(LOADS[case["name"]], **options)
    size = np.abs(case["u_h"]).max()
    assert sol(case["times"]) == pytest.approx(case["u_h"], abs=1e-12 * size, rel=0)
    assert sol.error == pytest.approx(case["error"], rel=1e-5)


@pytest.mark.parametrize("seed", range(20))
def test_best_approximation_and_linearity(seed):
    rng = np.random.default_rng(seed)
    degree, omega = int(rng.choice([1, 2, 3, 4, 10])), 10 ** rng.uniform(-2, 2.3)
    nodes = rng.uniform(-2, 2) + np.cumsum(np.append(0, rng.uniform(0.01, 0.5, rng.integers(1, 7))))
    k, start = rng.uniform(1, 20), rng.uniform(nodes[0], nodes[-1])
    a, b = rng.standard_normal(2)
    options = {"mu": omega**2, "nodes": nodes, "degree": degree}
    u0, v0 = np.sin(k * nodes[0]), k * np.cos(k * nodes[0])
    smooth = Piecewise(lambda t: (omega**2 - k**2) * np.sin(k * t), [])
    step = Piecewise(lambda t: t > start, [])

    sol = solve_ode(a * smooth - step * b, u0=a * u0, v0=a * v0, **options)
    response, slope = step_response(omega, start)
    best, error = projection(
        lambda t: a * np.sin(k * t) - b * response(t),
        lambda t: a * k * np.cos(k * t) - b * slope(t),
        omega**2,
        nodes,
        degree,
        kinks=[start],
    )
    t = np.linspace(nodes[0], nodes[-1], 50)
    assert sol(t) == pytest.approx(best(t), abs=1e-11)
    assert sol.error == pytest.approx(error, rel=1e-8, abs=1e-11)
    assert np.linalg.norm(sol.cell_errors) == pytest.approx(sol.error)
    parts = solve_ode(smooth, u0=u0, v0=v0, **options), solve_ode(step, **options)
    assert sol(t) == pytest.approx(a * parts[0](t) - b * parts[1](t), abs=1e-12)


@pytest.mark.parametrize(
    "nodes",
    [
        np.append(1 - 0.5 ** np.arange(53), 1),
        np.append(0, 0.5 ** np.arange(200.0)[::-1]),
        np.unique([0.5 + sign * 0.5**k for sign in (-1, 0, 1) for k in range(1, 52)]),
    ],
)
def test_meshes_graded_to_the_last_bit(nodes):
    sol = solve_ode(lambda t: 11 + 9 * t * (t + 1), mu=9, nodes=nodes, degree=4, u0=1, v0=1)
    assert sol(nodes) == pytest.approx(nodes**2 + nodes + 1, abs=1e-13)
    assert sol.error < 1e-13


@pytest.mark.parametrize("mu", [1e12, 1e20, 1e60])
def test_huge_mu_leaves_no_spurious_oscillation(mu):
    sol = solve_ode(lambda t: mu + 0 * t, mu=mu, T=3, cells=7, degree=2, u0=1)
    assert sol([0.4, 3]) == pytest.approx(1, abs=1e-14)
    assert sol.error < 1e-14 * sol.norm


def test_a_million_cells_are_not_spoilt_by_round_off():
    sol = solve_ode(
        lambda t: (2 + 91 * t**2) * np.sin(3 * t) + 12 * t * np.cos(3 * t), mu=100, T=1, cells=10**6
    )
    assert abs(sol(sol.nodes) - sol.nodes**2 * np.sin(3 * sol.nodes)).max() < 2e-12


@pytest.mark.parametrize("power", [0.55, 0.6, 0.9])
def test_error_counts_what_double_precision_cannot_sample(power):
    """For μ = 0 and one linear cell, the error is the standard deviation of u'."""
    exact = np.sqrt(power**2 / (2 * power - 1) - 1)
    strong = solve_ode(lambda t: power * (power - 1) * (1 - t) ** (power - 2), mu=0, T=1, cells=1)
    weak = solve_ode(WeakDerivative(lambda t: power * (t - 1) ** (power - 1)), mu=0, nodes=[1, 2])
    assert (strong.error, weak.error) == pytest.approx((exact, exact), rel=1e-4)


@pytest.mark.parametrize("degree", [1, 10])
@pytest.mark.parametrize(("kind", "power"), [("end", 0.6), ("weak", 0.6), ("load", 1.05)])
def test_error_is_true_on_cells_as_small_as_the_floats_allow(kind, power, degree):
    """For μ = 0, u_h' is the projection of u' = distance^(power − 1), a closed form."""
    distances = np.append(0, 0.5 ** np.arange(42.0)[::-1])
    b, n = power - 1, np.arange(degree)
    means = np.cumprod(np.append(1, b - n[:-1]) / (b + n + 1))
    exact = np.sqrt((1 / (2 * b + 1) - (2 * n + 1) @ means**2) * distances[1] ** (2 * b + 1))
    f = {
        "end": lambda t: b * (1 - t) ** (b - 1),
        "weak": WeakDerivative(lambda t: (t - 1) ** b),
        "load": lambda t: b * (t - 1) ** (b - 1),
    }[kind]
    nodes, cell = (1 - distances[::-1], -1) if kind == "end" else (1 + distances, 0)
    sol = solve_ode(f, mu=0, nodes=nodes, degree=degree)
    assert sol.cell_errors[cell] == pytest.approx(exact, rel=5e-3, abs=0)


@pytest.mark.parametrize("mu", [1e12, 1e20])
def test_a_small_cell_does_not_kick_a_stiff_oscillator(mu):
    sol = solve_ode(mu, mu=mu, nodes=[0.1, 0.37, 0.37 + mu**-0.5, 1], degree=2, u0=1)
    assert sol.error < 1e-14 * sol.norm
