"""A result shares no storage with the user, and takes a function in V as it is."""

import warnings

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

from tests.support.waves import box, interpolant, left, wall
from tmu_fem import DrivenBoundary, Rayleigh, Samples, Source, WaveProblem, adapt_wave, solve_wave

X, TIMES = [0.3, 0.8], np.array([0.2, 0.9])


def answers(sol):
    fields = [sol(0.4).x.array, sol.derivative(0.4).x.array]
    return [*fields, sol.at(X, TIMES), sol.at(X, TIMES, of=ufl.grad), sol.energy(TIMES)]


def check_unmoved(sol, arrays):
    first = answers(sol)
    expected = [values.copy() for values in first]
    for values in (*arrays, *first, sol.nodes):
        values[...] = 7.0
    for found, values in zip(answers(sol), expected, strict=True):
        assert np.array_equal(found, values)


@pytest.mark.filterwarnings("ignore::tmu_fem.ResolutionWarning")
@pytest.mark.parametrize("damping", [None, Rayleigh(0.1, 0.01)])
def test_changing_data_or_answers_changes_no_later_answer(damping):
    V = fem.functionspace(box(1, 8), ("P", 2))
    c, u0 = fem.Constant(V.mesh, 1.5), interpolant(V, lambda x: x[0] ** 2)
    times, values, nodes = np.linspace(0, 1, 5), np.arange(5.0) ** 2, np.linspace(0, 1, 9)
    signal, bc = Samples(times, values), wall(V, 1.0, left)
    sources = [Source(u0, signal), DrivenBoundary(bc, signal)]
    problem = WaveProblem(V, T=1, c=c, u0=u0, v0=u0, sources=sources, damping=damping)
    check_unmoved(solve_wave(problem, nodes=nodes), [c.value, u0.x.array, times, values, nodes])


def test_changing_an_estimate_changes_no_answer():
    V = fem.functionspace(box(1, 8), ("P", 2))
    sol = adapt_wave(lambda V: WaveProblem(V, T=1, u0=lambda x: np.cos(np.pi * x[0])), V)
    sol.history.clear()
    check_unmoved(sol, [sol.cell_errors.x.array])


def test_a_function_in_v_is_not_interpolated():
    line = box(1, 8)
    line.geometry.x[:, 0] **= 1.2
    element = basix.ufl.element(basix.ElementFamily.Hermite, "interval", 3)
    V = fem.functionspace(line, element)
    for space in (V, V.clone(), fem.functionspace(line, element)):
        u0 = fem.Function(space)
        u0.x.array[:] = np.linspace(0, 1, u0.x.array.size)
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # of unequal cells
            sol = solve_wave(WaveProblem(V, T=0.1, u0=u0), tol=1e-8)
        assert sol(0).x.array == pytest.approx(u0.x.array, abs=1e-6)
