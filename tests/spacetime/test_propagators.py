"""Characteristics, modes and the user's own function as propagators."""

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from tests.support.oracles import rate
from tests.support.waves import LINE, box, bump, left, pulse, right, wall
from tmu_fem import (
    Characteristics,
    DrivenBoundary,
    Impulse,
    ModalPropagator,
    PointSource,
    Ricker,
    Source,
    WaveProblem,
    WeakDerivative,
    solve_spacetime,
)


def every_kind_of_data(V, ends):
    v, x = ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)[0]
    sources = [
        Source(lambda x: bump(x, width=0.08), Ricker(1.5) + Impulse(0.3) + WeakDerivative(pulse)),
        Source(ufl.exp(-150 * (x - 0.6) ** 2) * v * ufl.dx, np.cos),
        Source((1 + x) * v * ufl.ds, pulse),
        PointSource(0.25, pulse),
        lambda x, t: np.exp(-100 * (x[0] - 0.45 - 0.05 * t) ** 2),
    ]
    conditions = {
        "fixed": lambda where: [wall(V, 2.0, where)],
        "driven": lambda where: [
            DrivenBoundary(wall(V, 2.0, where), lambda t: 1 + pulse(t / 2) / 9)
        ],
        "free": lambda where: [],
    }
    bcs = conditions[ends[0]](left) + conditions[ends[1]](right)
    data = {"u0": 2 + ufl.exp(-150 * (x - 0.5) ** 2) / 9, "v0": lambda x: bump(x, width=0.07)}
    return WaveProblem(V, T=1.7, c=1.3, bcs=bcs, sources=sources, **data)


@pytest.mark.parametrize("ends", [("fixed", "free"), ("free", "driven"), ("driven", "fixed")])
def test_the_modal_propagator_converges_to_the_characteristics(ends):
    x, t = np.random.default_rng(0).random((2, 500)) * [[1], [1.7]]
    exact = np.column_stack(Characteristics(every_kind_of_data(LINE, ends))(x[:, None], t))
    errors = []
    for cells in (48, 96):
        problem = every_kind_of_data(fem.functionspace(box(1, cells), ("P", 3)), ends)
        modal = np.column_stack(ModalPropagator(problem, tol=1e-6)(x[:, None], t))
        errors.append(np.linalg.norm(modal - exact) / np.linalg.norm(exact))
    assert rate(errors) > 2.7 and errors[-1] < 2e-4


def test_characteristics_are_exact():
    V = fem.functionspace(mesh.create_interval(MPI.COMM_WORLD, 2, [1, 3]), ("P", 1))

    def f(x, t):
        return -np.cos(np.pi * x[0]) * (9 - 4 * np.pi**2) * np.sin(3 * t)

    problem = WaveProblem(V, T=5, c=2, sources=[f], v0=lambda x: 3 * np.cos(np.pi * x[0]))
    x, t = np.random.default_rng(0).random((2, 99)) * [[2], [5]] + [[1], [0]]
    velocity, gradient = Characteristics(problem)(x[:, None], t)
    assert velocity == pytest.approx(3 * np.cos(np.pi * x) * np.cos(3 * t), abs=1e-11)
    assert gradient[:, 0] == pytest.approx(-np.pi * np.sin(np.pi * x) * np.sin(3 * t), abs=1e-11)


def test_a_propagator_is_any_function_and_results_plot_and_write(tmp_path):
    problem = WaveProblem(LINE, T=1, u0=lambda x: x[0] ** 2)
    sol = solve_spacetime(problem, degree=2, propagator=lambda x, t: (2 * t, 2 * x))
    assert sol.at([0.3], [0.5, 1]) == pytest.approx(np.array([[0.34, 1.09]]))
    assert sol.plot().images[0].get_array().max() == pytest.approx(2, rel=0.01)
    plt.close("all")
    sol.write(tmp_path / "u.xdmf")
    assert 'Name="displacement"' in (tmp_path / "u.xdmf").read_text()
