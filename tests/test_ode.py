"""`solve_ode` and its forms, against closed forms and a dense projection."""

import json
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from oracles import projection, step_response
from scipy import signal

from tmu_fem import (
    AccuracyWarning,
    Impulse,
    Piecewise,
    Samples,
    WeakDerivative,
    bilinear_form,
    linear_form,
    solve_ode,
)
from tmu_fem.cli import example

CASES = json.loads((Path(__file__).parent / "data/oscillator_cases.json").read_text())
LOADS = {
    "resonance": lambda t: np.cos(20 * t),
    "mu = 0": lambda t: 6 * t,
    "initial data, uneven mesh": 0,
    "constant load, mu=1e+12": lambda t: 1e12 + 0 * t,
    "short pulse, not announced": lambda t: np.where((t > 1.0) & (t < 1.05), 20.0, 0.0),
    "very short pulse, announced": Piecewise(
        lambda t: np.where((t > 0.6) & (t < 0.600001), 1e6, 0.0), [0.6, 0.600001]
    ),
    "impulse inside a cell": Impulse(0.37, 2.0),
    "singular at the start": lambda t: 0.75 * t**-0.5 + 100 * t**1.5,
    "weak derivative": WeakDerivative(lambda t: 0.75 * t**-0.25) + (lambda t: 4 * t**0.75),
    "the paper's load, degree 3, graded mesh": example.load(1e5),
}


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_reference_case(case):
    options = {key: case[key] for key in ("mu", "nodes", "degree", "u0", "v0") if key in case}
    sol = solve_ode(LOADS[case["name"]], **options)
    size = np.abs(case["u_h"]).max()
    assert sol(case["times"]) == pytest.approx(case["u_h"], abs=1e-12 * size, rel=0)
    assert sol.error == pytest.approx(case["error"], rel=1e-5)


@pytest.mark.parametrize("seed", range(20))
def test_best_approximation_and_linearity(seed):
    rng = np.random.default_rng(seed)
    degree, omega = int(rng.choice([1, 2, 3, 4, 10])), 10 ** rng.uniform(-2, 2.3)
    nodes = rng.uniform(-2, 2) + np.cumsum(np.append(0, rng.uniform(0.01, 0.5, rng.integers(1, 7))))
    k, start = rng.uniform(1, 20), rng.uniform(nodes[0], nodes[-1])
    a, b = rng.standard_normal(2)
    options = {"mu": omega**2, "nodes": nodes, "degree": degree}
    u0, v0 = np.sin(k * nodes[0]), k * np.cos(k * nodes[0])
    smooth = Piecewise(lambda t: (omega**2 - k**2) * np.sin(k * t), [])
    step = Piecewise(lambda t: t > start, [])

    sol = solve_ode(a * smooth - step * b, u0=a * u0, v0=a * v0, **options)
    response, slope = step_response(omega, start)
    best, error = projection(
        lambda t: a * np.sin(k * t) - b * response(t),
        lambda t: a * k * np.cos(k * t) - b * slope(t),
        omega**2,
        nodes,
        degree,
        kinks=[start],
    )
    t = np.linspace(nodes[0], nodes[-1], 50)
    assert sol(t) == pytest.approx(best(t), abs=1e-11)
    assert sol.error == pytest.approx(error, rel=1e-8, abs=1e-11)
    assert np.linalg.norm(sol.cell_errors) == pytest.approx(sol.error)
    parts = solve_ode(smooth, u0=u0, v0=v0, **options), solve_ode(step, **options)
    assert sol(t) == pytest.approx(a * parts[0](t) - b * parts[1](t), abs=1e-12)


@pytest.mark.parametrize(
    "nodes",
    [
        np.append(1 - 0.5 ** np.arange(53), 1),
        np.append(0, 0.5 ** np.arange(200.0)[::-1]),
        np.unique([0.5 + sign * 0.5**k for sign in (-1, 0, 1) for k in range(1, 52)]),
    ],
)
def test_meshes_graded_to_the_last_bit(nodes):
    sol = solve_ode(lambda t: 11 + 9 * t * (t + 1), mu=9, nodes=nodes, degree=4, u0=1, v0=1)
    assert sol(nodes) == pytest.approx(nodes**2 + nodes + 1, abs=1e-13)
    assert sol.error < 1e-13


@pytest.mark.parametrize("mu", [1e12, 1e20, 1e60])
def test_huge_mu_leaves_no_spurious_oscillation(mu):
    sol = solve_ode(lambda t: mu + 0 * t, mu=mu, T=3, cells=7, degree=2, u0=1)
    assert sol([0.4, 3]) == pytest.approx(1, abs=1e-14)
    assert sol.error < 1e-14 * sol.norm


