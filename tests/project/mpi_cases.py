"""Run by test_mpi.py on 1, 2 and 3 ranks. Prints what every rank found in a case, as JSON.

The arguments are the case, and the number of results after which to stop, or null.
"""

import json
import sys
from itertools import islice
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, la, mesh

import tmu_fem
from tests.project import test_long_scripts
from tests.results import test_stresses
from tests.support.by_hand import solve_by_hand
from tests.support.damped_strings import DAMPINGS, DATA, DampedString
from tests.support.meshes import shuffled_mesh
from tests.support.waves import box, bump, interpolant, left, right, wall
from tmu_fem.cli import example

comm = MPI.COMM_WORLD
last = comm.rank == comm.size - 1


def ode():
    t = np.linspace(0, 1, 7)
    f = tmu_fem.Impulse(0.5) + example.load(900) + tmu_fem.WeakDerivative(np.sqrt)
    for options in ({"cells": 1}, {"cells": 2}, {"cells": 30}, {"tol": 1e-2}):
        sol = tmu_fem.solve_ode(f, mu=900, T=1, degree=2, u0=1, **options)
        integral = comm.allreduce(fem.assemble_scalar(fem.form(sol.function * (ufl.dx + ufl.ds))))
        yield [*sol(t), *sol.derivative(t), *sol.cell_errors, sol.norm, integral]

    for c, cells in ((3, 30), (60, 2), (61, 7), (1e12, 4)):
        sol = tmu_fem.solve_ode(f, mu=900, damping=c, T=1, cells=cells, degree=2, u0=1, v0=2)
        yield [*sol(t), *sol.cell_errors]
    yield tmu_fem.solve_ode(1e6, mu=1, damping=1e6, T=1, tol=1e-10, degree=5)(t)

    V = fem.functionspace(shuffled_mesh(np.linspace(0, 1, 12) ** 2, comm), ("Lagrange", 4))
    g = fem.Function(V)
    g.interpolate(lambda x: x[0] ** 3)
    yield tmu_fem.transform(solve_by_hand(V, ufl.sin(g) + f, 900, 0), 5)(t)
    yield tmu_fem.transform(solve_by_hand(V, f, 900, 0, damping=70), 5, damping=2)(t)

    def fails_on_one_rank(t):
        if last:
            raise KeyError("only here")
        return t

    with pytest.raises(KeyError, match="only here"):
        tmu_fem.solve_ode(fails_on_one_rank, mu=1, T=1, cells=9)
    with pytest.raises(ValueError, match="NaN"):
        tmu_fem.solve_ode(lambda t: np.where(t > 0.9, np.nan, t), mu=1, T=1, cells=9)
    with pytest.raises(ValueError, match="mu must be"):
        tmu_fem.solve_ode(1, mu=-1 if last else 1, T=1, cells=9)
    with pytest.raises(ValueError, match="damping must be >= 0"):
        tmu_fem.solve_ode(1, mu=1, damping=-1 if last else 1, T=1, cells=9)
    if comm.size > 1:
        with pytest.raises(ValueError, match="same on every rank"):
            tmu_fem.solve_ode(1, mu=1, T=1, cells=9 + comm.rank)
        with pytest.raises(ValueError, match="damping must be the same on every rank"):
            tmu_fem.solve_ode(1, mu=1, damping=comm.rank, T=1, cells=9)


