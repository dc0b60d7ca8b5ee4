"""What must not change a wave: an offset, the units, or swapping source and receiver."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from tests.support.waves import (
    box,
    bump,
    right,
    wall,
)
from tmu_fem import (
    Impulse,
    PointSource,
    Ricker,
    Source,
    WaveProblem,
    solve_wave,
)


def test_an_offset_changes_neither_the_energy_nor_the_accuracy():
    V = fem.functionspace(box(1, 400), ("P", 2))
    plain, offset = (
        solve_wave(WaveProblem(V, T=1, u0=lambda x, p=p: p + 1e-3 * bump(x, width=0.05)), tol=1e-3)
        for p in (0, 101325)
    )
    assert offset.energy(0.5) == pytest.approx(plain.energy(0.5), rel=1e-4)
    assert offset(1.0).x.array - 101325 == pytest.approx(plain(1.0).x.array, abs=1e-6)


def test_swapping_source_and_receiver_gives_the_same_trace():
    V = fem.functionspace(box(2, 12), ("P", 2))
    c, a, b = 1 + ufl.SpatialCoordinate(V.mesh)[0], (0.25, 0.5), (0.71, 0.13)

    def trace(source, receiver):
        sources = [PointSource(source, Ricker(2))]
        problem = WaveProblem(V, T=2, c=c, bcs=[wall(V, 0.0, right)], sources=sources)
        return solve_wave(problem, tol=1e-8).at([receiver], np.linspace(0, 2, 50))

    there, back = trace(a, b), trace(b, a)
    assert there == pytest.approx(back, abs=1e-8 * abs(back).max()) and abs(back).max() > 0.01


def test_states_of_rest_and_rigid_motion():
    V = fem.functionspace(box(2, 12), ("P", 2))
    for data, expected in (
        ({}, 0),
        ({"u0": ufl.as_ufl(7.0), "v0": 0 * ufl.SpatialCoordinate(V.mesh)[0]}, 7),
        ({"u0": 7.0, "bcs": [wall(V, 7.0)]}, 7),
        ({"v0": 2.0, "sources": [Source(3.0, Impulse(0.5))]}, 3.5),
        ({"sources": [lambda x, t: 0.0]}, 0),
    ):
        sol = solve_wave(WaveProblem(V, T=1, **data))
        assert sol.at([[0.3, 0.3]], np.ones(50)) == pytest.approx(expected, abs=1e-11)
        assert sol.converged and sol.modes <= 16


@pytest.mark.parametrize(("length", "c"), [(1e-9, 3e8), (1e5, 1e-3)])
def test_units_do_not_matter(length, c):
    V = fem.functionspace(mesh.create_interval(box(1, 1).comm, 50, [0, length]), ("P", 4))
    problem = WaveProblem(
        V, T=length / c, c=c, bcs=wall(V), u0=lambda x: np.sin(np.pi * x[0] / length)
    )
    assert solve_wave(problem, tol=1e-8).at([length / 2], length / c) == pytest.approx(-1, abs=1e-8)