def test_a_million_cells_are_not_spoilt_by_round_off():
    sol = solve_ode(
        lambda t: (2 + 91 * t**2) * np.sin(3 * t) + 12 * t * np.cos(3 * t), mu=100, T=1, cells=10**6
    )
    assert abs(sol(sol.nodes) - sol.nodes**2 * np.sin(3 * sol.nodes)).max() < 2e-12


@pytest.mark.parametrize("power", [0.55, 0.6, 0.9])
def test_error_counts_what_double_precision_cannot_sample(power):
    """For μ = 0 and one linear cell, the error is the standard deviation of u'."""
    exact = np.sqrt(power**2 / (2 * power - 1) - 1)
    strong = solve_ode(lambda t: power * (power - 1) * (1 - t) ** (power - 2), mu=0, T=1, cells=1)
    weak = solve_ode(WeakDerivative(lambda t: power * (t - 1) ** (power - 1)), mu=0, nodes=[1, 2])
    assert (strong.error, weak.error) == pytest.approx((exact, exact), rel=1e-4)


@pytest.mark.parametrize("degree", [1, 10])
@pytest.mark.parametrize(("kind", "power"), [("end", 0.6), ("weak", 0.6), ("load", 1.05)])
def test_error_is_true_on_cells_as_small_as_the_floats_allow(kind, power, degree):
    """For μ = 0, u_h' is the projection of u' = distance^(power − 1), a closed form."""
    distances = np.append(0, 0.5 ** np.arange(42.0)[::-1])
    b, n = power - 1, np.arange(degree)
    means = np.cumprod(np.append(1, b - n[:-1]) / (b + n + 1))
    exact = np.sqrt((1 / (2 * b + 1) - (2 * n + 1) @ means**2) * distances[1] ** (2 * b + 1))
    f = {
        "end": lambda t: b * (1 - t) ** (b - 1),
        "weak": WeakDerivative(lambda t: (t - 1) ** b),
        "load": lambda t: b * (t - 1) ** (b - 1),
    }[kind]
    nodes, cell = (1 - distances[::-1], -1) if kind == "end" else (1 + distances, 0)
    sol = solve_ode(f, mu=0, nodes=nodes, degree=degree)
    assert sol.cell_errors[cell] == pytest.approx(exact, rel=5e-3, abs=0)


@pytest.mark.parametrize("mu", [1e12, 1e20])
def test_a_small_cell_does_not_kick_a_stiff_oscillator(mu):
    sol = solve_ode(mu, mu=mu, nodes=[0.1, 0.37, 0.37 + mu**-0.5, 1], degree=2, u0=1)
    assert sol.error < 1e-14 * sol.norm


def test_a_rough_record_gets_its_samples_for_nodes():
    t, values = np.linspace(0, 9, 3001), np.random.default_rng(0).standard_normal(3001)
    sol = solve_ode(Samples(t, values), mu=9, T=9, degree=3, tol=1e-6)
    assert sol.nodes.size < 1.2 * t.size
    assert sol(t) == pytest.approx(signal.lsim(([1], [1, 0, 9]), values, t)[1], abs=1e-9)


def test_record_matches_lsim_and_keeps_a_single_sample_spike():
    t = np.linspace(0, 20, 20001)
    values = np.zeros(t.size)
    values[[777, 12345]] = 1000, -400
    expected = signal.lsim(([1], [1, 0, 9]), values, t)[1]
    assert solve_ode(Samples(t, values), mu=9, T=20, degree=4, tol=1e-9)(t) == pytest.approx(
        expected, abs=1e-9
    )


def test_record_is_zero_outside_its_span():
    sol = solve_ode(Samples([1, 2], [1, 1]), mu=0, T=3, cells=3, degree=2)
    assert sol([1, 2, 3]) == pytest.approx([0, 0.5, 1.5], abs=1e-14)
    with pytest.warns(UserWarning, match="zero on all of"):
        solve_ode(Samples([5, 6], [1, 1]), mu=0, T=3, cells=3)


def test_impulses_at_the_ends_and_on_a_node():
    f = Impulse(0, 2) + Impulse(0.5) - Impulse(0.5, 3) / 2 + np.float64(7) * Impulse(1)
    assert solve_ode(f, mu=0, T=1, cells=2)([0.5, 1]) == pytest.approx([1, 1.75], abs=1e-14)


