"""Make `solve_wave` take a given method of evolution, or tell which it would take."""

from mpi4py import MPI

import numpy as np
import pytest

from tmu_fem import solve_wave
from tmu_fem.evolution.chebyshev.method import Chebyshev
from tmu_fem.evolution.choice import choose_method
from tmu_fem.evolution.krylov.method import Krylov
from tmu_fem.evolution.laguerre.method import Laguerre
from tmu_fem.wave import solve


def solved(problem, choose, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(solve, "choose_method", choose)
        return solve_wave(problem, **options)


def by_chebyshev(system, solver, goal, progress):
    return Chebyshev(system, progress, lambda: pytest.fail("it gave way"))


def by_krylov(system, solver, goal, progress):
    return Krylov(system, solver, progress)


def by_laguerre(system, solver, goal, progress):
    return Laguerre(system, solver, progress)


def chosen(problem, **options):
    """Return the class of the method, without solving."""
    methods = []

    def only_choose(*arguments):
        methods.append(choose_method(*arguments))
        raise InterruptedError

    with pytest.raises(InterruptedError):
        solved(problem, only_choose, **options)
    return type(methods[0])


def distance(problem, ours, theirs):
    """Return the relative distance of two displacements, over the dofs and some times."""
    owned = problem.V.dofmap.index_map.size_local * problem.V.dofmap.bs
    times = problem.T * (np.arange(23) + 0.4) / 23
    found, expected = (np.array([sol(t).x.array[:owned] for t in times]) for sol in (ours, theirs))
    squares = MPI.COMM_WORLD.allreduce(np.sum(np.square([found - expected, expected]), axis=(1, 2)))
    return float(np.sqrt(squares[0] / squares[1]))
