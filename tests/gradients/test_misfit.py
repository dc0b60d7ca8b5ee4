"""Fits by SciPy with its default options, in SI units."""

import gc

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.optimize import minimize

from tests.gradients import cases
from tmu_fem import (
    DrivenBoundary,
    Misfit,
    PointSource,
    ResolutionWarning,
    Ricker,
    Shot,
    WaveProblem,
    WaveSolver,
    linearize,
)
from tmu_fem.algebra.operator import Operator
from tmu_fem.evolution.interface import Evolution

pytestmark = pytest.mark.filterwarnings("ignore::tmu_fem.ResolutionWarning")
POINTS, TIMES = [0.3, 1.0], np.linspace(0, 1e-3, 41)


def rod(comm=MPI.COMM_WORLD):
    """Return a rod of steel with a flaw in each half, its controls, and two shots of it."""
    domain = mesh.create_unit_interval(comm, 10)
    V = fem.functionspace(domain, ("P", 3))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)[0]
    E, rho = fem.Constant(domain, [2e11, 1.8e11]), fem.Constant(domain, 7850.0)
    stiffness = (E[0] * (1 - x) + E[1] * x) * u.dx(0) * v.dx(0) * ufl.dx
    held = cases.held(V, lambda x: x[0] < 1e-9)
    problem = WaveProblem(V, stiffness=stiffness, mass=rho * u * v * ufl.dx, bcs=held)
    with WaveSolver(problem) as solver:
        taps = [PointSource(at, 1e3 * Ricker(4e3)) for at in (0.6, 0.9)]
        gathers = [solver.solve(sources=tap, T=1e-3, tol=1e-8).at(POINTS, TIMES) for tap in taps]
    shots = [Shot(tap, POINTS, TIMES, data) for tap, data in zip(taps, gathers, strict=True)]
    return problem, [E, rho], shots


def test_scipy_finds_the_moduli():
    problem, (E, _), shots = rod()
    E.value = [1.9e11, 1.9e11]
    with Misfit(problem, E, shots[0]) as misfit:
        result = minimize(misfit, misfit.x, jac=True)
        misfit.x = result.x
    assert result.success and np.array_equal(result.x * misfit.scale, E.value)
    assert E.value == pytest.approx([2e11, 1.8e11], rel=2e-3)


def test_value_gradient_and_hessp_against_differences(capsys):
    problem, controls, shots = rod()
    with Misfit(problem, controls, shots, tol=1e-9, progress=True) as misfit:
        best, p = misfit.x, np.array([1.0, -2.0, 0.5])
        (after, right), (before, left) = (misfit(best + h * p) for h in (1e-4, -1e-4))
        product = misfit.hessp(best, p)
        assert product == pytest.approx((right - left) / 2e-4, rel=1e-4)
        assert (after + before) / 1e-8 == pytest.approx(p @ product, rel=1e-4)
        # Twice the stiffness and the mass halve the traces, and moving along x does that.
        value, gradient = misfit(2 * best)
    assert value == pytest.approx(1 / 8, rel=1e-7)
    assert gradient @ (2 * best) == pytest.approx(1 / 4, rel=1e-6)
    assert "shot 1 of 2" in capsys.readouterr().err


def test_traces_in_metres_and_in_pascals_both_count():
    problem, (E, rho), (shot, _) = rod()
    problem.sources, directions = shot.sources, [E.value * [1, 0.3], rho.value / 5]
    reading = {"of": lambda u: ufl.as_vector([u, E[0] * u.dx(0)]), "tol": 1e-4}
    with linearize(problem, [E, rho], POINTS, TIMES, **reading) as linear:
        change = linear.change(directions)
        gradients = linear.gradient(change / np.sum(change**2, axis=(0, 1)))
    assert cases.dot(gradients, directions) == pytest.approx(2, rel=1e-3)


def test_a_long_fit_holds_no_more_than_a_short_one():
    def held():
        gc.collect()
        return sum(type(item) in (Operator, Evolution, fem.Function) for item in gc.get_objects())

    problem, controls, shots = rod()
    with Misfit(problem, controls, shots[0], tol=1e-2) as misfit:
        start, counts = misfit.x, []
        for step in range(3):
            misfit(start + 0.1 * step)
            misfit.hessp(misfit.x, start)
            counts.append(held())
    assert counts[1] == counts[2]


def test_hessp_of_shots_that_drive_different_boundaries():
    m = cases.string()
    case, ends = m.case([], c=m.k, bcs=()), [m.end, cases.held(m.V, lambda x: x[0] < 1e-9, 1.0)]
    data = np.ones((len(case.points), case.times.size))
    shots = [Shot(DrivenBoundary(end, cases.PULSE), case.points, case.times, data) for end in ends]
    with Misfit(case.problem, m.k, shots, tol=1e-3) as misfit:
        first, second = (misfit.hessp(misfit.x, [size]) for size in (1.0, 2.0))
    assert first > 0 and second == pytest.approx(2 * first, rel=1e-2)


def test_advice_about_the_model_is_given_once():
    problem, controls, (shot, _) = rod()
    sharp = Shot(PointSource(0.6, Ricker(4e4)), POINTS, TIMES / 4, shot.observed)
    misfit = Misfit(problem, controls, sharp, tol=1e-2)
    with misfit, pytest.warns(ResolutionWarning) as caught:
        for factor in (1.0, 0.9):
            misfit(misfit.x * [factor, 1, 1])
    assert [warning.filename for warning in caught] == [__file__]


def test_a_control_in_the_source_of_one_shot_that_starts_from_zero():
    m = cases.string()
    strength = fem.Constant(m.V.mesh, 0.0)
    case = m.case([], sources=cases.Source(strength * m.bump, cases.PULSE))
    strength.value = 3e7
    (data,) = cases.moved_traces(case, [], [0.0])
    strength.value = 0.0
    shots = [Shot(own, case.points, case.times, data) for own in ([], case.problem.sources)]
    with Misfit(case.problem, strength, shots) as misfit:
        misfit.x = minimize(misfit, misfit.x, jac=True).x
    assert strength.value == pytest.approx(3e7, rel=1e-4)


def test_bad_arguments_are_named():
    problem, controls, (shot, _) = rod()
    scaled = PointSource(0.5, lambda t: controls[1].value * t)
    for words, shots in {
        "shots must be a Shot": [],
        r"shots\[1\] observed must have the shape": [shot, Shot([], POINTS, TIMES, np.ones(3))],
        r"shots\[0\] observed": Shot([], POINTS, TIMES, np.nan * shot.observed),
        "observed is zero": Shot([], POINTS, TIMES, 0 * shot.observed),
        r"signal of sources\[0\]": [shot, Shot(scaled, POINTS, TIMES, shot.observed)],
    }.items():
        with pytest.raises(ValueError, match=words):
            Misfit(problem, controls, shots)
    with Misfit(problem, controls, shot) as misfit:
        with pytest.raises(ValueError, match=r"x must have the shape \(3,\)"):
            misfit(np.ones(2))
        start = misfit.x
        with pytest.raises(ValueError, match="not positive"):
            misfit(-start)
        assert misfit(start)[0] < 1e-9
    with pytest.raises(ValueError, match="is closed"):
        misfit(start)