def test_adaptivity_on_the_papers_example():
    sol = solve_ode(example.load(1), mu=1, T=1, tol=5e-3)
    assert sol.converged and sol.error <= 5e-3 * sol.norm
    assert sol.nodes.size - 1 <= 1000
    assert sol.error == pytest.approx(np.hypot(*sol.error_norms(example.u, example.du)), rel=1e-4)


def test_adaptivity_keeps_given_nodes_and_finds_an_impulse():
    sol = solve_ode(Impulse(0.37), mu=49, nodes=[0, 0.123, 1], degree=4, tol=1e-10)
    t = np.linspace(0, 1, 99)
    assert {0.123, 0.37} <= set(sol.nodes)
    assert sol(t) == pytest.approx(np.sin(7 * np.maximum(t - 0.37, 0)) / 7, abs=1e-11)


@pytest.mark.parametrize(
    ("f", "options", "cause"),
    [
        (np.cos, {"tol": 1e-18, "degree": 10}, "double precision"),
        (example.load(1), {"tol": 1e-6, "degree": 3}, "double precision"),
        (np.cos, {"tol": 1e-9, "max_cells": 500}, "limit of 500"),
    ],
)
def test_a_missed_tolerance_is_reported(f, options, cause):
    with pytest.warns(AccuracyWarning, match=f"{cause}.*reached a relative error"):
        sol = solve_ode(f, mu=1, T=1, **options)
    assert not sol.converged and sol.error < 1e-2 * sol.norm and sol.nodes.size < 2000


def test_a_low_degree_at_the_cell_limit_gets_advice():
    with pytest.warns(AccuracyWarning, match="a higher degree needs fewer"):
        solve_ode(np.cos, mu=1, T=1, tol=1e-9, max_cells=500)


def test_zero_data_give_zero():
    sol = solve_ode(0, mu=1, T=1, tol=1e-8)
    assert (sol(0.5), sol.error, sol.converged) == (0, 0, True)


def test_petsc_options_are_used():
    options = {"mu": 30, "T": 1, "cells": 50, "degree": 2}
    iterative = solve_ode(np.exp, petsc_options={"ksp_type": "cg", "pc_type": "jacobi"}, **options)
    assert iterative(1) == pytest.approx(solve_ode(np.exp, **options)(1), rel=1e-12)
    with pytest.raises(ValueError, match="did not converge"):
        solve_ode(np.exp, petsc_options={"pc_type": "none", "ksp_max_it": 2}, **options)
    with pytest.raises(ValueError, match="nonsense"):
        solve_ode(np.exp, petsc_options={"ksp_type": "nonsense"}, **options)
    with pytest.warns(UserWarning, match="ksp_rtoll"):
        solve_ode(np.exp, petsc_options={"ksp_rtoll": 1}, **options)


def shuffled_mesh(nodes, comm):
    """Return an interval mesh with its nodes and cells in random order and direction."""
    rng = np.random.default_rng(0)
    number = rng.permutation(len(nodes))
    cells = rng.permuted(rng.permutation(np.column_stack([number[:-1], number[1:]])), axis=1)
    x = np.asarray(nodes, float)[np.argsort(number), None]
    if comm.rank:
        cells, x = cells[:0], x[:0]
    return mesh.create_mesh(comm, cells, basix.ufl.element("P", "interval", 1, shape=(1,)), x)


def solve_by_hand(V, f, mu, t0, u0=0.0, v0=0.0):
    bc = fem.dirichletbc(u0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], t0)), V)
    forms = bilinear_form(V, mu), linear_form(V, f, mu, u0=u0, v0=v0)
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    return LinearProblem(*forms, bcs=[bc], petsc_options_prefix="t_", petsc_options=options).solve()


@pytest.mark.parametrize("degree", [1, 4, 10])
def test_forms_on_a_shuffled_mesh(degree):
    nodes = [-1, -0.7, 0, 0.05, 0.6, 1.1, 2]
    V = fem.functionspace(shuffled_mesh(nodes, MPI.COMM_SELF), ("Lagrange", degree))
    f = Impulse(0.3) + np.exp
    u = solve_by_hand(V, f, 50, -1, u0=0.5, v0=2)
    sol = solve_ode(f, mu=50, nodes=nodes, degree=degree, u0=0.5, v0=2)
    assert u.x.array == pytest.approx(sol(V.tabulate_dof_coordinates()[:, 0]), abs=1e-12)
    t = sol.function.function_space.tabulate_dof_coordinates()[:, 0]
    assert sol.function.x.array == pytest.approx(sol(t), abs=1e-13)


