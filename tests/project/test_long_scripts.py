"""Kept results and dropped meshes hold no communicators. Also run by mpi_cases.py."""

import gc
import weakref
from contextlib import contextmanager, suppress
from unittest import mock

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

from tests.support.waves import box
from tmu_fem import Characteristics, WaveProblem, solve_ode, solve_spacetime, solve_wave, transform
from tmu_fem.runtime import garbage, on_demand

comm = MPI.COMM_WORLD
T = np.linspace(0, 1, 5)


def spare_communicators():
    """Count how many more there can be. Open MPI has too many to count."""
    gc.collect()
    copies = []
    with suppress(MPI.Exception):
        while len(copies) < 5000:
            copies.append(MPI.COMM_SELF.Dup())
    for copy in copies:
        copy.Free()
    return len(copies)


@contextmanager
def one_recent_result():
    with (
        mock.patch.multiple(on_demand, RECENT=1, RECENT_IN_SERIAL=1),
        mock.patch.object(on_demand._Team.of(comm), "recent", []),
    ):
        yield


def string(c=1.0):
    V = fem.functionspace(box(1, 4), ("P", 1))
    return WaveProblem(V, T=1, c=c, u0=lambda x: np.cos(np.pi * x[0]))


def oscillation(cells=4):
    return solve_ode(0.0, mu=4, T=1, u0=1, cells=cells, degree=3)


def integral(u):
    return u.function_space.mesh.comm.allreduce(fem.assemble_scalar(fem.form(u * u * ufl.dx)))


def test_kept_results_take_no_more_communicators():
    square, same_string = box(2, 3), string()

    def results():
        sol = oscillation()
        return [
            solve_spacetime(string(), tol=0.15),
            solve_spacetime(string(), mesh=square),
            sol,
            transform(sol, 2),
            Characteristics(string()),
            solve_wave(same_string),
        ]

    kept, spare = [], []
    with one_recent_result():
        for _ in range(2):
            kept.append(results())
            for refined, given, sol, *_ in kept:
                assert len(refined.history) > 1
                assert refined.at([0.0], T)[0] == pytest.approx(np.cos(np.pi * T), abs=0.05)
                assert given.at([0.0], 0.0) == pytest.approx(1)
                assert transform(sol, 0)(T) == pytest.approx(np.cos(2) - np.cos(2 * T), abs=1e-4)
            spare.append(spare_communicators())
    assert len(set(spare)) == 1, spare


@pytest.mark.parametrize("c", [1.0, lambda x: 1 + x[0]], ids=["characteristics", "modes"])
def test_dropped_meshes_leave_no_communicators(c):
    solve_spacetime(string(c), tol=0.15)
    before = spare_communicators()
    assert len(solve_spacetime(string(c), tol=0.15).history) > 1
    assert spare_communicators() == before


def test_a_sweep_frees_its_meshes_without_pythons_own_collections():
    meshes = []
    gc.disable()
    try:
        for _ in range(garbage.SOLVES + 2):
            problem = string()
            cycle = [problem]
            cycle.append(cycle)
            Characteristics(problem)
            meshes.append(weakref.ref(problem.V.mesh))
    finally:
        gc.enable()
    assert meshes[0]() is None


def test_an_older_oscillation_builds_the_same_function():
    with one_recent_result():
        old, new = oscillation(), oscillation()
    assert old.function is old.function and old.function.name == "u"
    assert old.function.function_space.mesh.comm.size == comm.size
    assert np.array_equal(old.function.x.array, new.function.x.array)


@pytest.mark.parametrize("own_mesh", [False, True])
def test_an_older_spacetime_solution_builds_the_same_functions(own_mesh):
    options = {"mesh": box(2, 3)} if own_mesh else {"tol": 0.005}
    with one_recent_result():
        old, new = (solve_spacetime(string(), degree=3, **options) for _ in range(2))
    x = np.linspace(0, 1, 23)
    assert old.at(x, x) == pytest.approx(new.at(x, x), abs=1e-12)
    mesh = old.function.function_space.mesh
    assert old.cell_errors.function_space.mesh is mesh and options.get("mesh", mesh) is mesh
    assert old.function.name == "displacement"
    assert integral(old.cell_errors) == pytest.approx(integral(new.cell_errors), rel=1e-8)
    old.function.x.array[:] = 3.0
    assert old.at(x, x) == pytest.approx(new.at(x, x), abs=1e-12)


def ranks_that_ask_alone():
    """Only for several ranks."""
    last = comm.rank == comm.size - 1
    with one_recent_result():
        asked = oscillation()
        function = asked.function if last else None
        old, wave, new = oscillation(), solve_spacetime(string(), mesh=box(2, 3)), oscillation()
    assert function is None or asked.function is function
    assert asked.function.function_space.mesh.comm.size == comm.size

    with mock.patch.object(on_demand, "PATIENCE", 0.05):
        for _ in range(2):  # the others come late, and after a collective use of the result
            if last:
                with pytest.warns(UserWarning, match="copy of the whole"):
                    copies = old.function, wave.function
            assert wave.at([0.0], 0.0) == pytest.approx(1)
            last = not last
    assert all(u.function_space.mesh.comm.size == 1 for u in copies)
    assert integral(copies[0]) == pytest.approx(integral(new.function), rel=1e-12)
    x = copies[1].function_space.tabulate_dof_coordinates()
    assert copies[1].x.array[x[:, 1] == 0] == pytest.approx(np.cos(np.pi * x[x[:, 1] == 0, 0]))
    assert len(x) == 16
