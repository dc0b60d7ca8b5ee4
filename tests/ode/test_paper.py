"""Every statement of the paper, and its table."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh

from tests.support.oracles import composite_gauss, rate
from tmu_fem import bilinear_form, linear_form, solve_ode, transform
from tmu_fem.cli import example

T, CELLS = 1.5, 5
NODES = np.linspace(0, T, CELLS + 1)
MUS = [0.0, 1.0, 40.0, 2500.0]
REFERENCE = np.loadtxt(
    Path(__file__).parents[1] / "data/paper_example.csv", delimiter=",", skiprows=1
)


class Hat:
    """A random piecewise linear function that vanishes at 0, for NumPy and for DOLFINx."""

    def __init__(self, V, seed):
        self.values = np.append(0, np.random.default_rng(seed).standard_normal(CELLS))
        self.function = fem.Function(V)
        self.function.interpolate(lambda x: self(x[0]))

    def __call__(self, t):
        return np.interp(t, NODES, self.values)

    def slope(self, t):
        return (np.diff(self.values) / np.diff(NODES))[np.searchsorted(NODES, t) - 1]

    def transformed(self, mu, t):
        """Return the complex operator at t, by quadrature of its definition."""
        s, weights = composite_gauss(np.append(t, NODES[t < NODES]))
        omega = np.sqrt(mu)
        return (
            1j * weights @ (np.exp(1j * omega * (t - s)) * (omega * self(s) - 1j * self.slope(s)))
        )


@pytest.fixture(scope="module")
def V():
    return fem.functionspace(mesh.create_interval(MPI.COMM_SELF, CELLS, [0, T]), ("Lagrange", 1))


@pytest.mark.parametrize("mu", MUS)
def test_transform_is_the_real_part_of_the_complex_operator(V, mu):
    w, times = Hat(V, 0), np.array([0.9, 0.0, 0.3, 1.49, 0.3])
    expected = np.array([w.transformed(mu, t) for t in times])
    Tw = transform(w.function, mu)
    assert Tw.complex(times) == pytest.approx(expected, abs=1e-12)
    assert Tw(times) == pytest.approx(expected.real, abs=1e-12)
    assert Tw(T) == 0


def test_transform_for_mu_zero(V):
    w, t = Hat(V, 1), np.linspace(0.01, T, 13)
    assert transform(w.function, 0)(t) == pytest.approx(w(T) - w(t), abs=1e-14)
    assert transform(w.function, 0).derivative(t) == pytest.approx(-w.slope(t), abs=1e-13)


@pytest.mark.parametrize("mu", MUS)
def test_wave_form_with_transformed_test_function_is_the_inner_product(V, mu):
    u, w, omega = Hat(V, 2), Hat(V, 3), np.sqrt(mu)
    t, weights = composite_gauss(NODES)
    z = np.array([w.transformed(mu, s) for s in t])
    v, dv = z.real, -w.slope(t) - omega * z.imag
    b = weights @ (-u.slope(t) * dv + mu * u(t) * v)
    inner = weights @ (u.slope(t) * w.slope(t) + mu * u(t) * w(t))
    assert b == pytest.approx(inner, rel=1e-11)
    A = fem.assemble_matrix(fem.form(bilinear_form(V, mu))).to_dense()
    assert w.function.x.array @ A @ u.function.x.array == pytest.approx(b, rel=1e-11)
    assert transform(w.function, mu).derivative(t) == pytest.approx(dv, abs=1e-10)


@pytest.mark.parametrize("mu", MUS)
def test_linear_form_is_the_load_against_the_transform(V, mu):
    w = Hat(V, 4)
    t, weights = composite_gauss(NODES)
    expected = weights @ (np.exp(t) * [w.transformed(mu, s).real for s in t])
    b = fem.assemble_vector(fem.form(linear_form(V, np.exp, mu))).array
    assert b @ w.function.x.array == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("mu", MUS)
def test_bound_on_the_transform(V, mu):
    t, weights = composite_gauss(NODES)
    for w in (Hat(V, seed) for seed in range(5)):
        size = np.sqrt(weights @ transform(w.function, mu).derivative(t) ** 2)
        norm = np.sqrt(weights @ (w.slope(t) ** 2 + mu * w(t) ** 2))
        assert size <= (1 + T * np.sqrt(mu / 2)) * norm * (1 + 1e-14)


@pytest.mark.parametrize("mu", [*MUS, 1e6])
def test_stability_bound_holds_and_is_nearly_sharp_at_resonance(mu):
    omega = np.sqrt(mu)
    t, weights = composite_gauss(np.linspace(0, T, 200))
    bound = T / np.sqrt(2) * np.sqrt(weights @ np.cos(omega * t) ** 2)
    for cells in (3, 2000):
        sol = solve_ode(lambda t: np.cos(omega * t), mu=mu, T=T, cells=cells, degree=2)
        assert sol.norm <= bound
    assert sol.norm > bound / 2


@pytest.mark.parametrize("mu", example.MUS)
def test_example_meets_the_reference_values(mu):
    for _, cells, l2, h1, gauss, middle, end in REFERENCE[REFERENCE[:, 0] == mu]:
        sol = solve_ode(example.load(mu), mu=mu, T=1, cells=cells)
        assert sol([0.5, 1]) == pytest.approx([middle, end], rel=1e-8)
        assert sol.error_norms(example.u, example.du) == pytest.approx((l2, h1), rel=1e-8)
        by_rule = sol.error_norms(example.u, example.du, gauss_points=5)
        assert by_rule.h1 == pytest.approx(gauss, rel=1e-8)
        assert sol.error == pytest.approx(np.sqrt(h1**2 + mu * l2**2), rel=1e-6)


@pytest.mark.parametrize("mu", example.MUS)
def test_example_converges_at_the_rate_one_quarter(mu):
    errors = [solve_ode(example.load(mu), mu=mu, T=1, cells=n).error for n in (8192, 16384)]
    assert rate(errors) == pytest.approx(0.25, abs=0.01)


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("mu", [1.0, 1e3, 1e10])
def test_smooth_solutions_converge_at_the_optimal_rates(degree, mu):
    def f(t):
        return (mu - 16) * np.sin(4 * t)

    runs = [solve_ode(f, mu=mu, T=1, cells=n, degree=degree, v0=4) for n in (32, 64)]
    l2, h1 = np.transpose(
        [s.error_norms(lambda t: np.sin(4 * t), lambda t: 4 * np.cos(4 * t)) for s in runs]
    )
    assert rate(l2) == pytest.approx(degree + 1, abs=0.1)
    assert rate(h1) == pytest.approx(degree, abs=0.1)
    assert h1[-1] < (4 / 64) ** degree