def test_ufl_expressions_and_functions_are_loads():
    interval = shuffled_mesh([0, 0.2, 0.5, 0.6, 1], MPI.COMM_SELF)
    t = ufl.SpatialCoordinate(interval)[0]
    g = fem.Function(fem.functionspace(interval, ("Lagrange", 4)))
    g.interpolate(lambda x: x[0] ** 3 + abs(x[0] - 0.5))
    two = fem.Constant(interval, 2.0)
    pairs = [
        (g, lambda t: t**3 + abs(t - 0.5)),
        (two, 2),
        (ufl.sin(300 * t) * two, lambda t: 2 * np.sin(300 * t)),
        (ufl.conditional(t < 0.33, 1 / ufl.sqrt(t), 0), lambda t: (t < 0.33) / np.sqrt(t)),
        (ufl.exp(g.dx(0)), lambda t: np.exp(3 * t**2 + np.sign(t - 0.5))),
        (t + WeakDerivative(g) - Impulse(0, 0.5), lambda t: t + 3 * t**2 + np.sign(t - 0.5)),
    ]
    for pair in pairs:
        ours, expected = (solve_ode(f, mu=7, T=1, cells=3, degree=2)([0.4, 1]) for f in pair)
        assert ours == pytest.approx(expected, rel=1e-11)
    with pytest.raises(ValueError, match="does not cover"):
        solve_ode(g, mu=1, T=2, cells=3)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"mu": -4}, "mu must be >= 0, got -4.0"),
        ({"mu": np.inf}, "mu must be finite"),
        ({"mu": np.nan}, "mu must be finite"),
        ({"mu": 1j}, "mu must be a real number"),
        ({"T": 0}, "T must be greater than t0"),
        ({"T": None}, "final time"),
        ({"cells": 0}, "cells must be at least 1"),
        ({"cells": None}, "number of cells"),
        ({"cells": 2.5}, "whole number"),
        ({"cells": 10**12}, "past the limit of 20,000,000"),
        ({"cells": 10**7, "degree": 10}, "past the limit"),
        ({"cells": None, "nodes": range(10**12)}, "past the limit"),
        ({"degree": 0}, "degree must be at least 1"),
        ({"tol": 0}, "tol must be > 0"),
        ({"u0": np.nan}, "u0 must be finite"),
        ({"nodes": [0, 1]}, "not both"),
        ({"cells": None, "nodes": [0, 0.6, 0.5, 1]}, "unsorted"),
        ({"cells": None, "nodes": [0, 0.5, 0.5, 1]}, "repeated"),
        ({"cells": None, "nodes": [0, 2]}, "the nodes have T = 2"),
        ({"f": lambda t: np.where(t > 0.5, np.nan, 1)}, "NaN at t = 0.5"),
        ({"f": np.nan}, "must be finite"),
        ({"f": 1j}, "complex"),
        ({"f": lambda t: np.exp(1j * t)}, "complex"),
        ({"f": "sin(t)"}, "got str"),
        ({"f": lambda t: [t, t]}, "one number per time"),
        ({"f": lambda t: None}, "must return numbers"),
        ({"f": 1e200}, "overflows"),
        ({"f": 1e-170}, "underflows"),
        ({"f": Impulse(1.5)}, "outside the interval"),
        ({"f": lambda t: 1 / (t - 0.4) ** 2}, "t = 0.4, so it is outside the dual space"),
        ({"f": lambda t: 1 / (t - 0.4)}, "t = 0.4, so it is outside the dual space"),
        ({"f": lambda t: 1 / t}, "t = 0, so it is outside the dual space"),
        ({"f": lambda t: (1 - t) ** -1.5}, "t = 1, so it is outside the dual space"),
        ({"f": WeakDerivative(lambda t: abs(t - 0.3) ** -0.5)}, "square-integrable near t = 0.3"),
        ({"f": WeakDerivative(Impulse(0.5))}, "must be a function"),
    ],
)
def test_bad_input_names_the_cause(change, cause):
    with pytest.raises(ValueError, match=cause):
        solve_ode(**{"f": 1.0, "mu": 1.0, "T": 1.0, "cells": 4, **change})


def test_evaluation_keeps_the_shape_and_refuses_other_times():
    sol = solve_ode(2, mu=0, T=0.3, cells=2, degree=2)
    assert isinstance(sol(0.1 + 0.2), float)
    assert sol.derivative([[0.1], [0.3]]) == pytest.approx(np.array([[0.2], [0.6]]))
    for t in (-0.1, [0.1, 0.31]):
        with pytest.raises(ValueError, match="outside the interval"):
            sol(t)
