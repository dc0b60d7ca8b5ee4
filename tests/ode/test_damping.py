"""The damped oscillator: reference values, the operator T by its definition, and thin layers."""

import json
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from scipy import linalg, signal

from tests.support.by_hand import solve_by_hand
from tests.support.meshes import shuffled_mesh
from tests.support.oracles import composite_gauss, projection
from tmu_fem import AccuracyWarning, Impulse, Samples, WeakDerivative, solve_ode, transform
from tmu_fem.cli import example

CASES = json.loads((Path(__file__).parents[1] / "data/damped_cases.json").read_text())
LOADS = {
    "resonance, 2% damping": lambda t: np.cos(20 * t),
    "critical, initial data": 0,
    "just past critical, an impulse": Impulse(0.37, 2.0),
    "creep": lambda t: 1e6 + 0 * t,
    "mu = 0": 1,
    "exp(cT) overflows": lambda t: 1e4 * np.cos(0.1 * t),
    "the paper's solution": lambda t: example.load(1000)(t) + 5 * example.du(t),
    "weak derivative": WeakDerivative(lambda t: 0.75 * t**-0.25)
    + (lambda t: 4 * t**0.75 + 1.125 * t**-0.25),
}
REGIMES = [(400, 0.8), (100, 20 - 1e-9), (100, 20), (100, 20 + 1e-9), (9, 50), (0, 30), (0, 0.1)]
NODES = np.array([0, 0.1, 0.55, 0.6, 1.3])


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_reference_case(case):
    names = "mu", "damping", "nodes", "degree", "u0", "v0"
    sol = solve_ode(LOADS[case["name"]], **{key: case[key] for key in names if key in case})
    size = np.abs(case["u_h"]).max()
    assert sol(case["times"]) == pytest.approx(case["u_h"], abs=1e-12 * size, rel=0)
    assert sol.error == pytest.approx(case["error"], rel=1e-9)


@pytest.mark.parametrize(("mu", "c"), [*REGIMES, (1, 5e3), (1e4, 1e12), (0, 1e12), (1e8, 2e4)])
def test_the_solution_is_the_best_approximation(mu, c):
    def u(t):
        return np.sin(7 * t + 1)

    def du(t):
        return 7 * np.cos(7 * t + 1)

    def f(t):
        return (mu - 49) * u(t) + c * du(t)

    best, error = projection(u, du, mu, NODES, 3)
    t, options = np.linspace(0, 1.3, 30), {"mu": mu, "damping": c, "nodes": NODES, "degree": 3}
    weak = WeakDerivative(du) + (lambda t: mu * u(t) + c * du(t))
    for load, v0 in ((f, du(0)), (weak, 0)):
        sol = solve_ode(load, u0=u(0), v0=v0, **options)
        assert sol(t) == pytest.approx(best(t), abs=1e-12)
        assert sol.error == pytest.approx(error, rel=1e-11)


def by_definition(w, mu, c, t):
    """Return Tw(t) = ∫ g'(s − t) w'(s) + μ g(s − t) w(s) ds, with g from the matrix exponential."""
    s, weights = composite_gauss(np.append(t, NODES[t < NODES]), 24)
    g, dg = linalg.expm(np.multiply.outer(s - t, [[0, 1], [-mu, -c]]))[:, :, 1].T
    return weights @ (dg * w.derivative(s) + mu * g * w(s))


@pytest.mark.parametrize(("mu", "c"), REGIMES)
def test_the_defining_identity_and_the_bound_with_t_by_its_definition(mu, c):
    w = solve_ode(lambda t: np.sin(9 * t), mu=3, nodes=NODES, degree=3, v0=1)
    t, weights = composite_gauss(NODES, 20)
    Tw = np.array([by_definition(w, mu, c, time) for time in t])
    ours = transform(w, mu, damping=c)
    assert ours(t) == pytest.approx(Tw, abs=1e-13)

    # For u = t² + t³, b(u, Tw) is ⟨u'' + cu' + μu, Tw⟩, and also −⟨u', (Tw)'⟩ + ⟨cu' + μu, Tw⟩.
    u, du = t**2 + t**3, 2 * t + 3 * t**2
    product = weights @ (du * w.derivative(t) + mu * u * w(t))
    assert weights @ ((2 + 6 * t + c * du + mu * u) * Tw) == pytest.approx(product, rel=1e-11)
    weak_form = weights @ ((c * du + mu * u) * Tw - du * ours.derivative(t))
    assert weak_form == pytest.approx(product, rel=1e-11)

    # ‖Tw‖ ≤ (T/√2)‖w‖, and so ‖u_h‖ ≤ (T/√2)‖f‖. The load Tw is the worst one for w.
    bound = NODES[-1] / np.sqrt(2)
    norm_w = np.sqrt(weights @ (w.derivative(t) ** 2 + mu * w(t) ** 2))
    norm_f = np.sqrt(weights @ Tw**2)
    assert norm_f <= bound * norm_w
    sol = solve_ode(ours, mu=mu, damping=c, nodes=NODES, degree=3)
    assert norm_f**2 / norm_w * (1 - 1e-12) <= sol.norm <= bound * norm_f


