"""Every way to give a source, against closed forms and against each other."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

from tests.support.waves import (
    box,
    interpolant,
    left,
    pulse,
    wall,
)
from tmu_fem import (
    PointSource,
    Source,
    WaveProblem,
    WeakDerivative,
    solve_wave,
)


def test_flux_and_point_source_match_dalembert():
    V = fem.functionspace(box(1, 100), ("P", 3))
    x, t = np.array([[0.0], [0.35], [1.0]]), np.linspace(0, 0.45, 20)
    wavelet = WeakDerivative(lambda t: pulse(2 * t))
    for source, expected in (
        (Source(ufl.TestFunction(V) * ufl.ds, wavelet), pulse(2 * t - x) + pulse(2 * t + x - 1)),
        (PointSource(0.0, wavelet), pulse(2 * t - x)),
    ):
        sol = solve_wave(WaveProblem(V, T=0.45, c=2, sources=source))
        assert sol.at(x, t) == pytest.approx(expected / 2, abs=1e-5)


def test_every_kind_of_shape_and_speed_gives_the_same_wave():
    V = fem.functionspace(box(2, 4), ("P", 2))
    x, v = ufl.SpatialCoordinate(V.mesh), ufl.TestFunction(V)

    def shape(x):
        return 1 + x[0] * x[1]

    def trace(c, **data):
        problem = WaveProblem(V, T=1, c=c, bcs=[wall(V, 0.0, left)], **data)
        return solve_wave(problem, tol=1e-9).at([0.3, 0.8], [0.5, 1.0])

    expected = trace(1 + x[0], v0=shape)
    speeds = [1 + x[0], lambda x: 1 + x[0], interpolant(V, lambda x: 1 + x[0])]
    for c, kind in zip(speeds, (shape, shape(x), interpolant(V, shape)), strict=True):
        assert trace(c, v0=kind) == pytest.approx(expected, rel=1e-8)
    expected = trace(2, sources=[Source(shape(x) * v * ufl.dx, np.cos)])
    for kind in (shape, shape(x), interpolant(V, shape)):
        assert trace(2, sources=[Source(kind, np.cos)]) == pytest.approx(expected, rel=1e-8)
    general = trace(2, sources=[lambda x, t: shape(x) * np.cos(t)])
    assert general == pytest.approx(expected, rel=1e-8)


def test_a_moving_source_is_compressed_within_the_tolerance():
    V = fem.functionspace(box(1, 60), ("P", 4))

    def u(x, t):
        return np.exp(-(((x - 0.4 - 0.2 * t) / 0.06) ** 2))

    def f(x, t):
        return (0.2**2 - 1) * (4 * ((x[0] - 0.4 - 0.2 * t) / 0.06) ** 2 - 2) / 0.06**2 * u(x[0], t)

    data = {"u0": lambda x: u(x[0], 0), "v0": lambda x: 0.4 * (x[0] - 0.4) / 0.06**2 * u(x[0], 0)}
    sol = solve_wave(WaveProblem(V, T=1, sources=[f], **data), tol=1e-6)
    x, t = np.linspace(0, 1, 31)[:, None], np.linspace(0, 1, 11)
    assert sol.at(x, t) == pytest.approx(u(x, t), abs=1e-6)
    assert 0 < sol.error_parts.sources < 1e-7 * sol.norm


@pytest.mark.parametrize(("dim", "cells"), [(1, 3), (2, 45)])
def test_a_callable_source_keeps_a_short_pulse(dim, cells):
    V = fem.functionspace(box(dim, cells), ("P", 1))
    problem = WaveProblem(V, T=1, sources=[lambda x, t: 2000.0 * (0.3 < t < 0.3005)])
    assert solve_wave(problem, tol=1e-7)(1.0).x.array == pytest.approx(0.69975, rel=1e-7)


def test_a_callable_source_may_be_singular_at_the_start():
    problem = WaveProblem(fem.functionspace(box(1, 3), ("P", 1)), T=1, sources=lambda x, t: t**-0.5)
    assert solve_wave(problem)(1.0).x.array == pytest.approx(4 / 3, rel=1e-5)
