import numpy as np
import pytest
from dolfinx import fem

from tests.support.waves import box
from tmu_fem import bilinear_form, linear_form, solve_ode, transform

T = np.linspace(0, 1, 5)


@pytest.fixture
def V():
    return fem.functionspace(box(1, 3), ("Lagrange", 1))


def test_a_solve_reads_the_present_value(V):
    mu = fem.Constant(V.mesh, 1.0)
    mu.value = 9.0
    sol = solve_ode(0.0, mu=mu, T=1, u0=1, tol=1e-10, degree=8)
    assert sol(T) == pytest.approx(np.cos(3 * T), abs=1e-9)


def test_the_bilinear_form_follows_the_constant(V):
    mu = fem.Constant(V.mesh, 1.0)
    a = fem.form(bilinear_form(V, mu))
    for value in (1.0, 7.0):
        mu.value = value
        assert fem.assemble_matrix(a).to_dense().sum() == pytest.approx(value)  # μ⟨1, 1⟩


def test_the_linear_form_and_the_transform_are_snapshots(V):
    mu, w = fem.Constant(V.mesh, 4.0), fem.Function(V)
    w.x.array[:] = 1.0
    L, Tw = linear_form(V, 1.0, mu), transform(w, mu)
    mu.value = 100.0
    assert Tw(T) == pytest.approx(1 - np.cos(2 * (1 - T)))
    assert fem.assemble_vector(fem.form(L)).array.sum() == pytest.approx(1 - np.sin(2) / 2)


@pytest.mark.parametrize(
    ("value", "cause"), [(-1.0, ">= 0"), (np.nan, "finite"), ([1.0], "scalar"), (1j, "real")]
)
def test_a_bad_constant_is_refused(V, value, cause):
    mu = fem.Constant(V.mesh, np.array(value))
    with pytest.raises(ValueError, match=cause):
        solve_ode(1.0, mu=mu, T=1, cells=2)
    with pytest.raises(ValueError, match=cause):
        bilinear_form(V, mu)
