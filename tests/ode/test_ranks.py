"""Bad input on one rank, and ranks without cells. Also runs as a script under mpiexec."""

import sys

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from tmu_fem import (
    AccuracyWarning,
    Impulse,
    Piecewise,
    Samples,
    WeakDerivative,
    bilinear_form,
    linear_form,
    solve_ode,
    transform,
)

comm = MPI.COMM_WORLD
LAST = comm.rank == comm.size - 1


def on_last(odd, usual):
    return odd if LAST else usual


def line(cells=2, comm=comm, **options):
    return fem.functionspace(mesh.create_unit_interval(comm, cells, **options), ("P", 1))


def test_fewer_cells_than_ranks():
    for options in ({"cells": 1}, {"cells": 2}, {"cells": 1, "tol": 1e-6}):
        sol = solve_ode(1e6, mu=1, T=2, u0=1e6 + 1, degree=6 if "tol" in options else 9, **options)
        assert sol(2) - 1e6 == pytest.approx(np.cos(2), abs=1e-6)
        assert transform(sol.function, 0)(0) == pytest.approx(np.cos(2) - 1, abs=1e-6)
    b = fem.assemble_vector(fem.form(linear_form(line(1), 2.0, 0)))
    assert comm.allreduce(np.abs(b.array).sum()) == pytest.approx(2)
    with pytest.warns(AccuracyWarning, match="periods"):
        solve_ode(0, mu=1, T=1e10, u0=1, tol=1e-3)


def test_what_fails_on_one_rank_is_raised_on_all():
    usual, V = {"f": np.sin, "mu": 1, "T": 1, "cells": 4}, line()
    leaves = on_last(lambda t: sys.exit("enough"), np.sin)
    for load in (leaves, WeakDerivative(leaves), Impulse(0.5) + leaves):
        with pytest.raises(SystemExit, match="enough"):
            solve_ode(**usual | {"f": load})
        with pytest.raises(SystemExit, match="enough"):
            linear_form(V, load, 1)
    own = fem.Function(line(comm=MPI.COMM_SELF))
    own.x.array[:] = on_last(np.nan, 1.0)
    with pytest.raises(ValueError, match="NaN"):
        solve_ode(**usual | {"f": own})
    bad = [("f", "sin", "got str"), ("petsc_options", "cg", "petsc_options")]
    for name, value, cause in [*bad, ("t0", [0, 1], "t0"), ("tol", True, "tol")]:
        with pytest.raises(ValueError, match=cause):
            solve_ode(**usual | on_last({name: value}, {}))


def values_that_differ():
    own = fem.Function(line(comm=MPI.COMM_SELF))
    own.x.array[:] = rank = comm.rank
    loads = [rank, on_last(1.0, np.sin), lambda t: t + rank, own, Impulse(0.5, rank)]
    loads += [Piecewise(np.sin, [0.1 * rank]), Samples([0, 1], [0, rank]), WeakDerivative(rank)]
    for load in loads:
        with pytest.raises(ValueError, match="the load must be the same on every rank"):
            solve_ode(load, mu=1, T=1, cells=4)
    with pytest.raises(ValueError, match="petsc_options must be the same"):
        solve_ode(1, mu=1, T=1, cells=4, petsc_options=on_last({"pc_type": "jacobi"}, None))
    V = line()
    for make in (lambda: bilinear_form(V, rank), lambda: transform(fem.Function(V), rank)):
        with pytest.raises(ValueError, match="mu must be the same"):
            make()


def test_values_without_a_meaning_are_refused_by_name():
    V, sol = line(), solve_ode(1, mu=1, T=1, cells=2)
    part = fem.functionspace(V.mesh, ("P", 1, (2,))).sub(1)
    x, imaginary = ufl.SpatialCoordinate(V.mesh)[0], fem.Constant(V.mesh, 1j)
    for cause, call in [
        ("comm must be", lambda: solve_ode(1, mu=1, T=1, cells=2, comm=None)),
        ("comm must be", lambda: solve_ode(1, mu=1, T=1, cells=2, comm=MPI.COMM_NULL)),
        ("complex", lambda: solve_ode(imaginary * x, mu=1, T=1, cells=2)),
        ("mu must be a real", lambda: bilinear_form(V, imaginary)),
        ("mu must be.*float64", lambda: bilinear_form(V, fem.Constant(V.mesh, np.float32(1)))),
        ("mesh must be of float64", lambda: bilinear_form(line(dtype=np.float32), 1)),
        ("subspace", lambda: bilinear_form(part, 1)),
        ("subspace", lambda: linear_form(part, 1, 1)),
        ("complex", lambda: transform(fem.Function(V, dtype=np.complex128), 1)),
        ("plain callable", lambda: sol.error_norms(1.0, 0.0, gauss_points=3)),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()


def test_changing_what_a_result_hands_out_changes_nothing_else():
    nodes = np.linspace(0, 1, 5)
    sol = solve_ode(0, mu=1, nodes=nodes, u0=1, degree=3)

    def answers():
        exact = np.cos, lambda t: -np.sin(t)
        errors = *sol.error_norms(*exact), *sol.error_norms(*exact, gauss_points=5)
        return sol(0.9), sol.derivative(0.9), transform(sol, 2)(0.2), errors, repr(sol)

    before, u = answers(), sol.function
    for array in (nodes, sol.nodes, sol.cell_errors, u.x.array, u.function_space.mesh.geometry.x):
        array *= 1e-3
    assert answers() == before


@pytest.mark.parametrize("ranks", [2, 3])
def test_the_same_on_several_ranks(script, ranks):
    script(__file__, ranks=ranks)


if __name__ == "__main__":
    test_fewer_cells_than_ranks()
    test_what_fails_on_one_rank_is_raised_on_all()
    values_that_differ()
    test_values_without_a_meaning_are_refused_by_name()
    test_changing_what_a_result_hands_out_changes_nothing_else()
