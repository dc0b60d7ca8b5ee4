"""Boundaries that move, against closed forms."""

import numpy as np
import pytest
from dolfinx import fem

from tests.support.oracles import composite_gauss
from tests.support.waves import (
    box,
    left,
    pulse,
    wall,
)
from tmu_fem import (
    DrivenBoundary,
    ModalDamping,
    Ricker,
    Samples,
    WaveProblem,
    solve_wave,
)


@pytest.mark.parametrize("sign", [-1, 1], ids=["fixed", "free"])
def test_driven_string_matches_dalembert(sign):
    V = fem.functionspace(box(1, 200), ("P", 3))
    bcs = [wall(V)] if sign < 0 else []
    problem = WaveProblem(V, T=1.9, bcs=bcs, sources=[DrivenBoundary(wall(V, 2.0, left), pulse)])
    sol = solve_wave(problem)
    x, t = np.linspace(0, 1, 21)[:, None], np.linspace(0, 1.9, 96)
    assert sol.at(x, t) == pytest.approx(2 * pulse(t - x) + 2 * sign * pulse(t + x - 2), abs=1e-5)
    assert sol.at([0.0], t)[0] == pytest.approx(2 * pulse(t), abs=1e-12)
    energy = 5 * np.pi**2  # ∫ (2 pulse')² dt
    assert sol.energy([0.7, 1.2, 1.9]) == pytest.approx(energy, rel=1e-4)
    times, weights = composite_gauss(sol.nodes, 8)
    assert sol.norm**2 == pytest.approx(2 * weights @ sol.energy(times), rel=1e-8)


def test_driven_sides_that_share_a_corner_and_start_in_motion():
    V = fem.functionspace(box(2, 3), ("P", 2))
    sides = [wall(V, 1.0, lambda x, i=i: x[i] < 1e-12) for i in (0, 1)]
    drivers = [DrivenBoundary(side, Samples([0, 1], [1, 3])) for side in sides]
    sol = solve_wave(WaveProblem(V, T=1, bcs=drivers, u0=1.0, v0=2.0), tol=1e-9)
    assert sol(0.75).x.array == pytest.approx(2.5, abs=1e-8)
    assert sol.derivative(0.75).x.array == pytest.approx(2, abs=1e-7)


def test_an_oblique_pulse_given_as_a_driver_for_each_dof():
    V = fem.functionspace(box(2, 1, "quadrilateral"), ("P", 6))
    X, t = V.tabulate_dof_coordinates(), np.linspace(0, 7, 101)
    rim = fem.locate_dofs_geometrical(V, lambda x: abs(x[:2] - 0.5).max(axis=0) > 0.499999)

    def pulse_at(x):
        return Ricker(0.6, 2.5 + 0.8 * x[0] + 0.6 * x[1])

    drivers = [
        DrivenBoundary(fem.dirichletbc(1.0, dof, V), pulse_at(*X[dof])) for dof in rim[:, None]
    ]
    sol = solve_wave(WaveProblem(V, T=7, sources=drivers), tol=1e-3)
    assert sol.at([[0.4, 0.7]], t)[0] == pytest.approx(pulse_at([0.4, 0.7])(t), abs=1e-2)


@pytest.mark.parametrize("residual", [0.2, 1e-3], ids=["far", "slightly"])
def test_a_support_stays_where_its_record_leaves_it(residual):
    V, s = fem.functionspace(box(1, 8), ("P", 2)), np.linspace(0, 2, 101)
    d = 0.2 * np.sin(np.pi * s / 2) ** 2 + residual * np.sin(np.pi * s / 4) ** 2
    ends = [wall(V, 1.0, lambda x, a=a: np.isclose(x[0], a)) for a in (0, 1)]
    supports = [
        DrivenBoundary(ends[0], Samples(s, d)),
        DrivenBoundary(ends[1], 2 * Samples(s + 0.5, d / 2)),
    ]
    sol = solve_wave(WaveProblem(V, T=6, c=10.0, damping=ModalDamping(0.2), sources=supports))
    assert sol.at([[0.0], [0.5], [1.0]], 6.0) == pytest.approx(residual, rel=1e-4)