def test_the_transform_keeps_its_digits_under_heavy_damping():
    w, t = solve_ode(2, mu=0, T=1, cells=3, degree=2), np.linspace(0, 0.9, 5)  # w = t²
    expected = 5 * (1 - t**3) / 3 + 2 * t  # g → 1/c, and g' → δ/c
    assert 1e14 * transform(w, 5, damping=1e14)(t) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(("mu", "c"), [(4.1**2, 0), (4.1**2, 8.2), (3.4**2, 6.9), (0, 4.1)])
def test_a_rough_function_of_high_degree_loses_no_digits(mu, c):
    w = solve_ode(lambda t: 27**2 * np.cos(27 * t + 1), mu=0, T=2, cells=1, degree=20)
    s, weights = composite_gauss([0, 1, 2])
    g, dg = linalg.expm(np.multiply.outer(s, [[0, 1], [-mu, -c]]))[:, :, 1].T
    expected = weights @ (dg * w.derivative(s) + mu * g * w(s))
    assert transform(w, mu, damping=c)(0) == pytest.approx(expected, rel=1e-11)
    sol = solve_ode(w.function, mu=mu, damping=c, T=2, cells=1, degree=20)
    sampled = solve_ode(w, mu=mu, damping=c, T=2, cells=1, degree=20)
    assert sol(s) == pytest.approx(sampled(s), rel=0, abs=1e-12 * sampled.norm)


@pytest.mark.parametrize("c", [3e3, 1e7, 1e12])
def test_refinement_finds_the_layers(c):
    def du(t):
        return np.exp(-c * t) + 2 * (t > 0.25) * np.exp(-c * np.abs(t - 0.25))

    sol = solve_ode(Impulse(0.25, 2), mu=0, damping=c, v0=1, T=1, tol=1e-5, degree=5)
    assert sol.converged and sol.nodes.size < 200
    assert sol.norm == pytest.approx(np.sqrt(2.5 / c), rel=1e-9)
    assert sol([0.2, 1]) == pytest.approx([1 / c, 3 / c], rel=0, abs=1e-14 * sol.norm)
    t = np.add.outer([0, 0.25], np.array([0.3, 1, 4]) / c)
    assert sol.derivative(t) == pytest.approx(du(t), abs=1e-4)


@pytest.mark.parametrize("c", [1, 1e6, 1e12])
def test_the_error_is_true_for_a_singular_solution(c):
    def u(t):
        return abs(t - 0.4) ** 0.75

    def du(t):
        return 0.75 * np.sign(t - 0.4) * abs(t - 0.4) ** -0.25

    f = WeakDerivative(du) + (lambda t: c * du(t) + u(t))
    sol = solve_ode(f, mu=1, damping=c, u0=u(0), T=1, tol=2e-3, degree=3)
    assert sol.error == pytest.approx(np.hypot(*sol.error_norms(u, du)), rel=1e-6)
    with pytest.warns(AccuracyWarning, match="singular at t = 0.4, where double precision"):
        solve_ode(f, mu=1, damping=1e20, T=1, cells=4)


@pytest.mark.parametrize(("period", "ratio"), [(2, 0.02), (0.5, 0.05), (0.03, 1), (0.1, 30)])
def test_a_record_against_lsim(period, ratio):
    t, omega = np.arange(400) * 0.02, 2 * np.pi / period
    values = np.random.default_rng(0).standard_normal(t.size)
    mu, c = omega**2, 2 * ratio * omega
    exact = signal.lsim(([1], [1, c, mu]), values, t)[1]
    sol = solve_ode(Samples(t, values), mu=mu, damping=c, T=t[-1], tol=1e-9, degree=6)
    assert sol(t) == pytest.approx(exact, abs=1e-8 * np.abs(exact).max())


def test_the_forms_take_a_constant():
    V = fem.functionspace(shuffled_mesh(NODES, MPI.COMM_SELF), ("Lagrange", 4))
    f, c = Impulse(0.3) + np.exp, fem.Constant(V.mesh, 7.0)
    u = solve_by_hand(V, f, 50, 0, u0=0.5, v0=2, damping=c)
    t = V.tabulate_dof_coordinates()[:, 0]
    for damping in (c, 7):
        sol = solve_ode(f, mu=50, damping=damping, nodes=NODES, degree=4, u0=0.5, v0=2)
        assert u.x.array == pytest.approx(sol(t), abs=1e-12)
    assert transform(u, 50, damping=c)(t) == pytest.approx(transform(sol, 50, damping=7)(t))


@pytest.mark.parametrize(
    ("c", "message"), [(-1, ">= 0"), (np.nan, "finite"), (1j, "a real number"), ("2", "a real")]
)
def test_bad_damping_is_named(c, message):
    with pytest.raises(ValueError, match=f"damping must be {message}"):
        solve_ode(1, mu=1, damping=c, T=1, cells=2)
    with pytest.raises(ValueError, match=f"damping must be {message}"):
        transform(solve_ode(1, mu=1, T=1, cells=2), 1, damping=c)
