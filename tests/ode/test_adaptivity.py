"""Refinement to a tolerance, and what is said when it is missed."""

import numpy as np
import pytest
from scipy import signal

from tmu_fem import (
    AccuracyWarning,
    Impulse,
    Samples,
    solve_ode,
)
from tmu_fem.cli import example


def test_a_rough_record_gets_its_samples_for_nodes():
    t, values = np.linspace(0, 9, 3001), np.random.default_rng(0).standard_normal(3001)
    sol = solve_ode(Samples(t, values), mu=9, T=9, degree=3, tol=1e-6)
    assert sol.nodes.size < 1.2 * t.size
    assert sol(t) == pytest.approx(signal.lsim(([1], [1, 0, 9]), values, t)[1], abs=1e-9)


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