def wave():
    t = np.linspace(0, 1, 7)
    for dim, n in ((1, 3), (2, 4)):  # the first leaves a rank with no unknown
        V = fem.functionspace(box(dim, n), ("P", dim))
        vertices = np.indices([n + 1] * dim).reshape(dim, -1).T / n
        sources = [tmu_fem.PointSource(x, tmu_fem.Ricker(2)) for x in vertices]  # some are shared
        sources += [
            tmu_fem.DrivenBoundary(wall(V, 1.0, left), np.sin),
            lambda x, t: np.sin(x[0] * t),
        ]
        mass = 2 * ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx
        stiffness = ufl.dot(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
        problem = tmu_fem.WaveProblem(
            V,
            T=1,
            stiffness=stiffness,
            mass=mass,
            bcs=[wall(V, 0.0, right)],
            sources=sources,
            v0=bump,
        )
        sol = tmu_fem.solve_wave(problem, tol=1e-10)
        integral = comm.allreduce(fem.assemble_scalar(fem.form(sol(0.5) * ufl.dx)))
        for suffix in ("pvd", "xdmf", "bp"):
            sol.write(f"wave.{suffix}", t)
        yield [*sol.at(vertices, np.linspace(0, 1, 40)).ravel(), integral, sol.norm]
        yield [*sol.at(vertices, 0.3, derivative=True), *sol.energy(t)]

    with pytest.raises(ValueError, match="outside the mesh"):
        sol.at([0.5, 1.1], t)
    for name in ("u0", "sources"):
        with pytest.raises(ValueError, match="NaN"):
            data = {name: lambda x, t=0: np.where(x[0] > 0.9, np.nan, 0)}
            tmu_fem.solve_wave(tmu_fem.WaveProblem(V, T=1, **data))
    with pytest.raises(ValueError, match="semi-definite"):
        tmu_fem.solve_wave(tmu_fem.WaveProblem(V, T=1, stiffness=stiffness - mass))


def damping():
    t, serial, shared = (
        np.linspace(0.1, 1.5, 6),
        DampedString(MPI.COMM_SELF, 24),
        DampedString(comm, 24),
    )
    few = DampedString(comm, 2)  # a rank has no mode
    yield tmu_fem.solve_wave(few.problem("list", "initial"), tol=1e-8).at([[1.0]], t)

    for kind, data in zip(2 * list(DAMPINGS), (*DATA, "driven", "driven"), strict=True):
        values = tmu_fem.solve_wave(shared.problem(kind, data), tol=1e-8).at(serial.x, t)
        exact = serial.reference(kind, data).exact(t)[0].T
        assert values == pytest.approx(exact, abs=1e-7 * abs(exact).max())
        yield values

    with pytest.raises(ValueError, match="damping form is negative"):
        tmu_fem.solve_wave(tmu_fem.WaveProblem(shared.V, T=1, damping=-shared.form))


def spacetime():
    t = np.linspace(0, 0.5, 5)
    for dim, c, tol in ((1, lambda x: 1 + x[0], None), (1, 1.0, 0.2), (2, 1.0, None)):
        V = fem.functionspace(box(dim, 3), ("P", 2))
        sources = [tmu_fem.DrivenBoundary(wall(V, 1.0, left), np.sin), tmu_fem.Source(bump, 1.0)]
        problem = tmu_fem.WaveProblem(V, T=0.5, c=c, sources=sources, u0=lambda x: x[0] ** 2)
        options = {"tol": tol}
        if tol is None:
            options = {
                "propagator": tmu_fem.ModalPropagator(problem, tol=1e-9),
                "mesh": box(dim + 1, 3),
            }
            options["mesh"].geometry.x[:, dim] /= 2
        sol = tmu_fem.solve_spacetime(problem, **options)
        yield [*sol.at(np.full((1, dim), 1 / 3), t)[0], sol.error, sol.norm]
    if comm.size > 1:  # its cuts depend on the numbering, so there is nothing to compare
        sol = tmu_fem.solve_spacetime(problem, tol=0.2)
        assert sol.converged and len(sol.history) > 1
    sol.write("spacetime.pvd")
    with pytest.raises(ValueError, match="finite"):
        tmu_fem.solve_spacetime(
            problem, mesh=options["mesh"], propagator=lambda x, t: (t + (np.nan if last else 0), x)
        )


def listings(V, dofs):
    """Yield ways to list the same blocks of dofs, as positions in `dofs`."""
    owned = dofs < V.dofmap.index_map.size_local * V.dofmap.index_map_bs // V.dofmap.bs
    copies = la.vector(V.dofmap.index_map, V.dofmap.index_map_bs)
    copies.array[:] = 1
    copies.scatter_reverse(la.InsertMode.add)
    shared = copies.array[dofs * V.dofmap.bs] > 1
    yield np.arange(dofs.size)
    yield np.random.default_rng(comm.rank).permutation(np.tile(np.arange(dofs.size), 2))
    yield np.flatnonzero(owned)
    yield np.flatnonzero(~owned | ~shared)[::-1]  # a shared dof on its ghost ranks only


def conditions(V):
    """Yield one condition on all of the boundary, with its dofs listed in those ways."""
    facets = mesh.locate_entities_boundary(V.mesh, 1, lambda x: x[0] < 2)
    if V.component():
        g = interpolant(V.collapse()[0], lambda x: 1 + x[0] * x[1])
        pairs = fem.locate_dofs_topological((V, g.function_space), 1, facets)
        for k in listings(V, pairs[0]):
            yield fem.dirichletbc(g, [part[k] for part in pairs], V)
    else:
        g = interpolant(V, lambda x: 1 + x[: V.value_size] ** 2)
        dofs = fem.locate_dofs_topological(V, 1, facets)
        for k in listings(V, dofs):
            yield fem.dirichletbc(g, dofs[k])


def dirichlet_dofs():
    square, x, t = box(2, 2), [[0.4, 0.3], [0.0, 0.5], [0.75, 1.0]], [0.1, 0.25]
    scalar, vector = (fem.functionspace(square, ("P", 2, shape)) for shape in (None, (2,)))
    for V, part in ((scalar, scalar), (vector, vector), (vector, vector.sub(1))):
        values = []
        for fixed, driven in zip(conditions(part), conditions(part), strict=True):
            sources = [
                tmu_fem.DrivenBoundary(bc, np.sin) for bc in (driven, next(conditions(part)))
            ]
            row = []
            for data in ({"bcs": [fixed]}, {"sources": sources}):  # the same dofs, so they add up
                problem = tmu_fem.WaveProblem(V, T=0.25, **data)
                row.append(tmu_fem.solve_wave(problem, tol=1e-9).at(x, t))
            if V is scalar and comm.size == 2:
                row.append(tmu_fem.solve_spacetime(problem, max_unknowns=75).at(x, t))
            values.append(np.ravel(row))
            assert values[-1] == pytest.approx(values[0], abs=1e-7)
        yield np.ravel(row[:2])


def stresses():
    plate = test_stresses.stretching(box(2, 2), 2)
    yield plate.at(np.random.default_rng(0).random((1100, 2)), 0.5, of=test_stresses.hooke)
    if comm.size > 1:  # on one rank, these are tests of their own
        folder = Path("stresses")
        test_stresses.test_tensors_on_curved_cells("triangle", 2, folder)
        test_stresses.test_each_cell_keeps_its_side_of_a_jump(folder)
        test_stresses.test_scalars_vectors_and_tensors_with_coefficients(plate)
    for of, cause in test_stresses.NOT_LINEAR:
        with pytest.raises(ValueError, match=cause):
            plate.at([[0.2, 0.3]], 0.5, of=of)
    with pytest.raises(ValueError, match="nonlinear"):
        plate.write("u.pvd", 0.5, fields={"s": abs if last else ufl.grad})
    if comm.size > 1:
        with pytest.raises(ValueError, match="same names on every rank"):
            plate.write("u.pvd", 0.5, fields={"s": ufl.grad} if last else None)


def long_scripts():
    test_long_scripts.test_kept_results_take_no_more_communicators()
    for c in (1.0, lambda x: 1 + x[0]):  # the second runs solve_wave
        test_long_scripts.test_dropped_meshes_leave_no_communicators(c)
    test_long_scripts.test_an_older_oscillation_builds_the_same_function()
    for own_mesh in (False, True):
        test_long_scripts.test_an_older_spacetime_solution_builds_the_same_functions(own_mesh)
    test_long_scripts.ranks_that_ask_alone()
    return []


if __name__ == "__main__":
    case, count = globals()[sys.argv[1]], json.loads(sys.argv[2])
    results = comm.gather([np.ravel(values).tolist() for values in islice(case(), count)])
    if comm.rank == 0:
        print(json.dumps(results))
