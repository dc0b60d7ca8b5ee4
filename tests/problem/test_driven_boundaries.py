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
