"""`solve_wave` with a lumped mass: when it takes the Chebyshev method, and that on 1 to 3 ranks.

As a script, it prints how far the other two methods are from the Krylov method in each case.
"""

import json

from mpi4py import MPI

import basix
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from tests.support.methods import by_chebyshev, by_krylov, by_laguerre, chosen, distance, solved
from tests.support.waves import box, dense, elasticity, left, wall
from tmu_fem import Rayleigh, Ricker, Source, WaveProblem
from tmu_fem.evolution.chebyshev.method import Chebyshev

TOL = 1e-7


def lumped_problem(square, signal, T, shape=(), density=1.0, modulus=1.0, **more):
    V = fem.functionspace(square, ("Lagrange", 2, shape))
    points, weights = basix.make_quadrature(square.basix_cell(), 3, basix.QuadratureType.gll)
    rule = {"quadrature_rule": "custom", "quadrature_points": points, "quadrature_weights": weights}
    u, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.dx(metadata=rule)
    energy = elasticity(V) if shape else ufl.dot(ufl.grad(u), ufl.grad(v)) * dx
    load = ufl.exp(-ufl.SpatialCoordinate(square)[1]) * (v[0] if shape else v) * dx
    forms = {
        "stiffness": fem.Constant(square, modulus) * energy,
        "mass": fem.Constant(square, density) * ufl.inner(u, v) * dx,
    }
    sources = [Source(load, signal)]
    return WaveProblem(V, T=T, bcs=[wall(V, where=left)], sources=sources, **forms, **more)


def cases():
    pulse, square = Ricker(3, 0.55), box(2, 6, "quadrilateral")
    # A rank has no cell. ParMETIS cannot share out a lone one.
    pair = mesh.create_unit_square(MPI.COMM_WORLD, 2, 1, mesh.CellType.quadrilateral)
    yield lumped_problem(pair, Ricker(0.5, 3.3), 9.0), {}
    if MPI.COMM_WORLD.size > 2:  # more ranks than cores are slow
        return
    yield lumped_problem(square, pulse, 1.5), {}
    yield lumped_problem(square, pulse, 1.5, damping=Rayleigh(0.5, 1e-3)), {"cells": 40}
    steel = {"shape": (2,), "density": 7850.0, "modulus": 8e10}
    yield lumped_problem(square, Ricker(1e4, 1.6e-4), 5e-4, **steel), {"norm": "displacement"}


def compared(problem, options):
    theirs = solved(problem, by_krylov, tol=TOL / 100, **options)
    for method in (by_chebyshev, by_laguerre):
        ours = solved(problem, method, tol=TOL, **options)
        yield [distance(problem, ours, theirs), ours.norm / theirs.norm, ours.converged]


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_the_three_methods_agree(script, ranks):
    printed = script(__file__, ranks=ranks)
    results = json.loads(printed.splitlines()[-1])
    assert len(results) == (2 if ranks == 3 else 8)
    for error, ratio, converged in results:
        assert error < TOL and ratio == pytest.approx(1, abs=TOL) and converged


def test_it_agrees_with_the_modes_in_closed_form():
    rate = 9.0
    problem = lumped_problem(box(2, 4, "quadrilateral"), lambda t: np.sin(rate * t), 1.0)
    sol = solved(problem, by_chebyshev, tol=1e-8)
    K, M, b = map(dense, (problem.stiffness, problem.mass, problem.sources[0].shape))
    free = np.setdiff1d(np.arange(b.size), problem.bcs[0].dof_indices()[0])
    roots = np.sqrt(M.diagonal()[free])
    mu, modes = np.linalg.eigh(K[np.ix_(free, free)] / np.outer(roots, roots))
    y = (np.sin(rate) - rate * np.sin(np.sqrt(mu)) / np.sqrt(mu)) / (mu - rate**2)
    expected = modes @ (y * (b[free] / roots @ modes)) / roots
    assert sol(1.0).x.array[free] == pytest.approx(expected, abs=1e-8 * abs(expected).max())


@pytest.mark.parametrize(("shrink", "taken"), [(1, True), (100, False)])
def test_it_is_chosen_for_even_cells_and_not_if_one_is_tiny(shrink, taken):
    square = box(2, 96, "quadrilateral")
    points, centre = square.geometry.x[:, :2], 40.5 / 96
    corners = abs(points - centre).max(axis=1) < 0.6 / 96
    points[corners] = centre + (points[corners] - centre) / shrink
    method = chosen(lumped_problem(square, Ricker(5, 0.3), 2.0), tol=1e-4)
    assert (method is Chebyshev) == taken


def test_it_is_chosen_where_a_factor_outgrows_the_cache():
    problem = lumped_problem(box(2, 400, "quadrilateral"), Ricker(5, 0.3), 2.0)
    assert chosen(problem, tol=1e-4) is Chebyshev


if __name__ == "__main__":
    results = [row for case in cases() for row in compared(*case)]
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(results))
