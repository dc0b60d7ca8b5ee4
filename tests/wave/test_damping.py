"""`solve_wave` with each kind of damping and of data, against the matrix exponential."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

from tests.support.damped_strings import DAMPINGS, DATA, DampedString
from tests.support.oracles import composite_gauss
from tests.support.structures import steel_strip
from tests.support.waves import box, bump
from tmu_fem import ModalDamping, Rayleigh, WaveProblem, solve_wave


@pytest.mark.parametrize("norm", ["energy", "displacement"])
@pytest.mark.parametrize("damping", DAMPINGS)
@pytest.mark.parametrize("data", DATA)
def test_agrees_with_the_matrix_exponential(data, damping, norm):
    string = DampedString(MPI.COMM_SELF, 4)
    sol = solve_wave(string.problem(damping, data), tol=1e-6, norm=norm)
    reference = string.reference(damping, data)
    times, weights = composite_gauss(sol.nodes, 9)
    u, v = reference.exact(times)
    du, dv = (
        exact - sol.at(string.x, times, derivative=order).T for order, exact in enumerate((u, v))
    )
    terms = [(du, reference.K), (dv, reference.M)] if norm == "energy" else [(du, reference.M)]
    error = np.sqrt(sum(weights @ (x @ A * x).sum(axis=1) for x, A in terms))
    assert sol.converged and 1 / 2 < error / sol.error < 2


def test_a_pulse_leaves_a_string_through_matched_ends():
    V = fem.functionspace(box(1, 40), ("P", 4))
    ends = ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.ds
    problem = WaveProblem(V, T=2, damping=ends, u0=lambda x: bump(x, (0.5,), 0.1))
    sol = solve_wave(problem)
    x, t = np.array([[0.0], [0.3], [0.9]]), np.linspace(0, 2, 41)
    halves = (bump([x - t], (0.5,), 0.1) + bump([x + t], (0.5,), 0.1)) / 2
    assert sol.at(x, t) == pytest.approx(halves, abs=1e-5)
    assert sol.converged and sol.energy(2.0) < 1e-9 * sol.energy(0.0)


@pytest.mark.parametrize(
    ("cause", "factors"),
    [("negative", (-1, 0, 0)), ("indefinite", (1, 0, -0.003)), ("indefinite", (1, 0.08, 0))],
)
def test_a_form_that_is_no_damping_is_refused(cause, factors):
    """The symmetric part of u′v takes energy at one end, and feeds it in at the other."""
    V = fem.functionspace(box(1, 8), ("P", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, b, c = (fem.Constant(V.mesh, float(factor)) for factor in factors)
    form = (a * u * v + b * u.dx(0) * v + c * u.dx(0) * v.dx(0)) * ufl.dx
    with pytest.raises(ValueError, match=f"damping form is {cause}"):
        solve_wave(WaveProblem(V, T=1, v0=1.0, damping=form))


def test_negative_numbers_are_refused():
    for make in (lambda: Rayleigh(-1, 0), lambda: Rayleigh(0, -1), lambda: ModalDamping(-0.1)):
        with pytest.raises(ValueError, match="must not be negative"):
            make()


@pytest.mark.parametrize("thickness", [1e-3, 1e-4])
def test_a_form_proportional_to_stiffness_spares_the_slow_modes_of_a_thin_strip(thickness):
    strip, _ = steel_strip(thickness, cells=50)
    beta, t = strip.T / 200, np.linspace(0, strip.T, 9)
    data = {key: getattr(strip, key) for key in ("T", "stiffness", "mass", "bcs", "u0")}
    tips = []
    for damping in (Rayleigh(0, beta), fem.Constant(strip.V.mesh, beta) * strip.stiffness):
        sol = solve_wave(WaveProblem(strip.V, damping=damping, **data))
        assert sol.converged and sol.error < 1e-5 * sol.norm
        tips.append(sol.at([[1.0]], t)[0, :, 0])
    assert tips[1] == pytest.approx(tips[0], abs=1e-8)
