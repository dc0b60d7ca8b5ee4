"""Narrow loads that move: their compression against assembly, and their waves against series."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc

from tmu_fem import WaveProblem, solve_wave
from tmu_fem.problem.callables import compression
from tmu_fem.problem.callables.loads import compress
from tmu_fem.runtime import parallel
from tmu_fem.runtime.progress import Progress
from tmu_fem.space import fields
from tmu_fem.space.quadrature import quadrature_for

COMM = MPI.COMM_WORLD
SHAPES = {
    "gaussian": lambda s: np.exp(-(s**2)),
    "hat": lambda s: np.maximum(1 - np.abs(s), 0),
    "box": lambda s: 1.0 * (np.abs(s) < 1),
}


def cable(cells):
    return fem.functionspace(mesh.create_interval(COMM, cells, [0, 30]), ("P", 2))


def membrane(cells, element=("P", 1)):
    return fem.functionspace(mesh.create_unit_square(COMM, cells, cells), element)


class Comparison:
    """A compressed load beside assembled ones, at times that cover a window evenly."""

    def __init__(self, V, f, T, window=None, accuracy=1e-7, memory=1e9):
        v, quadrature = ufl.TestFunction(V), quadrature_for(V)
        mass = petsc.assemble_matrix(fem.form(ufl.inner(ufl.TrialFunction(V), v) * ufl.dx))
        mass.assemble()
        diagonal = mass.getDiagonal().array.copy()
        self.load = compress(V, f, T, diagonal, accuracy, memory, Progress(COMM, False))

        a, b = window or (0, T)
        times = a + (b - a) * (np.arange(300) + np.random.default_rng(0).random(300)) / 300
        function, values = quadrature.coefficient(V.value_shape)
        form, x, exact = fem.form(ufl.inner(function, v) * quadrature.dx), quadrature.x(), []
        for t in times:
            values[:] = fields.values_at(lambda x, t=t: f(x, t), x, V.value_shape, "f")
            exact.append(fields.assemble(form))
        found = np.transpose([signal(times) for signal in self.load.signals]) @ self.load.vectors
        self.misses, self.sizes = (
            np.sqrt(parallel.total(COMM, np.square(rows) @ (1 / diagonal)))
            for rows in (found - exact, exact)
        )
        self.error = self.misses.sum() / self.sizes.sum()
        self.left_out = (b - a) * self.misses.mean()

    def require(self, accuracy):
        assert self.load.error <= accuracy
        assert self.error <= 1.5 * self.load.error + 1e-12


@pytest.mark.parametrize("speed", [50, 5000])
@pytest.mark.parametrize(("shape", "cells"), [("gaussian", 100), ("hat", 6), ("box", 12)])
def test_a_load_enters_crosses_and_leaves(shape, cells, speed):
    def f(x, t):
        return 8e4 * SHAPES[shape]((x[0] - 15 - speed * (t - 0.4)) * cells / 41)

    window = 0.4 - 20 / speed, 0.4 + 20 / speed
    Comparison(cable(cells), f, 0.8, window).require(1e-7)


@pytest.mark.parametrize("family", ["vector", "tensor", "N1curl", "mixed"])
def test_any_element_gets_its_own_load_vectors(family):
    P1 = basix.ufl.element("P", "triangle", 1)
    element = {
        "vector": ("P", 2, (2,)),
        "tensor": basix.ufl.element("P", "triangle", 1, shape=(2, 2), symmetry=True),
        "N1curl": ("N1curl", 2),
        "mixed": basix.ufl.mixed_element([P1, basix.ufl.element("P", "triangle", 2)]),
    }[family]
    V = membrane(6, element)

    def f(x, t):
        bump = SHAPES["gaussian"](np.hypot(x[0] - t, x[1] - 0.4) / 0.15)
        return np.cos(t * np.arange(V.value_size))[:, None] * bump

    Comparison(V, f, 1.0).require(1e-7)


def test_too_little_memory_is_spent_evenly_and_reported():
    def f(x, t):
        return SHAPES["gaussian"]((x[0] - 2 - 40 * t) / 0.3)

    result = Comparison(cable(300), f, 0.66, memory=4e6)
    assert 1e-5 < result.error < 0.3
    assert result.error / 1.5 < result.load.error < 5 * result.error
    assert result.left_out / 1.5 < result.load.bound < 5 * result.left_out
    thirds = result.misses.reshape(3, -1).mean(axis=1)
    assert thirds.max() < 3 * thirds.min()


def test_too_many_jumps_are_spread_evenly_and_reported(monkeypatch):
    monkeypatch.setattr(compression, "_SHARP_WORK", 0)
    monkeypatch.setattr(compression, "_SHARP_PANELS", 192)

    def f(x, t):
        return SHAPES["box"](np.hypot(x[0] - 0.2 - 0.6 * t, x[1] - 0.4 - 0.1 * t) / 0.15)

    result = Comparison(membrane(20), f, 1.0)
    assert result.error / 1.5 < result.load.error < 5 * result.error < 0.1
    thirds = result.misses.reshape(3, -1).mean(axis=1)
    assert thirds.max() < 3 * thirds.min()


def test_a_short_small_pulse_is_found_beside_a_steady_load():
    def f(x, t):
        return 1 + 1e3 * (0.7131 < t < 0.7136) * (np.abs(x[0] - 20) < 0.015)

    Comparison(cable(8000), f, 1.0, (0.713, 0.7137)).require(1e-7)


@pytest.mark.parametrize("speed", [40, 149, 600])
def test_a_moving_load_on_a_free_cable_agrees_with_its_series(speed):
    V, c, width, T = cable(150), 150.0, 0.6, 24 / speed
    sources = [lambda x, t: 8e4 * SHAPES["gaussian"]((x[0] - 3 - speed * t) / width)]
    sol = solve_wave(WaveProblem(V, T=T, c=c, sources=sources), tol=1e-5)

    t, k = T * np.array([[0.3], [0.7], [1.0]]), np.arange(1, 200) * np.pi / 30
    x, omega, nu = np.array([5.0, 12.0, 26.0]), c * k, speed * k
    q = np.cos(3 * k + nu * t) - np.cos(3 * k) * np.cos(omega * t)
    q += speed / c * np.sin(3 * k) * np.sin(omega * t)
    q *= 2 * np.exp(-((k * width / 2) ** 2)) / (omega**2 - nu**2)
    exact = 8e4 * width * np.sqrt(np.pi) / 30 * (t**2 / 2 + q @ np.cos(np.outer(k, x)))
    assert sol.converged
    assert sol.at(x, t[:, 0]) == pytest.approx(exact.T, abs=2e-4 * np.abs(exact).max())


@pytest.mark.parametrize("ranks", [2, 3])
def test_several_ranks_compress_as_one_does(script, ranks):
    script(__file__, ranks=ranks)


if __name__ == "__main__":
    test_a_load_enters_crosses_and_leaves("box", 4, 5000)
    if COMM.size == 2:  # more ranks than cores are slow
        test_any_element_gets_its_own_load_vectors("vector")
    test_any_element_gets_its_own_load_vectors("N1curl")
