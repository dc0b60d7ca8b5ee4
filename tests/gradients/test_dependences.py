"""Taylor tests and dot tests for each kind of dependence, on a string."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy import linalg

from tests.gradients import cases
from tests.support import methods
from tmu_fem import PointSource, Ricker, WaveProblem, linearize
from tmu_fem.evolution.laguerre import cost

CASES = cases.on_a_string()
pytestmark = pytest.mark.filterwarnings("ignore::tmu_fem.ResolutionWarning")


@pytest.mark.parametrize("name", CASES)
def test_derivatives_agree_with_differences_and_each_other(name):
    assert cases.errors(CASES[name]()).max() < 10


def test_over_several_windows_with_samples_that_end_early(monkeypatch):
    monkeypatch.setattr(cost, "WINDOW_RADIANS", 80)
    case = CASES["driven"]()
    case.problem.T = 2.5
    with methods.only(methods.by_laguerre):
        assert cases.errors(case).max() < 10


def test_every_entry_for_the_initial_data_is_that_of_a_dense_solve():
    m = cases.string()
    u0, v0, node = fem.Function(m.V), fem.Function(m.V), 20
    x, t = m.V.tabulate_dof_coordinates()[:, 0], np.linspace(0, 2, 30)
    weights = np.random.default_rng(0).standard_normal(t.size)
    problem = m.case([], u0=u0, v0=v0, sources=(), **m.forms).problem
    with linearize(problem, [u0, v0], [x[node]], t, tol=1e-8) as linear:
        found = linear.gradient(weights[None])

    free = x > 1e-9
    K, M = (fem.assemble_matrix(fem.form(a)).to_dense()[free][:, free] for a in m.forms.values())
    squares, modes = linalg.eigh(K, M)
    omega, heard = np.sqrt(squares), modes[free[:node].sum()]
    waves = np.cos(np.outer(t, omega)), np.sin(np.outer(t, omega)) / omega
    for gradient, wave in zip(found, waves, strict=True):
        expected = M @ modes @ (heard * (weights @ wave))
        assert gradient.x.array[free] == pytest.approx(expected, abs=1e-7 * abs(expected).max())
        assert not gradient.x.array[~free].any()


def test_a_beam_of_steel_with_forms_that_have_no_material_law():
    """Second derivatives and interior facets, with a modulus for each cell and one tagged part."""
    domain = mesh.create_unit_interval(MPI.COMM_WORLD, 8)
    V, h = fem.functionspace(domain, ("P", 3)), 1 / 8
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    EI = cases.function(fem.functionspace(domain, ("DG", 0)), lambda x: 2e5 * (1 + x[0]))
    spring, n = fem.Constant(domain, 1e6), ufl.FacetNormal(domain)
    dx = ufl.dx(subdomain_data=mesh.meshtags(domain, 1, np.arange(8), np.arange(8, dtype="i") % 3))
    kinks = ufl.avg(EI) * 50 / h * ufl.jump(ufl.grad(u), n) * ufl.jump(ufl.grad(v), n) * ufl.dS
    stiffness = EI * u.dx(0, 0) * v.dx(0, 0) * dx + spring * u * v * dx((0, 2)) + kinks
    tap = PointSource(0.7, 1e3 * Ricker(100.0))
    problem = WaveProblem(V, T=0.05, stiffness=stiffness, mass=50 * u * v * dx, sources=tap)
    case = cases.string().case([EI, spring], derivative=2)
    case.problem, case.times = problem, np.linspace(0, 0.05, 51)
    assert cases.errors(case, step=1e-3).max() < 10  # a stiff body's differences have round-off


def test_the_derivative_keeps_the_rule_of_a_form_that_it_does_not_integrate_exactly():
    """Two integrands share one rule, and UFL would estimate another for each derivative."""
    m = cases.string()
    element = basix.ufl.element("P", "interval", 1)
    w = fem.Function(fem.functionspace(m.V.mesh, basix.ufl.mixed_element([element, element])))
    w.x.array[:] = np.random.default_rng(0).uniform(0.05, 2, w.x.array.size)
    slopes = m.u.dx(0) * m.v.dx(0)
    stiffness = slopes / w[0] * ufl.dx + ufl.sqrt(w[1]) * m.u * m.v * ufl.dx
    assert cases.errors(m.case([w], stiffness=stiffness)).max() < 10


def test_derivatives_stay_those_of_the_state_that_was_linearized():
    case = CASES["speed and of"]()
    arguments = case.problem, case.controls, case.points, case.times
    with linearize(*arguments, **case.reading) as linear:
        expected = linear.solution.at(case.points, case.times, **case.reading)
        assert linear.traces == pytest.approx(expected, abs=1e-14)
        before, speed = linear.gradient(linear.traces), case.controls[1].x.array
        speed *= 2
        after, kept = linear.gradient(1e-200 * linear.traces), speed.copy()
        speed /= 2
        assert not linear.gradient(0 * linear.traces)[1].x.array.any()
    assert kept.min() >= 2 and after[0].shape == ()
    assert 1e200 * after[1].x.array == pytest.approx(before[1].x.array, rel=1e-4)
