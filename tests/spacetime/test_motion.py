"""The tolerance is relative to the motion, and an endless T is refused."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

from tests.spacetime.equations import right_side, setting
from tests.support.waves import LINE, box, elasticity, wall
from tmu_fem import (
    AccuracyWarning,
    ModalPropagator,
    Source,
    WaveProblem,
    solve_spacetime,
    spacetime_forms,
)
from tmu_fem.spacetime.cylinder.domain import Cylinder
from tmu_fem.spacetime.motion import motion_share

X, TIMES = np.linspace(0, 1, 9), np.linspace(0, 1, 11)


def sagging(wave):
    """Return a string under its own weight, with a standing wave of this height."""

    def u0(x):
        return 1e6 * x[0] * (1 - x[0]) + wave * np.sin(3 * np.pi * x[0])

    return WaveProblem(LINE, T=1, u0=u0, bcs=wall(LINE), sources=Source(2e6, 1.0))


@pytest.mark.parametrize(("offset", "drift"), [(1e6, 0), (0, 1e6), (-1e6, 1e3)])
def test_a_wave_on_an_offset_or_a_drift(offset, drift):
    problem = WaveProblem(LINE, T=1, u0=lambda x: offset + np.cos(3 * np.pi * x[0]), v0=drift)
    sol = solve_spacetime(problem, tol=0.01, degree=2)
    exact = np.outer(np.cos(3 * np.pi * X), np.cos(3 * np.pi * TIMES))
    motion = 3 * np.pi / np.sqrt(2)
    assert sol.converged and 0.003 * motion < sol.error < 0.0105 * motion
    assert sol.norm == pytest.approx(np.hypot(drift, motion), rel=1e-3)
    assert sol.at(X, TIMES) - offset - drift * TIMES == pytest.approx(exact, abs=0.01)


def test_a_wave_on_a_static_sag():
    sol = solve_spacetime(sagging(1.0), tol=0.01, degree=2)
    exact = np.outer(np.sin(3 * np.pi * X), np.cos(3 * np.pi * TIMES))
    assert sol.converged
    assert sol.at(X, TIMES) - 1e6 * (X * (1 - X))[:, None] == pytest.approx(exact, abs=0.01)
    with pytest.warns(AccuracyWarning, match=r"motion that is 1.\de-05 of the norm"):
        assert not solve_spacetime(sagging(1.0), tol=0.1, max_unknowns=300).converged


def test_a_wave_on_a_drift_in_2_plus_1():
    V = fem.functionspace(box(2, 2), ("P", 4))
    problem = WaveProblem(V, T=1, u0=lambda x: np.cos(np.pi * x[0]), v0=1e6)
    sol = solve_spacetime(problem, tol=0.1, degree=2)
    assert sol.converged and sol.error < 0.105 * np.pi / np.sqrt(2)
    assert sol.at([[0, 0.3]], TIMES)[0] - 1e6 * TIMES == pytest.approx(
        np.cos(np.pi * TIMES), abs=0.1
    )


def test_a_wave_on_a_preloaded_spring():
    """Nearly all of the norm is in the spring, on the cylinder's side."""
    V, u, v, (x,) = setting()
    k = 1.0768739863118  # k tan k = 2
    end = right_side(V.mesh)
    stiffness = u.dx(0) * v.dx(0) * ufl.dx + 2 * u * v * end
    data = {"u0": 1e4 + ufl.cos(k * x), "sources": Source(2e4 * v * end, 1.0)}
    sol = solve_spacetime(WaveProblem(V, T=6, stiffness=stiffness, **data), tol=1e-3, degree=2)
    assert sol.converged and 5e-4 < sol.error < 2.5e-3  # the motion's norm is 2.2
    exact = np.outer(np.cos(k * X), np.cos(6 * k * TIMES))
    assert sol.at(X, 6 * TIMES) - 1e4 == pytest.approx(exact, abs=1e-3)


def test_a_wave_on_a_spin():
    V, _, _, (x, y) = setting(box(2, 2), (2,), degree=3)
    v0 = ufl.as_vector([ufl.cos(ufl.pi * x) - 1e4 * y, 1e4 * x])
    problem = WaveProblem(V, T=1, stiffness=elasticity(V), v0=v0)
    share = motion_share(Cylinder(problem), ModalPropagator(problem))
    assert share == pytest.approx(np.sqrt(0.5 / (2e8 / 3)), rel=0.1)


def test_rest_and_pure_drift_end_at_once():
    for problem in (sagging(0.0), WaveProblem(LINE, T=1, u0=1e6, v0=3.3)):
        sol = solve_spacetime(problem, tol=1e-6, degree=2)
        assert sol.converged and len(sol.history) == 1


def test_a_jump_is_seen_on_an_offset():
    with pytest.raises(ValueError, match="u0 jumps at x = 0.3"):
        solve_spacetime(WaveProblem(LINE, T=1, u0=lambda x: 1e7 + (x[0] > 0.3)))
    with pytest.raises(ValueError, match="infinite energy"):
        solve_spacetime(WaveProblem(LINE, T=1, u0=1e6 + 1, bcs=wall(LINE, 1e6)))


def test_billions_of_periods_are_refused():
    problem = WaveProblem(LINE, T=1, c=1e10, u0=lambda x: np.cos(np.pi * x[0]))
    W = fem.functionspace(box(2, 2), ("P", 1))
    for call in (solve_spacetime, ModalPropagator, lambda p: spacetime_forms(p, W)):
        with pytest.raises(ValueError, match="T = 1 holds too many periods"):
            call(problem)
    with pytest.raises(ValueError, match="too many periods"):
        solve_spacetime(WaveProblem(LINE, T=1, sources=Source(1.0, lambda t: np.sin(1e10 * t))))
