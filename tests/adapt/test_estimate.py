"""The estimate against the true error, on the mesh that is given."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

from tests.support import exact_waves
from tests.support.exact_waves import gauss, mode, true_error
from tests.support.waves import box, left, wall
from tmu_fem import (
    PML,
    AccuracyWarning,
    DrivenBoundary,
    Rayleigh,
    ResolutionWarning,
    Ricker,
    Source,
    WaveProblem,
    adapt_wave,
    solve_wave,
)
from tmu_fem.adapt import confirmation

NORMS = ("energy", "displacement")


def line(n, degree):
    return fem.functionspace(box(1, n), ("P", degree))


def check(sol, true, within=0.1):
    assert sol.converged and len(sol.history) == 1
    assert 1e-6 < true / sol.norm < 0.2
    assert sol.error == pytest.approx(true, rel=within)


@pytest.mark.parametrize(
    ("dim", "degree", "n", "norm"),
    [
        (1, 1, 12, "energy"),
        (1, 2, 6, "displacement"),
        (1, 3, 4, "energy"),
        (1, 4, 10, "energy"),
        (2, 1, 16, "energy"),
        (2, 1, 40, "displacement"),
        (2, 2, 5, "energy"),
        (2, 3, 4, "displacement"),
        (2, 4, 3, "energy"),
        (3, 1, 6, "displacement"),
        (3, 2, 3, "energy"),
    ],
)
def test_standing_waves(dim, degree, n, norm):
    build, u = mode(dim, T=2 / dim**2)
    sol = adapt_wave(build, fem.functionspace(box(dim, n), ("P", degree)), norm=norm)
    check(sol, true_error(sol, u, norm, times=12, degree=2 * degree + 4))


def test_prisms_are_only_estimated():
    def u(x, t):
        return np.cos(np.pi * x[2]) * np.cos(np.pi * t)

    V = fem.functionspace(box(3, 6, "prism"), ("P", 1))
    with pytest.warns(AccuracyWarning, match="prism cells, which are not refined"):
        sol = adapt_wave(lambda V: WaveProblem(V, T=1, u0=lambda x: u(x, 0)), V, tol=0.01)
    assert sol.error == pytest.approx(true_error(sol, u, times=8, degree=4), rel=0.2)


def test_the_solution_is_that_of_solve_wave_and_its_errors_add_up():
    build, V = mode(1)[0], line(6, 2)
    sol, plain = adapt_wave(build, V), solve_wave(build(V))
    assert sol(1.3).function_space is V
    assert sol(1.3).x.array == pytest.approx(plain(1.3).x.array, abs=1e-12)
    assert sol.error == pytest.approx(np.hypot(plain.error, sol.spatial_error))
    assert np.linalg.norm(sol.cell_errors.x.array) == pytest.approx(sol.spatial_error)
    assert sol.history == [(13, sol.error, sol.norm, sol.spatial_error)]
    assert plain.spatial_error is plain.cell_errors is plain.history is None


def test_the_phase_error_of_a_long_run():
    errors = []
    for T in (1, 100):
        build, u = mode(1, T=T, k=3)
        sol = adapt_wave(build, line(15, 2), norm="displacement")
        check(sol, true_error(sol, u, "displacement", times=10 + 8 * T))
        errors.append(sol.error / sol.norm)
    assert errors[1] > 20 * errors[0]


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize(("n", "degree"), [(60, 3), (41, 4)], ids=["on a node", "within a cell"])
def test_a_material_interface(n, degree, norm):
    build, u, stress = exact_waves.interface()
    sol = adapt_wave(build, line(n, degree), norm=norm)
    check(sol, true_error(sol, u, norm, stress, degree=99))


@pytest.mark.parametrize("norm", NORMS)
def test_steel_in_si_units(norm):
    build, u, stress = exact_waves.steel_plate()
    sol = adapt_wave(build, fem.functionspace(box(2, 5), ("P", 2, (2,))), norm=norm)
    check(sol, np.sqrt(exact_waves.DENSITY) * true_error(sol, u, norm, stress))


def test_rayleigh_damping():
    build, u = mode(1, T=3, k=2, alpha=1.0, damping=lambda V: Rayleigh(1.0, 0.0))
    sol = adapt_wave(build, line(10, 2))
    check(sol, true_error(sol, u))


@pytest.mark.parametrize("end", ["dashpot", "layer"])
def test_a_driven_pulse_that_leaves(end):
    """The field within a layer depends on the mesh, and must not count."""

    def u(x, t):
        return gauss(t - 0.6 - x[0], 0.15)

    def build(V):
        dashpot = ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.ds
        damping = PML([[0.0], [0.8]]) if end == "layer" else dashpot
        piston = DrivenBoundary(wall(V, 1.0, left), lambda t: u([0], t))
        return WaveProblem(V, T=2, sources=piston, damping=damping)

    sol = adapt_wave(build, line(15, 3))
    check(sol, true_error(sol, u, end=0.8 if end == "layer" else 1.0), within=0.25)


def test_a_callable_source():
    def u(x, t):
        return np.cos(np.pi * x[0]) * t**2 + np.cos(3 * np.pi * x[0]) * t**3

    def f(x, t):
        slow, fast = np.cos(np.pi * x[0]), np.cos(3 * np.pi * x[0])
        return slow * (2 + (np.pi * t) ** 2) + fast * t * (6 + (3 * np.pi * t) ** 2)

    sol = adapt_wave(lambda V: WaveProblem(V, T=1, sources=f), line(10, 3))
    check(sol, true_error(sol, u))


@pytest.mark.parametrize("norm", NORMS)
def test_travelling_kinks(norm):
    build, u = exact_waves.plucked(T=0.2)
    sol = adapt_wave(build, line(30, 2), norm=norm)
    check(sol, true_error(sol, u, norm, degree=99), within=0.3)


def test_a_wave_that_has_nothing_of_the_next_degree():
    """On each cell it is even, so degree 5 gives the same solution as degree 4."""

    def build(V):
        load = Source(lambda x: np.sin(2 * np.pi * x[0]), lambda t: 2 + (2 * np.pi * t) ** 2)
        return WaveProblem(V, T=1, bcs=wall(V), sources=load)

    sol = adapt_wave(build, line(2, 4))
    check(sol, true_error(sol, lambda x, t: np.sin(2 * np.pi * x[0]) * t**2))
    assert sol.cell_errors.x.array == pytest.approx(sol.spatial_error / np.sqrt(2))


def test_the_error_of_lumping_the_mass_counts():
    plain, u = mode(1, T=20)

    def build(V):
        dx = ufl.dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
        mass = ufl.TrialFunction(V) * ufl.TestFunction(V) * dx
        return WaveProblem(V, T=20, mass=mass, bcs=wall(V), u0=plain(V).u0)

    sol = adapt_wave(build, line(30, 1))
    check(sol, true_error(sol, u, times=100))


def test_a_corner_on_a_mesh_too_large_to_refine_for_the_estimate(monkeypatch):
    """One degree more shows only a part of the error, and the rest must be guessed."""

    def build(V):
        shot = Source(lambda x: np.exp(-5 * ((x[0] + 0.4) ** 2 + (x[1] - 0.3) ** 2)), Ricker(0.4))
        return WaveProblem(V, T=8, bcs=wall(V), sources=shot)

    V = fem.functionspace(exact_waves.l_shape(8), ("P", 3))
    measured = adapt_wave(build, V)
    monkeypatch.setitem(confirmation.LARGEST, 2, 0)
    assert 0.7 < adapt_wave(build, V).error / measured.error < 1


def test_a_loose_tolerance_is_not_booked_to_a_fine_mesh():
    build, u = mode(1, T=20)
    sol = adapt_wave(build, line(20, 4), tol=1e-2)
    check(sol, true_error(sol, u, times=600))
    assert sol.spatial_error < sol.error / 10


def test_a_solution_that_is_in_the_space():
    sol = adapt_wave(lambda V: WaveProblem(V, T=1, v0=1.0), line(4, 2), tol=1e-8)
    assert sol.converged and len(sol.history) == 1 and sol.error < 1e-8 * sol.norm
    rest = adapt_wave(lambda V: WaveProblem(V, T=1), line(4, 2), tol=1e-8)
    assert rest.converged and rest.error == 0


def test_an_estimate_that_cannot_be_trusted_says_so():
    with pytest.warns(ResolutionWarning, match="too coarse"):
        sol = adapt_wave(mode(1, k=3)[0], line(5, 1))
    assert sol.converged and sol.error > 0.2 * sol.norm
